import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import iradon

from tests.helpers import (
    astra_operator,
    blob,
    distance,
    ellipse_image,
    ellipse_sinogram,
    pixel_centres,
    small_volume,
)
from torch_agtv import AGTVReconstructor, FanBeam, ParallelBeam, Radon
from torch_agtv.kernels.cpu.projection import (
    backprojection,
    folded,
    interleaved,
    packets,
    symmetry,
)

PI = math.pi
FAN = {"source_distance": 110, "det_distance": 60}
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("spacing", [0.5, 1, 1.3])
@pytest.mark.parametrize("size", [(64, 64), (21, 32)])
def test_parallel_projection_is_astras_linear(size, spacing, backend, device):
    geometry = ParallelBeam(size, RNG.uniform(0, 2 * PI, 20), det_spacing=spacing)
    image = torch.rand(size)
    expected = astra_operator(geometry, "linear").FP(image.numpy())
    assert distance(Radon(geometry, backend)(image.to(device)), expected) < 2e-4


def test_fan_projection_is_near_astras_strip(backend, device):
    geometry = FanBeam(64, 24, **FAN)
    expected = astra_operator(geometry, "strip_fanflat").FP(blob(64).numpy())
    assert distance(Radon(geometry, backend)(blob(64).to(device)), expected) < 5e-3


@pytest.mark.parametrize("kind", [ParallelBeam, FanBeam])
@pytest.mark.parametrize(
    ("size", "bins", "offset"),
    [(48, 72, 0), (47, 71, 3), ((45, 60), 80, -2.5), ((60, 45), 81, 0.3)],
)
def test_analytic_ellipses_through_projection_fbp_and_solver(kind, size, bins, offset, device):
    geometry = kind(size, 90, det_count=bins, det_offset=offset, **(FAN if kind is FanBeam else {}))
    radon = Radon(geometry)
    image, sinogram = ellipse_image(geometry).to(device), ellipse_sinogram(geometry).to(device)
    assert distance(radon(image), sinogram) < 0.02
    assert distance(radon.fbp(sinogram), image) < 0.09
    assert distance(AGTVReconstructor(radon)(sinogram.float()), image) < 0.06


DISC_SCANS = {
    "30 views": ParallelBeam(64, 30),
    "180 views": ParallelBeam(64, 180),
    "full turn": ParallelBeam(64, np.arange(60) * PI / 30),
    "both ends": ParallelBeam(64, np.linspace(0, PI, 31)),
    "three quarters": ParallelBeam(64, np.linspace(0, 1.5 * PI, 100)),
    "shuffled": ParallelBeam(64, RNG.permutation(60) * PI / 60),
    "uneven": ParallelBeam(64, np.linspace(0, 1, 90, endpoint=False) ** 2 * PI),
    "random": ParallelBeam(64, RNG.uniform(0, PI, 120)),
    "units": ParallelBeam(64, 60, pixel_size=0.03, det_spacing=0.02),
    "fan": FanBeam(64, 120, **FAN),
    "fan, both ends": FanBeam(64, np.linspace(0, 2 * PI, 91), **FAN),
    "short scan": FanBeam(64, np.linspace(1, 1 + PI + 0.9, 120), **FAN),
    "short scan, backwards": FanBeam(64, np.linspace(2, -3, 120), **FAN),
}


@pytest.mark.parametrize("name", DISC_SCANS)
def test_fbp_of_a_unit_disc_is_one_inside(name, backend, device):
    geometry = DISC_SCANS[name]
    sinogram = ellipse_sinogram(geometry, [(1, 0.5, 0.5, 0.3, -0.2, 0)]).to(device)
    x, y = (each / geometry.pixel_size / 32 for each in pixel_centres(geometry))
    inside = Radon(geometry, backend).fbp(sinogram).cpu()[np.hypot(x - 0.3, y + 0.2) < 0.35]
    assert (inside - 1).abs().max() < 0.03


@pytest.mark.parametrize("name", ["uneven", "three quarters", "short scan"])
def test_fbp_weighs_uneven_views_for_an_object_that_is_not_round(name):
    geometry = DISC_SCANS[name]
    assert distance(Radon(geometry).fbp(ellipse_sinogram(geometry)), ellipse_image(geometry)) < 0.08


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_filters_are_scikit_images(name):
    radon = Radon(ParallelBeam(65, 40, det_count=95))
    sinogram = torch.randn(40, 95, dtype=torch.float64)
    expected = iradon(sinogram.numpy().T, np.arange(40) * 4.5, 65, name, circle=False)
    assert distance(radon.fbp(sinogram, name), expected) < 0.02


@pytest.mark.parametrize("unit", [0.01, 100])
def test_the_unit_of_length_does_not_change_the_picture(unit):
    plain = Radon(FanBeam(32, 30, **FAN))
    scaled = Radon(FanBeam(32, 30, pixel_size=unit, **{k: v * unit for k, v in FAN.items()}))
    sinogram = ellipse_sinogram(plain.geometry)
    assert distance(scaled(blob(32)), unit * plain(blob(32))) < 1e-5
    assert distance(scaled.fbp(unit * sinogram), plain.fbp(sinogram)) < 1e-10
    assert (
        distance(AGTVReconstructor(scaled)(unit * sinogram), AGTVReconstructor(plain)(sinogram))
        < 1e-4
    )


@st.composite
def geometries(draw):
    size = (draw(st.integers(1, 150)), draw(st.integers(1, 70)))
    angle = st.one_of(st.floats(-7, 7), st.integers(-8, 8).map(lambda n: n * PI / 4))
    angles = draw(st.lists(angle, min_size=1, max_size=4, unique=True))
    options = {"det_count": draw(st.sampled_from([None, 1, 7, 300]))}
    options |= {"det_offset": draw(st.floats(-0.5, 0.5))}
    spacing = draw(st.sampled_from([0.3, 0.8, 1, 1.5, 5]))
    if draw(st.booleans()):
        return ParallelBeam(size, angles, det_spacing=spacing, **options)
    source = math.hypot(*size) * draw(st.floats(0.55, 4))
    return FanBeam(
        size, angles, source_distance=source, det_distance=0, det_spacing=spacing, **options
    )


@given(geometries(), st.sampled_from([torch.float32, torch.float64]))
def test_the_vector_kernels_agree_with_the_plain_ones(geometry, dtype):
    fast, plain = Radon(geometry, "numba"), Radon(geometry, "torch")
    x = torch.rand(2, *geometry.image_size, dtype=dtype)
    y = torch.rand(2, *geometry.sinogram_size, dtype=dtype)
    for name, value in (("forward", x), ("adjoint", y), ("fbp", y)):
        expected = getattr(plain, name)(value.double())
        error = (getattr(fast, name)(value) - expected).abs().max() / (1 + expected.abs().max())
        assert error < (1e-3 if dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize(
    "kernels",
    [(packets, backprojection), (interleaved, interleaved)],
    ids=["single", "interleaved"],
)
@given(geometries(), st.sampled_from([1, 3, 11]), st.booleans())
def test_each_projector_agrees_with_the_plain_one(kernels, geometry, batch, double):
    radon = Radon(geometry, "torch")
    dtype = torch.float64 if double and interleaved not in kernels else torch.float32
    x, y = (
        torch.rand(batch, *s, dtype=dtype) for s in (geometry.image_size, geometry.sinogram_size)
    )
    for got, expected in (
        (kernels[0].project(geometry, x), radon(x.double())),
        (kernels[1].backproject(geometry, y), radon.adjoint(y.double())),
    ):
        error = (got - expected).abs().max() / (1 + expected.abs().max())
        assert error < (1e-3 if dtype == torch.float32 else 1e-10)


@st.composite
def symmetric_geometries(draw):
    side, views = draw(st.integers(1, 90)), draw(st.integers(1, 24))
    angles = torch.linspace(0, draw(st.sampled_from([PI, 2 * PI, -PI / 2])), views + 1).double()
    options = {
        "det_count": draw(st.sampled_from([None, 1, 8, 301])),
        "det_offset": draw(st.sampled_from([0, 0.5, -0.3])),
        "det_spacing": draw(st.sampled_from([0.4, 1, 7])),
    }
    if draw(st.booleans()):
        return ParallelBeam(side, angles, **options)
    return FanBeam(side, angles, source_distance=1.5 * side, det_distance=0, **options)


@given(symmetric_geometries())
def test_the_folded_kernels_agree_with_the_plain_ones_and_with_each_other(geometry):
    radon = Radon(geometry, "torch")
    x, y = torch.rand(3, *geometry.image_size), torch.rand(3, *geometry.sinogram_size)
    forward, back = folded.project(geometry, x), folded.backproject(geometry, y)
    for got, expected in ((forward, radon(x.double())), (back, radon.adjoint(y.double()))):
        assert (got - expected).abs().max() < 1e-4 * (1 + expected.abs().max())
    assert np.isclose((forward.double() * y).sum(), (back.double() * x).sum(), rtol=1e-6)


@pytest.mark.parametrize("angles", [60, torch.arange(60) * PI / 60], ids=["exact", "float32"])
def test_even_views_fill_nearly_all_lanes(angles):
    plan = symmetry.orbits(ParallelBeam(64, angles))
    assert len(plan.slots) / (8 * len(plan.lines.paths)) > 0.9


@pytest.mark.parametrize("side", [24, 201])
@pytest.mark.parametrize("batch", [1, 3, 16])
@pytest.mark.parametrize("angles", [90, RNG.uniform(0, PI, 90)], ids=["even", "random"])
def test_projection_does_not_depend_on_the_threads(angles, batch, side, threads):
    radon, x, results = Radon(ParallelBeam(side, angles)), torch.rand(batch, side, side), []
    for count in (1, 3):
        threads(count)
        results.append(radon.adjoint(radon(x)))
    assert torch.equal(*results)
    assert batch > 5 or torch.equal(results[0][-1], radon.adjoint(radon(x[-1])))
    assert distance(results[0][-1], radon.adjoint(radon(x[-1].double()))) < 1e-5


def test_a_transposed_sinogram_is_named():
    with pytest.raises(ValueError, match=r"\(23, 6\).*6 views of 23 bins.*sinogram\.mT"):
        Radon(ParallelBeam(16, 6)).fbp(torch.zeros(23, 6))


def test_a_result_that_cannot_fit_is_refused_at_once():
    radon = Radon(ParallelBeam(40_000, 2, det_count=8))
    with pytest.raises(MemoryError, match="GB of memory"):
        radon.adjoint(torch.zeros(1000, 2, 8))


def test_a_volume_is_projected_to_views_of_rows(backend):
    radon, sinogram, truth = small_volume((5, 48, 48), 70, 0, pixel_size=0.5, det_offset=1.5)
    radon = Radon(radon.geometry, backend)
    assert sinogram.shape == radon.geometry.sinogram_size == (70, 5, radon.geometry.det_count)
    assert distance(radon(truth), sinogram) < 0.02 and distance(radon.fbp(sinogram), truth) < 0.08
