"""Trains FBP + U-Net, Learned Primal-Dual and a network with our layer for the same CPU time.

python -m scripts.benchmarks.networks --data DATA [--seconds 150]

Finished trainings are kept in --out, so the same command resumes a stopped run.
"""

import argparse
import functools
import itertools
import time
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from scripts.benchmarks.common import table
from scripts.benchmarks.learned_methods import (
    FBPUNet,
    FrozenLayerUNet,
    LayerUNet,
    LearnedPrimalDual,
)
from scripts.training.data import read_slices
from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, metrics, plots, simulate
from torch_agtv.fitting.descent import Descent

SIZE, VIEWS, NOISE = 64, 30, 0.03
NETWORKS = {
    "FBP + U-Net": FBPUNet,
    "Learned Primal-Dual": LearnedPrimalDual,
    "Our layer + U-Net": LayerUNet,
    "That, layer frozen": FrozenLayerUNet,
}
WIDTHS, RATES = (8, 16), (1e-3, 3e-3, 8e-3)
TRIAL = 0.15  # of the time, for each pair of those
SCANS = 2048  # of any training set, by its turns and mirror images with fresh noise
BATCH = 2
USUAL_STEPS = 400  # of the network that learns λ and γ, whose rate follows from that


def ellipses(seeds):
    return torch.stack([simulate.random_ellipses(2 * SIZE, seed=seed) for seed in seeds])


def scanned(fine, views=VIEWS, seed=0):
    geometry = ParallelBeam(SIZE, views)
    clean, truths = simulate.project_finely(geometry, fine)
    return Radon(geometry), simulate.gaussian_noise(clean, NOISE, seed=seed), truths


def training_set(count):
    fine = ellipses(range(count))
    fine = torch.cat([each.rot90(k, (1, 2)) for each in (fine, fine.mT) for k in range(4)])
    return scanned(fine.repeat(SCANS // len(fine), 1, 1))


@torch.no_grad()
def score(network, scans):
    radon, sinograms, truths = scans
    network.use(radon)
    return float(metrics.psnr(network(sinograms), truths).mean())


def trained(kind, width, rate, scans, seconds):
    """(network, steps). It trains as `fit` does, but by the process's clock."""
    radon, sinograms, truths = scans
    torch.manual_seed(0)
    network, rng = kind(radon, width), np.random.default_rng(0)
    with torch.no_grad():  # compiles the kernels
        kind(radon, width)(sinograms[:1])
    descent = Descent(network, USUAL_STEPS, (rate, rate))
    began, steps = time.process_time(), 0
    count = getattr(network, "SCANS", len(sinograms))
    while (done := (time.process_time() - began) / seconds) < 1:
        some = rng.integers(count, size=BATCH).tolist()
        misses = network(sinograms[some]) - truths[some]
        descent.step(misses.square().mean((1, 2)).log().mean(), done)
        steps += 1
    return network, steps


def tuned(kind, scans, validation, seconds):
    """The (width, rate) that does best in a short run."""

    def trial(settings):
        return score(trained(kind, *settings, scans, TRIAL * seconds)[0], validation)

    return max(itertools.product(WIDTHS, RATES), key=trial)


def kept(path, make):
    if not path.exists():
        torch.save(make(), path)
    return torch.load(path, weights_only=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--data", type=Path, required=True, help="see docs/reference/data.md")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--seconds", type=float, default=150, help="of one core, for each training")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)

    unseen, validation = ellipses(range(1000, 1032)), scanned(ellipses(range(2000, 2016)))
    chests = torch.stack(list(read_slices(args.data, held_out=True).values()))
    chests = functional.adaptive_avg_pool2d(chests, 2 * SIZE) / chests.max()
    tests = {
        "Same scan": scanned(unseen, seed=1),
        "15 views": scanned(unseen, 15, 1),
        "90 views": scanned(unseen, 90, 1),
        "Chest CT": scanned(chests, seed=1),
    }
    with torch.no_grad():
        untrained = [metrics.psnr(AGTVReconstructor(r)(y), x).mean() for r, y, x in tests.values()]
    rows = [["Our layer, untrained", 0, "", "", *(f"{each:.2f}" for each in untrained)]]
    pictures, sets = {}, {count: training_set(count) for count in (16, 256)}
    for name, kind in NETWORKS.items():
        stem = f"{kind.__name__}-{args.seconds:g}"
        choose = functools.partial(tuned, kind, sets[256], validation, args.seconds)
        width, rate = kept(args.out / f"{stem}.pt", choose)
        for count, scans in sets.items():
            train = functools.partial(trained, kind, width, rate, scans, args.seconds)
            network, steps = kept(args.out / f"{stem}-{count}.pt", train)
            scores = [f"{score(network, each):.2f}" for each in tests.values()]
            rows.append([name, count, f"{width}, {rate:g}", steps, *scores])
        for test in ("Same scan", "Chest CT"):
            pictures[f"{test}: truth"] = tests[test][2][0]
            pictures[f"{test}: {name}"] = network(tests[test][1][:1])[0]
    table("PSNR", ["Method", "Images", "Width, rate", "Steps", *tests], rows)
    order = sorted(pictures, key=lambda name: name.split(":")[0])
    plots.show_images({n: pictures[n] for n in order}, columns=5).savefig(args.out / "networks.png")


if __name__ == "__main__":
    main()
