"""Folders of numbered TIFF files."""

import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scans.cases import quietly, save_tiffs, values
from torch_agtv.scans import open_scan
from torch_agtv.scans.reading import names

FRAMES = np.random.default_rng(0).integers(1, 9999, (21, 4, 6)).astype(np.uint16)
TILTS = np.arange(-50, 51, 5)
NUMBERED = [f"p_{i:03}" for i in range(21)]


@pytest.mark.parametrize(
    "name",
    [
        lambda t: f"tilt_{t}",
        lambda t: f"tilt{t:+03}",
        lambda t: f"tilt{t}",
        lambda t: f"s2_[{t:.2f}]",
        lambda t: f"s_{'m' if t < 0 else 'p'}{abs(t)}",
        lambda t: f"s_{t:.1f}deg".replace(".", ","),
    ],
)
def test_signed_angles_in_names_give_the_order_and_the_angles(name, tmp_path):
    scan = open_scan(save_tiffs(tmp_path, FRAMES, map(name, TILTS)))
    assert np.array_equal(values(scan.stack), FRAMES)
    assert np.degrees(scan.angles) == pytest.approx(TILTS)


@pytest.mark.parametrize(
    "name",
    [
        lambda i: f"p-{i}",
        lambda i: f"scan7.{i}",
        lambda i: f"2024-05-01_p{i + 998}",
        lambda i: f"{i * 8 % 21 * 8.5:.2f}_{i}",
        lambda i: f"t{(i * 7919) % 1000}_{i}",
        lambda i: f"tilt_{i}",
        lambda i: f"white_oak_{10 * i}",
    ],
)
def test_the_running_number_gives_the_order_and_no_angles(name, tmp_path):
    scan, said = quietly(open_scan, save_tiffs(tmp_path, FRAMES, map(name, range(21))))
    assert np.array_equal(values(scan.stack), FRAMES) and scan.angles is None and not said


def test_a_name_says_which_of_the_given_angles_is_its_own(tmp_path):
    taken = np.argsort(np.abs(TILTS), kind="stable")
    save_tiffs(tmp_path, FRAMES, [f"ts_{i:02}_{t:.1f}" for i, t in enumerate(TILTS[taken])])
    for given_ in ({"angle_range": (-50, 50)}, {"angles": TILTS}):
        scan, said = quietly(open_scan, tmp_path, **given_)
        assert np.degrees(scan.angles) == pytest.approx(TILTS[taken]) and "file names" in said


def test_missing_files_are_named_and_their_angles_skipped(tmp_path):
    kept = np.delete(np.arange(21), [4, 5, 17])
    save_tiffs(tmp_path, FRAMES[kept], [NUMBERED[i] for i in kept])
    for given_ in ({"angle_range": (-50, 50)}, {"angles": TILTS}, {"angles": TILTS[kept]}):
        with pytest.warns(UserWarning, match="3 files are missing.*4-5, 17"):
            assert np.degrees(open_scan(tmp_path, **given_).angles) == pytest.approx(TILTS[kept])


@pytest.mark.parametrize("stray", ["s1_007 (copy)", "overview", "s2_000", "s1_180deg", "s1_9999"])
def test_a_stray_file_is_named_and_left_out(stray, tmp_path):
    save_tiffs(tmp_path, [*FRAMES, FRAMES[0]], [*(f"s1_{i:03}" for i in range(21)), stray])
    scan, said = quietly(open_scan, tmp_path)
    assert np.array_equal(values(scan.stack), FRAMES) and stray in said


@pytest.mark.parametrize(
    ("view", "flat", "dark"),
    [
        ("obj_", "ob_", "di_"),
        ("flatworm_", "flatworm_flat_", "flatworm_dark_"),
        ("refined", "FlatField", "DarkField"),
        ("s_tomo_", "s_OpenBeam_", "s_df_"),
        ("proj/img", "flats/img", "darks/img"),
    ],
)
def test_flats_and_darks_are_told_by_their_names(view, flat, dark, tmp_path):
    parts = {view: FRAMES[:16], flat: FRAMES[16:19], dark: FRAMES[19:]}
    for name, frames in parts.items():
        save_tiffs(tmp_path, frames, [f"{name}{i}" for i in range(len(frames))])
    scan = open_scan(tmp_path)
    assert np.array_equal(
        np.concatenate([values(s) for s in (scan.stack, scan.flats, scan.darks)]), FRAMES
    )
    other = open_scan(FRAMES, flats=tmp_path)
    assert np.array_equal(values(other.flats), parts[flat]) and other.darks.shape[0] == 2


def test_a_range_is_doubted_if_the_first_files_seem_to_be_missing(tmp_path):
    with pytest.warns(UserWarning, match="begin at 4"):
        open_scan(save_tiffs(tmp_path, FRAMES[4:], NUMBERED[4:]), angle_range=(0, 180))


@pytest.mark.parametrize(
    "files", [("a.ome", "a_1.ome", "a_2.ome"), ("s7", "s7@0001"), ("a", "a_X2")]
)
def test_a_cameras_first_file_may_have_no_number(files, tmp_path):
    save_tiffs(tmp_path, np.array_split(FRAMES, len(files)), files)
    assert np.array_equal(values(open_scan(tmp_path).stack), FRAMES)


def test_files_of_several_pages_are_joined_but_not_over_a_gap(tmp_path):
    parts = np.split(FRAMES, [6, 12, 18])
    save_tiffs(tmp_path, parts, [f"part{i}" for i in range(8, 12)], compression="lzw")
    assert np.array_equal(open_scan(tmp_path).stack.read(1, 3), FRAMES[:, 1:3])
    (tmp_path / "part10.tif").unlink()
    with pytest.raises(ValueError, match=r"missing.*10"):
        open_scan(tmp_path)


@pytest.mark.parametrize(
    ("frames", "files", "message"),
    [
        (FRAMES, [f"{'ab'[i % 2]}_{i}" for i in range(21)], "several series"),
        ([*FRAMES[:20], FRAMES[0, :2]], NUMBERED, "p_020"),
        (FRAMES[:3], ["p_1", "p_01", "p_2"], "repeat"),
    ],
)
def test_an_unclear_folder_is_refused(frames, files, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        open_scan(save_tiffs(tmp_path, frames, files))


@given(
    st.lists(st.integers(-9000, 9000), min_size=3, max_size=20, unique=True),
    st.sampled_from(["ts_{0:03}_{1:.2f}", "a1_{1:+.2f}_{0}", "{0}[{1:.2f}]"]),
    st.randoms(),
)
def test_any_names_with_a_number_and_an_angle_give_both_back(hundredths, form, random):
    degrees = [-95, *(n / 100 for n in hundredths)]
    listing = [form.format(i, angle) for i, angle in enumerate(degrees)]
    shuffled = random.sample(listing, len(listing))
    found = names.order(shuffled) if np.ptp(degrees) >= 10 else None
    assert found is None or [shuffled[i] for i in found.files] == listing
    assert found is None or found.degrees.tolist() == degrees


@given(st.lists(st.text("0123456789-+.,_mp", max_size=9), min_size=1, max_size=12))
def test_any_names_give_an_order_or_a_value_error(listing):
    series = [each for each in listing if names.pattern(each) == names.pattern(listing[0])]
    with contextlib.suppress(ValueError):
        files = names.order(series).files
        assert len(set(files)) == len(files) and set(files) <= set(range(len(series)))
