"""The speed benchmark's volumes: beside svmbir and 3-D TV, and from file to file."""

import tempfile
from functools import partial

import numpy as np
import torch

from scripts.benchmarks.common import MODELS, table
from scripts.benchmarks.quality_volumes import NAMES, SETUPS, volume_case, volume_psnr
from scripts.benchmarks.timing import in_new_process, race
from torch_agtv import AGTVReconstructor, GraphOptions, IterationOptions, scans

FAIR = "svmbir, sharpness 1, snr_db 22"
FAIR_SETTINGS = {"sharpness": 1, "snr_db": 22}
FILES = """
import numpy, torch
from torch_agtv import ParallelBeam, Radon, scans, simulate
folder, size, views, rows = {!r}, {}, {}, {}
radon = Radon(ParallelBeam(size, views, det_count=size))
ends = [radon(each) for each in (simulate.torso(size), simulate.random_ellipses(size))]
stack = numpy.lib.format.open_memmap(folder + "/in.npy", "w+", "f4", (views, rows, size))
for row in range(rows):
    clean = torch.lerp(*ends, 0.5 + 0.5 * numpy.sin(row / 9))
    stack[:, row] = simulate.gaussian_noise(clean, 0.02, seed=row)
del stack
def work():
    scan = scans.open_scan(folder + "/in.npy", angles=numpy.arange(views) * 180 / views)
    scans.reconstruct(scan, folder + "/out.mrc", force=True)
"""


def _svmbir(radon, sinogram, cache, sharpness, **more):
    import svmbir

    angles, threads = np.array(radon.geometry.angles), torch.get_num_threads()
    options = {"verbose": 0, "svmbir_lib_path": cache, "num_threads": threads}
    found = svmbir.recon(sinogram.numpy(), angles, sharpness=sharpness, **options, **more)
    return torch.tensor(found).mT


def _through_scans(radon, sinogram):
    scan = scans.open_scan(sinogram.numpy(), angles=radon.geometry.angles, radians=True)
    return torch.tensor(scans.reconstruct(scan).array)


def volume(args):
    times, scores = {}, {}
    tv = {"graph": GraphOptions(penalty="tv"), "iterations": IterationOptions(outer=1, inner=150)}
    with tempfile.TemporaryDirectory() as cache, torch.no_grad():
        for name in ("cement", "nerve"):
            radon, sinogram, truth = volume_case(args.data, name, "noisy")
            models = {model: build(radon) for model, build in MODELS.items()}
            models["3-D TV, 150 iterations, untuned"] = AGTVReconstructor(radon, 0, **tv)
            there = sinogram.to(args.device)
            methods = {n: partial(model.to(args.device), there) for n, model in models.items()}
            methods["default, through `scans`"] = partial(_through_scans, radon, sinogram)
            for sharpness in (-1, -2):
                run = partial(_svmbir, radon, sinogram, cache, sharpness)
                methods[f"svmbir, sharpness {sharpness}"] = run
            methods[FAIR] = partial(_svmbir, radon, sinogram, cache, **FAIR_SETTINGS)
            for method, run in methods.items():
                scores.setdefault(method, []).append(f"{volume_psnr(run().cpu(), truth):.1f}")
            for method, seconds in race(methods, rounds=2).items():
                times[method] = times.get(method, 0) + seconds / 2
    peer = times[FAIR]
    rows = [[n, f"{t:.2f}", f"{peer / t:.2f}", *scores[n]] for n, t in times.items()]
    header = ["Method", "s", "Speed over svmbir", "cement, dB", "nerve, dB"]
    table("12 x 128², 90 views, 8% noise", header, rows)


def setups(args):
    rows = []
    with tempfile.TemporaryDirectory() as cache, torch.no_grad():
        for setup in SETUPS:
            rows.append([setup])
            for name in NAMES:
                radon, sinogram, _ = volume_case(args.data, name, setup)
                ours = partial(AGTVReconstructor(radon), sinogram)
                theirs = partial(_svmbir, radon, sinogram, cache, **FAIR_SETTINGS)
                times = race({"ours": ours, FAIR: theirs}, rounds=2)
                rows[-1].append(f"{times[FAIR] / times['ours']:.1f}")
    table("The default's speed over svmbir's, 12 x 128²", ["Scan", *NAMES], rows)


def slabs(args):
    rows = []
    for size, views, count, repeats in ((96, 60, 72, 2), (96, 60, 720, 1)):
        with tempfile.TemporaryDirectory() as folder:
            run = in_new_process(FILES.format(folder, size, views, count), repeats)
        rows.append([f"{count} x {size}²", views, f"{min(run.seconds):.1f}", f"{run.peak:.0f}"])
    table("From file to file", ["Volume", "Views", "s", "Peak MB"], rows)
