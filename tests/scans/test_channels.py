"""Energies, elements and frames, from files to files."""

import json

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import torch
import zarr

from tests.helpers import distance
from torch_agtv import ConeBeam, ParallelBeam3D, Radon, simulate
from torch_agtv.cli import main
from torch_agtv.scans import Settings, dry_run, open_scan, reconstruct
from torch_agtv.scans.planning.plan import Plan

SIDE, ROWS = 32, 10
DEGREES = np.arange(24) * 7.5
BODY = torch.stack([simulate.torso(SIDE).roll(row // 3, 0) for row in range(ROWS)])
TRUTH = torch.stack([BODY, 0.6 * BODY**1.3, 5 * BODY**0.8])
PLAIN = {"center": (SIDE - 1) / 2, "truncated": False}
TIGHT = 0.611  # GB, in which a slab holds a few rows
FLAGS = ["--angle-range", "0", "172.5", "--center", "15.5", "--no-truncated", "--quiet"]


def scanned(volumes, degrees=DEGREES, noise=0.08, **geometry):
    clean = Radon(ParallelBeam3D(BODY.shape, np.radians(degrees), det_count=SIDE, **geometry))(
        volumes
    )
    draws = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return (clean + noise * clean.mean((-3, -2, -1), keepdim=True) * draws).numpy()


VIEWS = scanned(TRUTH)


def solved(source, angles=DEGREES, *, guide=None, **settings):
    scan = open_scan(source, angles=angles, guide=guide)
    return reconstruct(scan, settings=Settings(**PLAIN | settings))


def error(found, truth=TRUTH):
    pairs = zip(found, truth, strict=True)
    return np.mean([distance(torch.as_tensor(each), wanted) for each, wanted in pairs])


@pytest.fixture(scope="module")
def together():
    return solved(VIEWS, channels=True)


@pytest.mark.parametrize("dims", [2, 3])
def test_channels_beat_each_alone(dims):
    alone = [solved(each, dims=dims).array for each in VIEWS]
    assert error(solved(VIEWS, channels=True, dims=dims).array) < 0.9 * error(alone)


def test_slabs_leave_no_seam(together):
    cut = solved(VIEWS, channels=True, memory=TIGHT)
    assert cut.record["slab_rows"] < ROWS == together.record["slab_rows"]
    assert cut.record["channels"]["mixtures"] == together.record["channels"]["mixtures"]
    by_row = np.square(cut.array - together.array).sum((0, 2, 3))
    assert by_row.max() < 0.1 * np.square(together.array - TRUTH.numpy()).sum((0, 2, 3)).mean()


def write_hdf5(path, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=VIEWS, **options)


@pytest.mark.parametrize(
    ("name", "write", "axes"),
    [
        ("a.npy", lambda path: np.save(path, VIEWS), None),
        ("a.npy", lambda path: np.save(path, np.asfortranarray(VIEWS)), None),
        ("a.npy", lambda p: np.save(p, VIEWS.transpose(2, 1, 3, 0)), "rows,views,bins,channels"),
        ("a.npz", lambda path: np.savez(path, counts=VIEWS), None),
        ("a.h5", write_hdf5, None),
        ("a.h5", lambda path: write_hdf5(path, compression="gzip", chunks=VIEWS.shape), None),
        ("a.tif", lambda path: tifffile.imwrite(path, VIEWS, photometric="minisblack"), None),
        ("a.tif", lambda path: tifffile.imwrite(path, VIEWS, compression="zlib"), None),
        ("a.tif", lambda path: tifffile.imwrite(path, VIEWS.swapaxes(0, 1), imagej=True), None),
    ],
)
def test_a_4d_file_is_read_channel_by_channel(tmp_path, name, write, axes):
    write(tmp_path / name)
    scan = open_scan(tmp_path / name, angles=DEGREES, axes=axes)
    assert np.array_equal([each.stack.read(2, 7) for each in scan.channels], VIEWS[:, :, 2:7])
    assert np.allclose(scan.stack.read(0, ROWS), VIEWS.mean(0), atol=1e-4)


@pytest.mark.parametrize("order", ["C", "F"])
def test_each_channel_may_be_one_sinogram(tmp_path, order):
    np.save(tmp_path / "a.npy", np.asarray(VIEWS[:, :, 3].transpose(1, 2, 0), order=order))
    scan = open_scan(tmp_path / "a.npy", angles=DEGREES, axes="views,bins,channels")
    assert np.array_equal([each.stack.read(0, 1) for each in scan.channels], VIEWS[:, :, 3:4])


def test_each_energy_has_its_own_flats():
    beams = np.array([900.0, 3000, 20000]).reshape(3, 1, 1, 1) * np.ones((3, 2, ROWS, SIDE))
    scale = 2 / VIEWS.max()
    scan = open_scan(beams[:, :1] * np.exp(-scale * VIEWS), angles=DEGREES, flats=beams)
    found = reconstruct(scan, settings=Settings(channels=True, model="fbp", **PLAIN)).array
    assert (
        error(found / scale, torch.tensor(solved(VIEWS, channels=True, model="fbp").array)) < 0.01
    )


def run(tmp_path, output, *arguments):
    assert main(["reconstruct", *map(str, arguments), "-o", str(tmp_path / output), *FLAGS]) == 0
    return tmp_path / output


def test_the_outputs_name_their_channels(tmp_path):
    paths = [tmp_path / f"{name}.npy" for name in ("Fe", "O", "Si")]
    for path, views in zip(paths, VIEWS, strict=True):
        np.save(path, views)
    wanted = solved(VIEWS, channels=True, model="fbp").array
    given = paths[0], "--channels", *paths[1:], "--model", "fbp"
    assert np.array_equal(np.load(run(tmp_path, "v.npy", *given)), wanted)
    with tifffile.TiffFile(run(tmp_path, "v.tif", *paths, "--channels", "--model", "fbp")) as file:
        assert file.series[0].axes == "ZCYX" and file.imagej_metadata["Labels"][2:4] == ["Si", "Fe"]
        assert np.array_equal(file.asarray().swapaxes(0, 1), wanted)
    with mrcfile.open(run(tmp_path, "v.mrc", *given)) as file:
        assert file.is_volume_stack() and np.array_equal(file.data, wanted)
    with h5py.File(run(tmp_path, "v.h5", *given)) as file:
        assert [each.label for each in file["volume"].dims] == list("czyx")
        assert np.array_equal(file["volume"], wanted)
    group = zarr.open_group(run(tmp_path, "v.zarr", *given), mode="r")
    assert group.attrs["ome"]["multiscales"][0]["axes"][0] == {"name": "c", "type": "channel"}
    assert [each["label"] for each in group.attrs["ome"]["omero"]["channels"]] == ["Fe", "O", "Si"]
    assert np.array_equal(group["0"][:], wanted)


def test_a_long_rotation_is_cut_into_frames(tmp_path):
    degrees = np.arange(31) * 17.7  # three half turns, of which the first has one more view
    truth = torch.stack([BODY.roll(frame, 2) for frame in (-1, 0, 1)])
    parts = np.array_split(degrees, 3)
    views = np.concatenate([scanned(*each, 0.01) for each in zip(truth, parts, strict=True)])
    found = solved(views, degrees, channels=True)
    assert found.record["channels"]["views"][1] == list(range(12, 22))
    alone = [solved(*each).array for each in zip(np.array_split(views, 3), parts, strict=True)]
    assert error(found.array, truth) < 0.85 * error(alone, truth)

    np.save(tmp_path / "a.npy", VIEWS[0])
    given = tmp_path / "a.npy", "--channels", 2, "--model", "fbp"
    with tifffile.TiffFile(run(tmp_path, "v.tif", *given)) as file:
        assert (file.series[0].axes, file.series[0].shape) == ("TZYX", (2, *BODY.shape))
    group = zarr.open_group(run(tmp_path, "v.zarr", *given), mode="r")
    assert group.attrs["ome"]["multiscales"][0]["axes"][0] == {"name": "t", "type": "time"}


def test_stacks_may_have_their_own_views(tmp_path):
    paths, alone = [tmp_path / f"{each}.npy" for each in range(3)], []
    for first, (path, truth) in enumerate(zip(paths, TRUTH, strict=True)):
        np.save(path, scanned(truth, degrees := DEGREES[:-1][first::3], 0.01))
        np.savetxt(path.with_suffix(".tlt"), degrees)
        alone.append(solved(path, None).array)
    assert error(solved(paths, None, channels=True).array) < 0.85 * error(alone)
    with pytest.raises(ValueError, match="cannot share --calibrate"):
        solved(paths, None, channels=True, calibrate=True)


def test_a_guide_gives_the_axis_and_sharpens_what_is_noisy():
    noisy, clean = (scanned(TRUTH, noise=each, det_offset=1.5) for each in (0.5, 0.01))
    guided = solved(noisy[1:], guide=clean[0], channels=True, center=None)
    assert guided.record["center"] == pytest.approx(17, abs=0.15)
    plain = solved(noisy[1:], channels=True, center=17)
    assert error(guided.array, TRUTH[1:]) < 0.85 * error(plain.array, TRUTH[1:])


def test_a_guide_that_looks_like_raw_counts_does_not_make_counts_of_the_channels():
    guide = 5e4 * np.exp(-VIEWS[0] / VIEWS[0].max())
    assert error(solved(VIEWS, guide=guide, channels=True, model="fbp").array) == pytest.approx(
        error([solved(each, model="fbp").array for each in VIEWS]), rel=1e-3
    )


def test_an_alignment_moves_every_channel(tmp_path, together):
    shifts = np.random.default_rng(0).integers(-1, 2, len(DEGREES))
    moved = np.stack([np.roll(VIEWS[:, i], -by, 2) for i, by in enumerate(shifts)], 1)
    np.savetxt(tmp_path / "a.xf", [[1, 0, 0, 1, by, 0] for by in shifts])
    options = {"alignment": tmp_path / "a.xf", "alignment_scale": 1, "center": None}
    assert error(solved(moved, channels=True, **options).array) < 1.1 * error(together.array)


@pytest.mark.slow
def test_a_calibration_serves_every_channel():
    turns = np.random.default_rng(0).normal(0, 0.7, len(DEGREES))
    shaken = [scanned(TRUTH, [d], 0, det_offset=by) for d, by in zip(DEGREES, turns, strict=True)]
    views = np.concatenate(shaken, 1)
    plain = solved(views, channels=True).array
    mended = solved(views, channels=True, calibrate="shifts").array
    assert all(
        error(mended[[c]], TRUTH[[c]]) < 0.8 * error(plain[[c]], TRUTH[[c]]) for c in range(3)
    )


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"lamino_angle": 1e-3}])
def test_a_cones_channels_gain_too(settings):
    distances = {"source_distance": 200.0, "det_distance": 0.0}
    radon = Radon(
        ConeBeam(BODY.shape, np.radians(2 * DEGREES), det_count=(ROWS, SIDE), **distances)
    )
    views = torch.stack([simulate.gaussian_noise(radon(TRUTH[c]), 0.2, seed=c) for c in range(3)])
    settings = settings | distances | {"beam": "cone", "reverse": False, "center_row": 4.5}
    settings |= {"volume_shape": BODY.shape} if "lamino_angle" in settings else {}
    alone = [solved(each, 2 * DEGREES, **settings).array for each in views]
    assert error(solved(views, 2 * DEGREES, channels=True, **settings).array) < 0.95 * error(alone)


@pytest.mark.slow
def test_a_run_resumes_on_workers(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", VIEWS)
    scan, solve = open_scan(tmp_path / "a.npy", angles=DEGREES), Plan.solve
    settings = Settings(channels=True, memory=TIGHT, **PLAIN)

    def interrupted(plan, job, device):
        if job:
            raise KeyboardInterrupt
        return solve(plan, job, device)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Plan, "solve", interrupted)
        reconstruct(scan, tmp_path / "v.npy", settings)
    assert len(list(tmp_path.glob("v.npy.partial/slab-*"))) == 3
    reconstruct(scan, tmp_path / "v.npy", settings, workers=1, preview=tmp_path / "v.png")
    assert np.allclose(
        np.load(tmp_path / "v.npy"), reconstruct(scan, None, settings).array, atol=1e-4
    )
    assert json.loads((tmp_path / "v.npy.json").read_text())["shape"] == list(TRUTH.shape)


@pytest.mark.parametrize("value", [0, 7])
def test_an_empty_or_constant_channel_does_no_harm(value):
    views = VIEWS.copy()
    views[1] = value
    found, alone = solved(views, channels=True).array, [solved(each).array for each in VIEWS[::2]]
    assert error(found[::2], TRUTH[::2]) < 1.05 * error(alone, TRUTH[::2])
    assert value or np.abs(found[1]).max() < 1e-4


def test_the_strength_is_tuned_for_all_channels():
    found = solved(VIEWS[:2, :, :2], channels=True, strength="auto").record
    errors = dict(found["tuning"])
    assert len(errors) > 2 and errors[found["strength"]] == min(errors.values()) < 0.15


def test_a_dry_run_counts_the_channels():
    said = dry_run(open_scan(VIEWS, angles=DEGREES), settings=Settings(channels=True, **PLAIN))
    assert "channels 1, 2, 3" in said and "3 x 10 x 32 x 32 voxels" in said


@pytest.mark.parametrize(
    ("source", "settings", "message"),
    [
        (VIEWS, {}, "3 channels; pass --channels"),
        (VIEWS, {"channels": 2}, "without a number"),
        (VIEWS, {"channels": True, "halves": True}, "cannot go with halves"),
        (VIEWS[0], {"channels": True}, "spans 180 degrees"),
        (VIEWS[0], {"channels": 13}, "fewer than 2"),
        ([VIEWS[0], VIEWS[1, :, 1:]], {"channels": True}, r"\(24, 9, 32\).*same rows and bins"),
    ],
)
def test_wrong_uses_are_refused(source, settings, message):
    with pytest.raises(ValueError, match=message):
        solved(source, **settings)
