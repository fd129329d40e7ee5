"""Applying .xf and .aln files, the tilt axis's angle, excluded views and the dose."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.scans.cases import quietly, save_mrc
from tests.scans.tilt_series import TILTS, jitter, particles, views_of, xf_rows
from torch_agtv.scans import Settings, images, open_scan
from torch_agtv.scans.planning.stages import planned
from torch_agtv.scans.reading.alignment_files import as_xf, load_alignment

POINTS, SIZE = particles(25, (14, 14, 8)), (64, 72)
ALIGNED = views_of(POINTS, SIZE)


def plan_of(scan, **options):
    plan, said = quietly(planned, scan, Settings(thickness=24, **options), dry=True)
    rows = plan.preparation.size[0] // plan.rows.step * plan.rows.step
    return plan.preparation.sinograms(0, rows)[0].transpose(1, 0, 2), plan, said


def error(found, wanted):
    return np.abs(found - wanted).max() / wanted.max()


def write_aln(path, axis, rows, sections, size, darks=(), tilts=TILTS, tail=""):
    lines = ["# AreTomo Alignment", "# RawSize = {} {} {}".format(*size)]
    lines += [f"# DarkFrame = {dark} {dark} 0.00" for dark in darks]
    for section, row, tilt in zip(sections, rows, tilts, strict=True):
        x, y = -np.linalg.solve(row[:4].reshape(2, 2), row[4:])
        lines.append(f"{section} {axis} 1.0 {x:.3f} {y:.3f} 1.00 1.00 1.00 0.00 {tilt}")
    path.write_text("\n".join(lines) + "\n" + tail)
    return path


def test_views_are_moved_as_scipys_splines_move_them():
    image, row = np.random.default_rng(0).normal(size=(40, 50)), xf_rows(17, [[1.3, -2.6]])[0]
    back = np.linalg.inv(row[:4].reshape(2, 2))[::-1, ::-1]
    middle = np.array([19.5, 24.5])
    wanted = ndimage.affine_transform(
        image, back, middle - back @ (middle + row[:3:-1]), mode="reflect"
    )
    transform = np.c_[row[:4].reshape(2, 2), row[4:]][None]
    found = images.moved(torch.tensor(image)[None].float(), transform, (40, 50))[0]
    inside = images.inside(transform, (40, 50), (40, 50))[0] > 0
    assert 0.7 < inside.float().mean() < 0.95
    assert np.abs(found.numpy() - wanted)[inside].max() < 1e-3


@pytest.mark.parametrize("axis", [-4.3, 40, 85.3, -95, 176])
@pytest.mark.parametrize("binning", [1, 2])
def test_an_xf_sets_the_views_upright(axis, binning, tmp_path):
    np.savetxt(tmp_path / "a.xf", rows := xf_rows(axis, jitter()))
    scan = open_scan(views_of(POINTS, SIZE, rows), angles=TILTS)
    found, plan, said = plan_of(scan, alignment=tmp_path / "a.xf", binning=binning)
    size = SIZE[::-1] if abs(axis) in (85.3, 95) else SIZE
    wanted = views_of(POINTS, size).reshape(len(TILTS), -1, binning, size[1] // binning, binning)
    assert error(found, wanted.mean((2, 4))) < 0.005 and not said
    assert plan.choices.center == (size[1] - 1) / 2


def test_pixels_from_outside_a_view_get_no_weight(tmp_path):
    shifts = np.zeros((len(TILTS), 2))
    shifts[3] = 5, -2
    np.savetxt(tmp_path / "a.xf", rows := xf_rows(0, shifts))
    scan = open_scan(views_of(POINTS, SIZE, rows), angles=TILTS)
    weights = plan_of(scan, alignment=tmp_path / "a.xf")[1].preparation.rays(0, SIZE[0]).weights
    wanted = np.ones_like(weights)
    wanted[:, 3, :5] = wanted[-2:, 3] = 0
    assert (weights == wanted).all()


@pytest.mark.parametrize(
    "how",
    [{"tilt_axis": "horizontal"}, {"tilt_axis": "horizontal", "mirror": True}, {"mirror": True}],
)
def test_an_xf_refers_to_the_stack_as_stored(how, tmp_path):
    np.savetxt(tmp_path / "a.xf", rows := xf_rows(88, jitter()))
    scan = open_scan(views_of(POINTS, SIZE, rows), angles=TILTS, **how)
    wanted = views_of(POINTS, SIZE[::-1])[:, :: -1 if "mirror" in how else 1]
    assert error(plan_of(scan, alignment=tmp_path / "a.xf")[0], wanted) < 0.005


@pytest.mark.parametrize("scale", [4, 0.5])
def test_an_xf_of_another_binning_is_rescaled(scale, tmp_path):
    rows = xf_rows(-4, jitter())
    np.savetxt(tmp_path / "a.xf", rows * [1, 1, 1, 1, scale, scale])
    scan = open_scan(views_of(POINTS, SIZE, rows), angles=TILTS)
    found, _, said = plan_of(scan, alignment=tmp_path / "a.xf")
    assert error(found, ALIGNED) < 0.005 and "another binning" in said
    found, _, said = plan_of(scan, alignment=tmp_path / "a.xf", alignment_scale=1 / scale)
    assert error(found, ALIGNED) < 0.005 and not said


def test_aligning_an_aligned_stack_again_is_noticed(tmp_path):
    np.savetxt(tmp_path / "a.xf", xf_rows(0, jitter()))
    assert (
        "aligned already"
        in plan_of(open_scan(ALIGNED, angles=TILTS), alignment=tmp_path / "a.xf")[2]
    )


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("darks", [(), (0, 7), (30,)])
@pytest.mark.parametrize("removed", [False, True])
def test_an_aln_brings_its_tilts_and_leaves_out_its_darks(first, darks, removed, tmp_path):
    """It is for views twice as large, which the stack holds in falling order."""
    rows, kept = xf_rows(-12.7, jitter()), np.setdiff1d(range(31), darks)
    views, tilts = views_of(POINTS, SIZE, rows, TILTS[::-1]), TILTS[::-1]
    by_tilt, doubled = kept[::-1], rows * [1, 1, 1, 1, 2, 2]
    path = write_aln(
        tmp_path / "a.aln",
        -12.7,
        doubled[by_tilt],
        by_tilt + first,
        (144, 128, 31),
        np.add(darks, first),
        tilts[by_tilt],
    )
    found, plan, said = plan_of(open_scan(views[kept] if removed else views), alignment=path)
    assert error(found, ALIGNED[::-1][kept]) < 0.005
    assert np.allclose(np.degrees(plan.geometry.angles), tilts[kept])
    assert ("left out" in said) == bool(darks and not removed)


def test_what_is_not_applied_is_said(tmp_path):
    rows, scan = xf_rows(0, 0 * jitter()), open_scan(ALIGNED, angles=TILTS)
    tail = "# Local Alignment\n 0 0 -5.4 -8.0 -1.0 2.4 1.0\n"
    path = write_aln(tmp_path / "a.aln", 0, rows, range(31), (72, 64, 31), tail=tail)
    assert "patches is not applied" in plan_of(scan, alignment=path)[2]
    np.savetxt(tmp_path / "b.xf", rows)
    np.savetxt(tmp_path / "b.xtilt", np.full(31, 2.5))
    assert "b.xtilt are not applied" in plan_of(scan, alignment=tmp_path / "b.xf")[2]


@pytest.mark.parametrize("how", ["identity", "excluded", "tlt"])
def test_an_xf_without_the_darks_follows_the_views(how, tmp_path):
    rows, kept = xf_rows(-12, jitter()), np.setdiff1d(range(31), [0, 9])
    scan = open_scan(save_mrc(tmp_path / "s.mrc", views_of(POINTS, SIZE, rows), TILTS))
    rows[[0, 9]] = 1, 0, 0, 1, 0, 0
    np.savetxt(tmp_path / "a.xf", rows if how == "identity" else rows[kept])
    if how == "tlt":
        np.savetxt(tmp_path / "a.tlt", TILTS[kept] + 0.2)
    found = plan_of(scan, alignment=tmp_path / "a.xf", exclude_views="1,10" * (how == "excluded"))[
        0
    ]
    assert error(found, ALIGNED[kept]) < 0.005


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xf", "1 0 0 1 0 0\n" * 29, "29 rows, but the stack has 31 views"),
        ("a.xf", "1 0 0 1 0 0\n1 0 0 1 0\n", "line 2 has 5 numbers"),
        ("a.xf", "1 0 0 1 0 0\n1 0 0 1 nan 0\n", "line 2 has 'nan'"),
        ("a.xf", "3.5 -2 1 0 0 1\n", "far from a rotation"),
        ("a.xf", "", "no lines of numbers"),
        ("a.prexf", "1 0 0 1 0 0\n" * 31, "xftoxg"),
        ("a.aln", "0 0 1 0 0 1 1 1 0 -60\n", "RawSize"),
        ("a.aln", "# RawSize = 72 64 31\n0 0 1 0 0 1 1 1 0 -60\n", "1 rows of 31 views"),
        ("a.aln", "# RawSize = 64 72 31\n0 0 1 0 0 1 1 1 0 -60\n", "64 x 72"),
    ],
)
def test_a_wrong_alignment_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        plan_of(open_scan(ALIGNED, angles=TILTS), alignment=tmp_path / name)


def test_other_programs_files_are_read(data):
    folder = data / "em_formats/alignments"
    file = load_alignment(folder / "test.aln")
    assert np.allclose(file.transforms[0, :, 2], (-24.770, -2.821), atol=1e-3) and file.notes
    assert load_alignment(folder / "model_0.aln").sections.tolist() == list(range(60, -1, -1))
    table = np.loadtxt(folder / "tilt_1.xf")
    assert (load_alignment(folder / "tilt_1.xf").transforms[:, :, 2] == table[:, 4:]).all()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.floats(-180, 180), st.lists(st.tuples(*[st.floats(-9999, 9999)] * 2), min_size=1, max_size=4)
)
def test_a_written_xf_has_imods_columns(axis, shifts):
    rows = xf_rows(axis, shifts)
    text = as_xf(np.concatenate([rows[:, :4].reshape(-1, 2, 2), rows[:, 4:, None]], 2))
    assert np.allclose(np.loadtxt(text.splitlines(), ndmin=2), rows, atol=1e-3)


def test_the_header_picks_the_axiss_branch(tmp_path):
    views = views_of(POINTS, SIZE, xf_rows(85.3, 0 * jitter()))
    path = save_mrc(tmp_path / "s.mrc", views, TILTS, title="Tilt axis angle = 85.3")
    wanted = views_of(POINTS, SIZE[::-1])
    for axis in ("header", 85.3, -94.7):
        scan, said = quietly(open_scan, path, tilt_axis=axis)
        assert error(plan_of(scan)[0], wanted) < 0.005 and ("mirror" in said) == (axis == -94.7)
    kept = plan_of(open_scan(path, tilt_axis=-94.7, mirror=False))[0]
    assert error(kept, wanted[:, ::-1, ::-1]) < 0.005


@pytest.mark.parametrize("views", ["1-3,31", "3-1, 31", "1 2 3 31", (1, 2, 3, 31)])
def test_excluded_views_count_from_one(views):
    spoiled = ALIGNED.copy()
    spoiled[0] = 0
    found, _, said = plan_of(open_scan(spoiled, angles=TILTS), exclude_views=views)
    assert error(found, ALIGNED[3:-1]) < 1e-6 and not said


@pytest.mark.parametrize(
    ("views", "message"), [("0", "counts from 1"), ("32", "1 to 31"), ("1;2", "1-3,41")]
)
def test_views_that_are_not_there_cannot_be_excluded(views, message):
    with pytest.raises(ValueError, match=message):
        plan_of(open_scan(ALIGNED, angles=TILTS), exclude_views=views)


ORDER = np.argsort(np.abs(TILTS - 1))  # 0, 4, -4, 8, ...
TOTALS = 3.0 * (1 + ORDER.argsort())


def mdoc(order, *lines):
    return "Voltage = 200\n" + "".join(
        f"[ZValue = {z}]\nTiltAngle = {TILTS[view]}\n"
        + "".join(
            line.format(before=TOTALS[view] - 3, minute=ORDER.argsort()[view]) + "\n"
            for line in lines
        )
        for z, view in enumerate(order)
    )


@pytest.mark.parametrize(
    ("name", "text", "dose"),
    [
        ("d.txt", "\n".join(map(str, TOTALS)), None),
        ("d.txt", "\n".join(map(str, TOTALS - 3)), None),
        ("d.txt", "\n".join(f"{each - 3} 3" for each in TOTALS), None),
        ("d.txt", "\n".join(f"{each - 3} {each}" for each in TOTALS), None),
        (
            "d.csv",
            "tilt,dose\n" + "\n".join(f"{t},{d}" for t, d in zip(TILTS, TOTALS, strict=True)),
            None,
        ),
        ("d.txt", "3\n" * 31, None),
        ("d.txt", "", 3),
        ("d.mdoc", mdoc(range(31), "ExposureDose = 3", "PriorRecordDose = {before}"), None),
        ("s.mdoc", mdoc(ORDER, "ExposureDose = 3"), "mdoc"),
        (
            "s.mdoc",
            mdoc(range(31), "ExposureDose = 0", "DateTime = 30-Nov-15  15:{minute:02}:38"),
            3,
        ),
    ],
    ids=range(10),
)
def test_each_view_gets_its_dose(name, text, dose, tmp_path):
    (tmp_path / name).write_text(text)
    scan = quietly(open_scan, save_mrc(tmp_path / "s.mrc", ALIGNED, TILTS, angstroms=5))[0]
    _, plan, said = plan_of(scan, dose=dose or tmp_path / name, exclude_views=[2])
    assert np.allclose(plan.dose.totals, np.delete(TOTALS, 1))
    assert plan.dose.voltage == (200 if "mdoc" in name else 300)
    assert ("in which order" in said) == (text in ("", "3\n" * 31))


def test_the_dose_weights_are_grant_and_grigorieffs(tmp_path):
    """At 0.05 per Å, 60 electrons leave 0.461."""
    wave = np.cos(2 * np.pi * 0.125 * (np.arange(96) + 0.5))
    np.savetxt(tmp_path / "d.txt", np.linspace(6, 60, 10))
    scan = open_scan(np.tile(wave, (10, 16, 1)), angles=TILTS[:10])
    options = {"pixel_size": 0.25, "unit": "nm", "center": 47.5, "check_frames": False}
    found = plan_of(scan, dose=tmp_path / "d.txt", **options)[0]
    assert np.allclose(found[-1, 8, 24:72], 0.461 * wave[24:72], atol=0.003)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("d.txt", "3\n" * 29, "29 doses for 31 views"),
        ("d.txt", "0\n" * 31, "above zero"),
        ("d.mdoc", mdoc(ORDER, "ExposureDose = 0"), "no ExposureDose"),
        ("d.mdoc", mdoc(ORDER[:20], "ExposureDose = 3"), "20 tilts do not match the scan's 31"),
    ],
    ids=range(4),
)
def test_a_wrong_dose_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    scan = open_scan(ALIGNED, angles=TILTS)
    with pytest.raises(ValueError, match=message):
        plan_of(scan, dose=tmp_path / name, pixel_size=5, unit="A")
    with pytest.raises(ValueError, match="pixel's size"):
        plan_of(scan, dose=3)


def test_a_axis_tilt_is_corrected_also_with_a_dose():
    scan = open_scan(views_of(POINTS, SIZE, xf_rows(3, 0 * jitter())), angles=TILTS)
    options = {"axis_tilt": -3, "center": 35.5, "pixel_size": 50, "unit": "A"}
    assert error(plan_of(scan, dose=1e-3, **options)[0], ALIGNED) < 0.02
