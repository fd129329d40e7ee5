"""Speed and memory as ratios beside peers, in one run and with the same threads.

python -m scripts.benchmarks.speed --data DATA [--device cuda] [projector graph solver ...]
"""

import argparse
import cProfile
import pstats
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

from scripts.benchmarks.common import table
from scripts.benchmarks.quality_volumes import volume_case
from scripts.benchmarks.speed_per_sample import per_sample
from scripts.benchmarks.speed_volumes import setups, slabs, volume
from scripts.benchmarks.timing import in_new_process, race
from scripts.training.data import read_slices
from torch_agtv import (
    AGTVReconstructor,
    FanBeam,
    IterationOptions,
    ParallelBeam,
    Radon,
    knn_graph,
    metrics,
    simulate,
)
from torch_agtv.baselines import GTV
from torch_agtv.graph import knn, patches

SIZE, VIEWS, BINS = 512, 180, 725
PRECONDITIONED = IterationOptions(outer=1, inner=60)


def astra_pair(geometry, image):
    import astra

    kind, arguments = (
        "linear",
        ["parallel", geometry.det_spacing, geometry.det_count, np.array(geometry.angles)],
    )
    if isinstance(geometry, FanBeam):
        kind, arguments = (
            "line_fanflat",
            ["fanflat", *arguments[1:], geometry.source_distance, geometry.det_distance],
        )
    operator = astra.OpTomo(
        astra.create_projector(
            kind, astra.create_proj_geom(*arguments), astra.create_vol_geom(SIZE, SIZE)
        )
    )
    return lambda: operator.BP(operator.FP(image))


def projector(args):
    import svmbir
    import torchtomo
    from skimage import transform

    image, degrees = simulate.shepp_logan(SIZE), np.arange(VIEWS) * 180 / VIEWS
    plain, batch = image.numpy(), image.to(args.device).repeat(16, 1, 1)
    parallel = Radon(ParallelBeam(SIZE, VIEWS))
    uneven = Radon(ParallelBeam(SIZE, np.random.default_rng(0).uniform(0, np.pi, VIEWS)))
    fan = Radon(FanBeam(SIZE, VIEWS, source_distance=2 * SIZE, det_distance=SIZE))
    tomo = torchtomo.ParallelBeam(SIZE, VIEWS).to(args.device)
    with tempfile.TemporaryDirectory() as cache:
        quiet = {"verbose": 0, "svmbir_lib_path": cache, "num_threads": torch.get_num_threads()}
        angles, grid = np.radians(degrees), {"num_rows": SIZE, "num_cols": SIZE}
        times = race(
            {
                "ours": lambda: parallel.adjoint(parallel(batch[0])),
                "ours, each of 16": lambda: parallel.adjoint(parallel(batch)),
                "ours, random views": lambda: uneven.adjoint(uneven(batch[0])),
                "ours, random views, each of 16": lambda: uneven.adjoint(uneven(batch)),
                "ASTRA (one thread)": astra_pair(parallel.geometry, plain),
                "torchtomo (512 bins)": lambda: tomo.adjoint(tomo(batch[:1, None])),
                "scikit-image (one thread)": lambda: transform.iradon(
                    transform.radon(plain, degrees, circle=False), degrees, SIZE, None, circle=False
                ),
                "svmbir": lambda: svmbir.backproject(
                    svmbir.project(plain[None], angles, BINS, **quiet), angles, **grid, **quiet
                ),
                "ours, fan": lambda: fan.adjoint(fan(batch[0])),
                "ASTRA, fan (one thread)": astra_pair(fan.geometry, plain),
            },
            rounds=3,
        )
    times = {name: t / 16 if "16" in name else t for name, t in times.items()}
    peer = min(t for name, t in times.items() if "ours" not in name and "fan" not in name)
    rows = [
        [
            name,
            f"{1e3 * t:.1f}",
            f"{(times['ASTRA, fan (one thread)'] if 'fan' in name else peer) / t:.2f}",
        ]
        for name, t in times.items()
    ]
    table(
        "Project plus backproject, 512², 180 views",
        ["Program", "ms", "Speed over the fastest peer"],
        rows,
    )


def ct_case(args):
    radon, truth = (
        Radon(ParallelBeam(SIZE, VIEWS)),
        next(iter(read_slices(args.data, held_out=True).values())),
    )
    fine = torch.nn.functional.interpolate(truth[None, None], scale_factor=2, mode="bicubic")[
        0, 0
    ].relu()
    clean, truth = simulate.project_finely(radon.geometry, fine)
    return radon, simulate.gaussian_noise(clean, 0.02).to(args.device), truth.to(args.device)


def graph(args):
    import faiss

    radon, sinogram, truth = ct_case(args)
    phantom, rows = simulate.shepp_logan(SIZE).to(args.device), []
    noisy_phantom = simulate.gaussian_noise(radon(phantom), 0.02)
    cases = (
        ("FBP of a CT slice", radon.fbp(sinogram), sinogram, truth),
        ("FBP of a phantom", radon.fbp(noisy_phantom), noisy_phantom, phantom),
        ("noise-free phantom", phantom, noisy_phantom, phantom),
    )
    faiss.omp_set_num_threads(torch.get_num_threads())
    for name, image, data, expected in cases:
        points = (
            patches.as_points(knn.unit_range_patches(image[None].cpu(), 3), [knn.LOCALITY] * 2)[
                0, :, :11
            ]
            .contiguous()
            .numpy()
        )
        times = race(
            {
                "ours": partial(knn_graph, image),
                "exact": partial(faiss.knn, points[::16].copy(), points, 16),
            },
            rounds=2,
        )
        graphs, gaps = [knn_graph(image, search=s) for s in ("auto", "exact")], []
        for gamma in (3.0, 10.0, 30.0):
            solver = GTV(radon, 0, gamma, nonnegative=True, iterations=PRECONDITIONED)
            ours, best = (metrics.psnr(solver(data, graph=each), expected) for each in graphs)
            gaps.append(float(ours - best))
        ours, exact = times["ours"], 16 * times["exact"]
        rows.append(
            [
                name,
                f"{ours:.2f}",
                f"{exact:.0f}",
                f"{exact / ours:.0f}",
                f"{max(gaps, key=abs):+.3f}",
            ]
        )
    table(
        "knn_graph, 512², K = 15",
        ["Image", "s", "Exact FAISS, s", "Ratio", "dB against the exact graph"],
        rows,
    )


def solver(args):
    import svmbir

    radon, sinogram, truth = ct_case(args)
    models = {
        "default": AGTVReconstructor(radon),
        "pretrained": AGTVReconstructor.pretrained(radon),
    }
    methods = {name: partial(model.to(args.device), sinogram) for name, model in models.items()}
    with tempfile.TemporaryDirectory() as cache, torch.no_grad():
        methods["svmbir, sharpness 2"] = lambda: torch.tensor(
            svmbir.recon(
                sinogram.cpu().numpy()[:, None],
                np.array(radon.geometry.angles),
                num_rows=SIZE,
                num_cols=SIZE,
                sharpness=2,
                verbose=0,
                svmbir_lib_path=cache,
                num_threads=torch.get_num_threads(),
            )[0].T
        )
        times = race(methods, rounds=3)
        rows = [
            [
                name,
                f"{times[name]:.2f}",
                f"{times['svmbir, sharpness 2'] / times[name]:.1f}",
                f"{metrics.psnr(run().cpu(), truth.cpu()):.2f}",
            ]
            for name, run in methods.items()
        ]
    table("A 512² CT slice, 180 views, 2% noise", ["Method", "s", "Speed over svmbir", "dB"], rows)


def pretrained(args):
    cases = {"The 512² slice": ct_case(args), "12 x 128²": volume_case(args.data, "nerve", "noisy")}
    rows = []
    for name, (radon, sinogram, _) in cases.items():
        models = {
            "default": AGTVReconstructor(radon),
            "whole": AGTVReconstructor.pretrained(radon),
            "plain": AGTVReconstructor.pretrained(radon, corrector=None),
        }
        times = race({n: partial(model, sinogram) for n, model in models.items()}, rounds=3)
        rows.append([name, *(f"{times[n] / times['default']:.1f}" for n in ("whole", "plain"))])
    table("Time over the default's", ["Scan", "Pretrained", "With `corrector=None`"], rows)


def stages(args):
    radon, sinogram, _ = ct_case(args)
    model, profile = AGTVReconstructor(radon), cProfile.Profile()
    model(sinogram)
    profile.runcall(model, sinogram)
    stats = pstats.Stats(profile)
    places = {
        "projection": ("maps.py", "compute"),
        "graph step": ("fused.py", "dual_step"),
        "neighbour search": ("search.py", "nearest"),
        "building graphs, with the search": ("builder.py", "__call__"),
        "wavelets": ("wavelet.py", "compute"),
        "ramp filter": ("fbp.py", "convolve"),
        "noise fit": ("levels.py", "measure"),
    }
    spent = {(Path(file).name, name): row[3] for (file, _, name), row in stats.stats.items()}
    table(
        "Where the default's time goes",
        ["Stage", "Share"],
        [[n, f"{spent[key] / stats.total_tt:.0%}"] for n, key in places.items()],
    )


def training(args):
    radon = Radon(ParallelBeam(128, 45))
    truths = torch.stack([simulate.random_ellipses(128, seed=seed) for seed in range(8)])
    sinograms = simulate.gaussian_noise(radon(truths), 0.02).to(args.device)
    model = AGTVReconstructor(radon, learnable=True).to(args.device)
    times = race(
        {
            "inference": partial(torch.no_grad()(model), sinograms),
            "forward": partial(model, sinograms),
            "both": lambda: model(sinograms).square().sum().backward(),
        },
        rounds=5,
    )
    rows = [[name, f"{times['both'] / times[name]:.2f}"] for name in ("forward", "inference")]
    table("Forward plus backward, 8 x 128²", ["Over", "Ratio"], rows)


def threads(args):
    (radon, sinogram, truth), before = ct_case(args), torch.get_num_threads()
    work = {
        "projector": lambda: radon.adjoint(radon(truth)),
        "reconstruction": partial(AGTVReconstructor(radon), sinogram),
        "knn_graph": partial(knn_graph, radon.fbp(sinogram)),
        "matrix product, for scale": partial(torch.mm, *torch.rand(2, 1000, 1000)),
    }

    def on(count, function):
        torch.set_num_threads(count)
        function()

    turns = {(name, n): partial(on, n, f) for name, f in work.items() for n in (1, 2)}
    rounds, rows = [race(turns, rounds=1) for _ in range(12)], []
    torch.set_num_threads(before)
    for name in work:
        one, two = (np.array([times[name, n] for times in rounds]) for n in (1, 2))
        rows.append([name, f"{one.min() / two.min():.2f}", f"{np.median(one / two):.2f}"])
    table("Two threads over one", ["Work", "Best over best", "Median of 12 rounds"], rows)


CASE = """
import torch
from torch_agtv import *
from torch_agtv import simulate
def case(size, views=180):
    radon = Radon(ParallelBeam(size, views))
    truth = torch.nn.functional.interpolate(simulate.torso(512)[None, None], size)[0, 0]
    return radon, simulate.gaussian_noise(radon(truth), 0.02)
"""


def scaling(args):
    solve = CASE + "radon, y = case({})\ndef work(): AGTVReconstructor(radon)(y)"
    runs = {
        f"{size}²": in_new_process(solve.format(size), repeats)
        for size, repeats in ((324, 4), (512, 2), (1024, 2), (2048, 1))
    }
    rows = [
        [name, f"{min(r.seconds):.2f}", f"{r.peak:.0f}", f"{r.peak - r.imported:.0f}"]
        for name, r in runs.items()
    ]
    table("Size", ["Work", "s", "Peak MB", "Above the import"], rows)


TRAIN = """
radon, y = case(256, 60)
budget = IterationOptions(outer={1}, inner=200 // {1})
model = {0}(radon, learnable=True, recompute={2}, iterations=budget)
def work(): model(y).square().sum().backward()
"""


def recomputation(args):
    default, rows = "AGTVReconstructor", []
    in_new_process(CASE + TRAIN.format(default, 5, True), 1)  # compiles, if need be
    for model, outer in ((default, 5), (default, 20), (default, 1), (f"{default}.pretrained", 5)):
        runs = [in_new_process(CASE + TRAIN.format(model, outer, r), 2) for r in (False, True) * 2]
        plain, redone = (max(run.peak - run.imported for run in runs[i::2]) for i in (0, 1))
        seconds = [min(min(run.seconds) for run in runs[i::2]) for i in (0, 1)]
        slower = seconds[1] / seconds[0]
        rows.append(
            [
                model,
                outer,
                f"{plain:.0f}",
                f"{redone:.0f}",
                f"{redone / plain:.2f}",
                f"{slower:.2f}",
            ]
        )
    table(
        "Backward through 200 iterations at 256²; MB above the import",
        ["Model", "Graphs", "Unrolled", "Recomputed", "Memory ratio", "Time ratio"],
        rows,
    )


def start(args):
    rows = []
    for size, views in ((256, 60), (250, 7)):  # they need different kernels
        code = CASE + f"def work():\n    r, y = case({size}, {views})\n    AGTVReconstructor(r)(y)"
        with tempfile.TemporaryDirectory() as cache:
            runs = [in_new_process(code, 2, NUMBA_CACHE_DIR=cache) for _ in range(2)]
        rows.append(
            [f"{size}², {views} views", *(f"{r.seconds[0] - r.seconds[1]:.1f}" for r in runs)]
        )
    table("Seconds that the first call adds", ["Scan", "First ever", "In a later process"], rows)


def main():
    parts = {
        f.__name__: f
        for f in (
            projector,
            graph,
            solver,
            volume,
            stages,
            training,
            per_sample,
            threads,
            setups,
            scaling,
            slabs,
            recomputation,
            pretrained,
            start,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=" ".join(parts))
    parser.add_argument("--data", type=Path, default="data", help="see docs/reference/data.md")
    parser.add_argument("--device", default="cpu", help="for the first seven parts")
    args = parser.parse_args()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, device {args.device}")
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
