"""Learns the default's exponents for volumes, by backprop through the solver.

    python scripts/train_volumes.py --data DATA --out torch_agtv/solver/automatic/volume_rule.json

The result depends on the seed and the steps alone. The same command resumes a run that was stopped.
"""

import argparse
import functools
import json
import math
import multiprocessing
from pathlib import Path

import numpy as np
import torch
from training_data import random_geometry
from training_volumes import random_volume_scan, read_volumes

from torch_agtv import AGTVReconstructor, Radon
from torch_agtv.solver.automatic.rule import VOLUME_SETTINGS, default_table

SIZES = {48: 0.2, 64: 0.45, 96: 0.25, 128: 0.1}
START = {
    "gamma": 0.8,
    "width": 0.8,
    "image_width": 2,
    "locality": 0.65,
    "tail": 0.7,
    "far": 1.5,
    "patch_mix": 0.4,
}
BATCH, RATE, RIDGE = 2, 0.04, 0.02
ERROR_FLOOR = 2e-4  # relative and squared, so that the easiest phantoms do not lead

volumes_in = functools.cache(read_volumes)


def loss_and_gradient(data, table, seed, step, sample):
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    plane = random_geometry(np.random.default_rng([seed, step]), SIZES)  # shared, so none waits
    rng = np.random.default_rng([seed, step, sample + 1])
    geometry, sinogram, truth = random_volume_scan(rng, volumes_in(data), plane)
    model = AGTVReconstructor(Radon(geometry))
    model.volume_rule = torch.tensor(table, requires_grad=True)
    loss = ((model(sinogram) - truth).square().mean() / truth.square().mean() + ERROR_FLOOR).log()
    return loss.item(), torch.autograd.grad(loss, model.volume_rule)[0].nan_to_num(0, 0, 0).numpy()


def save(table, path):
    rows = zip(VOLUME_SETTINGS, table.tolist(), strict=True)
    lines = (f' "{name}": {json.dumps([round(v, 3) for v in row])}' for name, row in rows)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--data", required=True, help="the folder that holds volumes/")
    parser.add_argument("--out", required=True, type=Path)
    parser.add_argument("--steps", type=int, default=700)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=BATCH)
    args = parser.parse_args()

    table = torch.zeros_like(torch.tensor(default_table(volumes=True)))
    table[:, 0] = torch.tensor([START.get(name, 1) for name in VOLUME_SETTINGS]).log()
    optimiser, losses, usual = torch.optim.Adam([table], betas=(0.9, 0.98)), [], None
    if (saved := args.out.with_suffix(".resume")).exists():
        table.data, moments, losses, usual = torch.load(saved, weights_only=True)
        optimiser.load_state_dict(moments)
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        for step in range(len(losses), args.steps):
            task = functools.partial(loss_and_gradient, args.data, table.numpy(), args.seed, step)
            results, table.grad = pool.map(task, range(BATCH)), torch.zeros_like(table)
            for _, gradient in results:
                norm = float(np.linalg.norm(gradient)) + 1e-12
                # A running median, at which each gradient is clipped.
                usual = (usual or norm) * (1.03 if norm > (usual or norm) else 1 / 1.03)
                table.grad += torch.from_numpy(gradient) / max(usual, norm)
            phase = step / args.steps
            rate = RATE * min(1, 0.1 + step / 20) * (1 + math.cos(math.pi * phase)) / 2
            optimiser.param_groups[0]["lr"], before = rate, table[:, 1:].clone()
            optimiser.step()
            # The slopes move at half the rate, and decay, which keeps them tame outside the data.
            table[:, 1:] = before.lerp(table[:, 1:], 0.5) * (1 - RIDGE * rate)
            losses.append(float(np.mean([loss for loss, _ in results])))
            if len(losses) % 50 == 0:
                print(f"step {len(losses)}: {4.343 * np.mean(losses[-50:]):.3f} dB", flush=True)
                torch.save(
                    (table, optimiser.state_dict(), losses, usual), saved.with_suffix(".new")
                )
                saved.with_suffix(".new").replace(saved)
    save(table, args.out)
    saved.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
