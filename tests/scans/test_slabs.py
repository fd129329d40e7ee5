"""Files are solved in overlapping slabs."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.ndimage
import torch

from tests.helpers import distance, small_volume
from torch_agtv import AGTVReconstructor, FanBeam, Radon, checks, plots, simulate
from torch_agtv.cli import main
from torch_agtv.scans import Settings, open_scan, reconstruct
from torch_agtv.scans.planning.plan import Plan
from torch_agtv.scans.planning.stages import planned
from torch_agtv.scans.solving.parallel import Parallel

KNOWN = {"center": 19.5, "truncated": False}


@pytest.fixture(scope="module")
def case():
    _, sinogram, truth = small_volume((44, 40, 40), 20, 0.06, det_count=40)
    return sinogram.numpy(), truth.numpy()


def solved(stack, **settings):
    scan = open_scan(stack, angles=np.arange(20) * 9)
    return reconstruct(scan, settings=Settings(**KNOWN | settings))


def norms(volume):
    return np.linalg.norm(volume, axis=(1, 2))


def test_joined_rows_beat_separate_ones_which_are_the_flat_solvers(case):
    stack, truth = case
    joined, separate = solved(stack), solved(stack, dims=2)
    assert distance(joined.array, truth) < 0.9 * distance(separate.array, truth)
    assert [each.record["settings"]["dims"] for each in (joined, separate)] == [3, 2]
    plan = planned(open_scan(stack, angles=np.arange(20) * 9), Settings(dims=2, **KNOWN))
    alone = AGTVReconstructor(Radon(plan.geometry))(
        torch.tensor(stack[:, 9]), levels=plan.choices.shared_levels()
    )
    assert distance(separate.array[9], alone) < 1e-3


def test_moving_the_borders_leaves_no_seam(case):
    stack, truth = case
    whole, shifted = solved(stack), solved(stack[:, 5:])
    assert whole.record["slab_rows"] == 22 and shifted.record["slab_rows"] == 20
    change = norms(shifted.array - whole.array[5:]) / norms(whole.array - truth)[5:]
    assert change[8:].max() < 0.15


@pytest.mark.slow
def test_the_budget_sets_the_slabs_rows(case):
    stack, truth = case
    small, large = solved(stack, memory=0.607), solved(stack, memory=2)
    assert 1 < small.record["slab_rows"] < 22 and large.record["slab_rows"] == 44
    assert distance(small.array, truth) == pytest.approx(distance(large.array, truth), rel=0.03)
    with pytest.raises(MemoryError, match=r"5 x 40 x 40 voxels needs about.*--dims 2"):
        solved(stack, memory=0.3)


def test_a_machine_too_small_for_a_slab_solves_slices_and_says_so(monkeypatch):
    monkeypatch.setattr(checks, "_host_memory", lambda: 10**9)
    scan = open_scan(np.random.default_rng(0).random((4, 30, 1000)), angles=np.arange(4) * 45)
    with pytest.warns(UserWarning, match="one by one"):
        assert planned(scan, Settings(center=500, truncated=False)).dims == 2
    with pytest.raises(MemoryError, match="but cpu has"):
        planned(scan, Settings(center=500, truncated=False, memory=5))


def test_repairs_in_the_overlap_are_counted_once_and_dead_rows_can_be_skipped(case):
    stack = case[0].copy()
    stack[3, 14:16, 20] = np.nan
    with pytest.warns(UserWarning, match="repaired 2 bad"):
        solved(stack)
    stack[:, 20:] = np.nan
    assert distance(solved(stack, rows=(16, 20)).array, case[1][16:20]) < 0.25


def test_rows_of_stacked_fans_are_joined(case):
    truth, fan = torch.tensor(case[1][16:24]), {"source_distance": 90, "det_distance": 0}
    sinograms = simulate.gaussian_noise(Radon(FanBeam(40, 20, det_count=40, **fan))(truth), 0.06)
    scan = open_scan(sinograms.numpy(), axes="rows,views,bins", angles=np.arange(20) * 18)
    joined, separate = (
        reconstruct(scan, settings=Settings(dims=dims, **KNOWN, **fan)).array for dims in (3, 2)
    )
    assert distance(joined, truth) < 0.9 * distance(separate, truth)


@pytest.mark.slow
def test_the_tuned_strength_is_found_used_recorded_and_drawn(case, tmp_path, monkeypatch):
    """Noise that is smooth and has no mean along the detector escapes the fit, so 1 is too weak."""
    stack, truth = case[0][:, 16:24], case[1][16:24]
    noise = np.random.default_rng(0).normal(size=stack.shape)
    noise = scipy.ndimage.gaussian_filter1d(noise, 1.5)
    stack = (stack + 6 * (noise - noise.mean(-1, keepdims=True))).astype(np.float32)
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", stack)
    drawn = mock.Mock(wraps=plots.comparison)
    monkeypatch.setattr(plots, "comparison", drawn)
    command = "reconstruct in.npy --angle-range 0 171 --center 19.5 --no-truncated -o out.npy"
    assert main([*command.split(), "--strength", "auto", "--preview"]) == 0
    record, tuned = json.loads(Path("out.npy.json").read_text()), np.load("out.npy")
    errors = dict(record["tuning"])
    assert min(errors) < record["strength"] == min(errors, key=errors.get)
    assert drawn.call_args.kwargs["errors"] == errors and Path("out.png").exists()
    assert np.array_equal(tuned, solved(stack, strength=record["strength"]).array)
    assert distance(tuned, truth) < 0.95 * distance(solved(stack).array, truth)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_tuned_strength(case, tmp_path, monkeypatch):
    scan = open_scan(case[0][:, :18], angles=np.arange(20) * 9)
    settings, solve = Settings(center=19.5, binning=2, dims=2, strength="auto"), Plan.solve
    whole = reconstruct(scan, settings=settings)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Plan, "solve", lambda plan, i, device: 1 / 0 if i else solve(plan, i, device))
        reconstruct(scan, tmp_path / "out.npy", settings)
    monkeypatch.delattr(Parallel, "_tuning")
    assert reconstruct(scan, tmp_path / "out.npy", settings).record == whole.record
    assert np.array_equal(np.load(tmp_path / "out.npy"), whole.array)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"gamma": 1}, "leave out one"), ({"model": "paper"}, "fixed weights")],
)
def test_tuning_needs_automatic_weights(case, settings, message):
    with pytest.raises(ValueError, match=message):
        solved(case[0], strength="auto", **settings)
