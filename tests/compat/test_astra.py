"""ASTRA's geometry dictionaries: against ASTRA in 2-D, and against analytic integrals in 3-D."""

import astra
import numpy as np
import pytest
import torch

from tests.cones import blob_views, shaken, vector_rays
from tests.helpers import blob, brief, distance, python
from torch_agtv import tune_strength
from torch_agtv.compat import astra as ours

ANGLES = np.linspace(0.1, 6.2, 20)
BLOBS = [(np.array([4.0, -3.0, 2.0]), 3.0)]


def flat_scan(name):
    distances = (90, 40) if name.startswith("fan") else ()
    scan = astra.create_proj_geom(name.removesuffix("_vec"), 1.3, 70, ANGLES, *distances)
    if name.endswith("_vec"):
        scan = astra.geom_2vec(scan)
        scan["Vectors"] = shaken(torch.tensor(scan["Vectors"]), 0.2, 0.1).numpy()
    return scan


@pytest.mark.parametrize("name", ["parallel", "parallel_vec", "fanflat", "fanflat_vec"])
@pytest.mark.parametrize("window", [(), (-14, 22, -20, 16)])
def test_slices_match_astras_own_projector(name, window):
    volume, scan = astra.create_vol_geom(48, 48, *window), flat_scan(name)
    kind = "line_fanflat" if name.startswith("fan") else "linear"
    theirs, image = astra.OpTomo(astra.create_projector(kind, scan, volume)), blob(48)
    limit = 1e-4 if kind == "linear" else 0.01  # "linear" is Joseph's method too
    assert distance(ours.radon(volume, scan)(image), theirs.FP(image.numpy())) < limit


def volume_of(volume):
    """Its voxels' centres are as ASTRA's manual gives them."""
    counts = [volume[f"Grid{name}Count"] for name in ("Slice", "Row", "Col")]
    ends = [[volume["option"][f"Window{end}{n}"] for end in ("Min", "Max")] for n in "ZYX"]
    axes = [a + (np.arange(n) + 0.5) * (b - a) / n for n, (a, b) in zip(counts, ends, strict=True)]
    places = np.stack(np.meshgrid(*axes, indexing="ij")[::-1], 3)
    return torch.tensor(np.exp(-np.square(places - BLOBS[0][0]).sum(3) / 2 / BLOBS[0][1] ** 2))


def deep_scan(name):
    distances = (60, 30) if name == "cone" else ()
    scan = astra.create_proj_geom(name, 1.4, 1.2, 30, 34, ANGLES, *distances)
    vectors = astra.geom_2vec(scan)["Vectors"]
    rays = vector_rays(vectors, (30, 34), name.removesuffix("3d"))
    return scan, blob_views(rays, BLOBS).transpose(0, 1)


@pytest.mark.parametrize("name", ["cone", "parallel3d"])
@pytest.mark.parametrize("window", [(), (-8, 18, -16, 9, -10, 15)])
def test_volumes_have_astras_layout_and_axes(name, window):
    volume, (scan, views) = astra.create_vol_geom(32, 34, 28, *window), deep_scan(name)
    for each in (scan, astra.geom_2vec(scan)):
        radon = ours.radon(volume, each)
        assert distance(radon(truth := volume_of(volume)), views) < 0.015
    assert float((radon(truth) * views).sum()) == pytest.approx(
        float((truth * radon.adjoint(views)).sum()), rel=1e-10
    )
    assert distance(radon.fbp(views), truth) < 0.3


def test_a_cylinder_about_the_source_is_taken_and_no_other():
    volume, scan = astra.create_vol_geom(32, 32, 28), astra.geom_2vec(deep_scan("cone")[0])
    views = blob_views(vector_rays(scan["Vectors"], (30, 34), "cone", True), BLOBS)
    scan |= {"type": "cyl_cone_vec", "Vectors": np.column_stack([scan["Vectors"], [90] * 20])}
    assert distance(ours.radon(volume, scan)(volume_of(volume)), views.transpose(0, 1)) < 0.015
    scan["Vectors"][3, 12] = 70
    with pytest.raises(ValueError, match="in view 3, the detector's radius is 70"):
        ours.radon(volume, scan)


@pytest.mark.parametrize("window", [(), (-8, 16, -15, 9, -10, 14)])
@pytest.mark.slow
def test_the_reconstructor_takes_astras_layout(window):
    volume, (scan, views) = astra.create_vol_geom(24, 24, 20, *window), deep_scan("cone")
    radon, views, weights = ours.radon(volume, scan), views.float(), torch.ones(30, 20, 34)
    weights[:, 4], spoiled = 0, views.index_fill(1, torch.tensor(4), 99.0)
    result = brief(radon).solve(spoiled, ray_weights=weights)
    assert distance(result.image, volume_of(volume)) < 0.15
    assert result.ray_weights.shape == views.shape and not result.ray_weights[:, 4].any()
    assert radon.view_subset([1, 5])(result.image).shape == (30, 2, 34)
    assert tune_strength(brief(radon), views, [1.0], folds=1).errors[1.0] < 0.1


@pytest.mark.parametrize(
    ("volume", "scan", "message"),
    [
        (astra.create_vol_geom(8, 8, 8), flat_scan("parallel"), "needs a 2-D vol_geom"),
        (astra.create_vol_geom(8), {"type": "sparse_matrix"}, "sparse_matrix"),
        (astra.create_vol_geom(8), {"type": "fanflat"}, "no 'ProjectionAngles'"),
        (astra.create_vol_geom(8), {"type": "fanflat_vec", "Vectors": np.ones((4, 12))}, "of 6"),
        (flat_scan("parallel"), astra.create_vol_geom(8), r"astra.radon\(vol_geom, proj_geom\)"),
    ],
)
def test_wrong_dictionaries_are_refused(volume, scan, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ours.radon(volume, scan)


@pytest.mark.slow
def test_astra_need_not_be_installed():
    program = """import sys
sys.modules["astra"] = None
from torch_agtv.compat import astra
scan = {"type": "parallel", "DetectorWidth": 1, "DetectorCount": 9, "ProjectionAngles": [0, 1]}
print(astra.radon({"GridRowCount": 5, "GridColCount": 6}, scan).sinogram_size)"""
    assert "(2, 9)" in python("-c", program)
