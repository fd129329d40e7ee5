"""The speed benchmark's batches with a geometry for each sample."""

from functools import partial

import numpy as np
import torch

from scripts.benchmarks.common import table
from scripts.benchmarks.timing import race
from torch_agtv import AGTVReconstructor, FanBeam, ParallelBeam, Radon, simulate

SAMPLES = 8


def drawn(rng, beam, size, views):
    turns = np.sort(rng.random(views))
    if beam == "parallel":
        return ParallelBeam(size, np.pi * turns)
    return FanBeam(size, 2 * np.pi * turns, source_distance=2 * size, det_distance=size)


def ratios(draw, truth):
    """Of a solve, of one whose angles are new each time, and of the projector pair."""

    def scan(own):
        return Radon([draw() for _ in range(SAMPLES)] if own else draw())

    def solve(radon):
        return AGTVReconstructor(radon)(simulate.gaussian_noise(radon(truth), 0.02))

    def pair(radon):
        return radon.adjoint(radon(truth))

    for work in (
        lambda own: partial(solve, scan(own)),
        lambda own: lambda: solve(scan(own)),
        lambda own: partial(pair, scan(own)),
    ):
        times = race({own: work(own) for own in (True, False)}, rounds=5)
        yield f"{times[True] / times[False]:.2f}"


@torch.no_grad()
def per_sample(args):
    rng, rows = np.random.default_rng(0), []
    for beam in ("parallel", "fan"):
        for size, views in ((64, 30), (128, 60), (256, 90)):
            truth = simulate.torso(size).repeat(SAMPLES, 1, 1).to(args.device)
            draw = partial(drawn, rng, beam, size, views)
            rows.append([beam, f"{size}², {views}", *ratios(draw, truth)])
    header = ["Beam", "Size, views", "Solve", "With new angles", "Projector pair"]
    table(f"{SAMPLES} geometries over one that they share", header, rows)
