"""How well the gradients can be followed, what they cost, and what `fit` reaches.

python -m scripts.benchmarks.learning [PART ...] --data DATA
"""

import concurrent.futures
import multiprocessing
import resource
import time

import numpy as np
import psutil
import torch

from scripts.benchmarks.common import run_parts, table
from scripts.benchmarks.data_terms import block, chests, psnr
from torch_agtv import (
    AGTVReconstructor,
    FanBeam,
    IterationOptions,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    fit,
    simulate,
)


def scanned(geometry, truth, seed=0):
    radon = Radon(geometry)
    return radon, simulate.gaussian_noise(radon(truth), 0.03, seed=seed), truth


def decibels(image, truth):
    return 10 * (image - truth).square().mean().log10()


@torch.enable_grad()
def gradients(model, sinogram, truth):
    """For log λ and log γ, and for the sinogram if it wants one."""
    decibels(model(sinogram), truth).backward()
    return torch.stack([p.grad for p in model.parameters()]), sinogram.grad


def slopes(data, _):
    torso = simulate.torso(32)
    cases = {
        "Parallel": scanned(ParallelBeam(32, 24), torso),
        "Fan": scanned(FanBeam(32, 24, source_distance=64, det_distance=32), torso),
        "Volume": scanned(
            ParallelBeam3D((6, 24, 24), 16), torso[::6, 4:28, None] + torso[4:28, 4:28]
        ),
    }
    rows = []
    for name, (radon, sinogram, truth) in cases.items():
        for graphs in (4, 12, 30):
            options = {"learnable": True, "iterations": IterationOptions(outer=graphs, inner=10)}
            model, losses = AGTVReconstructor(radon, **options), []
            for change in (0.2, -0.2):
                model.weights.log_gamma.fill_(change)
                losses.append(float(decibels(model(sinogram), truth)))
            found = [
                gradients(AGTVReconstructor(radon, gradient=each, **options), sinogram, truth)[0][1]
                for each in ("unrolled", "implicit", "exact")
            ]
            rows.append(
                [name, graphs, *(f"{v:.3g}" for v in ((losses[0] - losses[1]) / 0.4, *found))]
            )
    table(
        "dB for each unit of log γ",
        ["Scan", "Graphs", "Over ±0.2", "unrolled", "implicit", "exact"],
        rows,
    )


def _backward(data, inner, options):
    """(MB, seconds, gradients), after a small run that compiles the kernels."""
    for size, count in ((12, 2), (64, inner)):
        radon, sinogram, truth = scanned(
            ParallelBeam3D((size,) * 3, 30), block(data, "cement", (size,) * 3)
        )
        budget = IterationOptions(outer=4, inner=count)
        model = AGTVReconstructor(radon, learnable=True, iterations=budget, **options)
        before, began = psutil.Process().memory_info().rss, time.perf_counter()
        found = gradients(model, sinogram.requires_grad_(), truth)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return (peak - before) / 2**20, time.perf_counter() - began, [each.numpy() for each in found]


def memory(data, _):
    """Each in a fresh process, since a peak cannot be reset."""
    rows, context = [], multiprocessing.get_context("forkserver")
    for inner in (10, 100):
        runs = []
        for options in ({"recompute": True}, {"gradient": "implicit"}):
            with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                runs.append(pool.submit(_backward, data, inner, options).result())
        (first_size, first_time, first), (size, seconds, found) = runs
        cosines = (
            np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)
            for a, b in zip(first, found, strict=True)
        )
        rows.append(
            [
                f"4 x {inner}",
                f"{first_size:.0f}",
                f"{size:.0f}",
                f"{seconds / first_time:.2f}",
                *(f"{c:.3f}" for c in cosines),
            ]
        )
    header = ["Budget", "recompute, MB", "implicit, MB", "Time", "Cosine, weights", "Cosine, data"]
    table("Forward and backward at 64³", header, rows)


def training(data, _):
    rows = []
    cases = {
        "Chest, 64², 30 views": scanned(ParallelBeam(64, 30), chests(data, 64)[0]),
        "Shepp-Logan, 64², 60 views": scanned(ParallelBeam(64, 60), simulate.shepp_logan(64)),
        "Chest, 48², ±57°": scanned(ParallelBeam(48, np.linspace(-1, 1, 41)), chests(data, 48)[2]),
        "Cement, 32³, 24 views": scanned(
            ParallelBeam3D((32,) * 3, 24), block(data, "cement", (32,) * 3)
        ),
    }
    ways = ("unrolled", True), ("implicit", True), ("unrolled", False)
    for name, (radon, sinogram, truth) in cases.items():
        automatic = AGTVReconstructor(radon).solve(sinogram)
        rows.append([name, f"{psnr(automatic.image, truth):.2f}"])
        for gradient, knows_truth in ways:
            scores = []
            for off in (30, 1 / 30):
                weights = automatic.lam * off, automatic.gamma * off
                model = AGTVReconstructor(radon, *weights, learnable=True, gradient=gradient)
                fit(model, sinogram, truth if knows_truth else None, steps=24, progress=False)
                scores.append(f"{psnr(model(sinogram), truth):.2f}")
            rows[-1].append(" / ".join(scores))
    header = ["Scan", "Automatic", "With the truth", "That, implicit", "Held-out views"]
    table("PSNR after 24 steps, from weights 30 times too large / too small", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, slopes, memory, training)
