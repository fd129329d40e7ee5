"""What `fit` adds to the pretrained model: with truths, and from a scan's own held-out views.

python -m scripts.benchmarks.tuning --data data
"""

import time
import warnings

import torch

from scripts.benchmarks.common import run_parts, table
from scripts.benchmarks.cryo import grain, strip
from scripts.benchmarks.quality_contrast import busy_ellipses
from scripts.benchmarks.quality_volumes import volume_case, volume_psnr
from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, fit, metrics, scans, simulate
from torch_agtv.scans.running.fitting import STEPS

IMAGES, STEPS_WITH_TRUTHS = 256, 6500


def tuned(radon, sinograms, truths, steps):
    """The model, and the minutes that it took."""
    model, began = AGTVReconstructor.pretrained(radon), time.perf_counter()
    model.corrector.requires_grad_()
    fit(model, sinograms, truths, steps=steps, progress=False)
    return model, f"{(time.perf_counter() - began) / 60:.0f}"


def ellipses(data, out):
    """The first eight are the quality benchmark's, and are only scored."""
    radon = Radon(ParallelBeam(128, 30))
    fine = torch.stack([busy_ellipses(seed) for seed in range(8 + IMAGES)])
    clean, truths = simulate.project_finely(radon.geometry, fine)
    scored = simulate.gaussian_noise(clean[:8], 0.025)
    given = simulate.gaussian_noise(clean[8:], 0.025, seed=1)
    model, minutes = tuned(radon, given, truths[8:], STEPS_WITH_TRUTHS)
    models = AGTVReconstructor.pretrained(radon), model
    scores = (f"{metrics.psnr(each(scored), truths[:8]).mean():.2f}" for each in models)
    table("Signed ellipses, dB", ["Pretrained", "Tuned", "Minutes"], [[*scores, minutes]])


def volume(data, out):
    radon, sinogram, truth = volume_case(data, "nerve", "noisy")
    model, minutes = tuned(radon, sinogram, None, STEPS)
    models = AGTVReconstructor.pretrained(radon), model
    scores = (f"{volume_psnr(each(sinogram), truth):.2f}" for each in models)
    table("The noisy nerve, dB", ["Pretrained", "Tuned", "Minutes"], [[*scores, minutes]])


def cell(data, out):
    scan, score = strip(data, 132)[:2]
    known, began = {"thickness": 150, "center": 162.5}, time.perf_counter()
    scans.fit(scan, out / "cell.pt", scans.Settings(**known), force=True)
    minutes, rows = (time.perf_counter() - began) / 60, []
    models = {"The low-dose prior": "default", "Pretrained": "pretrained", "Tuned": out / "cell.pt"}
    for name, model in models.items():
        found = scans.reconstruct(scan, None, scans.Settings(**known, model=model)).array
        rows.append([name, f"{score(found):.3f}", f"{grain(found)[0]:.1f}"])
    table(f"The cell, tuned in {minutes:.0f} minutes", ["Model", "Score", "Grain"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(Map ID|machine stamp|irregular header|nearly all noise)")
    run_parts(__doc__, ellipses, volume, cell)
