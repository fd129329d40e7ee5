import dataclasses
import math
import warnings

import numpy as np
import pytest
import torch

from torch_agtv import FanBeam, ParallelBeam, Radon


def test_defaults_cover_the_diagonal_with_pixel_wide_bins():
    assert ParallelBeam(256, 4).det_count == 363
    assert ParallelBeam(8, 4).angles == pytest.approx(
        [0, math.pi / 4, math.pi / 2, 3 * math.pi / 4]
    )
    fan = FanBeam((30, 40), 4, source_distance=50, det_distance=25, pixel_size=0.5)
    assert fan.angles[-1] == pytest.approx(1.5 * math.pi)
    assert fan.det_spacing == pytest.approx(0.75)
    assert fan.det_count == math.ceil(2 * 75 * math.tan(math.asin(12.5 / 50)) / 0.75)


def test_a_geometry_is_an_immutable_value():
    assert ParallelBeam(8, torch.tensor([0.0, 1.0])) == ParallelBeam((8, 8), [0, 1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        ParallelBeam(8, 4).det_count = 3


@pytest.mark.parametrize("angles", [range(180), np.linspace(-60, 60, 41), np.arange(0, 360, 0.5)])
def test_degrees_get_a_warning(angles):
    with pytest.warns(UserWarning, match="degrees"):
        ParallelBeam(8, angles)


@pytest.mark.parametrize(
    "angles", [292 + np.arange(360) / 114, np.arange(100) * 1.94161, np.arange(900) * math.pi / 45]
)
def test_unwrapped_radians_get_none(angles):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ParallelBeam(8, angles)
    assert not caught


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FanBeam(60, 4, source_distance=30, det_distance=9), r"30.*inside.*42\.4"),
        (lambda: ParallelBeam(0, 4), "image_size"),
        (lambda: ParallelBeam(8.5, 4), "whole"),
        (lambda: ParallelBeam(8, []), "non-empty"),
        (lambda: ParallelBeam(8, [0, math.nan]), "NaN"),
        (lambda: ParallelBeam(8, [1, 1, 1]), "equal"),
        (lambda: ParallelBeam(8, 4, pixel_size=-1), "pixel_size"),
        (lambda: ParallelBeam(8, 4, det_count=9, det_offset=99), "det_offset"),
        (lambda: ParallelBeam(10**6, 4), "memory"),
        (lambda: Radon(ParallelBeam(8, 4), backend="gpu"), "choose from"),
        (lambda: Radon(64), "ParallelBeam"),
    ],
)
def test_a_bad_description_is_refused(build, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        build()
