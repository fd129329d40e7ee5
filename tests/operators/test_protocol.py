"""Every operator describes itself, however it is hooked, wrapped or composed."""

import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import brief, dense, distance, small_case
from torch_agtv import (
    AGTVReconstructor,
    BaseOperator,
    ConeBeam,
    FanBeam,
    Operator,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    Sampling,
    metrics,
    simulate,
    tune_strength,
)
from torch_agtv.compat import torch_radon
from torch_agtv.operators.protocol import as_operator

SCANNER = {"source_distance": 40.0, "det_distance": 20.0, "det_count": (12, 36)}
CONE = ConeBeam((12, 24, 24), 30, **SCANNER)
GAINS = torch.linspace(0.5, 2, 30)[:, None, None]


def hooked(geometry):
    radon = Radon(geometry)
    radon.register_forward_hook(lambda *_: None)
    return radon


class Subclass(Radon):
    def fbp(self, sinogram):
        return super().fbp(sinogram, "hann")


class Wrapper(nn.Module):
    def __init__(self, geometry):
        super().__init__()
        self.inner, self.geometry = Radon(geometry), geometry

    def forward(self, image):
        return 3 * self.inner(image)

    def adjoint(self, sinogram):
        return 3 * self.inner.adjoint(sinogram)

    def fbp(self, sinogram, filter="ramp"):
        return self.inner.fbp(sinogram, filter) / 3


def callables(geometry):
    radon = Radon(geometry)
    return Operator(radon, radon.adjoint, image_size=geometry.image_size, geometry=geometry)


def mirror(views):
    return views.flip(-1)


def weigh(views):
    return views * GAINS.to(views)


# Each way to make an operator, and what it does to the plain one's views.
KINDS = {
    "plain": (Radon, lambda views: views),
    "hooked": (hooked, lambda views: views),
    "subclass": (Subclass, lambda views: views),
    "callables": (callables, lambda views: views),
    "wrapper": (Wrapper, lambda views: 3 * views),
    "mirrored": (lambda geometry: Radon(geometry).followed_by(mirror), mirror),
    "gains": (lambda geometry: hooked(geometry).followed_by(weigh), weigh),
}


@pytest.fixture(params=KINDS.values(), ids=KINDS)
def kind(request):
    return request.param


def assert_is_the_map(operator, expected):
    x = torch.randn(2, *operator.image_size, dtype=torch.float64)
    y = torch.randn(2, *operator.sinogram_size, dtype=torch.float64)
    assert distance(operator(x), expected(x)) < 1e-9
    assert distance((operator(x) * y).sum(), (x * operator.adjoint(y)).sum()) < 1e-10
    assert operator.fbp(y).shape == x.shape


def test_a_view_subset_is_those_views(kind):
    (build, change), views = kind, [20, 3, 4, 9, 11, 15, 26, 0]
    subset = as_operator(build(CONE)).view_subset(views)
    assert_is_the_map(subset, lambda x: change(Radon(CONE)(x))[:, views])
    fewer = Radon(ConeBeam(CONE.image_size, np.array(CONE.angles)[views], **SCANNER))
    for weights in (None, [1, 1, 0, 0.5, 1, 1, 1, 1]):
        for own, expected in zip(subset.sampling(weights), fewer.sampling(weights), strict=True):
            assert own is expected is None or np.allclose(own, expected)
        assert np.allclose(subset.preconditioner(weights), fewer.preconditioner(weights))


@pytest.mark.parametrize("geometry", [CONE, ParallelBeam3D((12, 24, 24), 30)])
def test_a_slab_has_every_row_that_sees_it(kind, geometry):
    (build, change), inside = (
        kind,
        torch.hypot(*torch.meshgrid(*[torch.arange(24) - 11.5] * 2, indexing="ij")) < 11,
    )
    operator = as_operator(build(geometry))
    rows, volume = operator.rows_for(7, 10), torch.zeros(12, 24, 24)
    volume[7:10] = inside
    seeing = Radon(geometry)(volume).amax((0, 2)).nonzero()[:, 0].tolist()
    assert set(seeing) <= set(rows) and len(rows) <= len(seeing) + 2

    def expected(x):
        whole = nn.functional.pad(x, (0, 0, 0, 0, 7, 2))
        return change(Radon(geometry)(whole))[:, :, rows.start : rows.stop]

    assert_is_the_map(operator.slab(7, 10), expected)


def test_padding_adds_the_slices_that_the_rays_also_cross(kind):
    operator = as_operator(kind[0](CONE))
    # The last row's ray is 5.5 * 52 / 40 = 7.15 high where it leaves; the last slice is at 5.5.
    assert operator.axial_padding() == (2, 2)
    longer = Radon(ConeBeam((16, 24, 24), 30, **SCANNER))
    assert_is_the_map(operator.with_padding(2, 2), lambda x: kind[1](longer(x)))


@pytest.fixture(scope="module")
def rod():
    truth = simulate.torso(24).expand(12, -1, -1)
    views = Radon(ConeBeam((40, 24, 24), 30, **SCANNER))(truth[0].expand(40, -1, -1))
    return views, lambda volume: float(metrics.psnr(volume.flatten(0, 1), truth.flatten(0, 1)))


@pytest.mark.slow
def test_a_long_object_keeps_its_end_slices(kind, rod):
    (build, change), (views, score) = kind, rod
    plain = score(AGTVReconstructor(Radon(CONE))(views))
    # Unequal gains weigh the views unequally.
    assert score(AGTVReconstructor(build(CONE))(change(views))) > plain - (
        1 if change is weigh else 0.3
    )


def test_torch_radons_cone_is_padded_too():
    volume = torch_radon.Volume3D()
    volume.set_size(12, 24, 24)
    scanner = torch_radon.ConeBeam(36, (0, 2 * math.pi, 30), 40, 20, 12, 1.5, volume=volume)
    longer = scanner.as_radon().with_padding(2, 2)
    assert distance(longer(x := torch.rand(16, 24, 24)), scanner.forward(x)) < 1e-5


def test_derived_operators_call_the_hook():
    radon, calls = Radon(CONE), []
    radon.register_forward_hook(lambda *_: calls.append(1))
    derived = radon.view_subset([1, 2]), radon.slab(2, 4), radon.with_padding(1, 0)
    for each in (*derived, radon.followed_by(mirror)):
        each(torch.zeros(each.image_size))
        calls.clear()
        each(torch.zeros(each.image_size))
        assert calls == [1]


def test_an_operator_with_a_cone_has_fdk():
    views = Radon(CONE)(torch.rand(12, 24, 24))
    assert distance(callables(CONE).fbp(views), Radon(CONE).fbp(views)) < 1e-6


def test_sampling_counts_rays_and_directions():
    radon = Radon(ParallelBeam(32, np.radians(np.arange(120)), det_spacing=0.5))
    assert radon.sampling()[:4] == pytest.approx((240, 2, 1 / 3, math.radians(59.5)))
    first_half = radon.sampling(np.arange(120) < 60)
    assert first_half[:4] == pytest.approx((120, 2, 2 / 3, math.radians(29.5)))
    halfway = radon.sampling(np.where(np.arange(120) < 60, 1, 0.5))
    assert (halfway.rays_per_pixel, halfway.missing) == pytest.approx((180, 1 / 2))


@pytest.mark.parametrize(
    "geometry", [ParallelBeam(24, 36), FanBeam(24, 36, source_distance=30, det_distance=10)]
)
def test_fbp_of_a_subset_is_that_of_the_short_scan(geometry):
    views = Radon(geometry)(simulate.torso(24))[:25]
    expected = Radon(geometry.with_views(range(25))).fbp(views)
    assert distance(hooked(geometry).view_subset(range(25)).fbp(views), expected) < 1e-5


def test_a_map_of_the_views_learns_and_pickles():
    radon, sinogram, truth = small_case(10, 7, dtype=torch.float64)
    mix = nn.Linear(15, 15, bias=False).double()
    nn.init.eye_(mix.weight)
    model = brief(radon.followed_by(mix))
    image = model(sinogram)
    assert distance(image, brief(radon)(sinogram)) < 1e-4
    (image - truth).square().sum().backward()
    assert [each.grad.any() for each in model.parameters()] == [True]
    assert torch.equal(pickle.loads(pickle.dumps(model))(sinogram), image)


class Matrix(BaseOperator):
    """A scan that no geometry describes, and that describes itself."""

    def __init__(self, radon):
        super().__init__()
        self.image_size, self.sinogram_size = radon.image_size, radon.sinogram_size
        self.matrix, self.known = dense(radon, radon.image_size).float(), [radon]

    def forward(self, image):
        return (image.flatten(-2) @ self.matrix.T).unflatten(-1, self.sinogram_size)

    def adjoint(self, sinogram):
        return (sinogram.flatten(-2) @ self.matrix).unflatten(-1, self.image_size)

    def fbp(self, sinogram, filter="ramp"):
        return self.known[0].fbp(sinogram, filter)

    def sampling(self, view_weights=None):
        return Sampling(*self.known[0].sampling(view_weights))

    def preconditioner(self, view_weights=None):
        return 7 * self.known[0].preconditioner(view_weights)


def test_an_operator_that_describes_itself_needs_no_geometry():
    radon, sinogram, truth = small_case(24, 24)
    own, usual = (AGTVReconstructor(each) for each in (Matrix(radon), radon))
    assert distance(own(sinogram), truth) < 1.05 * distance(usual(sinogram), truth)
    errors = [tune_strength(each, sinogram, (1,), folds=1).errors[1] for each in (own, usual)]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda radon: radon.view_subset([1, 1]), "each once"),
        (lambda radon: radon.view_subset([30]), "0 to 29"),
        (lambda radon: radon.slab(5, 13), "not in an image"),
        (lambda radon: radon.sampling(np.ones(29)), "each of the 30 views"),
        (lambda radon: radon.sampling(np.zeros(30)), "more than 0"),
        (lambda radon: radon.followed_by(lambda views: views[:, :5]), "view_subset"),
        (lambda radon: radon.followed_by(torch.exp), "not linear"),
        (lambda radon: radon.followed_by(lambda views: views.roll(1, -1) - views), "inverse="),
        (lambda _: Radon(ParallelBeam3D(8, 4)).with_padding(1, 1), "only a cone"),
        (lambda _: Operator(mirror, image_size=(3, 4, 4)).slab(0, 1), "no geometry"),
    ],
)
def test_a_wrong_request_names_its_cure(call, message):
    with pytest.raises(ValueError, match=message):
        call(Radon(CONE))
