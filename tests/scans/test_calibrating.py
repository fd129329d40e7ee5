"""`--calibrate`, and the advice to use it."""

import json
from unittest import mock

import numpy as np
import pytest
import torch

from tests import flaws
from tests.flaws import hardened, in_place, jitter, miss, noisy, vectors, views_of, volume_of
from tests.helpers import distance
from tests.scans import tilt_series
from tests.scans.cases import quietly
from torch_agtv.cli import main
from torch_agtv.scans import Settings, dry_run, open_scan, reconstruct
from torch_agtv.scans.correcting import stripes
from torch_agtv.scans.planning import coarse
from torch_agtv.scans.planning.stages import planned
from torch_agtv.warnings import AlignmentWarning

TURN, HALF = np.arange(48) * 7.5, np.arange(48) * 3.75
DRIFT = np.linspace(-1, 1, 48)
CONE = {"beam": "cone", "source_distance": 90, "det_distance": 0, "reverse": False}


def scan_of(views, degrees=TURN):
    return open_scan(views.numpy(), angles=degrees)


def flawed_cone(detector):
    across = in_place(2.5 * DRIFT, np.radians(TURN))
    views = hardened(views_of(vectors(TURN, 90, across, np.sin(2.5 * DRIFT), 1.5), detector))
    return noisy(views + flaws.stripes(views, 0.015))


@pytest.mark.slow
def test_a_cone_with_five_flaws_comes_near_the_flawless_one(monkeypatch):
    monkeypatch.setattr(coarse, "_QUICK", 1e6)
    truth, flawed = volume_of((28, 48, 48)), scan_of(flawed_cone((28, 48)))
    sound = scan_of(noisy(views_of(vectors(TURN, 90), (28, 48))))
    best, plain = (
        quietly(reconstruct, s, None, Settings(**CONE))[0].array for s in (sound, flawed)
    )
    volume, _ = quietly(reconstruct, flawed, None, Settings(calibrate=True, **CONE))
    found = volume.record["calibration"]
    assert miss(volume.array, truth) < 2 * miss(best, truth) < miss(plain, truth) / 2
    assert (found["factor"], found["stripes"]) == (2, True)
    rows = np.reshape(found["terms"]["shifts"]["values"], (2, 48))[1]
    assert np.std(rows - np.sin(2.5 * DRIFT)) < 0.1


@pytest.mark.slow
def test_a_cones_orbit_row_and_centre_go_into_its_geometry():
    scan = scan_of(noisy(views_of(vectors(TURN, 50, 0.6, lift=8), (28, 40)), 0.002))
    settings = CONE | {"source_distance": 50, "center": 19.5}
    plan = planned(scan, Settings(calibrate="center,orbit_row", **settings))
    assert plan.preparation.flaws.landings is None
    assert plan.strategy.geometry.center == pytest.approx(20.1, abs=0.05)
    assert plan.strategy.geometry.center_row == pytest.approx(21.5, abs=1.5)
    assert plan.strategy.geometry.vectors()[0, 2].item() == pytest.approx(8, abs=1.5)


@pytest.mark.slow
def test_slabs_agree_resume_without_a_second_fit_and_run_on_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(coarse, "_QUICK", 1e6)
    table = vectors(HALF, None, jitter(HALF, 1.2), 2 * DRIFT)
    views = views_of(table, (56, 64), [(v, (a, b, 2 * c), at) for v, (a, b, c), at in flaws.BODY])
    np.save(path := tmp_path / "scan.npy", noisy(views + flaws.stripes(views)).numpy())
    scan, settings = open_scan(path, angles=HALF), Settings(calibrate=True, center=31.5)
    stopped = mock.patch("torch_agtv.scans.running.pipeline._record", side_effect=KeyboardInterrupt)
    with stopped as recording, pytest.raises(KeyboardInterrupt):
        quietly(reconstruct, scan, output := tmp_path / "v.npy", settings)
    last = sorted(tmp_path.glob("v.npy.partial/slab-*"))[1]
    expected = np.load(last)["images"]
    last.unlink()
    with mock.patch("torch_agtv.scans.planning.calibrating.estimate", side_effect=AssertionError):
        volume, _ = quietly(
            reconstruct, scan, output, settings, workers=1, preview=tmp_path / "p.png"
        )
    assert np.array_equal(np.load(output)[len(expected) :][: len(expected)], expected)
    assert json.loads(output.with_suffix(".npy.json").read_text())["calibration"]["stripes"]
    assert "center" not in volume.record["calibration"]["terms"]

    rows = recording.call_args.args[0].preparation
    assert np.allclose(rows.sinograms(20, 24)[0], rows.all_rows()[20:24], atol=5e-3)


@pytest.mark.slow
def test_shifts_are_recorded_in_stored_pixels_and_serve_fans_and_halves():
    shifts = jitter(TURN, 1.5)
    views = noisy(views_of(vectors(TURN, 200, shifts), 96)[:, None].expand(-1, 6, -1))
    fans = {"source_distance": 200, "det_distance": 0, "binning": 2, "center": 47.5}
    volume = reconstruct(scan_of(views), None, Settings(calibrate=True, halves=True, **fans))
    assert np.std(volume.record["calibration"]["terms"]["shifts"]["values"] - shifts) < 0.15
    truth = volume_of((48, 48))
    assert max(distance(torch.tensor(v[1]), truth) for v in (volume.array, *volume.halves)) < 0.1


@pytest.mark.slow
def test_given_vectors_are_corrected_without_resampling(tmp_path):
    table = vectors(TURN, 60, rows=3 * DRIFT)
    np.save(path := tmp_path / "v.npy", table)
    shaken = vectors(TURN, 60, jitter(TURN, 0.7), 3 * DRIFT)
    settings = Settings(vectors=path, pixel_size=1, calibrate=True)
    plan = planned(open_scan(noisy(views_of(shaken, (20, 32))).numpy()), settings)
    assert plan.preparation.flaws.landings is None
    assert np.abs(plan.strategy.geometry.array() - shaken)[:, 3:5].max() < 0.2


@pytest.mark.parametrize("spread", [0.0, 1.5])
@pytest.mark.slow
def test_an_aligned_series_has_its_tilts_refined_only_if_they_are_off(spread):
    points, said = tilt_series.particles(40, (24, 18, 8)), tilt_series.TILTS
    errors = np.random.default_rng(0).normal(0, spread, len(said))
    rows = tilt_series.xf_rows(0, tilt_series.jitter(spread=2.0))
    views = tilt_series.views_of(points, (56, 72), rows, said + errors, 1.5)
    scan = open_scan(noisy(torch.tensor(views), 0.01).numpy(), angles=said, tilt_axis=0)
    plan, _ = quietly(planned, scan, Settings(align=True, thickness=28, calibrate=True))
    assert ("angles" in plan.terms) == bool(spread)
    assert np.std(np.degrees(plan.strategy.geometry.angles) - said - errors) < 0.3 * spread + 1e-6


def test_a_plain_run_and_a_dry_one_say_when_calibration_would_help(tmp_path, capsys):
    clean = views_of(vectors(HALF), 64)
    assert "calibrat" not in dry_run(scan_of(noisy(clean), HALF))
    assert "--calibrate would help" in dry_run(scan_of(noisy(hardened(clean)), HALF))
    shaken = noisy(views_of(vectors(HALF, bins=jitter(HALF, 1.0)), 64))
    with pytest.warns(AlignmentWarning, match=r"by about (0\.[789]|1\.0) bins. Pass --calibrate"):
        dry_run(scan_of(shaken, HALF))
    np.save(tmp_path / "a.npy", shaken.numpy())
    words = (
        f"reconstruct {tmp_path}/a.npy -o {tmp_path}/b.npy --angle-range 0 176.25 --force".split()
    )
    assert main(words) == 0 and "--calibrate would help" in capsys.readouterr().out
    assert main([*words, "--calibrate"]) == 0 and "shifts (0." in capsys.readouterr().out


def test_mistakes_are_refused_before_anything_is_fitted():
    with pytest.raises(ValueError, match="'ringz'"):
        Settings(calibrate="shifts,ringz")
    scan = scan_of(views_of(vectors(HALF), 64), HALF)
    with pytest.raises(ValueError, match="at least 8, but there are 6"):
        quietly(reconstruct, scan, None, Settings(calibrate=True, every=8))


def test_fine_stripes_go_and_a_centred_tube_stays():
    tube = [(2, (0.45, 0.45, 1), (0, 0, 0)), (-2, (0.44, 0.44, 1), (0, 0, 0))]
    views = noisy(views_of(vectors(np.arange(180.0)), 256, flaws.BODY + tube), 0.002)[None]
    added = flaws.stripes(views[0], 0.01)
    found, is_real = stripes.offsets(views + added, 127.5)
    assert distance(found.flatten(), added) < 0.6 and is_real[0, [13, 242]].all()
    assert (
        stripes.held_out_gain(views, 127.5)
        < 0.1
        < 0.4
        < stripes.held_out_gain(views + added, 127.5)
    )
