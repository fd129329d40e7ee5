"""A quick look, 16-bit values, OME-Zarr and a part's place in the whole."""

import json

import mrcfile
import numpy as np
import pytest
import tifffile
import torch
import zarr
from ome_zarr_models.v05.image import Image

from tests.scans.cases import CLEAN, DEGREES, GEOMETRY
from torch_agtv import Radon
from torch_agtv.scans import Settings, open_scan, reconstruct
from torch_agtv.scans.writing import ome_zarr

VIEWS = CLEAN[:, :1] * np.arange(1, 7, dtype="f4")[:, None]


def look(path=None, force=False, **settings):
    settings = Settings(model="fbp", center=31.5, **settings)
    return reconstruct(open_scan(VIEWS, angles=DEGREES), path, settings, force=force)


def test_the_quick_look_is_filtered_backprojection():
    expected = Radon(GEOMETRY).fbp(torch.tensor(VIEWS).transpose(0, 1)).numpy()
    assert np.allclose(look().array[:, 12:-12, 12:-12], expected[:, 12:-12, 12:-12], atol=1e-4)
    with pytest.raises(ValueError, match="FBP has no prior"):
        look(strength=2)


@pytest.mark.parametrize("suffix", [".tif", ".mrc", ".npy", ".zarr"])
def test_uint16_has_one_scale_for_the_volume(suffix, tmp_path):
    path = tmp_path / f"v{suffix}"
    scale = look(path, dtype="uint16").record["scale"]
    readers = {".tif": tifffile.imread, ".mrc": mrcfile.read, ".npy": np.load}
    stored = readers.get(suffix, lambda path: zarr.open(path)["0"][:])(path)
    assert stored.dtype == np.uint16 and (stored.min(), stored.max()) == (0, 65535)
    error = scale["offset"] + scale["step"] * stored - look().array
    assert np.abs(error).max() < 0.51 * scale["step"]


def test_ome_zarr_is_valid_and_has_a_pyramid_of_means(tmp_path, monkeypatch):
    monkeypatch.setattr(ome_zarr, "_COARSEST", 16)
    path, sizes = tmp_path / "v.ome.zarr", {"pixel_size": 2.5, "unit": "um", "rows": (2, 6)}
    look(path, **sizes)
    group, whole = zarr.open_group(path, mode="r"), look(**sizes).array
    scales = Image.from_zarr(group).ome_attributes.multiscales[0]
    assert [axis.unit for axis in scales.axes] == ["micrometer"] * 3
    steps = [[t.model_dump() for t in each.coordinateTransformations] for each in scales.datasets]
    assert [list(scale["scale"]) for scale, _ in steps] == [[2.5] * 3, [5] * 3, [10] * 3]
    assert list(steps[1][1]["translation"]) == [6.25, 1.25, 1.25]
    assert np.array_equal(group["0"][:], whole)
    assert np.allclose(group["2"][:], whole.reshape(1, 4, 16, 4, 16, 4).mean((1, 3, 5)), atol=1e-7)


def test_force_replaces_a_zarr_volume_but_no_other_folder(tmp_path):
    look(path := tmp_path / "v.zarr")
    look(path, force=True, rows=(0, 2))
    assert json.loads((path / "0/zarr.json").read_text())["shape"] == [2, 64, 64]
    (path / "zarr.json").unlink()
    with pytest.raises(OSError, match="folder"):
        look(path, force=True)
    assert (path / "0").is_dir()


def test_an_mrc_files_origin_places_its_rows(tmp_path):
    look(tmp_path / "v.mrc", rows=(4, 6), pixel_size=3, unit="A")
    assert mrcfile.validate(tmp_path / "v.mrc")
    with mrcfile.open(tmp_path / "v.mrc") as file:
        assert file.header.origin.tolist() == (0, 0, 12)
