"""Trains the pretrained model's corrector, on stored solves of random scans.

python -m scripts.training.corrector --data DATA --work FOLDER \\
    --out torch_agtv/solver/learning/pretrained.pt

The result depends on the seed and the two counts alone. The same command resumes a stopped run from
the folder, which takes 2.5 GB. The rest of the model is the shipped one, and stays as it is.
"""

import argparse
import multiprocessing
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from scripts.training import mixture
from scripts.training.muon import Muon
from scripts.training.repeating import one_thread, resumed, write
from scripts.training.scans import Sources
from torch_agtv import AGTVReconstructor, Corrector, ParallelBeam, Radon
from torch_agtv.fitting.lessons import Crops, Lesson, crop_loss, from_truths
from torch_agtv.solver.correction import CONDITIONS

SCANS, STEPS, PIXELS = 1600, 15_000, 20_000
MUON_RATE, ADAM_RATE, DECAY = 0.0035, 0.001, 0.06
WARM_UP, COOL_DOWN = 100, 0.7  # in steps, and as a share of them
# Noise on these conditions keeps the network from knowing a scan by their exact values.
JITTER = {"noise": 0.04, "rays": 0.15, "sparse": 0.15, "extent": 0.25, "detail": 0.2}
STORE_EVERY = 250


class Round(NamedTuple):
    """So many steps, in which the learning rates rise and fall again."""

    kinds: dict
    scans: float  # new ones, as a share of the first round's
    odds: float  # of their crops
    rate: float  # as a share of the first round's


ROUNDS = Round(mixture.KINDS, 1, 1, 1), Round(mixture.SCARCE, 0.5, 1.5, 0.7)


def random_lessons(rng, sources, kinds):
    kind = rng.choice(list(kinds), p=list(kinds.values()))
    scans = kind(rng, sources)
    model = AGTVReconstructor.pretrained(
        Radon(scans.geometry),
        nonnegative=scans.nonnegative,
        data_term=scans.data_term,
        channels=kind is mixture.random_channels,
        corrector=Corrector([1], 1),  # which only takes the call
    )
    model.limits = model.limits._replace(motion=False, parting=False)
    away = scans.background.clamp(max=1)  # from dense parts, where the error counts twice more
    with warnings.catch_warnings(action="ignore"):
        return from_truths(model, scans.sinograms, scans.truths, (1, away, away))


def solve_scans(data, seed, kinds, paths):
    one_thread()
    sources = Sources(data)
    for index, path in paths:
        lessons = random_lessons(np.random.default_rng([seed, index]), sources, kinds)
        write([tuple(each) for each in lessons], path)


def stored_lessons(data, folder, seed, indices, kinds, workers):
    """A list of them for each scan."""
    paths = {index: folder / f"scan-{seed}-{index}.pt" for index in indices}
    if missing := [(index, path) for index, path in paths.items() if not path.exists()]:
        print(f"solving {len(missing)} scans", flush=True)
        shares = [(data, seed, kinds, missing[i::workers]) for i in range(workers)]
        with multiprocessing.get_context("spawn").Pool(workers) as pool:
            pool.starmap(solve_scans, shares)
    found = (torch.load(path, weights_only=True) for path in paths.values())
    return [[Lesson(*each) for each in scan] for scan in found]


def crops_of_rounds(data, folder, seed, scans, workers):
    """Each round adds its scans to the earlier ones."""
    lessons, odds, start = [], [], 0
    for each in ROUNDS:
        indices = range(start, start := start + round(each.scans * scans))
        for scan in stored_lessons(data, folder, seed, indices, each.kinds, workers):
            lessons += scan
            odds += [each.odds * len(scan) ** -0.6] * len(scan)
        yield Crops(list(lessons), odds)


class Training:
    def __init__(self, seed, scans, steps):
        torch.manual_seed(seed)
        self.settings, self.losses = (seed, scans, steps), []
        self.corrector = Corrector().to(memory_format=torch.channels_last)
        inner = {
            name: value
            for name, value in self.corrector.named_parameters()
            if value.ndim == 4 and not name.startswith("leave")
        }
        rest = [value for name, value in self.corrector.named_parameters() if name not in inner]
        self.optimisers = Muon(inner.values(), DECAY), torch.optim.Adam(rest, betas=(0.9, 0.99))

    def step(self, crops):
        (seed, _, steps), done = self.settings, len(self.losses)
        rng, loss = np.random.default_rng([seed, done, 1]), 0
        jitter = np.array([JITTER.get(name, 0) for name in CONDITIONS])
        for batch, share in crops.batches(rng, PIXELS):
            batch.conditions.add_(torch.tensor(rng.normal(0, jitter, batch.conditions.shape)))
            loss = loss + share * crop_loss(self.corrector, batch)
        self.corrector.zero_grad()
        loss.backward()
        index, done = divmod(done, steps)
        share = ROUNDS[index].rate * min(1, (done + 1) / WARM_UP, (1 - done / steps) / COOL_DOWN)
        for optimiser, rate in zip(self.optimisers, (MUON_RATE, ADAM_RATE), strict=True):
            optimiser.param_groups[0]["lr"] = rate * share
            optimiser.step()
        self.losses.append(loss.item())

    def store(self, path):
        states = [each.state_dict() for each in (self.corrector, *self.optimisers)]
        write((self.settings, self.losses, states), path)

    def restore(self, path):
        self.losses, states = resumed(path, self.settings)
        for part, state in zip((self.corrector, *self.optimisers), states, strict=True):
            part.load_state_dict(state)

    def save(self, path):
        corrector = self.corrector.to(memory_format=torch.contiguous_format)
        model = AGTVReconstructor.pretrained(Radon(ParallelBeam(64, 8)), corrector=corrector)
        write({name: value.detach().clone() for name, value in model.state_dict().items()}, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--data", required=True, help="see docs/reference/data.md")
    parser.add_argument("--work", required=True, type=Path, help="for the solves and the state")
    parser.add_argument("--out", required=True, type=Path)
    parser.add_argument("--scans", type=int, default=SCANS, help="of the first round")
    parser.add_argument("--steps", type=int, default=STEPS, help="in each round")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2, help="processes that solve the scans")
    args = parser.parse_args()

    one_thread()
    args.work.mkdir(exist_ok=True)
    training, stored = Training(args.seed, args.scans, args.steps), args.work / "state.pt"
    if stored.exists():
        training.restore(stored)
    rounds = crops_of_rounds(args.data, args.work, args.seed, args.scans, args.workers)
    for count, crops in enumerate(rounds, 1):
        while len(losses := training.losses) < count * args.steps:
            training.step(crops)
            if len(losses) % STORE_EVERY == 0:
                decibels = 4.343 * np.mean(losses[-STORE_EVERY:])
                print(f"step {len(losses)}: {decibels:.3f} dB", flush=True)
                training.store(stored)
    training.save(args.out)


if __name__ == "__main__":
    main()
