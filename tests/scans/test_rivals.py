"""A geometry is tested against its rivals, and a guess is never called a measurement."""

import numpy as np
import pytest
import tifffile

from tests.cones import gaussian_views
from tests.scans.cases import prepared, quietly
from tests.scans.tilt_series import TILTS, particles, views_of
from torch_agtv import ConeBeam
from torch_agtv.scans import Settings, dry_run, open_scan

TURN = np.arange(40) * 9.0
BLOBS = [((6, 0, -3), 2), ((0, 7, 1), 1.5), ((-5, -3, 4), 2), ((2, -6, -1), 1.5)]
CONE = {"beam": "cone", "source_distance": 45, "det_distance": 45, "pixel_size": 2}


def scanned(degrees=TURN, far=45.0, lift=0, **options):
    sizes = {"det_count": (16, 32), "det_spacing": 2.0, "pixel_size": 1.0}
    cone = ConeBeam(
        32, np.radians(degrees), source_distance=far, det_distance=far, **sizes, **options
    )
    views = sum(gaussian_views(cone, np.add(at, (0, 0, lift)), width) for at, width in BLOBS)
    return views.numpy() + np.random.default_rng(0).normal(0, 0.01, views.shape)


def planned(views, degrees=TURN, **settings):
    return prepared(open_scan(views, angles=degrees), **settings)[1:]


@pytest.mark.parametrize("way", [1, -1])
def test_half_a_turn_shows_a_cones_direction(way):
    degrees = np.arange(45) * 4.0
    plan, said = planned(scanned(way * degrees, det_offset=1.5), degrees, **CONE)
    assert plan.choices.reverse == (way < 0) and "--reverse" not in said
    assert plan.choices.origins["reverse"] == "from the data"


def test_a_direction_that_the_views_do_not_show_is_called_assumed():
    plan, said = planned(scanned(far=1e4), **CONE | {"source_distance": 1e4, "det_distance": 1e4})
    assert plan.choices.origins["reverse"] == "assumed" and "--reverse" in said


def test_the_orbits_row_is_found_beyond_the_detector():
    plan, _ = planned(scanned(lift=12, det_offset=(-12, 0)), **CONE)
    assert plan.settings.center_row == pytest.approx(7.5 - 12, abs=1.5)
    assert plan.choices.origins["center_row"] == "from the data" and not plan.choices.reverse


@pytest.mark.parametrize(
    ("wrong", "cure"),
    [
        ({"center_row": 25.0}, "check --center-row"),
        ({"center": 18.0}, "centre near 15.5"),
        ({"reverse": True}, "check --reverse"),
    ],
)
def test_what_the_user_says_stands_and_its_rival_is_named(wrong, cure):
    plan, said = planned(scanned(), **CONE, **wrong)
    assert cure in said and all(getattr(plan.settings, k) == v for k, v in wrong.items())


@pytest.mark.parametrize(
    ("degrees", "far", "cure"),
    [
        (TURN / 2, 1e4, "span 351 degrees"),
        (np.random.default_rng(0).permutation(TURN), 1e4, "sorted order"),
        (TURN, 30.0, "pass --beam"),
    ],
)
def test_one_mistake_is_named(degrees, far, cure):
    assert cure in planned(scanned(far=far), degrees)[1]


def test_sound_and_noisy_scans_raise_no_doubt():
    views = scanned(far=1e4)
    for noise in (0, 0.1, 1):
        noisy = views + np.random.default_rng(1).normal(0, noise, views.shape)
        assert "views" not in planned(noisy)[1]


def test_distances_may_be_in_the_files_unit(tmp_path):
    labels = {"resolution": (10, 10), "metadata": {"axes": "ZYX", "unit": "mm"}}
    tifffile.imwrite(tmp_path / "s.tif", np.float32(scanned(far=200.0)), imagej=True, **labels)
    scan = open_scan(tmp_path / "s.tif", angles=TURN)
    plan, said = prepared(scan, beam="cone", source_distance=20, det_distance=20)[1:]
    assert plan.settings.unit == "mm" and "--pixel-size" in said


def test_a_centre_that_cannot_be_found_is_called_assumed():
    scan = open_scan(views_of(particles(200, (60, 8, 6)), (8, 48)), angles=TILTS)
    facts, said = quietly(dry_run, scan, None, Settings())
    assert "23.50 (assumed)" in facts and "--center" in said
