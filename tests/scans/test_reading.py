import contextlib
import warnings

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from torch_agtv.scans import open_scan

STACK = np.random.default_rng(0).integers(1, 100, (12, 5, 7)).astype(np.float32)
DEGREES = np.arange(12) * 15.0


def values(stack):
    return stack.read(0, stack.shape[1])


def save_h5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, array in datasets.items():
            file[name.replace("__", "/")] = array


def save_folder(path, stack):
    path.mkdir()
    for i, frame in enumerate(stack):
        tifffile.imwrite(path / f"view{i}.TIF", frame)


def save_pages(path, stack):
    for frame in stack:
        tifffile.imwrite(path, frame, append=True)


SAVERS = {
    "a.npy": np.save,
    "fortran.npy": lambda p, s: np.save(p, np.asfortranarray(s.astype(">i2"))),
    "a.mrc": mrcfile.write,
    "half.ST": lambda p, s: mrcfile.write(p, s.astype(np.float16)),
    "big.ali": lambda p, s: mrcfile.write(p, s.astype(">u2")),
    "a.mrc.gz": mrcfile.write,
    "a.tif": tifffile.imwrite,
    "zipped.tiff": lambda p, s: tifffile.imwrite(p, s, compression="zlib"),
    "imagej.tif": lambda p, s: tifffile.imwrite(p, s, imagej=True, byteorder=">", truncate=True),
    "pages.tif": save_pages,
    "folder": save_folder,
    "a.h5": lambda p, s: save_h5(p, some__where=s),
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_rows(name, tmp_path):
    SAVERS[name](tmp_path / name, STACK)
    assert np.array_equal(open_scan(tmp_path / name).stack.read(1, 4), STACK[:, 1:4])
    turned = open_scan(tmp_path / name, tilt_axis="horizontal")
    assert np.array_equal(turned.stack.read(2, 3)[:, 0], STACK[:, :, 2])


@pytest.mark.parametrize("name", [name for name in SAVERS if name != "folder"])
def test_a_truncated_file_is_refused(name, tmp_path):
    path = tmp_path / name
    SAVERS[name](path, np.random.default_rng(0).integers(1, 9999, (12, 30, 30)).astype(np.float32))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="truncated"):
        values(open_scan(path).stack)


@pytest.mark.parametrize("name", ["a.npy", "a.mrc", "a.tif", "a.h5"])
def test_a_2d_array_is_one_sinogram(name, tmp_path):
    SAVERS[name](tmp_path / name, STACK[:, 0])
    assert np.array_equal(values(open_scan(tmp_path / name).stack), STACK[:, :1])
    assert np.array_equal(
        values(open_scan(tmp_path / name, axes="bins,views").stack), STACK[:, :1].T
    )


def test_angles_come_from_beside_the_file_or_a_range(tmp_path):
    np.save(tmp_path / "a.npy", STACK)
    np.savetxt(tmp_path / "a.RAWTLT", DEGREES)
    assert np.degrees(open_scan(tmp_path / "a.npy").angles) == pytest.approx(DEGREES)
    assert np.degrees(open_scan(tmp_path / "a.npy", angle_range=(0, 330)).angles) == pytest.approx(
        2 * DEGREES
    )
    with pytest.raises(ValueError, match=r"14 angles.*12 views"):
        open_scan(STACK, angles=range(14))
    with pytest.raises(ValueError, match="all equal"):
        open_scan(STACK, angles=[3] * 12)
    with pytest.warns(UserWarning, match="--radians"):
        open_scan(STACK, angles=np.radians(DEGREES))


def test_nexus_sorts_its_frames_by_image_key(tmp_path):
    keys = np.array([2, 1, 0, 0, 0, 1, 0, 0, 3, 0, 0, 2])
    save_h5(
        tmp_path / "a.nxs",
        entry__detector__data=STACK,
        entry__detector__image_key=keys,
        entry__sample__rotation_angle=DEGREES,
    )
    with pytest.warns(UserWarning, match="frames 8, which are marked as invalid"):
        scan = open_scan(tmp_path / "a.nxs")
    for key, stack in enumerate((scan.stack, scan.flats, scan.darks)):
        assert np.array_equal(values(stack), STACK[keys == key])
    assert scan.signal == "counts" and np.degrees(scan.angles) == pytest.approx(DEGREES[keys == 0])


def test_hdf5_that_is_unclear_or_hollow_is_refused(tmp_path):
    save_h5(tmp_path / "two.h5", a=STACK, b=2 * STACK)
    with pytest.raises(ValueError, match="--dataset"):
        open_scan(tmp_path / "two.h5")
    assert np.array_equal(values(open_scan(tmp_path / "two.h5", dataset="/b").stack), 2 * STACK)
    for shape, message in (((900, 9000, 9000), "more data than"), ((9, 9, 10**7), "each side")):
        with h5py.File(tmp_path / "hollow.h5", "w") as file:
            file.create_dataset("data", shape, "f4", chunks=True)
        with pytest.raises(ValueError, match=message):
            open_scan(tmp_path / "hollow.h5")


def patched(path, offset, content):
    raw = bytearray(path.read_bytes())
    raw[offset : offset + len(content)] = content
    path.write_bytes(raw)


def test_an_mrc_with_a_wrong_map_id_is_read_with_a_warning(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", STACK, voxel_size=2.5)
    patched(tmp_path / "a.mrc", 208, b"oops")
    with pytest.warns(UserWarning, match="Map ID"):
        scan = open_scan(tmp_path / "a.mrc")
    assert np.array_equal(values(scan.stack), STACK) and (scan.pixel_size, scan.unit) == (2.5, "A")


@pytest.mark.parametrize("sign", ["signed", "statistics", "imod", "nothing"])
def test_mode_0_is_read_as_it_was_written(sign, tmp_path):
    ramp = np.broadcast_to(np.linspace(-120, 120, 40), (3, 9, 40)) + (
        0 if sign == "signed" else 128
    )
    written = ramp.astype(np.int8 if sign == "signed" else np.uint8)
    mrcfile.write(tmp_path / "a.mrc", written.view(np.int8))
    if sign == "statistics":
        patched(tmp_path / "a.mrc", 76, np.float32([8, 248]).tobytes())
    if sign == "imod":
        patched(tmp_path / "a.mrc", 152, np.int32([1146047817, 0]).tobytes())
    with pytest.warns(match="unsigned") if sign == "nothing" else contextlib.nullcontext():
        assert np.array_equal(values(open_scan(tmp_path / "a.mrc").stack), written)


@pytest.mark.parametrize("kind", ["SERI", "FEI1"])
def test_tilts_come_from_the_extended_header(kind, tmp_path):
    extended = np.zeros(12, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    extended["Metadata size"], extended["Alpha tilt"] = extended.itemsize, DEGREES
    with mrcfile.new(tmp_path / "a.mrc", STACK) as file:
        file.set_extended_header(extended if kind == "FEI1" else np.int16(DEGREES * 100))
        file.header.exttyp = kind.encode()
    if kind == "SERI":
        patched(tmp_path / "a.mrc", 128, np.int16([2, 1]).tobytes())
    assert np.degrees(open_scan(tmp_path / "a.mrc").angles) == pytest.approx(DEGREES)


@given(st.sampled_from(["a.mrc", "a.npy"]), st.integers(0, 33), st.binary(min_size=4, max_size=4))
def test_any_damage_to_a_header_gives_values_or_a_value_error(tmp_path, name, word, content):
    (tmp_path / name).unlink(missing_ok=True)
    SAVERS[name](tmp_path / name, STACK)
    patched(tmp_path / name, 4 * word, content)
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        stack = open_scan(tmp_path / name).stack
        assert values(stack).shape == stack.shape


@pytest.mark.filterwarnings("ignore:.*irregular header")
def test_the_real_scans(data):
    raw, aligned = (open_scan(data / "et_needle" / n) for n in ("HAADF.mrc", "HAADF_Aligned.hspy"))
    for scan, pixel in ((raw, 33.6), (aligned, 3.36)):
        assert scan.stack.shape == (77, 256, 256) and scan.pixel_size == pytest.approx(pixel)
        assert np.degrees(scan.angles) == pytest.approx(range(-76, 77, 2))
    assert np.median(raw.stack.read(0, 4)) == pytest.approx(-31882, abs=15)
    tooth, nexus = open_scan(data / "tooth/tooth.h5"), open_scan(data / "nexus/k11-18014.nxs")
    assert (tooth.stack.shape, tooth.flats.shape[0], tooth.signal) == ((181, 2, 640), 10, "counts")
    assert nexus.stack.shape[0] + nexus.flats.shape[0] + nexus.darks.shape[0] == 3201
    assert np.ptp(np.degrees(nexus.angles)) == pytest.approx(180, abs=0.2)
    maps = data / "em_formats/mrcfile"
    for name in ("EMD-3197.map", "emd_3197.map.gz"):
        assert np.array_equal(
            values(open_scan(maps / name).stack), mrcfile.read(maps / "EMD-3197.map")
        )
    assert open_scan(maps / "EMD-3001.map").stack.shape == (73, 25, 43)
    tilts = open_scan(
        np.ones((41, 1, 4)), angles=data / "em_formats/mdocfile/tilt_series.mdoc"
    ).angles
    assert np.degrees(tilts[:4]) == pytest.approx([0, 3, -3, -6], abs=0.01)
