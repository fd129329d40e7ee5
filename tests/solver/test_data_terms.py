"""Huber's loss, the Poisson likelihood and a user's own term."""

import io

import cvxpy
import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from tests.helpers import brief, dense, distance, small_case, small_volume
from torch_agtv import (
    AGTVReconstructor,
    GraphGradient,
    IterationOptions,
    ParallelBeam,
    Radon,
    grid_graph,
    metrics,
    simulate,
    tune_strength,
)
from torch_agtv.solver.data_terms.huber import Huber
from torch_agtv.solver.data_terms.own import Own
from torch_agtv.solver.data_terms.poisson import Poisson
from torch_agtv.solver.data_terms.squares import Squares

ONE = torch.ones((), dtype=torch.float64)
L1, NLL = nn.L1Loss(reduction="none"), nn.PoissonNLLLoss(log_input=False, reduction="none")


class Absolute:
    """With all three methods."""

    def value(self, predicted, data):
        return (predicted - data).abs()

    def gradient(self, predicted, data):
        return (predicted - data).sign()

    def prox(self, point, data, step):
        return point - (point - data).clamp(-step, step)


def psnr(image, truth):
    return float(metrics.psnr(image.flatten(0, -2), truth.flatten(0, -2)))


def spoiled(sinogram, size):
    bad = torch.rand(sinogram.shape) < 0.01
    return sinogram + bad * size * sinogram.max() * torch.randn_like(sinogram).sign()


def counted(radon, truth, mean):
    truth = truth * mean / radon(truth).mean()
    return torch.poisson(radon(truth).relu()), truth


@pytest.mark.parametrize(
    "term",
    [
        Squares(),
        Huber(0.7 * ONE),
        Poisson(2 * ONE, 0.3 * ONE),
        Own(L1, 3 * ONE, 0.4),
        Own(Absolute(), 3 * ONE, 0.4),
        Own(NLL, 3 * ONE, 0.1),
        Own(lambda predicted, data: (predicted + 2 - data).square(), 3 * ONE, 1.0),
    ],
    ids=["squares", "huber", "poisson", "l1", "l1 with prox", "likelihood", "offset"],
)
def test_the_gradient_and_the_proximal_map_belong_to_the_value(term):
    data, step, share = torch.rand(3, 12, dtype=torch.float64) * 2 + 0.1
    residual = data * (share - 0.9)
    above, below = (term.value(residual + h, data) for h in (1e-6, -1e-6))
    assert distance(term.gradient(residual, data), (above - below) / 2e-6) < 1e-6
    for r, b, s, found in zip(residual, data, step, term.prox(residual, data, step), strict=True):
        best = scipy.optimize.minimize_scalar(
            lambda e, r=r, b=b, s=s: float(s * term.value(e * ONE, b) + (e - r) ** 2 / 2),
            bounds=(1e-6 - float(b), 5),
            options={"xatol": 1e-8},
        )
        assert found.item() == pytest.approx(best.x, abs=3e-3)


@pytest.mark.parametrize(
    ("term", "convex"),
    [
        (nn.HuberLoss(reduction="none", delta=0.2), lambda p, b: cvxpy.huber(p - b, 0.2) / 2),
        (Absolute(), lambda p, b: cvxpy.abs(p - b)),
        (NLL, lambda p, b: p - cvxpy.multiply(b, cvxpy.log(p + 1e-8))),
    ],
    ids=["huber", "l1", "likelihood"],
)
@pytest.mark.slow
def test_an_own_term_reaches_the_minimum_of_a_convex_solver(term, convex):
    radon, graph = Radon(ParallelBeam(8, 8, det_count=8, pixel_size=0.7)), grid_graph(8)
    data = torch.poisson(radon(1 + 3 * simulate.torso(8).double()))
    a, gradient = (dense(each, (8, 8)).numpy() for each in (radon, GraphGradient(graph)))
    x = cvxpy.Variable(64, nonneg=True)
    objective = cvxpy.sum(convex(a @ x, data.flatten().numpy())) + 0.1 * cvxpy.norm1(gradient @ x)
    best = cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL")
    options = {"noise_weights": False, "iterations": IterationOptions(outer=1, inner=1000)}
    result = AGTVReconstructor(radon, 0, 0.1, data_term=term, **options).solve(data, graph=graph)
    x.value = result.image.flatten().numpy()
    assert objective.value == pytest.approx(best, rel=3e-3)
    assert float(result.history[-1].objective) == pytest.approx(objective.value, rel=1e-6)


@pytest.mark.parametrize("factor", [1, 1e-3])
def test_own_squares_at_any_scale_get_the_defaults_weights(factor):
    radon, sinogram, _ = small_case()
    model = AGTVReconstructor(radon, data_term=lambda p, b: factor * (p - b) ** 2)
    ours, default = model.solve(sinogram), AGTVReconstructor(radon).solve(sinogram)
    assert distance(ours.image, default.image) < 5e-3
    assert float(ours.gamma) == pytest.approx(factor * float(default.gamma), rel=1e-3)


@pytest.mark.parametrize("size", [0.3, 10, 1000])
@pytest.mark.parametrize(
    "case", [lambda: small_case(64, 48), small_volume], ids=["slice", "volume"]
)
def test_huber_forgives_outliers_and_costs_little_without(case, size):
    radon, sinogram, truth = case()
    clean, huber = (
        psnr(AGTVReconstructor(radon)(sinogram), truth),
        AGTVReconstructor(radon, data_term="huber"),
    )
    bad = spoiled(sinogram, size)
    assert psnr(huber(sinogram), truth) > clean - 0.15
    assert psnr(huber(bad), truth) > clean - 1 > psnr(AGTVReconstructor(radon)(bad), truth)


def test_hubers_threshold_follows_the_noise_that_the_weights_tell():
    radon, _, truth = small_case(48, 48)
    sigmas = torch.tensor([0.3, 1.5, 1.5, 1.5]).repeat(12)[:, None]
    sinogram = radon(truth) + sigmas * torch.randn(radon.sinogram_size)
    plain, huber = (
        psnr(AGTVReconstructor(radon, data_term=term)(sinogram, ray_weights=sigmas**-2), truth)
        for term in ("l2", "huber")
    )
    assert huber > plain - 0.15


def test_a_robust_term_of_ones_own_forgives_outliers_too():
    radon, sinogram, truth = small_case(48, 40)
    model = AGTVReconstructor(radon, data_term=L1)
    assert psnr(model(spoiled(sinogram, 10)), truth) > psnr(model(sinogram), truth) - 1


def test_outliers_do_not_sway_cross_validation():
    radon, sinogram, _ = small_case(32, 32)
    model = brief(radon, data_term="huber")
    a, b = (
        tune_strength(model, y, [1], folds=8).errors[1] for y in (sinogram, spoiled(sinogram, 10))
    )
    assert b == pytest.approx(a, rel=0.3)


@pytest.mark.parametrize("mean", [0.1, 3, 300])
@pytest.mark.parametrize(
    "case",
    [lambda: small_case(64, 60), lambda: small_volume((10, 32, 32), 20)],
    ids=["slice", "volume"],
)
def test_poisson_keeps_the_total_and_is_no_worse_than_the_default(case, mean):
    radon, _, truth = case()
    counts, truth = counted(radon, truth, mean)
    image = AGTVReconstructor(radon, data_term="poisson")(counts)
    assert float(radon(image).sum()) == pytest.approx(float(counts.sum()), rel=0.01)
    assert psnr(image, truth) > psnr(AGTVReconstructor(radon)(counts), truth) - 0.1


def test_poisson_takes_counts_of_any_gain_and_masks():
    radon, _, truth = small_case(32, 40)
    (counts, _), model = counted(radon, truth, 5), AGTVReconstructor(radon, data_term="poisson")
    assert distance(model(counts * 1e-4) * 1e4, model(counts)) < 0.01
    mask = (torch.arange(40) % 2 == 0)[:, None]
    fewer = model.on(radon.view_subset(range(0, 40, 2)))(counts[::2])
    assert distance(model(counts.where(mask, -1), ray_weights=mask.float()), fewer) < 0.02


@pytest.mark.parametrize("term", ["huber", "poisson", NLL], ids=str)
def test_a_batch_equals_single_runs_and_has_the_true_gradient(term):
    radon, _, truth = small_case(16, 12, dtype=torch.float64)
    counts = torch.stack([counted(radon, truth, mean)[0] for mean in (3, 100)])
    data = (counts + torch.rand_like(counts)).requires_grad_()
    model = brief(radon, data_term=term)
    result = model.solve(data)
    assert distance(result.image, torch.stack([model(each) for each in data])) < 1e-6

    def loss(y):
        return model(y, neighbours=result.neighbours).square().sum()

    step = torch.randn_like(data)
    slope = (loss(data + 1e-7 * step) - loss(data - 1e-7 * step)).item() / 2e-7
    assert float((torch.autograd.grad(loss(data), data)[0] * step).sum()) == pytest.approx(
        slope, rel=0.01
    )


@pytest.mark.parametrize("term", ["huber", "poisson", L1], ids=str)
@pytest.mark.parametrize("level", [0.0, 1.0])
@pytest.mark.parametrize("bins", [3, 23])
def test_degenerate_data_have_a_finite_image_and_gradient(term, level, bins):
    data = torch.full((12, bins), level, requires_grad=True)
    image = brief(Radon(ParallelBeam(16, 12, det_count=bins)), data_term=term)(data)
    assert image.isfinite().all() and torch.autograd.grad(image.sum(), data)[0].isfinite().all()


def test_an_own_term_works_under_torch_func():
    radon, sinogram, _ = small_case(16)
    model = brief(radon, data_term=nn.HuberLoss(reduction="none"))
    found = torch.func.grad(lambda y: model(y).square().sum())(sinogram)
    model(sinogram.requires_grad_()).square().sum().backward()
    assert distance(found, sinogram.grad) < 1e-2


class Threshold(nn.Module):
    def __init__(self):
        super().__init__()
        self.width = nn.Parameter(torch.tensor(0.3))

    def forward(self, predicted, data):
        return torch.hypot(predicted - data, self.width)


@pytest.mark.parametrize("how", [{"recompute": True}, {"gradient": "implicit"}], ids=str)
def test_an_own_terms_parameters_learn(how):
    radon, sinogram, truth = small_case(16)
    found = []
    for options in ({}, how):
        budget = IterationOptions(outer=1, inner=20)
        model = brief(radon, data_term=Threshold(), iterations=budget, **options)
        (model(sinogram) - truth).square().sum().backward()
        found.append(float(dict(model.named_parameters())["data_term.width"].grad))
    assert found[0] != 0 and found[1] == pytest.approx(found[0], rel=0.3)
    with torch.inference_mode():
        assert distance(model(sinogram), truth) < 0.2


def test_the_term_is_saved():
    radon, sinogram, _ = small_case()
    model = brief(radon, data_term="huber", gradient="implicit")
    torch.save(model, file := io.BytesIO())
    file.seek(0)
    for other in (
        AGTVReconstructor.from_state_dict(radon, model.state_dict()),
        torch.load(file, weights_only=False),
    ):
        assert other.gradient == "implicit" and torch.equal(other(sinogram), model(sinogram))
    own = brief(radon, data_term=Threshold())
    nn.init.constant_(own.data_term.width, 2.0)
    with pytest.raises(ValueError, match="pass data_term="):
        AGTVReconstructor.from_state_dict(radon, own.state_dict())
    other = AGTVReconstructor.from_state_dict(radon, own.state_dict(), data_term=Threshold())
    assert torch.equal(other(sinogram), own(sinogram))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("poisson", "negative value.*no background subtracted"),
        ("l1", "choose from 'l2', 'huber', 'poisson'"),
        (3, "an object whose value"),
        (nn.MSELoss(), "reduction='none'"),
        (lambda p, b: -((p - b) ** 2), "convex"),
        (lambda p, b: p - b * p.log(), "not finite"),
    ],
)
def test_a_wrong_term_is_refused(term, message):
    radon, sinogram, _ = small_case()
    assert np.min(sinogram.numpy()) < 0
    with pytest.raises((TypeError, ValueError), match=message):
        brief(radon, data_term=term)(sinogram)


def test_algorithm_1_takes_huber_but_not_poisson():
    radon, sinogram, truth = small_case(32, 40)
    bad, budget = spoiled(sinogram, 10), IterationOptions.paper(outer=3)
    models = [
        AGTVReconstructor.paper(radon, iterations=budget, data_term=t) for t in ("huber", "l2")
    ]
    assert psnr(models[0](bad), truth) > psnr(models[1](bad), truth) + 10
    with pytest.raises(ValueError, match="Algorithm 1 takes"):
        AGTVReconstructor.paper(radon, data_term="poisson")
