"""What the data terms, an upper bound, a reference and the denoiser are worth.

python -m scripts.benchmarks.data_terms [PART ...] --data DATA
"""

import numpy as np
import scipy.io
import scipy.ndimage
import skimage.data
import tifffile
import torch
from skimage.restoration import denoise_tv_chambolle
from torch.nn import functional

from scripts.benchmarks.common import climb, run_parts, table
from scripts.benchmarks.quality import matthews
from scripts.training.data import read_slices
from torch_agtv import (
    AGTVDenoiser,
    AGTVReconstructor,
    FanBeam,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    metrics,
    plots,
    simulate,
)


def psnr(image, truth):
    return float(metrics.psnr(torch.as_tensor(image).flatten(0, -2), truth.flatten(0, -2)))


def shrunk(image, size):
    return functional.adaptive_avg_pool2d(image[None], size)[0]


def chests(data, size):
    return [shrunk(each, size) for each in read_slices(data, held_out=True).values()]


def block(data, name, shape):
    """From the middle of a volume, between 0 and 1."""
    volume = torch.tensor(tifffile.imread(data / f"volumes/{name}.tif").astype(np.float32))
    for axis, length in enumerate(shape):
        volume = volume.narrow(axis, (volume.shape[axis] - length) // 2, length)
    return (volume - volume.min()) / (volume.max() - volume.min())


def scans(data):
    """By name: the operator, the rays of an object on a finer grid, and that object."""
    first, _, second, _ = chests(data, 256)
    cases = {
        "Chest, 60 views": (ParallelBeam(128, 60), first),
        "Chest, ±60°": (ParallelBeam(128, np.radians(np.arange(-60, 61, 3))), second),
        "Shepp-Logan, fan": (
            FanBeam(128, 90, source_distance=300, det_distance=150),
            simulate.shepp_logan(256),
        ),
        "Cement, 16 x 48², 30 views": (
            ParallelBeam3D((16, 48, 48), 30),
            block(data, "cement", (32, 96, 96)),
        ),
    }
    return {n: (Radon(g), *simulate.project_finely(g, fine)) for n, (g, fine) in cases.items()}


def huber(data, _):
    rows = []
    for name, (radon, rays, truth) in scans(data).items():
        noisy = simulate.gaussian_noise(rays.flatten(0, -2), 0.02).view_as(rays)
        bad = torch.rand(rays.shape) < 0.01
        spoiled = noisy, noisy * ~bad, noisy + bad * rays.max() * torch.randn_like(rays)
        spoiled += (noisy + bad * 10 * rays.max(),)
        models = [AGTVReconstructor(radon, data_term=each) for each in ("l2", "huber")]
        cells = (" / ".join(f"{psnr(m(y), truth):.2f}" for m in models) for y in spoiled)
        rows.append([name, *cells])
    table("PSNR, l2 / Huber", ["Scan", "No outliers", "Zeros", "Random", "Ten peaks"], rows)


def poisson(data, _):
    rows, means, totals = [], (0.1, 1, 10, 300), {"l2": [], "poisson": []}
    for name, (radon, rays, truth) in scans(data).items():
        rows.append([name])
        for mean in means:
            gain = mean / rays.mean()
            counts, scores = torch.poisson(gain * rays.relu()), []
            for term, kept in totals.items():
                image = AGTVReconstructor(radon, data_term=term)(counts)
                scores.append(f"{psnr(image / gain, truth):.2f}")
                kept.append(float(image.sum() / gain / truth.sum()))
            rows[-1].append(" / ".join(scores))
    table("PSNR, l2 / Poisson, by the mean count of a ray", ["Scan", *map(str, means)], rows)
    rows = [[term, f"{min(kept):.3f}", f"{max(kept):.3f}"] for term, kept in totals.items()]
    table("The image's total over the object's", ["Term", "Least", "Most"], rows)


def dust(data, out):
    """A speck is a voxel above its neighbours' median by a third of the particle's level."""
    scan = np.load(data / "channels/dust_edx.npz")
    views = zip(
        scan["counts"][list(scan["elements"]).index("Si")], scan["roll_rows_columns"], strict=True
    )
    counts = np.stack([np.roll(view, shift, (0, 1)) for view, shift in views])
    counts = torch.tensor(counts.reshape(-1, 128, 2, 128, 2).sum((2, 4), dtype=np.float32))
    radon = Radon(ParallelBeam3D((128, 12, 160), np.radians(scan["degrees"]), det_count=128))
    half = torch.binomial(counts, torch.full_like(counts, 0.5))
    rows, pictures = [], {}
    for term in ("l2", "poisson"):
        model = AGTVReconstructor(radon, data_term=term)
        volume = model(counts)
        kept = volume[..., 16:-16].numpy()
        specks = kept - scipy.ndimage.median_filter(kept, 3) > np.percentile(kept, 97) / 3
        miss = (radon(model(half)) - (counts - half)).square().mean() / half.mean()
        rows.append(
            [term, int(specks.sum()), f"{radon(volume).sum() / counts.sum():.2f}", f"{miss:.3f}"]
        )
        pictures[term] = torch.tensor(kept[:, 6])
    table("Silicon in a dust particle", ["Term", "Specks", "Total", "Error on other counts"], rows)
    plots.show_images(pictures, limits=(0, float(np.percentile(kept, 99.5)))).savefig(
        out / "dust.png"
    )


def discs(data, out):
    """The hardening and the attenuation are fitted to a disc's full scan and its segmentation."""
    scan = {"source_distance": 410.66, "det_distance": 143.08, "det_count": 140, "det_spacing": 0.8}
    radon = Radon(FanBeam(128, np.radians(np.arange(721) / 2), pixel_size=4 * 0.148322, **scan))
    sinograms, masks = [], []
    for stem in (data / f"htc2022/htc2022_t{disc}_full" for disc in "abc"):
        rays = scipy.io.loadmat(f"{stem}.mat", simplify_cells=True)["CtDataFull"]["sinogram"]
        mask = scipy.io.loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
        sinograms.append(torch.tensor(rays).float().view(721, 140, 4).mean(2))
        masks.append(shrunk(torch.tensor(mask).float(), 128))
    model, scores, pictures = AGTVReconstructor(radon.view_subset(range(121))), [], {}

    def material(index):
        """(c, attenuation), with which p + c p² is the attenuation times the length."""
        rays, lengths = sinograms[index].flatten().double(), radon(masks[index]).flatten()
        powers = torch.stack([rays, rays.square()], 1)
        linear, square = np.linalg.lstsq(powers.numpy(), lengths.numpy())[0].tolist()
        return square / linear, 1 / linear

    for index, disc in enumerate("abc"):
        rays = sinograms[index][:121]
        (own, upper), (other, other_upper) = material(index), material(index - 2)
        images = [
            model(rays),
            model(rays + own * rays**2),
            model(rays + own * rays**2, upper=upper),
        ]
        images.append(model(rays + other * rays**2, upper=other_upper))
        scores.append([matthews(each, masks[index].numpy() > 0.5) for each in images])
        pictures |= {f"{disc}, with upper": images[2], f"{disc}, corrected": images[1]}
    named = zip([*"abc", "Mean"], [*scores, np.mean(scores, 0)], strict=True)
    rows = [[name, *(f"{v:.3f}" for v in row)] for name, row in named]
    header = ["Disc", "As measured", "Corrected", "And upper", "Both from the next disc"]
    table("Matthews correlation on 60°", header, rows)
    plots.show_images(pictures, columns=2).savefig(out / "bounded_discs.png", dpi=60)


def reference(data, _):
    radon, earlier_scan = Radon(ParallelBeam(128, 20)), Radon(ParallelBeam(128, 120))
    objects, scores = chests(data, 128), {}
    for index, before in enumerate(objects):
        now = before.clone()
        now[58:66, 36:44] += 0.4
        sinogram = simulate.gaussian_noise(radon(now), 0.02)
        earlier = AGTVReconstructor(earlier_scan)(
            simulate.gaussian_noise(earlier_scan(before), 0.01, seed=1)
        )
        references = {
            "None": None,
            "An earlier scan": earlier,
            "That, a pixel off": earlier.roll(1, 0),
            "Another patient": objects[index - 2],
        }
        for name, image in references.items():
            scores.setdefault(name, []).append(
                psnr(AGTVReconstructor(radon)(sinogram, reference=image), now)
            )
    table("PSNR by the reference", list(scores), [[f"{np.mean(v):.2f}" for v in scores.values()]])


def denoiser(data, _):
    images = {
        "Chest CT": chests(data, 256)[0] / 2.5,
        "Shepp-Logan": simulate.shepp_logan(128),
        "Camera": shrunk(torch.tensor(skimage.data.camera() / 255).float(), 256),
        "Coins": torch.tensor(skimage.data.coins() / 255).float(),
        "Moon": shrunk(torch.tensor(skimage.data.moon() / 255).float(), 256),
        "Cement, 3-D": block(data, "cement", (32, 64, 64)),
        "Nerve, 3-D": block(data, "nerve", (32, 64, 64)),
    }
    rows, sigmas = [], (0.02, 0.05, 0.1, 0.2)
    for name, clean in images.items():
        rows.append([name])
        for sigma in sigmas:
            noisy = clean + sigma * torch.randn_like(clean)

            def tv(weight, noisy=noisy, clean=clean):
                return psnr(denoise_tv_chambolle(noisy.numpy(), weight, eps=1e-5), clean)

            best, denoise = climb(tv, 0.8 * sigma, (1.5, 1.15))[1], AGTVDenoiser(clean.ndim)
            gains = (psnr(denoise(noisy, given), clean) - best for given in (None, sigma))
            rows[-1].append("{:+.2f} ({:+.2f})".format(*gains))
    table("dB over the best TV, by sigma (with sigma given)", ["Image", *map(str, sigmas)], rows)


if __name__ == "__main__":
    run_parts(__doc__, huber, poisson, dust, discs, reference, denoiser)
