"""Helical scans, laminography and given vectors, from files."""

import json
from unittest import mock

import numpy as np
import pytest
import torch

from tests.cones import blob_views, blob_volume, vector_rays
from tests.helpers import distance
from tests.scans.cases import quietly
from tests.scans.test_cone_files import KEYS, nikon, scene
from torch_agtv import trajectories
from torch_agtv.cli import main
from torch_agtv.scans import Settings, dry_run, open_scan, reconstruct
from torch_agtv.scans.planning.stages import planned
from torch_agtv.scans.running.store import Store

CONE = {"source_distance": 40.0, "det_distance": 40.0}
FLAGS = "--source-distance 40 --det-distance 40 --pixel-size 2 --quiet"


def scattered(count, half_length, radius=6.0):
    rng = np.random.default_rng(0)
    middles = rng.uniform(-1, 1, (count, 3)) * (radius, radius, half_length)
    return list(zip(middles, rng.uniform(1.2, 1.8, count), strict=True))


def helical(turns, pitch=8.0, way=1, aside=0.0):
    """Views of 12 x 28 pixels that are one voxel wide at the axis, their degrees, and the blobs."""
    degrees = np.arange(24 * turns + 1) * 15.0
    vectors = trajectories.helix(
        way * np.radians(degrees), pitch=way * pitch, det_spacing=2, det_offset=aside, **CONE
    )
    blobs = scattered(6 * turns, abs(pitch) * turns / 2 - 3)
    return blob_views(vector_rays(vectors, (12, 28), "cone"), blobs).float(), degrees, blobs


def error(volume, blobs, pixel_size=1.0):
    middle = volume.record["first_slice"] + (len(volume.array) - 1) / 2 * pixel_size
    truth = blob_volume(volume.array.shape, blobs, pixel_size, middle)
    return distance(torch.tensor(volume.array), truth)


@pytest.mark.parametrize(("way", "pitch"), [(1, 8.0), (-1, -10.0)])
@pytest.mark.slow
def test_a_helix_needs_only_its_pitch(way, pitch):
    views, degrees, blobs = helical(3, pitch, way, aside=1.3)
    scan = open_scan(views.numpy(), angles=degrees % 360)
    volume = reconstruct(scan, None, Settings(pitch=pitch, pixel_size=2, **CONE))
    assert volume.record["center"] == pytest.approx(14.8, abs=0.15)
    assert volume.record["reverse"] == (way < 0) and volume.record["voxel_size"] == (1, 1, 1)
    assert volume.array.shape == (12 + 3 * abs(pitch), 28, 28) and error(volume, blobs) < 0.12


def test_a_pitch_of_the_wrong_sign_is_named():
    views, degrees, _ = helical(3)
    settings = Settings(pitch=-8, pixel_size=2, **CONE)
    facts, said = quietly(dry_run, open_scan(views.numpy(), angles=degrees), None, settings)
    assert "fit --pitch 8 better" in said and "over 24 voxels" in facts


def test_a_pitch_in_another_unit_is_refused():
    views, degrees, _ = helical(1)
    with pytest.raises(ValueError, match=r"over only 5\.4 degrees"):
        reconstruct(
            open_scan(views.numpy(), angles=degrees),
            None,
            Settings(pitch=800, pixel_size=2, **CONE),
        )


@pytest.mark.slow
def test_slabs_of_a_helix_read_only_their_views_leave_no_seam_and_resume(tmp_path):
    views, degrees, _ = helical(6)
    vectors = trajectories.helix(np.radians(degrees), pitch=8, det_spacing=2, **CONE)
    points, ways = (each[..., :2] for each in vector_rays(vectors, (12, 28), "cone"))
    flat = np.linalg.norm(ways, axis=3)
    away = (points[..., 0] * ways[..., 1] - points[..., 1] * ways[..., 0]) / flat
    views = views + 0.4 * torch.tensor(np.sqrt((100 - away**2).clip(min=0)) / flat)  # a rod
    np.savez(tmp_path / "s.npz", views=views + 0.05 * torch.randn_like(views), angles=degrees)

    def run(name, more=""):
        words = f"reconstruct {tmp_path}/s.npz -o {tmp_path}/{name}.npy --pitch 8 {FLAGS} {more}"
        return main(words.split())

    def stop_at_the_second(store, index, *rest, put=Store.put):
        if index:
            raise KeyboardInterrupt
        put(store, index, *rest)

    with mock.patch("torch_agtv.scans.solving.trajectory._DETECTORS", 9):
        assert run("whole") == 0
    assert run("slabs", "--preview") == 0
    with mock.patch.object(Store, "put", stop_at_the_second):
        assert run("resumed") == 130
    assert run("resumed", "--workers 2") == 0
    whole, slabs, resumed = (
        torch.tensor(np.load(tmp_path / f"{n}.npy")) for n in ("whole", "slabs", "resumed")
    )
    assert torch.equal(slabs, resumed) and not torch.equal(slabs, whole)
    assert max(map(distance, slabs[6:-6], whole[6:-6])) < 0.04
    plan = planned(open_scan(tmp_path / "s.npz"), Settings(pitch=8, pixel_size=2, **CONE))
    assert len(plan.strategy.read(plan.preparation, range(24, 28)).views) < 24 * 3


def plate(degrees, tilt, **options):
    vectors = trajectories.laminography(np.radians(degrees), tilt=np.radians(tilt), **options)
    blobs, beam = scattered(10, 1, 7), "cone" if "source_distance" in options else "parallel"
    return blob_views(vector_rays(vectors, (24, 32), beam), blobs).float(), blobs


@pytest.mark.parametrize(("way", "beam"), [(1, {}), (-1, CONE)])
@pytest.mark.slow
def test_laminography_needs_only_its_angle(way, beam):
    degrees, spacing = np.arange(0, 360, 9), 2 if beam else 1
    views, blobs = plate(way * degrees, 30, det_offset=-0.8, det_spacing=spacing, **beam)
    settings = Settings(lamino_angle=30, thickness=12, pixel_size=spacing, **beam)
    volume = reconstruct(open_scan(views.numpy(), angles=degrees), None, settings)
    assert volume.record["center"] == pytest.approx(14.7, abs=0.1)
    assert volume.record["reverse"] == (way < 0)
    assert volume.array.shape == (12, 32, 32) and error(volume, blobs) < 0.15


@pytest.mark.parametrize(("tilt", "lift"), [(25, 0), (0, 1.6), (-20, -1.6)])
@pytest.mark.slow
def test_nikons_tilt_and_row_offset_are_applied(tilt, lift, tmp_path):
    """In CIL's frame: the source on -y, z up, and the first stored row on top."""
    lean, turns = np.radians(tilt), np.radians(7 + 7.5 * np.arange(48))
    axis, x = np.array([0, np.sin(lean), np.cos(lean)]), np.array([1.0, 0, 0])
    fixed = np.array([[0, -12, 0], [0, 36, lift], 0.8 * x, [0, 0, -0.8]])
    frames = [np.stack([c * x - s * np.cross(axis, x), -s * x - c * np.cross(axis, x), -axis])
              for c, s in zip(np.cos(turns), -np.sin(turns), strict=True)]  # fmt: skip
    vectors = np.stack([fixed @ frame.T for frame in frames])
    blobs = [(middle / 5, width / 5) for middle, width in scattered(8, 1.5)]
    views = blob_views(vector_rays(vectors, (24, 36), "cone"), blobs)
    keys = KEYS.replace("Units", f"ObjectTilt={tilt}\nDetectorOffsetY={lift}\nUnits")
    volume = reconstruct(open_scan(nikon(tmp_path, views, keys)))
    assert (volume.record["settings"]["lamino_angle"] or 0) == tilt
    shape, found = volume.array.shape, torch.tensor(volume.array)
    truth = blob_volume(shape, blobs, 0.2, -lift / 4 / np.cos(lean))
    assert distance(found, truth) < 0.15


def wobbling(views=36):
    vectors = trajectories.helix(views, pitch=0, det_spacing=2, **CONE).numpy()
    return vectors + np.random.default_rng(1).normal(size=vectors.shape) * np.repeat([1.5, 0.05], 6)


@pytest.mark.parametrize("name", ["v.txt", "v.csv", "v.npy", "named.csv"])
def test_vectors_are_read_as_people_save_them(name, tmp_path):
    vectors, path = wobbling(), tmp_path / name
    if name == "v.npy":
        np.save(path, vectors.reshape(-1, 4, 3))
    elif name == "named.csv":
        names = [f"{vector}{axis} (mm)" for vector in ("src", "det_", "u", "v") for axis in "XYZ"]
        np.savetxt(path, vectors[:, ::-1], delimiter=";", header=";".join(names[::-1]), comments="")
    elif name == "v.txt":
        np.savetxt(path, vectors, header="source, detector, u, v")
    else:
        table = np.column_stack([np.arange(1, 37), vectors])
        np.savetxt(
            path, table, delimiter=",", header="view," + ",".join("abcdefghijkl"), comments=""
        )
    views = blob_views(vector_rays(vectors, (16, 24), "cone"), scattered(4, 2, 4))
    plan = planned(open_scan(views.numpy()), Settings(vectors=path), dry=True)
    assert plan.settings.beam == "cone" and np.allclose(plan.strategy.geometry.array(), vectors)


@pytest.mark.parametrize(
    "options", [{}, {"binning": 2, "every": 2}, {"rows": (4, 9), "volume_shape": (14, 20, 22)}]
)
@pytest.mark.slow
def test_vectors_give_the_volume_in_their_own_frame(options, tmp_path):
    np.savetxt(path := tmp_path / "v.txt", vectors := wobbling())
    blobs = [(middle, 2.2) for middle, _ in scattered(4, 2, 4)]
    views = blob_views(vector_rays(vectors, (21, 29), "cone"), blobs)
    settings = Settings(vectors=path, pixel_size=1, unit="mm", **options)
    volume = reconstruct(open_scan(views.numpy()), None, settings)
    assert error(volume, blobs, options.get("binning", 1)) < 0.12


@pytest.mark.slow
def test_a_slices_vectors_halves_and_a_tuned_strength_work_too(tmp_path):
    vectors, blobs = wobbling(), [(middle * [1, 1, 0], w) for middle, w in scattered(4, 2, 4)]
    flat = vectors.reshape(-1, 4, 3) * [1, 1, 0]
    np.savetxt(path := tmp_path / "v.txt", flat[:, :3, :2].reshape(-1, 6))
    views = blob_views(vector_rays(flat, (1, 29), "cone"), blobs)
    settings = Settings(vectors=path, pixel_size=1, halves=True, strength="auto")
    volume = reconstruct(open_scan(views[:, 0].numpy()), None, settings)
    truth = blob_volume(volume.array.shape, blobs)
    assert max(distance(torch.tensor(v), truth) for v in (volume.array, *volume.halves)) < 0.12


def test_changed_vectors_do_not_resume(tmp_path):
    np.savetxt(path := tmp_path / "v.txt", vectors := wobbling())
    scan = open_scan(blob_views(vector_rays(vectors, (8, 16), "cone"), scattered(2, 1, 2)).numpy())
    stopped = mock.patch("torch_agtv.scans.running.pipeline._record", side_effect=KeyboardInterrupt)
    with stopped, pytest.raises(KeyboardInterrupt):
        reconstruct(scan, tmp_path / "v.npy", Settings(vectors=path))
    assert json.loads((tmp_path / "v.npy.partial/record.json").read_text())["format"] == 9
    np.savetxt(path, vectors + 1e-3)
    with pytest.raises(ValueError, match="different input"):
        reconstruct(scan, tmp_path / "v.npy", Settings(vectors=path))


def spoiled(view, columns, value):
    vectors = wobbling()
    vectors[view, columns] = value
    return vectors


@pytest.mark.parametrize(
    ("vectors", "options", "message"),
    [
        (wobbling()[:, :11], {}, r"line 1 \(view 0\) has 11 numbers, but needs 12"),
        (wobbling(35), {}, "for 35 views, but the scan has 36"),
        (spoiled(4, 2, np.nan), {}, "line 5 has 'nan'"),
        (spoiled(7, slice(6, 9), 0), {}, "in view 7, the step to the next bin is zero"),
        (spoiled(8, slice(3), 1), {"every": 2}, "in view 8, the source is inside"),
        (spoiled(9, 5, 900), {}, "in view 9, all rays miss"),
        (wobbling(), {"center": 3}, "leave out center"),
        (wobbling(), {"align": True}, "cannot go with align"),
        (wobbling() / 1e3 * np.repeat([1, 300], 6), {}, "pass --beam cone or"),
    ],
)
def test_wrong_vectors_are_refused(vectors, options, message, tmp_path):
    np.savetxt(path := tmp_path / "v.txt", vectors)
    views = blob_views(vector_rays(wobbling(), (16, 24), "cone"), scattered(4, 2, 4))
    with pytest.raises(ValueError, match=message):
        quietly(reconstruct, open_scan(views.numpy()), None, Settings(vectors=path, **options))


@pytest.mark.slow
def test_a_nikon_run_that_format_4_began_keeps_its_geometry(tmp_path):
    """That release ignored the tilt, so the slabs that it left must not meet tilted ones."""
    keys = KEYS.replace("Units", "ObjectTilt=0.5\nUnits")
    scan, output = open_scan(nikon(tmp_path, scene()[0], keys)), tmp_path / "v.npy"
    stopped = mock.patch("torch_agtv.scans.running.pipeline._record", side_effect=KeyboardInterrupt)
    with stopped, pytest.raises(KeyboardInterrupt):
        reconstruct(scan, output, settings := Settings(binning=2))
    record = json.loads((path := tmp_path / "v.npy.partial/record.json").read_text())
    del (
        record["choices"]["scanner_pose"],
        record["identity"]["vectors"],
        record["identity"]["pitch"],
    )
    path.write_text(json.dumps(record | {"format": 4}))
    assert reconstruct(scan, output, settings).record["settings"]["lamino_angle"] is None
