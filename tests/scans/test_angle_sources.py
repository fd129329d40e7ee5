"""Headers, files beside a scan and flags, where they agree and where they do not."""

import gzip
import warnings

import numpy as np
import pytest

from tests.scans.cases import quietly, save_h5, save_mrc, values
from torch_agtv.scans import open_scan

TILTS = np.arange(-60.0, 61, 6)
TAKEN = TILTS[np.argsort(np.abs(TILTS), kind="stable")]
FRAMES = np.random.default_rng(0).random((21, 4, 6), np.float32)
REFINED = TILTS + 7 + np.sin(TILTS)


def save_angles(path, degrees):
    mdoc = path.suffix == ".mdoc"
    lines = (
        f"[ZValue = {z}]\nTiltAngle = {a}\n" if mdoc else f"{a}\n" for z, a in enumerate(degrees)
    )
    path.write_text("".join(lines))


@pytest.mark.parametrize(
    ("header", "files", "expected", "named"),
    [
        (TILTS, {"ts.tlt": REFINED, "ts.rawtlt": TILTS, "ts.mdoc": TAKEN}, REFINED, None),
        (TAKEN, {"ts.mrc.mdoc": TAKEN}, TAKEN, None),
        (TILTS, {"ts.mrc.mdoc": TAKEN}, TILTS, "ts.mrc.mdoc.*header.*orders"),
        (TILTS, {"ts.rawtlt": TAKEN}, TILTS, "ts.rawtlt.*header.*orders"),
        (TILTS, {"ts.mdoc": [*TAKEN, 66]}, TILTS, "ts.mdoc.*header.*22 and 21"),
        (TILTS, {"ts.tlt": -TILTS}, -TILTS, "ts.tlt.*header.*mirrors"),
        (None, {"ts.tlt": TILTS[1:], "ts.rawtlt": TILTS}, TILTS, "ts.tlt has 20"),
    ],
)
def test_the_formats_rule_picks_the_angles_and_a_conflict_is_named(
    header, files, expected, named, tmp_path
):
    for name, degrees in files.items():
        save_angles(tmp_path / name, degrees)
    path = save_mrc(tmp_path / "ts.mrc", FRAMES, header)
    with (
        pytest.warns(UserWarning, match=named) if named else warnings.catch_warnings(action="error")
    ):
        assert np.degrees(open_scan(path).angles) == pytest.approx(expected)


@pytest.mark.parametrize(("header", "other"), [(TAKEN, TILTS), (TILTS, TILTS / 2)])
def test_where_no_rule_decides_the_user_must(header, other, tmp_path):
    path = save_mrc(tmp_path / "ts.mrc", FRAMES, header)
    save_angles(tmp_path / "ts.tlt", other)
    with pytest.raises(ValueError, match=r"ts\.tlt.*header.*--angles header"):
        open_scan(path)
    assert np.degrees(open_scan(path, angles="header").angles) == pytest.approx(header)
    scan, said = quietly(open_scan, path, angles=tmp_path / "ts.tlt")
    assert np.degrees(scan.angles) == pytest.approx(other) and "header" in said


@pytest.mark.parametrize(
    "name", ["TS_ali.mrc", "TS_preali.mrc", "TS.ali", "TS_ali_bin4.mrc", "TS.st.gz"]
)
def test_etomos_names_find_the_refined_tilts(name, tmp_path):
    plain = save_mrc(tmp_path / "plain.mrc", FRAMES, TILTS).read_bytes()
    (tmp_path / name).write_bytes(gzip.compress(plain) if name.endswith("gz") else plain)
    save_angles(tmp_path / "TS.tlt", REFINED)
    assert np.degrees(open_scan(tmp_path / name).angles) == pytest.approx(REFINED)


@pytest.mark.parametrize(
    ("stored", "unit", "flag", "warning"),
    [
        (np.radians(9 * TILTS), None, True, ""),
        (np.radians(TILTS), None, False, "taken as radians"),
        (np.radians(TILTS), "radian", True, ""),
        (TILTS, "degree", True, "--radians is ignored"),
    ],
)
def test_a_files_unit_outranks_the_flag_and_the_flag_a_guess(stored, unit, flag, warning, tmp_path):
    labels = {"theta": {"units": unit}} if unit else {}
    scan, said = quietly(
        open_scan,
        save_h5(tmp_path / "a.h5", {"data": FRAMES, "theta": stored}, labels),
        radians=flag,
    )
    assert scan.angles == pytest.approx(np.radians(stored) if unit == "degree" else stored)
    assert warning in said and bool(said) == bool(warning)


def test_views_whose_angle_was_never_written_are_left_out(tmp_path):
    path = save_h5(
        tmp_path / "a.h5", {"data": FRAMES, "theta": np.where(TILTS > 45, np.nan, TILTS)}
    )
    with pytest.warns(UserWarning, match="3 views that have no angle"):
        assert np.array_equal(values(open_scan(path).stack), FRAMES[:18])
