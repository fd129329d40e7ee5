"""Whether a prior erases faint lesions, or invents them."""

from functools import partial

import numpy as np
import torch
from torch.nn import functional

from scripts.benchmarks.common import CT_SETUPS, MODELS, best_tv, table
from scripts.training.data import read_slices
from torch_agtv import ParallelBeam, Radon, metrics, plots, simulate

SIDE, RADII, EACH = 256, (2, 4, 8), 2  # in pixels; and how many of each radius a slice gets
CONTRAST = 0.1  # of water, or 100 HU
TISSUE = 0.85, 1.15


def _reach(side, row, column):
    """From that place, in the reconstruction's pixels, on a grid of `side`."""
    places = (torch.arange(side) + 0.5) * SIDE / side
    return torch.hypot(places[:, None] - row, places - column)


def _mean_near(image, inner, outer):
    """Over the pixels between those two distances."""
    places = torch.arange(-outer, outer + 1.0)
    reach = torch.hypot(places[:, None], places)
    ring = ((reach >= inner) & (reach <= outer)).float()[None, None]
    return functional.conv2d(image[None], ring / ring.sum(), padding="same")[0]


def _in_tissue(truth, radius):
    return _mean_near(((truth > TISSUE[0]) & (truth < TISSUE[1])).float(), 0, radius) > 0.9


def _places(truth, rng):
    """(radius, row, column) of lesions in soft tissue, which keep apart."""
    found, free = [], torch.ones(SIDE, SIDE, dtype=torch.bool)
    for radius in sorted(RADII * EACH, reverse=True):
        if len(choices := (_in_tissue(truth, radius) & free).nonzero()):
            found.append((radius, *(choices[rng.integers(len(choices))] + 0.5).tolist()))
            free &= _reach(SIDE, *found[-1][1:]) > 3 * radius
    return found


def _false_ones(image, truth):
    """Spots of the error in soft tissue that stand out from their rim by half of the contrast."""
    count, error = 0, image - truth
    for radius in RADII:
        spot = (_mean_near(error, 0, radius) - _mean_near(error, radius + 1, 2 * radius)).abs()
        peak = functional.max_pool2d(spot[None], 4 * radius + 1, 1, 2 * radius)[0]
        count += int(((spot == peak) & (peak > CONTRAST / 2) & _in_tissue(truth, radius)).sum())
    return count


def _mean_psnr(truths, images):
    return metrics.psnr(images, truths).mean()


def lesions(data, out):
    rows, pictures, slices = [], {}, list(read_slices(data, held_out=True).values())
    for setup in ("sparse", "low dose"):
        angles, add_noise = CT_SETUPS[setup]
        radon, kept, false, misfits = Radon(ParallelBeam(SIDE, angles)), {}, {}, {}
        for seed, fine in enumerate(slices):
            clean, truth = simulate.project_finely(radon.geometry, fine)
            places, sinogram = _places(truth, np.random.default_rng(seed)), add_noise(clean, seed)
            discs = CONTRAST * sum(_reach(len(fine), *at) < radius for radius, *at in places)
            more, added = simulate.project_finely(radon.geometry, discs.float())
            pair = torch.stack([sinogram, sinogram + more])
            truths = torch.stack([truth, truth + added])
            tv, _ = best_tv(radon, pair, partial(_mean_psnr, truths), noise_weights=True)
            images = {"best TV": tv} | {name: build(radon)(pair) for name, build in MODELS.items()}
            for name, (plain, marked) in images.items():
                for radius, *at in places:
                    inside = _reach(SIDE, *at) < radius
                    share = (marked - plain)[inside].sum() / added[inside].sum()
                    kept.setdefault(name, {}).setdefault(radius, []).append(float(share))
                false[name] = false.get(name, 0) + _false_ones(plain, truth)
                misfit = (radon(plain) - sinogram).norm() / (clean - sinogram).norm()
                misfits.setdefault(name, []).append(float(misfit))
        for name, shares in kept.items():
            means = (f"{np.mean(shares[radius]):.0%}" for radius in RADII)
            rows.append([setup, name, *means, false[name], f"{np.mean(misfits[name]):.3f}"])
        shown = {"truth": truths} | images
        pictures |= {f"{setup}: {name}": each[1] for name, each in shown.items()}
    header = ["Scan", "Method", *(f"{2 * each} pixels" for each in RADII), "False ones", "Misfit"]
    table("The share of a faint lesion's contrast that is kept", header, rows)
    plots.show_images(pictures, columns=4, limits=(0.8, 1.3)).savefig(out / "lesions.png", dpi=90)
