import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.helpers import brief, distance, small_case
from torch_agtv import (
    AGTVReconstructor,
    Graph,
    IterationOptions,
    ParallelBeam,
    Radon,
    knn_graph,
)

CHECK = {"fast_mode": True, "eps": 1e-7, "atol": 1e-6, "rtol": 1e-4, "nondet_tol": 1e-9}
MODELS = {
    "default": brief,
    "paper": lambda r, **o: AGTVReconstructor.paper(
        r, iterations=IterationOptions.paper(outer=2, inner=4), **o
    ),
    "pretrained": lambda r, **o: AGTVReconstructor.pretrained(
        r, iterations=IterationOptions(outer=2, inner=3), **o
    ).double(),
}


def free(*values, device="cpu"):
    return tuple(
        torch.as_tensor(v, dtype=torch.float64).to(device).clone().requires_grad_() for v in values
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_sinogram_lam_and_gamma_match_finite_differences(name, device):
    radon, sinogram, _ = small_case(10, 7, dtype=torch.float64, device=device)
    model = MODELS[name](radon).to(device)
    fixed = model.solve(sinogram).neighbours
    inputs = free(sinogram, 0.05, 0.4, device=device)
    assert gradcheck(
        lambda y, lam, gamma: model(y, lam=lam, gamma=gamma, neighbours=fixed), inputs, **CHECK
    )
    assert gradcheck(lambda y: model(y, neighbours=fixed), inputs[0], **CHECK)


def test_every_other_input_matches_finite_differences_across_a_wedge():
    radon = Radon(ParallelBeam(10, torch.linspace(-1, 1, 12)))
    sinogram, model = radon(torch.rand(10, 10).double()), brief(radon)
    fixed, names = model.solve(sinogram).neighbours, ("gamma", "initial", "guide", "ray_weights")
    inputs = free(*(torch.rand(3, 10, 10) + 0.1), torch.rand_like(sinogram) + 0.1)
    assert gradcheck(
        lambda *v: model(sinogram, neighbours=fixed, **dict(zip(names, v, strict=True))),
        inputs,
        **CHECK,
    )


@pytest.mark.parametrize("name", ["default", "paper"])
def test_edge_weights_match_finite_differences(name):
    radon, sinogram, truth = small_case(10, 7, dtype=torch.float64)
    ends, model = knn_graph(truth, 3).edges, MODELS[name](radon)
    weights = free(torch.rand(ends.shape[1]) + 0.1)
    assert gradcheck(lambda w: model(sinogram, graph=Graph(ends, w, 10)), weights, **CHECK)


@pytest.mark.slow
def test_second_derivatives_and_function_transforms():
    radon, sinogram, _ = small_case(8, 5, dtype=torch.float64)
    model = brief(radon)
    fixed = model.solve(sinogram).neighbours
    assert gradgradcheck(
        lambda y, g: model(y, gamma=g, neighbours=fixed), free(sinogram, 0.3), **CHECK
    )
    (y,), direction = free(sinogram), torch.randn_like(sinogram)
    (expected,) = torch.autograd.grad(model(y).sum(), y)
    assert distance(torch.func.grad(lambda v: model(v).sum())(sinogram), expected) < 1e-9
    assert (
        distance(
            torch.func.jvp(model, (sinogram,), (direction,))[1].sum(), (expected * direction).sum()
        )
        < 1e-9
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("case", ["zero sinogram", "constant image", "zero weights"])
def test_degenerate_input_has_finite_output_and_gradients(name, case):
    radon, sinogram, _ = small_case(12, 6)
    sinogram = {"zero sinogram": 0 * sinogram, "constant image": radon(torch.ones(12, 12))}.get(
        case, sinogram
    )
    weight = torch.tensor(0.0 if case == "zero weights" else 0.3, requires_grad=True)
    for given in ({}, {"lam": weight, "gamma": weight}):
        image = MODELS[name](radon)(sinogram.requires_grad_(), **given)
        gradients = torch.autograd.grad(
            (image - 1).square().sum(), (sinogram, weight), materialize_grads=True
        )
        assert all(each.isfinite().all() for each in (image, *gradients))
        assert case != "zero sinogram" or image.abs().max() < 1e-6


@pytest.mark.parametrize("name", ["lam", "gamma"])
def test_a_weight_of_zero_has_its_one_sided_derivative(name):
    radon, sinogram, truth = small_case(10, 7, dtype=torch.float64)
    model = brief(radon, nonnegative=False)
    fixed, (zero,) = model.solve(sinogram).neighbours, free(0.0)
    losses = [
        (model(sinogram, neighbours=fixed, **{name: v}) - truth).square().sum()
        for v in (zero, 1e-9)
    ]
    assert distance(torch.autograd.grad(losses[0], zero)[0], (losses[1] - losses[0]) / 1e-9) < 1e-3


@pytest.mark.slow
def test_learning_from_100_times_off_matches_a_grid_search_in_a_fifth_of_its_solves():
    radon, sinogram, truth = small_case(noise=0.05)
    iterations = IterationOptions(outer=2, inner=10)

    def decibels(image):
        return 10 * (image - truth).square().mean((-2, -1)).log10()

    lams, gammas = torch.cartesian_prod(torch.logspace(-3, 1, 15), torch.logspace(-1.5, 1.5, 15)).T
    grid = decibels(
        brief(radon, iterations=iterations)(sinogram.expand(225, -1, -1), lam=lams, gamma=gammas)
    )
    best = grid.argmin()
    for off in (100, 0.01):
        model = brief(
            radon, float(lams[best]) * off, float(gammas[best]) * off, True, iterations=iterations
        )
        optimiser = torch.optim.Adam(model.parameters(), lr=0.4, betas=(0.5, 0.9))
        for step in range(45):
            optimiser.param_groups[0]["lr"] = 0.5 * min(1, (45 - step) / 25)
            optimiser.zero_grad()
            (loss := decibels(model(sinogram))).backward()
            optimiser.step()
        assert loss < grid[best] + 0.1 and model.lam > 0 and model.gamma > 0
