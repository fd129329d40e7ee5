"""What laboratory scanners and microscopes write."""

import sys

import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from tests.scans.cases import CLEAN, DEGREES, prepared, quietly, save_h5, save_mrc, values
from tests.scans.test_cone_files import KEYS, nikon, scene
from torch_agtv.scans import Settings, dry_run, open_scan, reconstruct
from torch_agtv.scans.correcting.dose import dose_of
from torch_agtv.scans.reading import mdoc, png
from torch_agtv.scans.reading.text import Keys

TILTS = np.arange(-30.0, 31, 6)
FRAMES = np.random.default_rng(0).random((len(TILTS), 6, 8), np.float32)
LOG = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=9.00
[Acquisition]
Filename Prefix=bone_
Number Of Files=   48
Number Of Rows=   24
Number Of Columns=   36
Optical Axis (line)=  11.5
Object to Source (mm)=12.000
Camera to Source (mm)=48.000
Image Pixel Size (um)=200.00
Rotation Step (deg)=7.500
[Reconstruction]
Pixel Size (um)=400
"""
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
NEWLINES = st.sampled_from(["\n", "\r\n", "\r"])


def skyscan(folder, views, log=LOG):
    (folder / "bone_.log").write_text(log, newline="\r\n")
    for name, view in zip(
        [*(f"{i:08}" for i in range(len(views))), "arc"], [*views, views[0]], strict=True
    ):
        counts = np.uint16(np.rint(60000 * np.exp(-view.numpy())))
        tifffile.imwrite(folder / f"bone_{name}.tif", counts)
    return folder


def mdoc_text(title="", rotation=90, tilts=TILTS, lines=lambda z: ""):
    each = "[ZValue = {}]\nTiltAngle = {}\nRotationAngle = {}\n{}\n"
    sections = (each.format(z, tilt, rotation, lines(z)) for z, tilt in enumerate(tilts))
    return f"PixelSpacing = 2.5\n[T = {title}]\n\n" + "".join(sections)


def test_a_skyscan_folder_needs_no_flags(tmp_path):
    views, truth = scene(-1, np.arange(48) * 7.5)
    (skyscan(tmp_path, views) / "bone__rec.log").write_text(LOG)
    volume = quietly(reconstruct, open_scan(tmp_path), None, Settings(model="fbp"))[0]
    assert volume.record["voxel_size"] == pytest.approx((0.2,) * 3)
    assert np.linalg.norm(volume.array - truth.numpy()) < 0.15 * truth.norm()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("=48.000", "=4.8", "must exceed"),
        ("=200.00", "=", "Image Pixel Size"),
        ("=7.500", "=fast", "line 13"),
        ("   24\nNumber Of Columns=   36", "48\nNumber Of Columns=72", "24 x 36"),
    ],
)
def test_a_wrong_skyscan_log_is_refused(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        open_scan(skyscan(tmp_path, scene()[0][:3], LOG.replace(old, new)))


@given(st.floats(1e-3, 1e4), ENCODINGS, NEWLINES, st.sampled_from(".,"), st.text(" \t", max_size=3))
def test_a_logs_number_is_read_as_it_was_written(
    tmp_path_factory, value, encoding, newline, point, gap
):
    written = repr(value).replace(".", point)
    text = f"[A]\nSize (µm)=1\n[{gap}B]\n{gap}size  (µm){gap}={gap}{written}{gap}\n"
    path = tmp_path_factory.getbasetemp() / "some.log"
    path.write_text(text, encoding, newline=newline)
    assert Keys(path, "B").number("Size (µm)") == value


@given(st.integers(0, len(LOG)), st.integers(0, 12), st.text(max_size=5))
def test_a_damaged_log_gives_numbers_or_names_itself(tmp_path_factory, at, length, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.log"
    path.write_text(LOG[:at] + junk + LOG[at + length :], "utf-8")
    try:
        assert 0 < Keys(path, "Acquisition").number("Object to Source (mm)") < np.inf
    except ValueError as error:
        assert "damaged.log" in str(error)


def test_another_scans_log_is_not_taken(tmp_path):
    rows = "".join(f"{i + 1}\t{3 * i}\t1\n" for i in range(48))
    (nikon(tmp_path, scene()[0]) / "a_ctdata.txt").write_text("Projection\tAngle(deg)\tT\n" + rows)
    (tmp_path / "a.xtekct").write_text(KEYS.replace("nut 1", "a"))
    assert np.allclose(np.diff(np.degrees(open_scan(tmp_path / "nut.xtekct").angles)), 7.5)


@pytest.mark.parametrize("kind", ["png", "mrc"])
def test_a_folder_of_views_is_read_in_their_order(kind, tmp_path):
    frames = np.uint16(60000 * FRAMES)
    for number, frame in enumerate(frames, 1):
        path = tmp_path / f"ts_{number}.{kind}"
        save_mrc(path, frame) if kind == "mrc" else imagecodecs.imwrite(path, frame)
    assert np.array_equal(values(open_scan(tmp_path, angles=TILTS).stack), frames)


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from(["u1", "u2"]), st.floats(0, 1))
def test_a_png_is_read_whole_or_refused(tmp_path_factory, rows, bins, kind, share):
    image = np.random.default_rng(rows).integers(0, np.iinfo(kind).max, (rows, bins), kind)
    whole, path = imagecodecs.png_encode(image), tmp_path_factory.getbasetemp() / "some.png"
    path.write_bytes(whole[: round(share * len(whole))])
    try:
        assert np.array_equal(values(png.read(path).stack).ravel(), image.ravel())
    except ValueError as error:
        assert share < 1 and "some.png" in str(error)


@pytest.mark.parametrize("form", ["stack", "files"])
def test_an_mdoc_is_an_input(form, tmp_path):
    text = mdoc_text(lines=lambda z: f"SubFramePath = D:\\\\frames\\\\m{7 * z % 11}.tif")
    (tmp_path / "ts.mrc.mdoc").write_text(text)
    if form == "stack":
        save_mrc(tmp_path / "ts.mrc", FRAMES)
    for z, frame in enumerate(FRAMES) if form == "files" else ():
        save_mrc(tmp_path / f"m{7 * z % 11}_sum.mrc", frame)
    scan = open_scan(tmp_path / "ts.mrc.mdoc")
    assert np.array_equal(values(scan.stack), FRAMES) and scan.pixel_size == 2.5
    assert np.allclose(np.degrees(scan.angles), TILTS)


@given(st.integers(-1790, 1790), st.integers(0, 2), ENCODINGS, NEWLINES)
def test_each_of_thermo_fishers_titles_gives_imods_axis(
    tmp_path_factory, tenths, meaning, encoding, newline
):
    axis = tenths / 10 + 0.03
    title, rotation = ((-axis - 90, axis), (axis, axis + 90), (-axis, axis + 90))[meaning]
    path = tmp_path_factory.getbasetemp() / "thermo.mdoc"
    text = mdoc_text(f"TiltAxisAngle = {title:.2f}  Binning = 1", f"{rotation:.2f}")
    path.write_text(text, encoding, newline=newline)
    is_plain = min(abs(axis + 90), abs(axis - 90)) > 0.2  # there two meanings give one title
    assert mdoc.labels(path).axis == pytest.approx(axis, abs=0.011) or not is_plain


def test_feis_axis_has_the_opposite_sign(tmp_path):
    table = np.zeros(len(TILTS), mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    table["Metadata size"], table["Bitmask 1"] = table.itemsize, 1 << 7 | 1 << 12
    table["Alpha tilt"], table["Tilt axis angle"] = TILTS, 12.5
    path = save_mrc(tmp_path / "s.mrc", FRAMES, None, [(104, "4s", b"FEI1")], extended=table)
    assert open_scan(path, tilt_axis="header").turn.axis == -12.5


def test_a_missing_axis_and_opposed_tilts_are_named(tmp_path):
    path = save_mrc(tmp_path / "s.mrc", FRAMES)
    np.savetxt(tmp_path / "s.tlt", -TILTS)
    assert "no header gives" in quietly(dry_run, open_scan(path, tilt_axis="header"))[1]
    (tmp_path / "s.mrc.mdoc").write_text(mdoc_text())
    assert "mirror" in quietly(open_scan, path)[1]


@pytest.mark.parametrize(("name", "axis"), [("x_flipped", 2), ("y_flipped", 1)])
def test_nxtomos_flips_are_undone(name, axis, tmp_path):
    detector = {"data": np.flip(FRAMES, axis), "image_key": 0 * TILTS, name: True}
    items = {f"entry/instrument/detector/{key}": value for key, value in detector.items()}
    path = save_h5(tmp_path / "s.nx", items | {"entry/sample/rotation_angle": TILTS})
    assert np.array_equal(values(open_scan(path).stack), FRAMES)
    with h5py.File(path, "a") as file:
        file[f"entry/instrument/detector/{name}"][()] = False
    assert np.array_equal(values(open_scan(path).stack), np.flip(FRAMES, axis))


@pytest.mark.parametrize(
    ("name", "row", "message"),
    [("a.xf", "1 0 0 1 500 0", "a.xf"), ("a.aln", "{} 0 1 0 0 1 1 1 0 1e24", "a.aln")],
)
def test_an_impossible_alignment_is_refused(name, row, message, tmp_path):
    (tmp_path / name).write_text("".join(row.format(i) + "\n" for i in range(len(TILTS))))
    with pytest.raises(ValueError, match=message):
        prepared(open_scan(FRAMES, angles=TILTS), alignment=str(tmp_path / name))


@given(
    st.floats(1, 5),
    st.floats(0.1, 8),
    st.integers(0, 30),
    st.sampled_from(["own", "after", "before", "imod"]),
)
def test_one_odd_view_does_not_change_what_a_dose_file_means(
    tmp_path_factory, usual, odd, view, kind
):
    own = usual * np.random.default_rng(0).normal(1, 0.01, 31)
    own[view] *= odd
    after = own.cumsum()
    table = {"own": own, "after": after, "before": after - own, "imod": np.c_[after - own, own]}
    np.savetxt(path := tmp_path_factory.getbasetemp() / "dose.txt", table[kind], "%.4f")
    degrees = np.arange(31) * 2.0 * (-1) ** np.arange(31)
    scan = quietly(open_scan, np.ones((31, 1, 4)), angles=degrees)[0]
    found = dose_of(scan, Settings(dose=str(path), pixel_size=2, unit="A"), np.arange(31))
    assert np.median(np.abs(found.totals - after)) < 0.05 * usual


@pytest.mark.slow
def test_each_file_of_a_folder_is_opened_a_few_times(tmp_path):
    for number, frame in enumerate(CLEAN):
        tifffile.imwrite(tmp_path / f"view_{number:03}.tif", frame)
    opened, wanted = [], str(tmp_path / "view_007.tif")
    sys.addaudithook(lambda what, of: what == "open" and str(of[0]) == wanted and opened.append(1))
    reconstruct(open_scan(tmp_path, angles=DEGREES), None, Settings(model="fbp"))
    assert 0 < len(opened) <= 4
