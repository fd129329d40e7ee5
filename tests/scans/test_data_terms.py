"""`--data-term` and `--upper`, from file to file."""

import json

import numpy as np
import pytest

from tests.helpers import distance, ellipse_image, ellipse_sinogram
from torch_agtv import ParallelBeam
from torch_agtv.cli import main
from torch_agtv.scans import Settings, open_scan, reconstruct

GEOMETRY = ParallelBeam(32, 36, det_count=32)
TRUTH, RAYS = ellipse_image(GEOMETRY).numpy(), ellipse_sinogram(GEOMETRY).numpy()[:, None]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("in.tlt", np.arange(36) * 5)

    def volume(views, *flags):
        np.save("in.npy", views)
        failed = main(["reconstruct", "in.npy", "-o", "out.npy", "--quiet", "--force", *flags])
        return None if failed else np.load("out.npy")

    return volume


def noisy(rows=4):
    return RAYS + np.random.default_rng(0).normal(0, 0.3, (36, rows, 32))


def test_huber_forgives_dropped_rays(run, tmp_path):
    views = noisy() * (np.random.default_rng(1).random((36, 4, 32)) > 0.02)
    plain, robust = (run(views, "--center", "15.5", "--data-term", t)[1] for t in ("l2", "huber"))
    assert distance(robust, TRUTH) < 0.07 < 0.12 < distance(plain, TRUTH)
    record = json.loads((tmp_path / "out.npy.json").read_text())
    assert (record["format"], record["settings"]["data_term"]) == (9, "huber")


@pytest.mark.parametrize(
    "flags", [[], ["--dims", "2"], ["--axis-tilt", "1"], ["--strength", "auto"]], ids=str
)
def test_poisson_keeps_sparse_counts(run, flags):
    gain = 0.3 / RAYS.mean()
    counts = np.random.default_rng(0).poisson(gain * RAYS, (36, 12, 32)).astype(np.uint8)
    volume = run(counts, "--center", "15.5", "--data-term", "poisson", *flags)
    assert volume.sum() == pytest.approx(counts.sum() / 36, rel=0.07)
    assert distance(volume.mean(0), gain * TRUTH) < 0.35


def test_the_bound_is_in_the_volumes_unit(run):
    volume = run(noisy(), "--pixel-size", "0.5", "--bin", "2", "--upper", "2.4")
    assert volume.max() == pytest.approx(2.4) and distance(volume[0, 8, 10], 2.0) < 0.05


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data-term poisson", "negative value"),
        ("--data-term poisson --signal transmission", "emitted counts"),
        ("--data-term poisson --background auto", "leave out background"),
        ("--upper -1", "no room above zero"),
        ("--upper 1 --model paper", "use the default one"),
        ("--upper 1 --low-dose", "leave out model"),
    ],
)
def test_what_does_not_fit_is_refused(run, capsys, flags, message):
    assert run(noisy(), *flags.split()) is None and message in capsys.readouterr().err


def test_the_noisy_edge_of_a_truncated_scan_is_neither_flicker_nor_unlike_slices():
    degrees = np.linspace(-60, 60, 21)
    profile = 1 + 0.6 * np.sin(np.arange(96) / 2 + np.radians(degrees)[:, None])
    counts = np.random.default_rng(0).poisson(profile[:, None].repeat(12, 1)).astype(np.float32)
    settings = Settings(center=47.5, truncated=True, thickness=8, data_term="poisson")
    levels = reconstruct(open_scan(counts, angles=degrees), settings=settings).record["levels"]
    assert levels["drift"] < 1.3 and levels["gap"] < 0.1
