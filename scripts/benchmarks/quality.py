"""Untuned AGTV against total variation whose weight is picked by looking at the truth.

python -m scripts.benchmarks.quality --data DATA --out DIR [volumes ct dense ...]
"""

from functools import partial

import numpy as np
import scipy.io
import torch
from skimage.filters import threshold_otsu
from torch.nn import functional

from scripts.benchmarks.common import CT_SETUPS, MODELS, best_tv, run_parts, table
from scripts.benchmarks.quality_contrast import dense, ellipses
from scripts.benchmarks.quality_lesions import lesions
from scripts.benchmarks.quality_masks import masks
from scripts.benchmarks.quality_variants import search, variants
from scripts.benchmarks.quality_volumes import needle, volumes
from scripts.training.data import read_slices
from torch_agtv import (
    AGTVReconstructor,
    FanBeam,
    GraphOptions,
    IterationOptions,
    ParallelBeam,
    Radon,
    metrics,
    plots,
    simulate,
)
from torch_agtv.scans import Settings, open_scan
from torch_agtv.scans.planning.stages import planned

ABLATIONS = {
    "without the noise weights": {"noise_weights": False},
    "first graph kept": {"graph": GraphOptions(rebuild=False)},
    "16 graphs": {"iterations": IterationOptions(outer=16)},
    "without the residual in the guide": {"graph": GraphOptions(residual=0)},
    "without the local edges": {"graph": GraphOptions(local=0)},
    "neighbours within 5 pixels only": {"graph": GraphOptions(window=5)},
    "without the wavelet term": {"lam": 0},
}
TUNED_FOR_PHANTOMS = {  # chosen on other seeds of the noise
    "lam": 0,
    "gamma": 4,
    "graph": GraphOptions(penalty="l1", k=14, locality=1.3, residual=1.8),
    "iterations": IterationOptions(outer=24, inner=8),
}


def ct(data, out):
    slices, gains, pictures = list(read_slices(data, held_out=True).values()), {}, {}
    for setup, (angles, add_noise) in CT_SETUPS.items():
        radon = Radon(ParallelBeam(256, angles))
        methods = {name: build(radon) for name, build in MODELS.items()}
        methods |= {
            f"default, {name}": AGTVReconstructor(radon, **o) for name, o in ABLATIONS.items()
        }
        for seed, fine in enumerate(slices):
            clean, truth = simulate.project_finely(radon.geometry, fine)
            sinogram, score = add_noise(clean, seed), partial(metrics.psnr, truth=truth)
            tv, base = best_tv(radon, sinogram, score)
            images = {
                "best TV with our noise weights": best_tv(
                    radon, sinogram, score, noise_weights=True
                )[0]
            }
            images |= {name: method(sinogram) for name, method in methods.items()}
            for name, image in images.items():
                gains.setdefault(name, {}).setdefault(setup, []).append(float(score(image)) - base)
        shown = {"FBP": radon.fbp(sinogram, "hann"), "best TV": tv} | {n: images[n] for n in MODELS}
        pictures |= {f"{setup}: {n}, {score(image):.1f} dB": image for n, image in shown.items()}
    rows = []
    for name, by_setup in gains.items():
        means = [np.mean(values) for values in by_setup.values()]
        rows.append([name, *(f"{mean:+.2f}" for mean in (*means, np.mean(means)))])
    table("dB over the best TV, on held-out subjects", ["Method", *CT_SETUPS, "mean"], rows)
    plots.show_images(pictures, columns=4, limits=(0, 1.8)).savefig(out / "ct.png", dpi=80)


def phantoms(data, out):
    radon, truth = Radon(ParallelBeam(64, 36)), simulate.shepp_logan(64)
    methods = {"best TV": lambda y: best_tv(radon, y, lambda x: metrics.psnr(x, truth))[0]}
    methods |= {name: build(radon) for name, build in MODELS.items()}
    methods["tuned options"] = AGTVReconstructor(radon, **TUNED_FOR_PHANTOMS)
    scans = [simulate.poisson_noise(radon(truth), 0.1, seed=seed) for seed in range(10)]
    errors = {n: [metrics.relative_error(m(y), truth) for y in scans] for n, m in methods.items()}
    rows = [[name, f"{np.mean(each):.3f}", f"{max(each):.3f}"] for name, each in errors.items()]
    table("The paper's case, relative error over ten seeds", ["Method", "mean", "worst"], rows)


def scope(data, out):
    anatomy, rows = next(iter(read_slices(data, held_out=True).values())), []
    for size, views, noise, fan in (
        (32, 10, 0.05, False),
        (64, 1000, 0.2, False),
        (128, 10, 0.01, False),
        (128, 45, 0, False),
        (128, 90, 0.2, False),
        (128, 60, 0.02, True),
        (128, 500, 0.005, False),
        (1024, 40, 0.03, False),
    ):
        geometry = ParallelBeam(size, views)
        if fan:
            geometry = FanBeam(size, views, source_distance=2 * size, det_distance=size)
        resized = functional.interpolate(
            anatomy[None, None], 2 * size, mode="bilinear", antialias=True
        )
        radon, row = (
            Radon(geometry),
            [f"{size}²", views, f"{noise:.1%}", "fan" if fan else "parallel"],
        )
        for fine in (resized[0, 0], simulate.torso(2 * size)):
            clean, truth = simulate.project_finely(geometry, fine)
            sinogram, score = (
                simulate.gaussian_noise(clean, noise),
                partial(metrics.psnr, truth=truth),
            )
            base = best_tv(radon, sinogram, score)[1]
            row.append(
                " / ".join(f"{score(b(radon)(sinogram)) - base:+.1f}" for b in MODELS.values())
            )
        rows.append(row)
    table(
        "dB over the best TV: default / pretrained",
        ["Size", "Views", "Noise", "Beam", "CT slice", "Torso"],
        rows,
    )


def measured(data, out):
    tooth = open_scan(data / "tooth/tooth.h5")
    series = open_scan(data / "et_needle/HAADF_Aligned.hspy", tilt_axis="horizontal")
    rows = []
    for name, scan, settings, row, every in (
        ("tooth", tooth, Settings(center=295.5, binning=2), 0, 8),
        ("needle", series, Settings(center=128, background=29), 120, 4),
    ):
        plan = planned(scan, settings)
        sinogram = torch.from_numpy(plan.preparation.sinograms(row, row + plan.rows.step)[0][0])
        seen = np.arange(len(sinogram)) % every == 0
        fit, predict = (Radon(plan.geometry.with_views(np.flatnonzero(m))) for m in (seen, ~seen))

        def score(image, predict=predict, unseen=sinogram[~seen]):
            return -metrics.relative_error(predict(image), unseen)

        images = [fit.fbp(sinogram[seen]), best_tv(fit, sinogram[seen], score)[0]]
        images += [build(fit)(sinogram[seen]) for build in MODELS.values()]
        rows.append([f"{name}, {seen.sum()} views", *(f"{-score(image):.4f}" for image in images)])
    table("Relative error on the views left out", ["Scan", "FBP", "best TV", *MODELS], rows)


def matthews(image, mask):
    found = image.numpy() > threshold_otsu(image.numpy())
    return np.corrcoef(found.ravel(), mask.ravel())[0, 1]


def discs(data, out):
    arcs = {"every 23rd view": range(0, 720, 23)} | {
        f"{a}° arc": range(0, 2 * a + 1, 4) for a in (90, 60, 30)
    }
    rows, pictures = [], {}
    for name, views in arcs.items():
        geometry = FanBeam(
            512,
            np.radians(np.array(views) / 2),
            source_distance=410.66,
            det_distance=143.08,
            det_count=560,
            det_spacing=0.2,
            pixel_size=0.148322,
        )
        radon, scores = Radon(geometry), []
        for disc in "abc":
            stem = data / f"htc2022/htc2022_t{disc}_full"
            scan = scipy.io.loadmat(f"{stem}.mat", simplify_cells=True)["CtDataFull"]
            mask = scipy.io.loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
            sinogram, score = (
                torch.tensor(scan["sinogram"][views]).float(),
                partial(matthews, mask=mask),
            )
            images = {
                "best TV": best_tv(radon, sinogram, score, iterations=150, ratios=(3,), most=6)[0]
            }
            images |= {model: build(radon)(sinogram) for model, build in MODELS.items()}
            scores.append([score(image) for image in images.values()])
        rows.append(
            [name, *(f"{np.mean(s):.4f} ({min(s):.4f})" for s in zip(*scores, strict=True))]
        )
        pictures |= {f"{name}: {method}": image for method, image in images.items()}
    table("Matthews correlation: mean (worst) of three discs", ["Views", "best TV", *MODELS], rows)
    plots.show_images(pictures, columns=3).savefig(out / "discs.png", dpi=60)


if __name__ == "__main__":
    beside_tv = volumes, needle, ct, phantoms, ellipses, dense, lesions, scope, measured, discs
    run_parts(__doc__, *beside_tv, masks, search, variants)
