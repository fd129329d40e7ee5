"""Learns the default's or the denoiser's constants, or the pretrained model, by backprop.

python -m scripts.training.train rule --data DATA --out torch_agtv/solver/automatic/rule.json
python -m scripts.training.train denoiser --data DATA \\
    --out torch_agtv/solver/automatic/denoiser.json
python -m scripts.training.train network --data DATA --out torch_agtv/solver/learning/pretrained.pt
python -m scripts.training.train cone --data DATA --out torch_agtv/solver/automatic/rule.json
python -m scripts.training.train network-cone --data DATA \\
    --out torch_agtv/solver/learning/pretrained.pt
python -m scripts.training.train channels --data DATA \\
    --out torch_agtv/solver/automatic/channels.json

The result depends on the seed and the steps alone, and the same command resumes a stopped run.
The denoiser starts from the default's constants, and the rule and the network from their models of
format 1. The cones' commands learn a missing cone's columns from zero, and keep all else; the last
one learns the channels' own table. The network's two write a model without a corrector, which
`scripts.training.corrector` then adds.
"""

import argparse
import dataclasses
import json
import math
from pathlib import Path

import numpy as np
import torch

from scripts.training import channels, cones
from scripts.training.denoising import denoising_loss, first_denoiser
from scripts.training.network import Replay, grown
from scripts.training.repeating import one_thread, resumed, write
from scripts.training.scans import Sources, random_scans
from torch_agtv import AGTVReconstructor, IterationOptions, ParallelBeam, Radon, migration
from torch_agtv.graph import regions
from torch_agtv.solver.automatic.constants import CHANNEL_NAMES, NAMES, Limits

STEPS = {"rule": 2200, "denoiser": 1800, "network": 1000, "cone": 300, "network-cone": 200}
STEPS["channels"] = 1000
RATES = {"rule": 0.01, "volume_rule": 0.02, "regional_rule": 0.006}
NETWORK_RATE, GUESS_RATE, GUESS_STEPS = 3e-4, 6e-4, 6
CONE_RATE, CHANNEL_RATE = 0.025, 0.02
RIDGE = 0.02  # on the exponents, which keeps them tame outside the training range
LONG_RUNS = 0.05  # the share of small scans that get many graphs, so that more never hurt
ERROR_FLOOR = 2e-4  # relative and squared, so that the easiest phantoms do not lead
# Quicker, and they favour settings that converge early.
TRAINING_LIMITS = Limits(robustness=1.0, stretches=2, graphs=6, head_start=True)
LIMITS = TRAINING_LIMITS._replace(
    stretches=5, graphs=9, settling=True, motion=True, parting=True, sparse_counts=True
)
VOLUME_START = {
    "gamma": 0.8,
    "width": 0.8,
    "taper": 0.7,
    "image_width": 2.2,
    "broad_width": 1.35,
    "locality": 0.65,
    "tail": 0.7,
    "far": 1.5,
    "warm": 1.3,
    "across": 0.8,
    "residual_mix": 0.7,
    "thickness": 0.7,
    "patch_mix": 0.4,
}


def first_model(what):
    state = migration.shipped_model("default" if what == "rule" else "pretrained", 1)
    model = AGTVReconstructor.from_state_dict(Radon(ParallelBeam(64, 8)), state)
    model.limits, model.gradient = TRAINING_LIMITS, "exact"  # as the shipped files were learned
    model.volume_rule.zero_()
    model.volume_rule[:, 0] = torch.tensor(
        [VOLUME_START.get(n, 1) for n in NAMES["volume_rule"][0]]
    ).log()
    model.regional_rule[:, : len(regions.INPUTS)].normal_(0, 0.4)
    if what == "network":
        model.graph_net = grown(model.graph_net)
    return model


def without_cone(what):
    """The shipped model, and which of its volume rule's columns are learned."""
    build = AGTVReconstructor if what == "cone" else AGTVReconstructor.pretrained
    model = build(Radon(ParallelBeam(64, 8)), corrector=None)
    learned = torch.tensor([name in cones.COLUMNS for name in NAMES["volume_rule"][1]])
    model.limits, model.volume_rule[:, learned] = TRAINING_LIMITS, 0
    return model, learned


def first_channels():
    model = AGTVReconstructor(Radon(ParallelBeam(64, 8)), channels=True)
    model.limits, (rows, columns) = TRAINING_LIMITS, CHANNEL_NAMES["channel_rule"]
    start = [[channels.START.get(row, {}).get(name, 0.0) for name in columns] for row in rows]
    model.channel_rule.copy_(torch.tensor(start))
    return model


def save(model, path):
    model.limits, model.gradient = LIMITS, "unrolled"
    if model.graph_net is not None:
        model.graph = dataclasses.replace(model.graph, search="auto")
        return torch.save(
            {name: v.detach().clone() for name, v in model.state_dict().items()}, path
        )
    tables = []
    for table, (rows, columns) in (CHANNEL_NAMES if model.channels else NAMES).items():
        values = getattr(model, table).detach().double().round(decimals=3).tolist()
        lines = ",\n".join(
            f'   "{row}": {json.dumps(v)}' for row, v in zip(rows, values, strict=True)
        )
        named = f'  "columns": {json.dumps(columns)},\n  "rows": {{\n{lines}\n  }}'
        tables.append(f' "{table}": {{\n{named}\n }}')
    if not model.channels:
        tables.append(f' "limits": {json.dumps(LIMITS._replace(lean=True)._asdict())}')
    return path.write_text("{\n" + ",\n".join(tables) + "\n}\n")


def scan_loss(model, scans, rng, replay):
    """The mean log error: of the whole image, and twice as much away from its dense parts."""
    model = model.on(Radon(scans.geometry))
    long_run = scans.truths[0].numel() <= 96**2 and rng.random() < LONG_RUNS
    model.iterations = IterationOptions(outer=10 if long_run else None)
    model.nonnegative, model.data_term = scans.nonnegative, scans.data_term
    misses, truths = model(scans.sinograms) - scans.truths, scans.truths
    if replay is not None:
        contrast = model.levels(scans.sinograms).contrast
        replay.keep(truths / contrast.view(-1, *[1] * (truths.ndim - 1)))

    def error(mask):
        miss, whole = ((each * mask).flatten(1).square().sum(1) for each in (misses, truths))
        return (miss / (whole + 1) + ERROR_FLOOR).log().mean()

    return (error(1) + 2 * error(scans.background)) / 3


class Descent:
    """Adam, with each gradient clipped at the running median of their norms."""

    def __init__(self, groups):
        self.rates, self.usual = [rate for _, rate in groups], None
        self.adam = torch.optim.Adam([{"params": each} for each, _ in groups], betas=(0.9, 0.99))

    def step(self, loss, share):
        self.adam.zero_grad()
        loss.backward()
        used = [
            p for group in self.adam.param_groups for p in group["params"] if p.grad is not None
        ]
        norm = float(torch.nn.utils.clip_grad_norm_(used, self.usual or math.inf))
        if math.isfinite(norm):
            self.usual = (self.usual or norm) * 1.03 ** (1 if norm > (self.usual or norm) else -1)
            for group, rate in zip(self.adam.param_groups, self.rates, strict=True):
                group["lr"] = rate * share
            self.adam.step()


class Training:
    def __init__(self, what, seed, steps):
        torch.manual_seed(seed)
        self.settings, self.losses = (what, seed, steps), []
        self.denoiser = first_denoiser() if what == "denoiser" else None
        if what.endswith("cone"):
            self.model, learned = without_cone(what)
            self.model.volume_rule.requires_grad_().register_hook(lambda slope: slope * learned)
            self.descents, self.replay = [Descent([([self.model.volume_rule], CONE_RATE)])], None
            return
        if what == "channels":
            self.model, self.replay = first_channels(), None
            self.descents = [Descent([([self.model.channel_rule.requires_grad_()], CHANNEL_RATE)])]
            return
        self.model = first_model(what) if self.denoiser is None else self.denoiser.model
        groups = [([getattr(self.model, n).requires_grad_()], rate) for n, rate in RATES.items()]
        if (network := self.model.graph_net) is None:
            self.descents, self.replay = [Descent(groups)], None
        else:
            parameters, self.replay = list(network.parameters()), Replay(network)
            groups = [*((each, rate / 2) for each, rate in groups), (parameters, NETWORK_RATE)]
            self.descents = [Descent(groups), Descent([(parameters, GUESS_RATE)])]

    def step(self, sources):
        (what, seed, steps), done = self.settings, len(self.losses)
        rng = np.random.default_rng([seed, done])
        share = min(1, 0.05 + done / 40) * min(1, 1.6 * (1 - done / steps))
        if self.denoiser is None:
            scans = cones.random_cones if what.endswith("cone") else random_scans
            scans = channels.random_channels if what == "channels" else scans
            loss = scan_loss(self.model, scans(rng, sources), rng, self.replay)
        else:
            loss = denoising_loss(self.denoiser, rng, sources)
        self.descents[0].step(loss, share)
        with torch.no_grad():
            tables = () if what.endswith("cone") else (self.model.rule, self.model.volume_rule)
            for table in [self.model.channel_rule] if what == "channels" else tables:
                table[:, 1:] *= 1 - RIDGE * RATES["rule"] * share
        for _ in range(GUESS_STEPS if self.replay and self.replay.seen else 0):
            self.descents[1].step(self.replay.loss(rng), share)
        self.losses.append(loss.item())

    def store(self, path):
        descents = [(each.adam.state_dict(), each.usual) for each in self.descents]
        seen = self.replay and self.replay.seen
        write((self.settings, self.model.state_dict(), descents, self.losses, seen), path)

    def restore(self, path):
        model, descents, self.losses, seen = resumed(path, self.settings)
        self.model.load_state_dict(model)
        for descent, (adam, descent.usual) in zip(self.descents, descents, strict=True):
            descent.adam.load_state_dict(adam)
        if self.replay:
            self.replay.seen = seen


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("what", choices=list(STEPS))
    parser.add_argument("--data", required=True, help="see docs/reference/data.md")
    parser.add_argument("--out", required=True, type=Path)
    parser.add_argument("--steps", type=int, help=f"default: {STEPS}")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    one_thread()
    steps, stored = args.steps or STEPS[args.what], args.out.with_suffix(".resume")
    training, sources = Training(args.what, args.seed, steps), Sources(args.data)
    if stored.exists():
        training.restore(stored)
    while len(losses := training.losses) < steps:
        training.step(sources)
        if len(losses) % 50 == 0:
            print(f"step {len(losses)}: {4.343 * np.mean(losses[-50:]):.2f} dB", flush=True)
            training.store(stored)
    save(training.model, args.out)
    stored.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
