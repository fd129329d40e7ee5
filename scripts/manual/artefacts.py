"""The gallery of artefacts: simulated flaws in a real CT slice, by the command and its flags."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.nn import functional

from scripts.training.data import read_slices
from torch_agtv import ParallelBeam, cli, simulate

SIZE, VIEWS, WATER = 160, 120, 0.02  # the last is the attenuation for each pixel's width
DEGREES = np.arange(VIEWS) * 180 / VIEWS


def chest(data, size):
    """A slice of a held-out subject, relative to water, within the inscribed circle."""
    image = list(read_slices(data, held_out=True).values())[2]  # which crosses the lungs
    image = functional.adaptive_avg_pool2d(image[None], size)[0]
    return image * torch.tensor(np.hypot(*np.indices(image.shape) - (size - 1) / 2) < 0.48 * size)


def _views(image, degrees=DEGREES, bins=SIZE, noise=0.005):
    geometry = ParallelBeam(SIZE, np.radians(degrees), det_count=bins)
    clean, _ = simulate.project_finely(geometry, WATER * image)
    return simulate.gaussian_noise(clean, noise).numpy()


def _cases(image):
    """By name: the views, and the flags that show the artefact and that cure it."""
    rng, views = np.random.default_rng(0), _views(image)
    bins = np.arange(SIZE)
    gains = 1e4 * (1 + 0.04 * rng.normal(size=SIZE)) * np.exp(-(((bins - 60) / 150) ** 2))
    np.save("flats.npy", np.tile(gains, (4, 1, 1)))
    y, x = np.indices(image.shape) / SIZE - 1
    drilled = np.hypot((x + 0.2) % 0.4 - 0.2, (y + 0.2) % 0.4 - 0.2) < 0.09 + 0.04 * x
    holes = torch.tensor(1.2 * ((np.hypot(x, y) < 0.75) & ~(drilled & (np.hypot(x, y) < 0.6))))
    moved = [np.interp(bins + rng.normal(0, 1.2), bins, view) for view in views]
    stripes = 0.08 * rng.normal(size=SIZE) * (rng.random(SIZE) < 0.3)
    zingers = views * (1 - 0.5 * (rng.random(views.shape) < 0.01))
    narrow, arc = _views(image, bins=SIZE * 5 // 8), DEGREES * 60 / 180
    np.savetxt("arc.txt", arc)
    return {
        "rings": (views + stripes, "", "--calibrate"),
        "flats": (gains * np.exp(-views), "--signal counts", "--flats flats.npy"),
        "centre": (views, f"--center {SIZE / 2 + 3}", ""),
        "jitter": (np.array(moved), "", "--calibrate"),
        "hardening": (2 * np.log1p(views / 2), "", "--calibrate response"),
        "zingers": (zingers, "", "--data-term huber"),
        "angles": (views, "--angle-range 0 215", "--angle-range 0 178.5"),
        "truncation": (narrow, "--center 49.5 --no-truncated", "--center 49.5"),
        "noisy": (_views(image, noise=0.03), "--strength 0.2", ""),
        "smooth": (views, "--strength 8", ""),
        "wedge": (
            _views(holes.float(), arc),
            "--angles arc.txt",
            f"--angles arc.txt --upper {1.2 * WATER}",
        ),
    }


def _reconstructed(flags):
    angles = [] if "--angle" in flags else ["--angles", "angles.txt"]
    command = ["reconstruct", "views.npy", "-o", "out.npy", "--force", "--quiet", *angles]
    print("agtv", *command, flags, flush=True)
    if cli.main([*command, *flags.split()]):
        raise SystemExit(1)
    return np.load("out.npy")[0]


def artefacts(data, out):
    image, out = chest(data, 2 * SIZE), Path(out, "artefacts").resolve()
    out.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savetxt("angles.txt", DEGREES)
        for name, (views, *runs) in _cases(image).items():
            np.save("views.npy", views[:, None])
            figure = Figure((6.4, 3.5), layout="constrained")
            for axes, flags in zip(figure.subplots(1, 2), runs, strict=True):
                found = _reconstructed(flags)
                # Hardening changes the scale, and needs a narrow window to be seen.
                usual = np.median(found[found > found.mean()]) if name == "hardening" else WATER
                window = (0.7, 1.3) if name == "hardening" else (0, 1.7)
                axes.imshow(found / usual, "gray", vmin=window[0], vmax=window[1])
                title = flags.removeprefix("--angles arc.txt").strip() or "no flag"
                axes.set_title(title, family="monospace")
                axes.set_axis_off()
            figure.savefig(out / f"{name}.png", dpi=85)
