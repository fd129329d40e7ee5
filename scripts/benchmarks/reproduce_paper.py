"""Runs each experiment of the paper, and writes a PNG and a JSON file of numbers for it.

    python -m scripts.benchmarks.reproduce_paper --out DIR [--quick] [--data DATA] [experiment ...]

Settings are tuned on one draw of the noise, and errors are reported on others.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from scripts.benchmarks.common import table
from scripts.benchmarks.paper_methods import ALGORITHM_1, OURS, algorithm_1, methods, tune
from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, baselines, metrics, plots, simulate
from torch_agtv.scans import Settings, open_scan
from torch_agtv.scans.planning.stages import planned

MAIN = ("FBP", "CSTV", "GTV", ALGORITHM_1, OURS)
TUNING_SEED = 99


class Experiments:
    def __init__(self, quick, data):
        self.quick, self.data, self.seeds = quick, data, range(2 if quick else 3)
        self.tuned_images = None

    def case(self, phantom, size, views, noise, level):
        """(radon, truth, the sinogram to tune on, the sinograms to report on)."""
        size = size // 2 if self.quick else size
        radon, truth = Radon(ParallelBeam(size, views)), phantom(size)
        draws = torch.stack(
            [noise(radon(truth), level, seed=s) for s in (TUNING_SEED, *self.seeds)]
        )
        return radon, truth, draws[0], draws[1:]

    def compare(self, chosen, radon, truth, practice, sinograms, starts=None):
        numbers, images = {}, {"stated": {}, "tuned": {}}
        for name, method in chosen.items():
            tuned = tune(method, radon, practice, truth, self.quick, (starts or {}).get(name))
            numbers[name] = {}
            for kind, settings in (("stated", method.stated), ("tuned", tuned)):
                images[kind][name] = method.build(radon, **settings)(sinograms)
                numbers[name][kind] = spread(images[kind][name], truth) | {"settings": settings}
        return numbers, images

    def gallery(self, title, chosen, case):
        numbers, images = self.compare(chosen, *case)
        rows = [
            [
                n,
                *(f"{r['error']:.3f} ± {r['spread']:.3f}" for r in row.values()),
                ", ".join(f"{k} {v:.3g}" for k, v in row["tuned"]["settings"].items()),
            ]
            for n, row in numbers.items()
        ]
        table(title, ["Method", "Stated settings", "Tuned", "Tuned settings"], rows)
        figure = Figure((1.7 * len(chosen), 7), layout="constrained")
        grid = figure.subplots(4, len(chosen))
        for (pictures, lines), (kind, made) in zip(
            grid.reshape(2, 2, -1), images.items(), strict=True
        ):
            for above, below, (name, image) in zip(pictures, lines, made.items(), strict=True):
                above.imshow(image[0], cmap="gray", vmin=0, vmax=1)
                above.set_title(f"{name}\n{kind}: {numbers[name][kind]['error']:.2f}", fontsize=8)
                above.set_axis_off()
                plots.profiles({"truth": case[1], name: image[0]}, below).get_legend().remove()
                below.set(xlabel="", ylabel="", ylim=(-0.3, 1.2), xticks=[], yticks=[])
        return numbers, figure, images["tuned"]

    def shepp_logan(self):
        case = self.case(simulate.shepp_logan, 64, 36, simulate.poisson_noise, 0.1)
        numbers, figure, images = self.gallery("Shepp-Logan", methods(self.quick), case)
        self.tuned_images = images, case[1]
        return numbers, figure

    def torso(self):
        case = self.case(simulate.torso, 128, 36, simulate.gaussian_noise, 0.05)
        return self.gallery("Torso", main_methods(self.quick, agtv_gamma=0.1), case)[:2]

    def ring_correlation(self):
        if self.tuned_images is None:
            self.shepp_logan()
        images, truth = self.tuned_images
        curves = {n: metrics.fourier_ring_correlation(images[n], truth)[1] for n in MAIN}
        upper = {n: c[:, c.shape[1] // 2 :].mean(1) for n, c in curves.items()}
        numbers = {
            n: {
                "upper half": float(u.mean()),
                "spread": float(u.std()),
                "curve": curves[n].mean(0).tolist(),
            }
            for n, u in upper.items()
        }
        return numbers, plots.ring_correlations({n: images[n][0] for n in MAIN}, truth).figure

    def views(self):
        counts, numbers = (18, 36) if self.quick else (30, 90, 180), {}
        figure = Figure((12, 4), layout="constrained")
        for axes, level in zip(figure.subplots(1, 3, sharey=True), (0.01, 0.05, 0.1), strict=True):
            runs, starts = [], None
            for count in counts:
                case = self.case(
                    simulate.shepp_logan,
                    32 if self.quick else 48,
                    count,
                    simulate.poisson_noise,
                    level,
                )
                runs.append(self.compare(main_methods(self.quick), *case, starts)[0])
                starts = {name: row["tuned"]["settings"] for name, row in runs[-1].items()}
            numbers[level] = dict(zip(counts, runs, strict=True))
            for colour, name in enumerate(MAIN):
                curve(
                    axes,
                    counts,
                    [run[name]["tuned"] for run in runs],
                    label=name,
                    color=f"C{colour}",
                )
                curve(
                    axes, counts, [run[name]["stated"] for run in runs], ls=":", color=f"C{colour}"
                )
            axes.set(title=f"{level:.0%} Poisson noise; dotted: stated settings", xlabel="views")
        axes.legend(fontsize=8)
        return numbers, figure

    def small_case(self):
        """The paper states no noise for its 32² experiments."""
        return {
            level: self.case(simulate.shepp_logan, 32, 36, simulate.poisson_noise, level)
            for level in (0.01, 0.1)
        }

    def neighbours(self):
        counts, numbers, figure = (
            (5, 50) if self.quick else (5, 10, 15, 20, 30, 50),
            {},
            Figure((6, 4), layout="constrained"),
        )
        axes = figure.subplots()
        for level, (radon, truth, _, sinograms) in self.small_case().items():
            rows = [
                spread(algorithm_1(radon, self.quick, 0.1, 5, k)(sinograms), truth) for k in counts
            ]
            numbers[level] = dict(zip(counts, rows, strict=True))
            curve(axes, counts, rows, label=f"{level:.0%} noise")
        axes.set(xlabel="K", title="Algorithm 1, λ = 0.1, γ = 5")
        axes.legend()
        return numbers, figure

    def grid(self):
        lams, gammas = (
            ((0.1, 1), (0.1, 10)) if self.quick else ((0.1, 0.2, 0.5, 1), (0.1, 0.3, 1, 3, 10))
        )
        numbers, figure = {}, Figure((9, 3.5), layout="constrained")
        for axes, (level, (radon, truth, _, sinograms)) in zip(
            figure.subplots(1, 2), self.small_case().items(), strict=True
        ):
            cells = [
                spread(algorithm_1(radon, self.quick, lam, gamma, 10)(sinograms), truth)
                | {"lam": lam, "gamma": gamma}
                for lam in lams
                for gamma in gammas
            ]
            numbers[level] = {"best": min(cells, key=lambda cell: cell["error"]), "cells": cells}
            figure.colorbar(axes.imshow(np.reshape([c["error"] for c in cells], (len(lams), -1))))
            axes.set_xticks(range(len(gammas)), gammas)
            axes.set_yticks(range(len(lams)), lams)
            axes.set(xlabel="γ", ylabel="λ", title=f"relative error, {level:.0%} noise")
        return numbers, figure

    def timing(self):
        sizes, numbers, every = (
            (32, 48) if self.quick else (96, 128, 192),
            {},
            methods(self.quick),
        )
        axes = Figure((6, 4), layout="constrained").subplots()
        for name in ("CSTV", "GTV", "NLTV", ALGORITHM_1, OURS):
            numbers[name] = {}
            for size in (sizes[0] // 2, *sizes):  # the first warms up
                radon = Radon(ParallelBeam(size, 36))
                sinogram, began = (
                    simulate.poisson_noise(radon(simulate.shepp_logan(size)), 0.1),
                    time.perf_counter(),
                )
                every[name].build(radon, **every[name].stated)(sinogram)
                numbers[name][size] = time.perf_counter() - began
            del numbers[name][sizes[0] // 2]
            axes.loglog(np.square(sizes), list(numbers[name].values()), "o-", label=name)
        axes.set(xlabel="pixels", ylabel="seconds")
        axes.legend()
        return numbers, axes.figure

    def tilt_series(self):
        scan = open_scan(self.data / "et_needle/HAADF_Aligned.hspy", tilt_axis="horizontal")
        plan = planned(scan, Settings(background=29, center=128, binning=4 if self.quick else 1))
        sinogram = torch.from_numpy(plan.preparation.sinograms(160, 160 + plan.rows.step)[0][0])
        sinogram = (
            sinogram / Radon(plan.geometry).fbp(sinogram).max()
        )  # as the paper's weights assume
        builders = {
            "denoised FBP": lambda r: baselines.DenoisedSinogram(baselines.FBP(r)),
            ALGORITHM_1: lambda r: algorithm_1(r, self.quick, 0.5, 1, 15),
            OURS: AGTVReconstructor,
        }
        fit, predict = (Radon(plan.geometry.with_views(range(i, len(sinogram), 2))) for i in (0, 1))
        images = {name: build(Radon(plan.geometry))(sinogram) for name, build in builders.items()}
        numbers = {
            name: {
                "error on the odd views, from the even": float(
                    metrics.relative_error(predict(build(fit)(sinogram[::2])), sinogram[1::2])
                ),
                "spectrum": metrics.radial_power_spectrum(images[name])[1].tolist(),
            }
            for name, build in builders.items()
        }
        return numbers, plots.comparison(images)


def main_methods(quick, **options):
    return {name: method for name, method in methods(quick, **options).items() if name in MAIN}


def spread(images, truth):
    errors = metrics.relative_error(images, truth)
    return {"error": float(errors.mean()), "spread": float(errors.std())}


def curve(axes, x, rows, **style):
    axes.errorbar(x, [row["error"] for row in rows], [row["spread"] for row in rows], **style)
    axes.set(ylabel="relative error", yscale="log")


def main():
    names = [
        "shepp_logan",
        "ring_correlation",
        "torso",
        "views",
        "neighbours",
        "grid",
        "timing",
        "tilt_series",
    ]
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("experiments", nargs="*", default=names, help=" ".join(names))
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--quick", action="store_true", help="small and short: a smoke test")
    parser.add_argument("--data", type=Path, help="for the tilt series; see docs/reference/data.md")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    experiments = Experiments(args.quick, args.data)
    for name in args.experiments:
        if name == "tilt_series" and args.data is None:
            print("tilt_series is left out: it needs --data")
            continue
        with torch.no_grad():
            numbers, figure = getattr(experiments, name)()
        (args.out / f"{name}.json").write_text(json.dumps(numbers, indent=1) + "\n")
        figure.savefig(args.out / f"{name}.png", dpi=70)
        print(f"wrote {args.out / name}.png and .json", flush=True)


if __name__ == "__main__":
    main()
