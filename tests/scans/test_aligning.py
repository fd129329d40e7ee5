"""Alignment without markers."""

import mrcfile
import numpy as np
import pytest

from tests.scans.cases import quietly, save_mrc
from tests.scans.tilt_series import (
    TILTS,
    bright_field,
    hand_of,
    helix,
    jitter,
    likeness,
    particles,
    views_of,
    volume_of,
    xf_rows,
)
from torch_agtv.cli import main
from torch_agtv.scans import Settings, align, dry_run, open_scan, reconstruct
from torch_agtv.scans.aligning.matching import Level

SLAB = particles(250, (130, 80, 16))


def misses(found, wanted, tilts=TILTS):
    """In pixels, but for a move of the whole volume."""
    x, y = (found - wanted).T
    waves = np.stack([np.cos(np.radians(tilts)), np.sin(np.radians(tilts))], 1)
    return np.hypot(x - waves @ np.linalg.lstsq(waves, x)[0], y - y.mean())


@pytest.mark.parametrize(("axis", "guess"), [(85.3, 82.3), (172, 175)])
@pytest.mark.slow
def test_a_noisy_slab_is_aligned(axis, guess):
    rows = xf_rows(axis, jitter())
    views = bright_field(views_of(SLAB, (128, 136), rows), 0.2)
    found = align(open_scan(views, angles=TILTS, signal="bright-field", tilt_axis=guess))
    assert abs(found.axis - axis) < 0.4
    assert misses(found.transforms[:, :, 2], rows[:, 4:]).max() < 0.3
    assert np.abs(found.transforms[:, :, 2] - rows[:, 4:]).max() < 2.5  # the volume has not drifted


def test_a_free_standing_sample_is_aligned_whatever_its_background():
    rows = xf_rows(-87, jitter())
    views = views_of(particles(400, (12, 30, 12)), (96, 96), rows) - 3000
    found = align(open_scan(views, angles=TILTS, tilt_axis="horizontal"))
    assert abs(found.axis + 87) < 0.1
    assert misses(found.transforms[:, :, 2], rows[:, 4:]).max() < 0.1


def test_dark_and_excluded_views_do_not_move_the_rest():
    rows, good = xf_rows(0, jitter()), np.setdiff1d(range(31), [0, 12, 30])
    views = bright_field(views_of(SLAB, (128, 128), rows), 0.5)
    views[[0, 30]] *= 0.02
    views[12] = views[20]
    scan = open_scan(views, angles=TILTS, signal="bright-field")
    found, said = quietly(align, scan, None, Settings(exclude_views=[13]))
    assert np.isfinite(found.scores).nonzero()[0].tolist() == good.tolist() and "dark" in said
    assert misses(found.transforms[good, :, 2], rows[good, 4:], TILTS[good]).max() < 0.3


def test_noise_alone_and_a_stray_view_are_named():
    views = bright_field(views_of(SLAB, (96, 96)), 1)
    views[7] = bright_field(views_of(-SLAB[::-1] * [1, 0.9, 1], (96, 96)), 1)[7]
    assert (
        "views 8 match" in quietly(align, open_scan(views, angles=TILTS, signal="bright-field"))[1]
    )
    noise = np.random.default_rng(0).normal(size=views.shape)
    assert "doubtful" in quietly(align, open_scan(noise, angles=TILTS))[1]
    with pytest.raises(ValueError, match="24 x 24"):
        align(open_scan(noise[:, :4], angles=TILTS))


@pytest.mark.parametrize("axis", [85.3, -95.0])
@pytest.mark.slow
def test_a_helix_keeps_its_handedness_from_the_raw_stack_to_the_sections(axis, tmp_path):
    views = bright_field(views_of(helix(), (64, 64), xf_rows(axis, jitter(spread=1.5))), 30)
    title = f"Tilt axis angle = {axis + 2}"
    stack = str(save_mrc(tmp_path / "s.mrc", views, TILTS, title=title, angstroms=7))
    flags = ["--signal", "bright-field", "--quiet"]
    assert main(["align", stack, "-o", str(tmp_path / "a.xf"), *flags]) == 0
    assert np.allclose(np.loadtxt(tmp_path / "a.tlt"), TILTS) and (tmp_path / "a.png").exists()
    flags += [
        "--alignment",
        str(tmp_path / "a.xf"),
        "--bin",
        "2",
        "--thickness",
        "48",
        "--model",
        "fbp",
    ]
    assert (
        main(["reconstruct", stack, "-o", str(tmp_path / "v.mrc"), "--layout", "xy", *flags]) == 0
    )
    with mrcfile.open(tmp_path / "v.mrc") as file:
        assert file.data.shape == (24, 32, 32) and file.voxel_size.tolist() == (14, 14, 14)
        assert hand_of(-file.data) > 0.15


def test_aligning_replaces_nothing_unasked(tmp_path, capsys):
    stack = save_mrc(tmp_path / "s.mrc", views_of(SLAB, (48, 48)))
    (tilts := tmp_path / "s.tlt").write_text(text := "".join(f"{each}\n" for each in TILTS))
    command = ["align", str(stack), "-o", str(tmp_path / "s.xf")]
    assert main(command) == 0 and tilts.read_text() == text
    assert main(command) == 1 and "--force" in capsys.readouterr().err
    assert main([*command, "--force"]) == 0
    assert sorted(each.name for each in tmp_path.iterdir()) == ["s.mrc", "s.png", "s.tlt", "s.xf"]


@pytest.mark.slow
def test_real_series_get_the_axes_that_others_found(data):
    scan = quietly(open_scan, data / "cryo/00254.stack.mrc", signal="bright-field", tilt_axis=-2)[0]
    found, warp = align(scan), np.loadtxt(data / "cryo/00254_warp.xf")
    assert abs(found.axis + 4.3) < 0.3
    assert misses(found.transforms[:, :, 2], warp[:, 4:], np.degrees(scan.angles)).mean() < 1
    needle = quietly(open_scan, data / "et_needle/HAADF.mrc", tilt_axis=-90)[0]
    assert abs(align(needle, None, Settings(every=3)).axis + 87.2) < 0.2


def test_a_dry_run_only_matches_neighbouring_tilts(monkeypatch):
    monkeypatch.delattr(Level, "matched")
    scan = open_scan(views_of(SLAB, (48, 64)), angles=TILTS, tilt_axis=2.0)
    facts = quietly(dry_run, scan, None, Settings(align=True))[0]
    assert "from 2.00 degrees (to be refined" in facts


def lamella(pretilt=0.0, seed=0):
    """At the stage's tilt t, it looks as a level one does at t + `pretilt`."""
    x, y, z = particles(170, (50, 32, 5), seed).T
    cos, sin = np.cos(np.radians(pretilt)), np.sin(np.radians(pretilt))
    return np.stack([x * cos + z * sin, y, z * cos - x * sin], 1)


def small_series(points, axis, size=(52, 52)):
    rows = xf_rows(axis, jitter(spread=1.5))
    return views_of(points, size, rows, width=1.5), rows


def test_gold_a_hot_pixel_and_a_grid_bar_do_not_pull_the_alignment():
    gold = np.repeat(particles(7, (20, 20, 0), 4) + np.array([0, 0, 8]), 12, 0)
    views, rows = small_series(np.r_[lamella(), gold], 7)
    counts = np.random.default_rng(0).poisson(2000 * np.exp(-0.03 * views)).astype("f4")
    counts[:, 20, 31], counts[-1, :, :20], counts[-2, :, :10] = 60000, 8, 8
    scan = open_scan(counts, angles=TILTS, signal="bright-field", tilt_axis=4.0)
    found = quietly(align, scan)[0]
    assert abs(found.axis - 7) < 1.5 and found.axis_error < 1
    assert misses(found.transforms[:, :, 2], rows[:, 4:]).mean() < 0.3


@pytest.mark.slow
def test_a_missing_axis_is_sought_in_all_directions_and_its_reverse_is_named():
    views, _ = small_series(lamella(), -70, (52, 64))
    settings = Settings(align=True, model="fbp", thickness=16)
    volume, said = quietly(reconstruct, open_scan(views, angles=TILTS), None, settings)
    assert abs(volume.record["tilt_axis"] + 70) < 1 and "mirrors" in said
    assert volume.array.shape == (64, 16, 52)


def test_a_wide_free_sample_is_not_turned_on_its_side():
    views, rows = small_series(particles(200, (13, 4, 11)), 0)
    found = align(open_scan(views, angles=TILTS, tilt_axis=2.0))
    assert abs(found.axis) < 1 and found.pretilt is None
    assert misses(found.transforms[:, :, 2], rows[:, 4:]).max() < 0.1


@pytest.mark.parametrize("pretilt", [-14, 11])
def test_a_lamella_is_levelled(pretilt):
    scan = open_scan(views_of(lamella(pretilt), (24, 64), width=1.5), angles=TILTS)
    settings = Settings(thickness=20, center=31.5, model="fbp", layout="xy")
    volume, said = quietly(reconstruct, scan, None, settings)
    assert volume.record["pretilt"] == pytest.approx(pretilt, abs=2) and "levelled" in said
    level = volume_of(lamella(), volume.array.shape, 1.5)
    assert likeness(volume.array[..., 12:-12], level[..., 12:-12]) > 0.6
