"""What `agtv demo` makes: a picture of the paper's case, and a small scan of raw counts."""

import math
from pathlib import Path

import h5py
import numpy as np
import torch

from torch_agtv import metrics, plots, simulate
from torch_agtv.geometry import ParallelBeam
from torch_agtv.operators.radon import Radon
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.warnings import SettingWarning, warn

_TITLE = "A simulated scan by agtv demo"
_VIEWS, _ROWS, _BINS = 60, 12, 128  # which reconstruct in seconds
_CENTER = 66.5  # three bins off the detector's middle, for the command to find
_PHOTONS, _DARK, _FRAMES = 4000, 100, 10
_ATTENUATION = 0.03  # of the densest matter, for each bin's width; about a fifth of the beam passes
_GAINS = 0.1  # the pixels' spread, which the flats remove
_STRIPES, _STRIPED = 0.05, 0.15  # so far this share of the columns is off from the flats: rings


def demo(output: Path) -> None:
    scan = output.with_suffix(".h5")
    picture = output.with_suffix(".png") if output == scan else output
    _papers_case(picture)
    if scan.exists() and not _is_ours(scan):
        return warn(f"{scan} exists, so no scan was written; give another -o", SettingWarning)
    _write_scan(scan)
    print(f"saved {scan}, a scan of {_VIEWS} views; reconstruct it by")
    print(f"  agtv reconstruct {scan} -o volume.tif --preview")


@torch.no_grad()
def _papers_case(picture: Path) -> None:
    truth, radon = simulate.shepp_logan(64), Radon(ParallelBeam(64, 36))
    sinogram = simulate.poisson_noise(radon(truth), 0.1)
    images = {"truth": truth}
    print("Shepp-Logan, 64 x 64 pixels, 36 views, 10% Poisson noise")
    for name, method in (("FBP", radon.fbp), ("AGTV", AGTVReconstructor(radon))):
        image = method(sinogram)
        error = float(metrics.relative_error(image, truth))
        print(f"{name:5}relative error {error:.3f}")
        images[f"{name}, error {error:.2f}"] = image
    plots.show_images(images).savefig(picture, dpi=90)
    print(f"saved {picture}")


def _is_ours(path: Path) -> bool:
    try:
        with h5py.File(path) as file:
            return file.attrs.get("title") == _TITLE
    except OSError:
        return False


def _line_integrals() -> np.ndarray:
    """(views, rows, bins) of a torso that narrows along the axis, drawn on a finer grid."""
    offset = _CENTER - (_BINS - 1) / 2
    geometry = ParallelBeam(_BINS, _VIEWS, det_count=_BINS, det_offset=offset)
    margins = range(_ROWS, 2 * _ROWS)
    fine = [torch.nn.functional.pad(simulate.torso(2 * (_BINS - m)), [m] * 4) for m in margins]
    rows = [simulate.project_finely(geometry, each)[0] for each in fine]
    return _ATTENUATION * torch.stack(rows, 1).numpy()


def _write_scan(path: Path) -> None:
    """Raw counts, with flats, darks and angles, in the Data Exchange layout."""
    rng = np.random.default_rng(0)
    beam = _PHOTONS * rng.uniform(1 - _GAINS, 1 + _GAINS, (_ROWS, _BINS))
    stripes = _STRIPES * rng.normal(size=_BINS) * (rng.random(_BINS) < _STRIPED)
    frames = {
        "data": beam * np.exp(stripes - _line_integrals()),
        "data_white": beam * np.ones((_FRAMES, 1, 1)),
        "data_dark": np.zeros((_FRAMES, _ROWS, _BINS)),
    }
    with h5py.File(path, "w") as file:
        file.attrs["title"] = _TITLE
        for name, photons in frames.items():
            file[f"exchange/{name}"] = rng.poisson(photons + _DARK).astype(np.uint16)
        file["exchange/theta"] = np.degrees(np.arange(_VIEWS) * math.pi / _VIEWS)
        file["exchange/theta"].attrs["units"] = "degrees"
