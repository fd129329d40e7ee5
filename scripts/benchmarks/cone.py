"""The cone beam: speed beside RTK and mbirtorch, a measured walnut, slabs and scaling.

python -m scripts.benchmarks.cone --data data
"""

import numpy as np
import torch
from torch.nn import functional

from scripts.benchmarks.common import MODELS, best_tv, run_parts, table
from scripts.benchmarks.quality_volumes import volume_psnr
from scripts.benchmarks.timing import race
from torch_agtv import AGTVReconstructor, ConeBeam, IterationOptions, Radon, plots, simulate
from torch_agtv.scans import Settings, open_scan, reconstruct

WALNUT = {"source_distance": 210.66, "det_distance": 343.08}


def scan_of(side, views):
    """The walnut's, with the detector at this many pixels a side."""
    spacing = 0.4 * 256 / side
    voxel = spacing * WALNUT["source_distance"] / sum(WALNUT.values())
    return ConeBeam(side, views, det_count=side, det_spacing=spacing, pixel_size=voxel, **WALNUT)


class RTK:
    """Its axis is y and its source starts on +z, so its (z, y, x) is our (row, slice, column)."""

    def __init__(self, cone):
        import itk

        self.itk, self.cone, self.image = itk, cone, itk.Image[itk.F, 3]
        itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
        self.geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
        for angle in np.degrees(cone.angles):
            self.geometry.AddProjection(cone.source_distance, cone.span, angle)

    def _run(self, kind, views, volume, to_views):
        inputs = []
        for values, step in (
            (views, self.cone.det_spacing),
            (volume.transpose(0, 1), self.cone.pixel_size),
        ):
            inputs.append(image := self.itk.image_from_array(values.contiguous().numpy()))
            image.SetSpacing([step] * 3)
            image.SetOrigin([-(side - 1) / 2 * step for side in values.shape[::-1]])
        step = kind.New()
        for i, image in enumerate(inputs if to_views else inputs[::-1]):
            step.SetInput(i, image)
        step.SetGeometry(self.geometry)
        step.Update()
        found = torch.from_numpy(self.itk.array_from_image(step.GetOutput()))
        return found if to_views else found.transpose(0, 1)

    def project(self, volume):
        kind = self.itk.RTK.JosephForwardProjectionImageFilter[self.image, self.image]
        return self._run(kind, torch.zeros(self.cone.sinogram_size), volume, True)

    def backproject(self, views, kind="BackProjectionImageFilter"):
        kinds = getattr(self.itk.RTK, kind)
        kind = kinds[self.image] if "FDK" in kind else kinds[self.image, self.image]
        return self._run(kind, views, torch.zeros(self.cone.image_size), False)


def blobs(side, count=40):
    places, random = torch.linspace(-1, 1, side), np.random.default_rng(0)
    parts = [
        torch.exp(-(((places - torch.tensor(random.uniform(-0.5, 0.5, (count, 1)))) / 0.12) ** 2))
        for _ in range(3)
    ]
    return torch.einsum("pz,py,px->zyx", *parts).float()


def speed(data, out):
    import mbirtorch

    cone = scan_of(128, 120)
    radon, rtk, volume = Radon(cone), RTK(cone), blobs(128)
    unit = cone.in_pixels()
    mbir = mbirtorch.ConeBeamModel(
        cone.sinogram_size, np.array(cone.angles), unit.span, unit.source_distance
    )
    mbir.set_params(delta_det_channel=unit.det_spacing, delta_det_row=unit.row_spacing, verbose=0)
    mbir.set_params(recon_shape=(128, 128, 128), delta_voxel=1.0)
    pairs = {
        "torch-agtv": lambda: radon.adjoint(radon(volume)),
        "RTK": lambda: rtk.backproject(rtk.project(volume)),
        "RTK, with its exact adjoint": lambda: rtk.backproject(
            rtk.project(volume), "JosephBackProjectionImageFilter"
        ),
        "mbirtorch": lambda: mbir.back_project(mbir.forward_project(volume)),
    }
    best = race(pairs, 3)
    rows = [[name, f"{s:.2f}", f"{s / best['torch-agtv']:.1f}"] for name, s in best.items()]
    table("Project plus backproject, 128³, 120 views", ["Library", "Seconds", "Over ours"], rows)
    views = radon(volume)
    ours, theirs = radon.fbp(views), rtk.backproject(views, "FDKConeBeamReconstructionFilter")
    inner = (slice(20, -20),) * 3
    both = (views, rtk.project(volume)), (ours[inner], theirs[inner]), (ours[inner], volume[inner])
    row = [f"{(a - b).norm() / b.norm():.2%}" for a, b in both]
    table("Differences", ["Views, from RTK's", "FDK, from RTK's", "FDK, from the truth"], [row])


def walnut(data, out):
    file = np.load(data / "walnut/walnut_cone.npz")
    views = functional.avg_pool2d(torch.tensor(file["sinogram"][:240]).float() - 0.025, 2)
    angles = -file["angles"][:240].astype(float)
    seen, unseen = (Radon(scan_of(128, angles[first::10])) for first in (0, 5))

    def score(volume):
        miss = (unseen(volume) - views[5::10])[:, 8:-8]  # these rows' rays stay in the volume
        return -float(miss.norm() / views[5::10, 8:-8].norm())

    given = views[::10].contiguous()
    found = {
        "FDK": seen.fbp(given, "hann"),
        "Best 3-D TV": best_tv(seen, given, score, iterations=400, most=6)[0],
    }
    found |= {name: build(seen)(given) for name, build in MODELS.items()}
    errors = {name: -score(volume) for name, volume in found.items()}
    rows = [[name, f"{e:.4f}", f"{e / errors['Best 3-D TV']:.3f}"] for name, e in errors.items()]
    table("The walnut from 24 views", ["Method", "Error on 24 others", "Over TV's"], rows)
    found = {"FDK, 240 views": Radon(scan_of(128, angles)).fbp(views)} | {
        f"{name.replace('default', 'AGTV').replace('pretrained', 'Pretrained')}, 24 views": volume
        for name, volume in found.items()
    }
    shown = {name: torch.cat([each[64], each[:, 64]]) for name, each in found.items()}
    figure = plots.show_images(shown, limits=(0, float(found["AGTV, 24 views"].max()) * 0.8))
    figure.set_size_inches(12, 5.2)
    figure.savefig(out / "walnut.png", dpi=80)


def slabs(data, out):
    file = np.load(data / "walnut/walnut_cone.npz")
    views = functional.avg_pool2d(torch.tensor(file["sinogram"][:240]).float() - 0.025, 2)
    twin = Radon(scan_of(128, -file["angles"][:240].astype(float))).fbp(views, "hann").relu()
    clean, truth = simulate.project_finely(cone := scan_of(64, 30), twin)
    noisy = simulate.gaussian_noise(clean.flatten(0, 1), 0.03).view_as(clean)
    scan, rows = open_scan(noisy.numpy(), angles=cone.angles, radians=True), []
    for memory in (7, 0.68, 0.66):
        settings = Settings(
            beam="cone", pixel_size=cone.det_spacing, center=31.5, memory=memory, **WALNUT
        )
        volume = reconstruct(scan, None, settings)
        rows.append(
            [volume.record["slab_rows"], f"{volume_psnr(torch.tensor(volume.array), truth):.2f}"]
        )
    table("A simulated twin of the walnut, 64³", ["Slices in a slab", "dB"], rows)


def scaling(data, out):
    work = {}
    for side in (56, 120):
        radon = Radon(scan_of(side, 60))
        model, views = (
            AGTVReconstructor(radon, iterations=IterationOptions(outer=2, inner=10)),
            radon(blobs(side)),
        )
        work[side, "pair"] = lambda radon=radon, views=views: radon(radon.adjoint(views))
        work[side, "solve"] = lambda model=model, views=views: model(views)
    best = race(work, 2)
    row = [f"{best[120, name] / best[56, name]:.1f}" for name in ("pair", "solve")]
    table("9.8 times the voxels (56³ to 120³, 60 views)", ["The pair's time", "A solve's"], [row])


if __name__ == "__main__":
    run_parts(__doc__, speed, walnut, slabs, scaling)
