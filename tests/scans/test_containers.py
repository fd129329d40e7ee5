"""Codecs, links, virtual datasets, and where each format keeps its labels."""

import gzip
import os
import tracemalloc
import warnings

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from tests.scans import cases
from tests.scans.cases import quietly, save_h5, save_mrc, save_tiffs, values
from torch_agtv.scans import Settings, open_scan, reconstruct, scratch
from torch_agtv.scans.reading import hdf5_files
from torch_agtv.scans.scan import ANGSTROMS
from torch_agtv.warnings import FlatFieldWarning

FRAMES = np.random.default_rng(0).integers(1, 999, (12, 20, 14)).astype(np.uint16)
UNEVEN = np.linspace(-7.5, 8, 12) * np.abs(np.linspace(-7.5, 8, 12))


@pytest.mark.parametrize("codec", ["lzw", "packbits", "zstd", "lzma", "png", "jpeg2000"])
def test_tiff_codecs(codec, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, compression=codec)
    assert np.array_equal(values(open_scan(tmp_path / "a.tif").stack), FRAMES)


@pytest.mark.parametrize("name", ["Bitshuffle", "Blosc", "LZ4", "Zstd"])
def test_hdf5_filters_need_no_import_by_the_user(name, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=FRAMES, **getattr(hdf5plugin, name)())
    assert np.array_equal(values(open_scan(tmp_path / "a.h5").stack), FRAMES)


def save_virtual(path, sources, name="data"):
    layout, size = h5py.VirtualLayout(FRAMES.shape, "u2"), 12 // len(sources)
    for i, source in enumerate(sources):
        layout[i * size : (i + 1) * size] = h5py.VirtualSource(*source, (size, 20, 14))
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset(name, layout)
    return path


@pytest.fixture
def chain(tmp_path):
    """Deep groups, a link, a virtual dataset of a virtual dataset, and a link again."""
    (tmp_path / "raw").mkdir()
    save_h5(tmp_path / "raw/a.h5", {"data": FRAMES[:6]})
    save_h5(tmp_path / "raw/c.h5", {"data": FRAMES[6:]})
    save_h5(tmp_path / "raw/b.h5", {"data": h5py.ExternalLink("c.h5", "data")})
    save_virtual(tmp_path / "raw/inner.h5", [("/gone/a.h5", "data"), ("b.h5", "data")])
    save_virtual(tmp_path / "outer.h5", [("raw/inner.h5", "data")])
    links = {"a/" * 9 + "data": h5py.SoftLink("/link"), "a/a/up": h5py.SoftLink("/a")}
    save_h5(tmp_path / "middle.h5", links | {"link": h5py.ExternalLink("outer.h5", "data")})
    return save_h5(tmp_path / "scan.h5", {"entry": h5py.ExternalLink("middle.h5", "a")})


def test_links_and_virtual_datasets_are_followed_to_any_depth(chain):
    scan = open_scan(chain)
    assert np.array_equal(values(scan.stack), FRAMES)
    assert {"a.h5", "c.h5", "inner.h5", "outer.h5"} < {path.name for path in scan.files}


@pytest.mark.parametrize("name", ["raw/a.h5", "raw/c.h5", "raw/inner.h5", "outer.h5", "middle.h5"])
@pytest.mark.parametrize("fate", ["removed", "emptied", "cut"])
def test_a_missing_source_is_named(chain, name, fate):
    path = chain.parent / name
    if fate == "cut":
        os.truncate(path, 300)
    else:
        path.unlink() if fate == "removed" else h5py.File(path, "w").close()
    with pytest.raises(ValueError, match=path.name):
        open_scan(chain)


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}])
def test_frames_that_were_never_written_are_left_out(options, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("data", cases.CLEAN.shape, "f4", chunks=(1, 3, 64), **options)
        data[:31] = cases.CLEAN[:31]
    found, _, said = cases.prepared(open_scan(tmp_path / "a.h5", angles=cases.DEGREES))
    assert (
        np.array_equal(found, cases.CLEAN[:31]) and "14 views" in said and "never written" in said
    )


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_h5py_holds_open_is_read(mode, tmp_path):
    with h5py.File(save_h5(tmp_path / "a.h5", {"data": FRAMES, b"T \xb0C": [1]}), mode):
        assert np.array_equal(values(open_scan(tmp_path / "a.h5").stack), FRAMES)


def test_flats_are_found_under_other_names_and_in_other_scans(tmp_path):
    white, black = FRAMES[:3] + 5000, FRAMES[:2] // 9
    items = {"img_tomo": FRAMES, "img_bkg": white, "img_bkg_avg": white[:1], "img_dark": black}
    named = save_h5(tmp_path / "named.h5", items)
    keyed = save_h5(tmp_path / "a.nxs", {"data": np.r_[black, white], "image_key": [2, 2, 1, 1, 1]})
    with pytest.warns(FlatFieldWarning, match="img_bkg is taken as the flats"):
        own = open_scan(named)
    for scan in (own, open_scan(FRAMES, flats=named), open_scan(FRAMES, flats=keyed)):
        assert np.array_equal(values(scan.stack), FRAMES)
        assert np.array_equal(values(scan.flats), white) and np.array_equal(
            values(scan.darks), black
        )
    odd = save_h5(tmp_path / "odd.h5", {"a": FRAMES, "b": white})
    with pytest.warns(FlatFieldWarning, match="--flats odd.h5:b"):
        open_scan(odd, dataset="a")
    assert np.array_equal(values(open_scan(odd, dataset="a", flats=f"{odd}:b").flats), white)


@pytest.mark.parametrize("name", ["exchange/normalised", "process/data"])
def test_a_corrected_dataset_does_not_get_the_raw_ones_flats(name, tmp_path):
    items = {"exchange/data": FRAMES, "exchange/data_white": FRAMES[:2], name: FRAMES / 999}
    assert open_scan(save_h5(tmp_path / "a.h5", items), dataset=name).flats is None


def test_each_dataset_follows_its_own_axes(tmp_path):
    items = {"exchange/data": FRAMES.transpose(1, 0, 2), "exchange/data_white": FRAMES[:3]}
    labels = {
        "exchange/data": {"axes": "y:theta:x"},
        "exchange/data_white": {"axes": "theta_white:y:x"},
    }
    scan = open_scan(save_h5(tmp_path / "a.h5", items, labels))
    assert np.array_equal(values(scan.stack), FRAMES) and np.array_equal(
        values(scan.flats), FRAMES[:3]
    )


@pytest.mark.parametrize(
    ("name", "items", "labels"),
    [
        ("a.emd", {"t/data": FRAMES, "t/dim1": UNEVEN}, {"t/dim1": {"units": "[deg]"}}),
        (
            "a.emd",
            {"t/data": FRAMES.transpose(1, 2, 0), "t/dim3": np.radians(UNEVEN)},
            {"t/dim3": {"units": "[rad]"}},
        ),
        ("a.hspy", {"e/data": FRAMES, "e/axis-0/axis": UNEVEN}, {"e/axis-0": {"units": "°"}}),
        (
            "a.hspy",
            {"e/data": FRAMES, "e/metadata/Tomography/_sig_tilts/data": UNEVEN[:, None]},
            {"e/axis-0": {"units": "degrees", "offset": 0, "scale": 3}},
        ),
    ],
)
def test_uneven_tilts_are_found(name, items, labels, tmp_path):
    scan = open_scan(save_h5(tmp_path / name, items, labels))
    assert np.degrees(scan.angles) == pytest.approx(UNEVEN) and np.array_equal(
        values(scan.stack), FRAMES
    )


def in_h5(items, labels):
    return lambda f: save_h5(f / "a.h5", {"entry/data": FRAMES} | items, labels)


def in_tiff(**options):
    return lambda f: tifffile.imwrite(f / "a.tif", FRAMES, **options) or f / "a.tif"


def old_fei(metres):
    table = np.zeros((12, 32), "<f4")
    table[:, 0], table[:, 11] = UNEVEN, metres
    return {"extended": table, "patches": [(128, "<2h", 128, 32)]}


CAMERA, SAMPLE = "entry/detector/x_pixel_size", "entry/sample/x_pixel_size"


@pytest.mark.parametrize(
    ("save", "microns"),
    [
        (in_h5({CAMERA: 0.5}, {CAMERA: {"units": "Micrometres"}}), 0.5),
        (in_h5({CAMERA: 5, SAMPLE: 5e-4}, {CAMERA: {"units": "µm"}, SAMPLE: {"units": "mm"}}), 0.5),
        (in_h5({"detector/actual_pixel_size_x": 5e-7}, {}), 0.5),
        (in_h5({"entry/dim3": [0, 500]}, {"entry/dim3": {"units": "[n_m]"}}), 0.5),
        (in_h5({CAMERA: 0.5}, {}), None),
        (in_tiff(imagej=True, resolution=(2, 2), metadata={"unit": "\\u00B5m"}), 0.5),
        (in_tiff(ome=True, metadata={"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm"}), 0.5),
        (in_tiff(resolution=(2e4, 2e4), resolutionunit="centimeter"), 0.5),
        (in_tiff(resolution=(72, 72)), None),
        (lambda f: save_tiffs(f, FRAMES, map(str, range(12)), resolution=(50800, 50800)), 0.5),
        (lambda f: save_mrc(f / "a.mrc", FRAMES, angstroms=1, **old_fei(5e-7)), 0.5),
        (lambda f: save_mrc(f / "a.mrc", FRAMES, angstroms=5000, **old_fei(1e-7)), 0.5),
    ],
)
def test_the_pixel_size_of_every_format(save, microns, tmp_path):
    scan = open_scan(save(tmp_path))
    assert (scan.pixel_size and scan.pixel_size * ANGSTROMS[scan.unit] / 1e4) == pytest.approx(
        microns
    )


@pytest.mark.parametrize(("size", "unit"), [(2e-10, "m"), (3e7, "A"), (0.65, "um")])
def test_any_voxel_size_survives_a_tiff(size, unit, tmp_path):
    scan = open_scan(cases.CLEAN, angles=cases.DEGREES)
    reconstruct(scan, tmp_path / "v.tif", Settings(pixel_size=size, unit=unit, binning=3))
    back = open_scan(tmp_path / "v.tif")
    assert back.pixel_size * ANGSTROMS[back.unit] == pytest.approx(3 * size * ANGSTROMS[unit])


def test_oblong_pixels_give_oblong_voxels(tmp_path):
    path = save_mrc(tmp_path / "a.mrc", cases.CLEAN, angstroms=(2, 5, 1))
    assert reconstruct(open_scan(path, angles=cases.DEGREES)).record["voxel_size"] == (5, 2, 2)
    assert open_scan(path, tilt_axis="horizontal").pixel_size == 5


def test_words_that_wrap_around_are_read_as_unsigned(tmp_path):
    words = (cases.CLEAN / cases.CLEAN.max() * 60000).astype(np.uint16)
    with pytest.warns(UserWarning, match="unsigned"):
        assert np.array_equal(
            values(open_scan(save_mrc(tmp_path / "a.mrc", words.view("i2"))).stack), words
        )
    signed = (words - 32768.0).astype("i2")
    assert np.array_equal(values(open_scan(save_mrc(tmp_path / "a.mrc", signed)).stack), signed)


SHAPES = st.tuples(*[st.integers(2, 9)] * 3)


@given(SHAPES, st.sampled_from(["i2", ">i2", "u2", "f2", ">f4", "4-bit"]), st.booleans())
def test_any_mrc_round_trips(tmp_path, shape, kind, zipped):
    frames = np.random.default_rng(0).integers(0, 16, shape)
    if kind == "4-bit":
        even = np.pad(frames, [(0, 0), (0, 0), (0, shape[2] % 2)]).astype("u1")
        packed = (even[..., ::2] + 16 * even[..., 1::2]).view("i1")
        path = save_mrc(tmp_path / "a.mrc", packed, patches=[(0, "<i", shape[2]), (12, "<i", 101)])
    else:
        mrcfile.write(path := tmp_path / "a.mrc", frames.astype(kind), overwrite=True)
    if zipped:
        (path := tmp_path / "a.mrc.gz").write_bytes(
            gzip.compress((tmp_path / "a.mrc").read_bytes())
        )
    assert np.array_equal(values(open_scan(path).stack), frames)
    assert np.array_equal(
        open_scan(path, tilt_axis="horizontal").stack.read(1, 2)[:, 0], frames[..., 1]
    )


WRITERS = {
    "a.mrc": lambda p: save_mrc(p, FRAMES, UNEVEN),
    "a.mrc.gz": lambda p: p.write_bytes(gzip.compress(save_mrc(p, FRAMES, UNEVEN).read_bytes())),
    "a.npy": lambda p: np.save(p, FRAMES),
    "a.tif": lambda p: tifffile.imwrite(p, FRAMES, compression="zlib"),
}


@pytest.mark.parametrize("name", WRITERS)
@given(
    st.lists(st.tuples(st.integers(0, 260), st.binary(min_size=1, max_size=4)), max_size=4),
    st.integers(0, 12000),
)
def test_a_cut_or_scrambled_file_gives_values_or_our_error_in_little_memory(
    name, tmp_path, changes, length
):
    WRITERS[name](path := tmp_path / name)
    raw = bytearray(path.read_bytes())
    for place, content in changes:
        raw[place : place + len(content)] = content
    path.write_bytes(raw[: len(raw) - length % 2 * length])
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            stack = open_scan(path).stack
            assert values(stack).shape == stack.shape
    except ValueError as error:
        assert name in str(error) or "each side" in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 6e7


@given(
    st.permutations([0, 1, 2]),
    st.tuples(st.integers(1, 12), st.integers(9, 20), st.integers(9, 14)),
    st.booleans(),
)
def test_rows_from_the_scratch_file_are_the_sources(tmp_path, monkeypatch, order, chunks, mirror):
    monkeypatch.setattr(scratch, "_BLOCK", 2000)
    monkeypatch.setattr(scratch, "_IN_MEMORY", 3000)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=FRAMES, chunks=chunks, compression="gzip")
    plain = open_scan(
        tmp_path / "a.h5", axes=",".join(("views", "rows", "bins")[i] for i in order), mirror=mirror
    )
    fast = scratch.with_scratch(plain, tmp_path)
    for rows in ([7, 2], range(1, 10)):
        scratch.prefetch(fast, rows)
        assert np.array_equal(fast.stack.read(2, 9), plain.stack.read(2, 9))


@pytest.mark.parametrize("settings", [{}, {"rows": (40, 44), "dims": 2}])
def test_compressed_frames_are_inflated_once(settings, tmp_path, monkeypatch):
    frames = np.tile(cases.CLEAN[::3, :, ::4], (1, 30, 1))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=frames, chunks=(1, 90, 16), compression="gzip")
    inflated, read = [], hdf5_files.Values.read
    monkeypatch.setattr(
        hdf5_files.Values, "read", lambda *a: inflated.append(len(found := read(*a))) or found
    )
    volumes = [
        quietly(
            reconstruct, open_scan(each, angles=cases.DEGREES[::3]), settings=Settings(**settings)
        )[0]
        for each in (tmp_path / "a.h5", frames)
    ]
    assert sum(inflated) == len(frames) and np.array_equal(*(each.array for each in volumes))
