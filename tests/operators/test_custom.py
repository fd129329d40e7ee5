"""`Operator`: a user's own linear map, alone and in the solver."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

from tests.helpers import astra_operator, brief, distance, small_case
from torch_agtv import AGTVReconstructor, Operator, ParallelBeam, Radon, metrics, simulate

MATRIX = np.random.default_rng(0).standard_normal((50, 6, 7))
CHECK = {"fast_mode": True, "eps": 1e-7, "atol": 1e-6, "rtol": 1e-4}


def in_numpy(x):
    return np.einsum("mhw,...hw->...m", MATRIX, x.numpy())


def back_in_numpy(y):
    return np.einsum("mhw,...m->...hw", MATRIX, y.numpy())


def in_torch(x):
    return torch.einsum("mhw,...hw->...m", torch.as_tensor(MATRIX).to(x), x)


def blurred(sinogram, width=1.5):
    bins = torch.arange(sinogram.shape[-1])
    return sinogram @ (-((bins - bins[:, None]) / width).square() / 2).softmax(0).to(sinogram)


def strip(geometry):
    astra = astra_operator(geometry, "strip")

    def each(function):
        return lambda batch: np.stack([function(one) for one in batch.float().numpy()])

    size = geometry.image_size
    return Operator(each(astra.FP), each(astra.BP), image_size=size, geometry=geometry)


@pytest.fixture(params=[(in_numpy, back_in_numpy), (in_torch, back_in_numpy), (in_torch, None)])
def operator(request):
    return Operator(*request.param, image_size=(6, 7))


def test_both_directions_are_the_matrix_for_any_batch(operator):
    for batch in [(), (1,), (0,), (2, 3)]:
        x, y = torch.randn(*batch, 6, 7).double(), torch.randn(*batch, 50).double()
        with torch.inference_mode():
            np.testing.assert_allclose(operator(x), in_numpy(x), 1e-9)
            np.testing.assert_allclose(copy.deepcopy(operator).adjoint(y), back_in_numpy(y), 1e-9)


@pytest.mark.slow
def test_derivatives_and_transforms(operator):
    x, y = torch.randn(2, 6, 7).double(), torch.randn(2, 50).double()
    for function, value in ((operator, x), (operator.adjoint, y)):
        assert distance(torch.vmap(function)(value), function(value)) < 1e-12
        assert distance(torch.func.jvp(function, (value,), (value,))[1], function(value)) < 1e-12
        compiled = torch.compile(function, backend="aot_eager")
        assert distance(compiled(value), function(value)) < 1e-12
        assert gradcheck(function, value.requires_grad_(), fast_mode=True)
        assert gradgradcheck(lambda v, f=function: f(v) ** 2, value, fast_mode=True)


@pytest.fixture(scope="module")
def scan():
    radon = Radon(ParallelBeam(96, 40))
    return radon, *simulate.project_finely(radon.geometry, simulate.torso(192))


def test_astras_strip_projector_is_as_good_as_ours_and_has_gradients(scan):
    radon, clean, truth = scan
    sinogram = simulate.gaussian_noise(clean, 0.02).requires_grad_()
    images = [AGTVReconstructor(each)(sinogram) for each in (strip(radon.geometry), radon)]
    assert metrics.psnr(images[0], truth) > metrics.psnr(images[1], truth) - 0.3
    energy = images[0].square().sum()  # scaling the data scales the image, so Euler's rule holds
    assert distance((torch.autograd.grad(energy, sinogram)[0] * sinogram).sum(), 2 * energy) < 1e-3


def test_modelling_a_detectors_blur_gains_over_a_decibel(scan):
    radon, clean, truth = scan
    sinogram = simulate.gaussian_noise(blurred(clean), 0.01)
    operator = Operator(lambda x: blurred(radon(x)), image_size=96, geometry=radon.geometry)
    modelled, ignored = (AGTVReconstructor(each)(sinogram) for each in (operator, radon))
    assert metrics.psnr(modelled, truth) > metrics.psnr(ignored, truth) + 1


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_mask_is_inpainted(scale, scan):
    import scipy.interpolate

    truth, mask = scan[2], torch.rand(96, 96) < 0.4
    operator = Operator(lambda x: scale * mask * x, image_size=96)
    image = AGTVReconstructor(operator, 0, 0.02 * scale**2)(operator(truth))
    grid = tuple(np.indices((96, 96)))
    linear = scipy.interpolate.griddata(mask.nonzero(), truth[mask], grid, fill_value=0)
    assert distance(image, truth) < distance(linear, truth)
    with pytest.raises(ValueError, match="give both"):
        AGTVReconstructor(operator)(operator(truth))


def test_a_projector_without_its_geometry_still_reconstructs():
    radon, sinogram, truth = small_case(32, 24)
    known = AGTVReconstructor(radon).solve(sinogram)
    flat = Operator(lambda x: radon(x).flatten(-2), image_size=32)
    result = AGTVReconstructor(flat, known.lam, known.gamma).solve(sinogram.flatten())
    assert distance(result.image, truth) < 1.3 * distance(known.image, truth)
    assert result.ray_weights.shape == sinogram.flatten().shape


@pytest.mark.slow
def test_the_solvers_gradient_matches_differences_without_a_geometry(operator):
    model = brief(operator, nonnegative=False)
    y = operator(torch.rand(6, 7).double()).requires_grad_()
    gamma = torch.tensor(3.0).double().requires_grad_()
    fixed = model.solve(y, lam=0.1, gamma=gamma).neighbours
    assert gradcheck(lambda v, g: model(v, lam=0.1, gamma=g, neighbours=fixed), (y, gamma), **CHECK)


@pytest.mark.parametrize("recompute", [False, True])
@pytest.mark.parametrize("given", [False, True])
def test_an_operators_own_tensors_get_their_gradient(given, recompute):
    radon, sinogram, truth = small_case(10, 7, dtype=torch.float64)
    gains = nn.Parameter(1 + 0.1 * torch.rand(7, 1).double())
    adjoint = (lambda y: radon.adjoint(gains * y)) if given else None
    operator = Operator(lambda x: gains * radon(x), adjoint, image_size=10, geometry=radon.geometry)
    model = brief(operator, recompute=recompute)
    fixed = model.solve(sinogram).neighbours
    assert gradcheck(lambda _: (model(sinogram, neighbours=fixed) - truth).square(), gains, **CHECK)


def test_a_given_inverse_makes_the_start():
    (radon, sinogram, _), seen = small_case(), []
    operator = Operator(radon, image_size=24, fbp=lambda y: seen.append(y) or radon.fbp(y))
    assert distance(operator.fbp(sinogram), radon.fbp(sinogram)) == 0
    brief(operator, 0, 1)(sinogram)
    assert len(seen) == 4


RADON = Radon(ParallelBeam(16, 12))


@pytest.mark.parametrize(
    ("functions", "options", "message"),
    [
        ((RADON, RADON.fbp), {}, "dot test"),
        ((RADON, lambda y: 1.01 * RADON.adjoint(y)), {}, "dot test.*0.99"),
        ((RADON, lambda y: RADON.adjoint(y).flip(-1)), {}, "dot test"),
        ((RADON, lambda y: RADON.adjoint(y)[..., 1:]), {}, "must give"),
        ((lambda x: RADON(x.relu()),), {}, "not linear"),
        ((lambda x: RADON(x) + 0.1,), {}, "not linear"),
        ((lambda x: RADON(x.tanh()), RADON.adjoint), {}, "not linear"),
        ((lambda x: x - x.mean(),), {}, "not linear"),
        ((lambda x: 0 * x,), {}, "gives zeros"),
        ((lambda x: x.flatten(),), {}, "batch dimensions"),
        ((lambda x: x @ torch.ones(5, 5),), {}, "forward fails"),
        ((lambda x: x.numpy() * 2,), {}, "pass adjoint="),
        ((torch.fft.fft2,), {}, "view_as_real"),
        ((lambda x: RADON(x).mT,), {"geometry": RADON.geometry}, "views first"),
        ((RADON,), {"geometry": RADON}, "radon.geometry"),
        ((torch.ones(3),), {}, "pass a function"),
    ],
)
def test_a_wrong_map_is_refused_at_once(functions, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Operator(*functions, image_size=16, **options)


def test_a_mirrored_geometry_gets_a_warning():
    with pytest.warns(UserWarning, match="does not resemble"):
        Operator(lambda x: RADON(x.flip(-1)), image_size=16, geometry=RADON.geometry)


@pytest.mark.parametrize(
    ("function", "shift", "warns"),
    [
        (lambda x: x, 0.5, True),
        (lambda x: -x[..., ::2], 0.5, True),
        (lambda x: -x, 0, False),
        (lambda x: x.diff(dim=-1), 0, False),
        (lambda x: torch.view_as_real(torch.fft.fft2(x, norm="ortho")), 0, False),
    ],
)
def test_a_signed_image_is_not_clipped_in_silence(function, shift, warns):
    data = function(simulate.torso(32) - shift)
    model = brief(Operator(function, image_size=32), 0, 0.01)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model(data + 0.1 * torch.randn_like(data))
    assert any("nonnegative=False" in str(each.message) for each in caught) == warns
