import math

import cvxpy
import pytest
import torch

from tests.helpers import blob, brief, dense, distance, small_case, small_volume
from torch_agtv import (
    AGTVReconstructor,
    ConeBeam,
    GraphGradient,
    IterationOptions,
    ParallelBeam,
    Radon,
    grid_graph,
    metrics,
    simulate,
)


@pytest.mark.slow
def test_the_minimum_of_a_convex_solver_is_reached():
    _, sinogram, truth = small_case(10, 8, noise=0.1, dtype=torch.float64)
    radon, graph = Radon(ParallelBeam(10, 8, pixel_size=0.7)), grid_graph(10)
    upper, noise, ridge = torch.rand(3, 10, 10, dtype=torch.float64)
    upper, reference = upper + 0.7, truth + noise - 0.5
    budget = IterationOptions(outer=1, inner=1200)
    model = AGTVReconstructor(radon, 0.3, 0.5, noise_weights=False, iterations=budget)
    a, phi, gradient = (
        dense(m, (10, 10)).numpy() for m in (radon, model.wavelet, GraphGradient(graph))
    )
    x = cvxpy.Variable(100)
    u = x - reference.flatten().numpy()
    objective = cvxpy.sum_squares(a @ x - sinogram.flatten().numpy()) + 0.3 * cvxpy.norm1(phi @ u)
    objective += 0.5 * cvxpy.norm1(gradient @ u) + ridge.flatten().numpy() @ cvxpy.square(u)
    bounds = [x >= 0, x <= upper.flatten().numpy()]
    best = cvxpy.Problem(cvxpy.Minimize(objective), bounds).solve("CLARABEL")
    result = model.solve(sinogram, graph=graph, upper=upper, reference=reference, ridge=ridge)
    assert distance(result.image.flatten(), x.value) < 1e-3
    assert float(result.history[-1].objective) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("case", [small_case, small_volume])
def test_the_bound_holds_exactly_for_each_sample(case, device):
    radon, sinogram, _ = case(device=device)
    upper = torch.tensor([0.3, 0.7, math.inf], requires_grad=True)
    data = sinogram.expand(3, *sinogram.shape).clone().requires_grad_()
    images = brief(radon)(data, upper=upper)
    peaks = images.detach().flatten(1).amax(1).cpu()
    assert (peaks <= upper).all() and peaks[:2].tolist() == pytest.approx([0.3, 0.7])
    assert distance(images[2], brief(radon)(sinogram)) < 1e-4
    images.sum().backward()
    assert data.grad.isfinite().all() and (upper.grad > 0).tolist() == [True, True, False]


def test_a_bound_fills_a_missing_wedge():
    radon = Radon(ParallelBeam(48, torch.linspace(0, 1.05, 30)))
    truth = 1 - (simulate.random_ellipses(48, 8) > 0.3).float()
    truth = truth * (blob(48, 0, 0, 0.5) > 0.35)
    sinogram, model = simulate.gaussian_noise(radon(truth), 0.01), AGTVReconstructor(radon)
    assert (
        metrics.psnr(model(sinogram, upper=1), truth) > metrics.psnr(model(sinogram), truth) + 1.5
    )


def test_an_earlier_scan_helps_and_what_changed_still_shows():
    radon, before = Radon(ParallelBeam(64, 10)), simulate.torso(64)
    now, lesion = before.clone(), (slice(28, 34), slice(16, 22))
    now[lesion] += 0.3
    sinogram, model = simulate.gaussian_noise(radon(now), 0.02), AGTVReconstructor(radon)
    image = model(sinogram, reference=before)
    assert metrics.psnr(image, now) > metrics.psnr(model(sinogram), now) + 8
    assert float((image - before)[lesion].mean()) == pytest.approx(0.3, rel=0.25)
    assert distance(model(sinogram, reference=0 * before), model(sinogram)) < 1e-5


@pytest.mark.parametrize("name", ["upper", "reference"])
def test_the_gradient_is_the_finite_difference(name):
    radon, sinogram, truth = small_case(16, dtype=torch.float64)
    value, model = (0.8 * truth + torch.rand_like(truth) / 5).requires_grad_(), brief(radon)
    neighbours, step = model.solve(sinogram).neighbours, torch.randn_like(truth)

    def loss(given):
        return model(sinogram, neighbours=neighbours, **{name: given}).square().sum()

    slope = (loss(value + 1e-7 * step) - loss(value - 1e-7 * step)).item() / 2e-7
    assert float((torch.autograd.grad(loss(value), value)[0] * step).sum()) == pytest.approx(
        slope, rel=1e-3
    )


def test_both_follow_the_padding_of_a_long_object():
    scan, rod = (
        {"source_distance": 40.0, "det_distance": 20.0, "det_count": (8, 24)},
        simulate.torso(16),
    )
    views = Radon(ConeBeam((30, 16, 16), 12, **scan))(rod.expand(30, -1, -1))
    truth = rod.expand(8, -1, -1)
    image = brief(Radon(ConeBeam((8, 16, 16), 12, **scan)))(
        views, upper=truth + 0.01, reference=truth
    )
    assert distance(image, truth) < 0.02


def test_a_signed_image_may_be_bounded_below_zero():
    radon, sinogram, _ = small_case()
    assert brief(radon, nonnegative=False)(-sinogram, upper=-0.1).max() <= -0.1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"upper": -1}, "below zero.*nonnegative=False"),
        ({"upper": math.nan}, "upper holds 1 NaN"),
        ({"upper": torch.ones(5)}, "upper has shape"),
        ({"reference": torch.ones(24)}, "resample it"),
        ({"reference": torch.ones(12, 12)}, r"\(12, 12\), but the image is 24 x 24"),
        ({"reference": torch.ones(2, 24, 24)}, "does not broadcast"),
    ],
)
def test_a_wrong_one_is_refused(given, message):
    radon, sinogram, _ = small_case()
    with pytest.raises(ValueError, match=message):
        brief(radon)(sinogram, **given)
