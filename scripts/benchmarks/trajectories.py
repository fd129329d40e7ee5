"""Any trajectory: speed beside RTK and diffct, gradients, quality beside TV, and a long helix.

python -m scripts.benchmarks.trajectories --data data
"""

import numpy as np
import tifffile
import torch
from torch import nn
from torch.nn import functional

from scripts.benchmarks.common import MODELS, best_tv, run_parts, table
from scripts.benchmarks.cone import RTK, WALNUT, blobs, scan_of
from scripts.benchmarks.quality_volumes import volume_psnr
from scripts.benchmarks.timing import in_new_process, race
from scripts.training.cones import COLUMNS
from torch_agtv import AGTVReconstructor, ParallelBeam, VectorRadon, plots, simulate, trajectories
from torch_agtv.solver.automatic.constants import NAMES

CIRCLE = scan_of(128, 120)
DESCRIBED = {"det_count": 128, "beam": "cone", "pixel_size": CIRCLE.pixel_size}
HELIX = trajectories.helix(
    120, pitch=32 * CIRCLE.pixel_size, turns=1.5, det_spacing=CIRCLE.det_spacing, **WALNUT
)


def turned(vectors, degrees, about):
    """With each detector turned about its normal, or about its step to the next bin or row."""
    parts = vectors.view(-1, 4, 3).clone()
    axis = {"bins": parts[:, 2], "rows": parts[:, 3]}.get(about, parts[:, 2].cross(parts[:, 3], 1))
    axis, turn, steps = functional.normalize(axis)[:, None], np.radians(degrees), parts[:, 2:]
    along = axis * (axis * steps).sum(2, keepdim=True)
    across = axis.expand_as(steps).cross(steps, 2)
    parts[:, 2:] = along + np.cos(turn) * (steps - along) + np.sin(turn) * across
    return parts.flatten(1)


class RTKByVectors(RTK):
    def __init__(self, vectors):
        super().__init__(CIRCLE)
        self.geometry = self.itk.RTK.ThreeDCircularProjectionGeometry.New()
        for source, centre, *steps in vectors.view(-1, 4, 3)[..., [0, 2, 1]]:
            points = (self.itk.Point[self.itk.D, 3](each.tolist()) for each in (source, centre))
            axes = (self.itk.Vector[self.itk.D, 3]((v / v.norm()).tolist()) for v in steps)
            if not self.geometry.AddProjection(*points, *axes):
                raise RuntimeError("RTK refuses a view")


def diffct_for(vectors):
    import diffct

    source, centre, *steps = vectors.float().view(-1, 4, 3).unbind(1)
    return diffct.Projector(
        (source, centre, *map(functional.normalize, steps)),
        CIRCLE.image_size,
        detector_shape=(128, 128),
        beam="cone",
        detector_spacing=(CIRCLE.det_spacing,) * 2,
        voxel_spacing=CIRCLE.pixel_size,
        backend="torch",
    )


def _pairs(vectors, volume):
    ours, rtk = VectorRadon(128, vectors, **DESCRIBED), RTKByVectors(vectors)
    theirs = diffct_for(vectors)
    return {
        "torch-agtv": lambda: ours.adjoint(ours(volume)),
        "RTK": lambda: rtk.backproject(rtk.project(volume)),
        "diffct": lambda: theirs.backproject(theirs.project(volume)),
    }


def speed(data, out):
    volume, rows = blobs(128), []
    for name, vectors in (
        ("Rolled by 5°", turned(CIRCLE.vectors(), 5, "normal")),
        ("Helix", HELIX),
    ):
        pairs = _pairs(vectors, volume)
        best = race({"diffct": pairs.pop("diffct")}, 1) | race(pairs, 4)
        seconds = [best[each] for each in ("torch-agtv", "RTK", "diffct")]
        rows.append([name, *(f"{s:.2f}" for s in seconds), f"{min(seconds[1:]) / seconds[0]:.1f}"])
    header = ["Detector", "Ours, seconds", "RTK", "diffct", "The faster over ours"]
    table("Project plus backproject, 128³, 120 views", header, rows)


def agreement(data, out):
    vectors = turned(turned(turned(CIRCLE.vectors(), 5, "normal"), 8, "bins"), -6, "rows")
    vectors[:, 3:6] += 7.3 * vectors[:, 6:9] - 4.6 * vectors[:, 9:]
    ours = VectorRadon(128, vectors, **DESCRIBED)(volume := blobs(128))
    theirs = RTKByVectors(vectors).project(volume), diffct_for(vectors).project(volume).mT
    row = [f"{(ours - each).norm() / each.norm():.4%}" for each in theirs]
    table("Views on a tilted and offset detector, off by", ["RTK's", "diffct's"], [row])


def gradient(data, out):
    volume, rows = blobs(128), []
    for name, vectors in (
        ("Rolled by 5°", turned(CIRCLE.vectors(), 5, "normal")),
        ("Helix", HELIX),
    ):
        radon = VectorRadon(128, nn.Parameter(vectors.clone()), **DESCRIBED)
        with torch.enable_grad():
            views = radon(volume)

        def backward(radon=radon, views=views):
            torch.autograd.grad(views, radon.vectors, views.detach(), retain_graph=True)

        best = race({"projection": lambda radon=radon: radon(volume), "gradient": backward}, 4)
        rows.append([name, f"{best['gradient'] / best['projection']:.1f}"])
    table("The gradient for the vectors", ["Detector", "Over a projection's time"], rows)

    geometry, truth = ParallelBeam(48, 30), simulate.torso(48).double()
    true, described = geometry.vectors(), {"det_count": geometry.det_count, "beam": "parallel"}
    sinogram, misses = simulate.gaussian_noise(VectorRadon(48, true, **described)(truth), 0.02), []
    for _ in range(8):
        start = true + torch.randn_like(true) * torch.tensor([0.01, 0.01, 0.4, 0.4, 0.01, 0.01])
        model = AGTVReconstructor(VectorRadon(48, vectors := nn.Parameter(start), **described))
        kept, ends = model.solve(sinogram).neighbours, []
        with torch.enable_grad():
            loss = (model(sinogram, neighbours=kept) - truth).square().sum()
        (slope,) = torch.autograd.grad(loss, vectors)
        for way in (1e-4, -2e-4):
            vectors += way * slope / slope.norm()
            ends.append((model(sinogram, neighbours=kept) - truth).square().sum())
        misses.append(abs(float(slope.norm() * 2e-4 / (ends[0] - ends[1])) - 1))
    row = [f"{f(misses):.0%}" for f in (np.median, np.max)]
    table("Through the solver, off from differences along it by", ["Median", "Most"], [row])


NEAR = {"source_distance": 120.0, "det_distance": 60.0, "det_spacing": 1.5}
SCANS = {  # vectors, the detector, the beam, and the sample's half axes along (z, y, x)
    "Helix": (trajectories.helix(72, pitch=18, turns=3, **NEAR), (20, 52), "cone", (23, 23, 23)),
    "Laminography": (trajectories.laminography(56, tilt=0.52), (44, 52), "parallel", (9, 23, 23)),
    "Tomosynthesis": (
        trajectories.tomosynthesis(31, arc=1.2, source_distance=180, det_distance=14),
        (54, 72),
        "cone",
        (23, 9, 23),
    ),
}


def _scanned(volume, vectors, detector, beam, half_axes):
    """A 96³ part, scanned on its own grid with 2% of noise, and judged at 48³."""
    fine = volume[tuple(slice(n // 2 - 48, n // 2 + 48) for n in volume.shape)]
    places = torch.stack(torch.meshgrid(*[(torch.arange(96) - 47.5) / 2] * 3, indexing="ij"), 3)
    fine = fine * ((places / torch.tensor(half_axes)).norm(dim=3) < 1) / fine.mean()
    finer, twice = vectors * torch.tensor([1.0] * 6 + [0.5] * 6), np.multiply(detector, 2)
    scanner = VectorRadon(96, finer, det_count=twice, beam=beam, pixel_size=0.5)
    clean = functional.avg_pool2d(scanner(fine), 2)
    views = simulate.gaussian_noise(clean.flatten(0, 1), 0.02).view_as(clean)
    radon = VectorRadon(48, vectors, det_count=detector, beam=beam)
    return radon, views, functional.avg_pool3d(fine[None], 2)[0]


def quality(data, out):
    rows, shown = [], {}
    for scan, described in SCANS.items():
        scores = []
        for name in ("nerve", "shell", "cement"):
            volume = torch.tensor(tifffile.imread(data / f"volumes/{name}.tif").astype("f4"))
            radon, views, truth = _scanned(volume, *described)
            found = {"Truth": truth, "FBP": radon.fbp(views, "hann")}
            found["Best TV"] = best_tv(radon, views, lambda x, t=truth: volume_psnr(x, t), most=7)[
                0
            ]
            found |= {model.title(): build(radon)(views) for model, build in MODELS.items()}
            scores.append([volume_psnr(each, truth) for each in list(found.values())[1:]])
        scores = np.array(scores)
        gains = scores[:, 2:] - scores[:, 1:2]
        rows.append([scan, *(f"{v:.1f}" for v in scores.mean(0)[:2])])
        rows[-1] += [f"{g.mean():+.1f} ({g.min():+.1f})" for g in gains.T]
        for title, each in list(found.items())[:4]:
            shown[f"{scan}: {title}"] = each[24] if scan == "Tomosynthesis" else each[:, 24]
    header = ["Scan", "FBP", "Best TV", "Default over it (least)", "Pretrained"]
    table("dB on three volumes", header, rows)
    plots.show_images(shown, columns=4).savefig(out / "trajectories.png", dpi=64)


def ball(data, out):
    bone = torch.tensor(tifffile.imread(data / "volumes/trabecular.tif").astype("f4"))
    rows = []
    for degrees in (30, 65):
        vectors = trajectories.laminography(56, tilt=np.radians(degrees))
        radon, views, truth = _scanned(bone, vectors, (52, 52), "parallel", (23, 23, 23))
        shipped, plain = AGTVReconstructor(radon), AGTVReconstructor(radon)
        plain.volume_rule[:, [name in COLUMNS for name in NAMES["volume_rule"][1]]] = 0
        scores = (volume_psnr(model(views), truth) for model in (shipped, plain))
        rows.append([f"{degrees}°", *(f"{each:.1f}" for each in scores)])
    table("A ball of bone, dB", ["Tilt", "Default", "With no constants for a missing cone"], rows)


def long_helix(data, out):
    rows, cone = [], "--source-distance 160 --det-distance 80 --pixel-size 1.5 --quiet --force"
    bone = torch.tensor(tifffile.imread(data / "volumes/trabecular.tif").astype("f4"))
    rod = functional.avg_pool3d(bone[None, :, 36:164, 36:164], 2)[0] / bone.max()
    rod *= torch.hypot(*torch.meshgrid(*[torch.arange(64) - 31.5] * 2, indexing="ij")) < 29
    for turns in (4, 40):
        degrees, length = np.arange(40 * turns + 1) * 9.0, 14 * turns + 16
        options = {"source_distance": 160, "det_distance": 80, "det_spacing": 1.5}
        vectors = trajectories.helix(np.radians(degrees), pitch=14, **options)
        truth = torch.cat([rod, rod.flip(0)] * 4)[: length + 12]
        clean = VectorRadon(truth.shape, vectors, det_count=(16, 64), beam="cone")(truth)
        np.save(
            out / "helix.npy", simulate.gaussian_noise(clean.flatten(0, 1), 0.02).view_as(clean)
        )
        words = f"reconstruct {out}/helix.npy -o {out}/rod.npy --angle-range 0 {degrees[-1]}"
        words = f"{words} --pitch 14 {cone}".split()
        run = in_new_process(f"from torch_agtv.cli import main\nwork = lambda: main({words})", 2)
        errors = (torch.tensor(np.load(out / "rod.npy")) - truth[6:-6]).square().mean((1, 2))
        rows.append([turns, length, f"{min(run.seconds):.1f}", f"{run.peak:.0f}"])
    table("A helix from a file", ["Turns", "Slices", "Seconds", "MB"], rows)
    at_border = torch.isin(torch.arange(length) % 32, torch.tensor([31, 0]))[16:-16]
    ratio = (errors[16:-16][at_border].mean() / errors[16:-16][~at_border].mean()).sqrt()
    table("The long one's error", ["At the slabs' borders, over elsewhere"], [[f"{ratio:.3f}"]])


if __name__ == "__main__":
    run_parts(__doc__, speed, agreement, gradient, quality, ball, long_helix)
