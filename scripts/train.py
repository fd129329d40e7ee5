"""Learns the default rule's exponents, or the pretrained model, by backprop through the solver.

    python scripts/train.py rule --data DATA --out torch_agtv/solver/automatic/rule.json
    python scripts/train.py network --data DATA --out torch_agtv/solver/learning/pretrained.pt

For one process a core, put `torchrun --nproc-per-node 2 --master-addr 127.0.0.1` in place of
`python`. Both start from the rule in the package.
"""

import argparse
import json
import math
import os
import time
from collections import deque
from pathlib import Path

import numpy as np
import torch
import torch.distributed as distributed
from training_data import LARGE_SIZES, SIZES, random_geometry, random_scan, read_slices

from torch_agtv import AGTVReconstructor, IterationOptions, ParallelBeam, Radon
from torch_agtv.solver.automatic.rule import SETTINGS
from torch_agtv.solver.learning.network import GraphNet

RULE_RATE = {"rule": 0.015, "network": 0.005}
NETWORK_RATE = 2e-3
RIDGE = 0.02  # on the exponents, which keeps them tame outside the training range
LONG_RUNS = 0.1  # the share of small scans that get many graphs, so that more never hurt
NETWORK_PHANTOMS = 0.7  # a network gains so much on them that they would take it over
JOINT_RATE = 0.5  # on the network's rate, once the warm-up is over
CROP, CROPS, GUESS_STEPS = 64, 6, 24


def save(table, network, path):
    if network is None:
        rows = (
            f' "{n}": {json.dumps([round(v, 3) for v in r])}'
            for n, r in zip(SETTINGS, table.tolist(), strict=True)
        )
        path.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    else:
        model = AGTVReconstructor(Radon(ParallelBeam(64, 8)), graph_net=network)
        model.rule = table.detach().clone()
        torch.save(model.state_dict(), path)


def starting_point(what, resume):
    model = AGTVReconstructor(Radon(ParallelBeam(64, 8)))
    if resume:
        model = AGTVReconstructor.from_state_dict(
            model.radon, torch.load(resume, weights_only=True)
        )
        return model.rule.requires_grad_(), model.graph_net
    network = GraphNet() if what == "network" else None
    if network is not None:
        with torch.no_grad():  # begin as the default does
            network.leave.weight.mul_(0.3)
            network.leave.bias.zero_()
    return model.rule.requires_grad_(), network


class Replay:
    """Recent inputs of the network with their truths: cheap, dense lessons for its guess."""

    def __init__(self, network, rng):
        self.network, self.rng, self.truth, self.seen = network, rng, None, deque(maxlen=2500)
        network.register_forward_pre_hook(self.remember)

    def remember(self, _, inputs):
        if min(self.truth.shape) >= CROP:
            pair = torch.cat([inputs[0][0].detach(), self.truth[None]])
            self.seen.append((pair, (pair[0] - pair[-1]).square().mean() + 1e-4))

    def loss(self):
        crops, errors = [], []
        for pair, error in (self.seen[i] for i in self.rng.integers(len(self.seen), size=CROPS)):
            top, left = self.rng.integers(pair.shape[1] - CROP + 1, size=2)
            crops.append(pair[:, top : top + CROP, left : left + CROP])
            errors.append(error)
        batch = torch.stack(crops)
        misses = (self.network.maps(batch[:, :-1])[:, 0] - batch[:, -1]).square().mean((1, 2))
        return (misses / torch.stack(errors) + 0.3).log().mean()


def scan_loss(table, replay, rng, shared_rng, slices):
    """The log error of one new scan."""
    sizes = LARGE_SIZES if replay and torch.is_grad_enabled() else SIZES
    geometry = random_geometry(shared_rng, sizes)  # the same on all ranks, so that none waits
    long_run = geometry.image_size[0] <= 96 and shared_rng.random() < LONG_RUNS
    sinogram, truth = random_scan(rng, slices, geometry, NETWORK_PHANTOMS if replay else 1.0)
    iterations = IterationOptions(outer=14 if long_run else None)
    model = AGTVReconstructor(
        Radon(geometry), graph_net=replay and replay.network, iterations=iterations
    )
    model.rule = table
    if replay:
        replay.truth = truth / model.levels(sinogram).contrast
    return ((model(sinogram) - truth).square().mean() / truth.square().mean() + 3e-5).log()


def losses_to_follow(table, replay, rng, shared_rng, slices, progress, warm_up):
    """One loss for each step of the optimiser, until `progress()` reaches one."""
    while progress() < 1:
        warming = replay is not None and progress() < warm_up
        with torch.set_grad_enabled(not warming):
            loss = scan_loss(table, replay, rng, shared_rng, slices)
        if not warming:
            yield loss + 0.1 * replay.loss() if replay and replay.seen else loss
        elif replay.seen:
            yield from (replay.loss() for _ in range(GUESS_STEPS))


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("what", choices=list(RULE_RATE))
    parser.add_argument("--data", required=True, help="the folder that holds clinical_ct/")
    parser.add_argument("--out", required=True, type=Path)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--rate", type=float, default=1, help="scales the learning rates")
    parser.add_argument(
        "--warm-up", type=float, default=0.42, help="share of the time for the guess alone"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--resume", type=Path, help="a saved network to go on from")
    args = parser.parse_args()

    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if ranks > 1:
        distributed.init_process_group("gloo")
    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)
    slices = list(read_slices(args.data, held_out=False).values())
    table, network = starting_point(args.what, args.resume)
    groups = [{"params": [table]}]
    if network is not None:
        groups.append({"params": list(network.parameters())})
    parameters = [each for group in groups for each in group["params"]]
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.98))
    rng, shared_rng = np.random.default_rng([args.seed, rank + 1]), np.random.default_rng(args.seed)

    began, done, losses, usual = time.monotonic(), 0.0, [], None
    replay, warm_up = network and Replay(network, rng), args.warm_up if network else 0
    for loss in losses_to_follow(table, replay, rng, shared_rng, slices, lambda: done, warm_up):  # noqa: B023
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        flat = torch.cat([each.flatten() for each in gradients]).nan_to_num(0, 0, 0)
        norm = float(flat.norm()) + 1e-12
        usual = usual or norm
        usual *= (
            1.03 if norm > usual else 1 / 1.03
        )  # a running median, at which each gradient is clipped
        clock = (time.monotonic() - began) / (60 * args.minutes)
        message = (
            torch.cat([flat * min(1 / usual, 1 / norm), torch.tensor([clock, loss.item()])]) / ranks
        )
        if ranks > 1:
            distributed.all_reduce(message)
        *pieces, (done, loss) = message.split([*(each.numel() for each in parameters), 2])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        losses.append(float(loss))
        warming = done < warm_up
        phase = float(done / warm_up if warming else (done - warm_up) / (1 - warm_up))
        share = args.rate * min(1, 0.05 + 30 * phase) * (1 + math.cos(math.pi * min(phase, 1))) / 2
        optimiser.param_groups[0]["lr"] = 0 if warming else RULE_RATE[args.what] * share
        for group in optimiser.param_groups[1:]:
            group["lr"] = NETWORK_RATE * share * (1 if warming else JOINT_RATE)
        optimiser.step()
        with torch.no_grad():
            table[:, 1:] *= 1 - RIDGE * optimiser.param_groups[0]["lr"]
        if rank == 0 and (len(losses) % 50 == 0 or done >= 1):
            print(
                f"step {len(losses)}, {done:.0%}: {4.343 * np.mean(losses[-200:]):.2f} dB",
                flush=True,
            )
            save(table, network, args.out)
    if ranks > 1:
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
