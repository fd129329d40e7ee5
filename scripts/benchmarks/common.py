"""What the benchmarks share: tuning a baseline on the truth, and Markdown tables."""

import argparse
from pathlib import Path

import numpy as np
import torch

from torch_agtv import AGTVReconstructor, GraphOptions, IterationOptions, simulate

MODELS = {"default": AGTVReconstructor, "pretrained": AGTVReconstructor.pretrained}
CT_SETUPS = {
    "sparse": (60, lambda y, seed: simulate.gaussian_noise(y, 0.01, seed=seed)),
    "low dose": (180, lambda y, seed: simulate.photon_noise(0.03 * y, 5e4, seed=seed) / 0.03),
    "wedge": (
        np.radians(np.arange(-60, 61, 2)),
        lambda y, seed: simulate.gaussian_noise(y, 0.02, seed=seed),
    ),
}


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n\n" + "\n".join(f"| {' | '.join(map(str, r))} |" for r in lines), flush=True)


def run_parts(description, *functions):
    """Those that the command line names, each with the data's folder and the pictures'."""
    parts = {each.__name__: each for each in functions}
    parser = argparse.ArgumentParser(description=description.split("\n")[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=" ".join(parts))
    parser.add_argument("--data", type=Path, required=True, help="see docs/reference/data.md")
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    with torch.no_grad():
        for part in args.parts:
            torch.manual_seed(0)  # so that a part gives the same figures alone
            parts[part](args.data, args.out)


def climb(score, start, ratios=(2, 2**0.5), most=12):
    """The (value, best score) of a positive setting, by steps of each ratio while they help."""
    seen = {}

    def at(exponent):
        exponent = round(exponent, 6)
        if exponent not in seen:
            seen[exponent] = float(score(start * 2**exponent))
        return seen[exponent]

    best = 0.0
    for step in np.log2(ratios):
        for direction in (step, -step):
            while len(seen) < most and at(best + direction) > at(best):
                best += direction
    return start * 2**best, at(best)


def best_tv(radon, sinogram, score, *, noise_weights=False, iterations=200, **search):
    """(image, score) of non-negative isotropic TV, with the weight that scores highest."""
    if radon.sampling().missing > 0.05:  # TV fills a missing wedge slowly
        iterations *= 5
    model = AGTVReconstructor(
        radon,
        0,
        noise_weights=noise_weights,
        graph=GraphOptions(penalty="tv"),
        iterations=IterationOptions(outer=1, inner=iterations),
    )
    images = {}

    def attempt(gamma):
        images[gamma] = model(sinogram, gamma=gamma)
        return score(images[gamma])

    probe = AGTVReconstructor(
        radon, graph=GraphOptions(penalty="tv"), iterations=IterationOptions(outer=1, inner=1)
    )
    gamma, best = climb(attempt, 1.3 * float(probe.solve(sinogram).gamma.mean()), **search)
    return images[min(images, key=lambda tried: abs(tried - gamma))], best
