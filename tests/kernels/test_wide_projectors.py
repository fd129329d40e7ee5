"""The CPU projectors that share weights among images or among views, against the plain ones."""

import numpy as np
import pytest
import torch

from tests.helpers import distance
from torch_agtv import ConeBeam, FanBeam, ParallelBeam
from torch_agtv.kernels import cpu, plain
from torch_agtv.kernels.cpu.projection import cone, interleaved, symmetry, tiles


@pytest.mark.parametrize("count", [6, 13, 21, 57])
@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam((70, 37), 13, det_offset=2.3, pixel_size=0.7),
        ParallelBeam((9, 67), 9, det_count=11, det_spacing=1.7),
        ParallelBeam((20, 21), [0.1, 0.2], det_spacing=0.4),
        FanBeam((33, 18), 11, source_distance=21, det_distance=9, det_offset=-1.5),
    ],
)
def test_images_side_by_side(geometry, count):
    x = torch.randn(count, *geometry.image_size)
    y = torch.randn(len(geometry.angles), count, geometry.det_count).transpose(0, 1)
    back = plain.backproject(geometry, y.double())
    assert distance(interleaved.project(geometry, x), plain.project(geometry, x.double())) < 1e-5
    assert distance(interleaved.backproject(geometry, y), back) < 1e-5
    if tiles.serves(geometry):
        assert distance(tiles.backproject(geometry, y), back) < 1e-5
    for falloff in (1, 2):
        expected = plain.voxel_backproject(geometry, y.double(), falloff)
        assert distance(tiles.backproject(geometry, y, falloff), expected) < 1e-5


ANGLES = np.radians([10, 370, 100, -80, 190, 40, 220, 77, 280])


def test_views_are_grouped_by_their_turns():
    fours, twos, ones = symmetry.turns(FanBeam(8, ANGLES, source_distance=20, det_distance=5), 4)
    assert (fours.tolist(), twos.tolist(), ones.tolist()) == (
        [[0, 2, 4, 3]],
        [[5, 6]],
        [[1], [7], [8]],
    )


@pytest.mark.parametrize(
    ("size", "spacing"),
    [((19, 11, 11), 1.5), ((9, 18, 18), 0.9), ((21, 7, 9), 2.5), ((5, 6, 11), 5.0)],
)
@pytest.mark.slow
def test_turned_views_of_a_cone(size, spacing, monkeypatch):
    monkeypatch.setattr(cone, "_WORTH_SHARING", 0)
    distances = {"source_distance": 40, "det_distance": 20}
    scan = ConeBeam(
        size, ANGLES, det_spacing=spacing, det_count=(17, 13), det_offset=(3.4, -0.7), **distances
    )
    x, y = torch.randn(1, *size), torch.randn(1, *scan.sinogram_size)
    for driven in (False, True):
        assert (
            distance(
                cpu.cone_project(scan, x, driven), plain.cone_project(scan, x.double(), driven)
            )
            < 1e-5
        )
        assert (
            distance(
                cpu.cone_backproject(scan, y, driven),
                plain.cone_backproject(scan, y.double(), driven),
            )
            < 1e-5
        )
