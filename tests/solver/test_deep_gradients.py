"""Gradients of runs with many graphs, and implicit ones."""

import dataclasses

import pytest
import torch
from torch import nn

from tests.helpers import distance, small_case, small_volume
from torch_agtv import (
    AGTVReconstructor,
    FanBeam,
    GraphOptions,
    IterationOptions,
    LearnOptions,
    ParallelBeam,
    Radon,
    simulate,
)


def scan(geometry):
    radon, truth = Radon(geometry), simulate.torso(32)
    return radon, simulate.gaussian_noise(radon(truth), 0.03), truth


CASES = {
    "parallel": lambda: scan(ParallelBeam(32, 24)),
    "fan": lambda: scan(FanBeam(32, 24, source_distance=64, det_distance=32)),
    "wedge": lambda: scan(ParallelBeam(32, torch.linspace(-1, 1, 24))),
    "volume": small_volume,
}


class Edges(nn.Module):
    def __init__(self):
        super().__init__()
        self.logarithm = nn.Parameter(torch.zeros(()))

    def forward(self, context, patches):
        return patches * self.logarithm.exp(), torch.ones_like(context[:, :1])


def decibels(image, truth):
    return 10 * (image - truth).square().mean().log10()


def budget(outer, inner=10):
    return IterationOptions(outer=outer, inner=inner)


def gradients(model, sinogram, truth, **given):
    data = sinogram.clone().requires_grad_()
    wanted = {"data": data} | {n: p for n, p in model.named_parameters() if p.requires_grad} | given
    found = torch.autograd.grad(decibels(model(data, **given), truth), list(wanted.values()))
    return dict(zip(wanted, found, strict=True))


def cosine(a, b):
    return float(torch.cosine_similarity(a.flatten(), b.flatten(), 0))


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.parametrize(
    ("case", "graphs"),
    [("parallel", 4), ("volume", 4), ("fan", 12), ("volume", 12), ("parallel", 30)],
)
@pytest.mark.slow
def test_slopes_are_those_that_an_optimisers_step_meets(case, graphs, gradient):
    radon, sinogram, truth = CASES[case]()
    options = {"strength": 2, "graph_net": Edges(), "gradient": gradient}
    model = AGTVReconstructor(radon, learnable=True, iterations=budget(graphs), **options)
    found, noise = gradients(model, sinogram, truth), sinogram - radon(truth)
    found["data"] = (found["data"] * noise).sum()

    @torch.no_grad()
    def at(name, change):
        for own, parameter in model.named_parameters():
            parameter.fill_(change * (own == name))
        return float(decibels(model(sinogram + noise * change * (name == "data")), truth))

    for name in ("weights.log_gamma", "graph_net.logarithm", "data"):
        slope = (at(name, 0.2) - at(name, -0.2)) / 0.4
        assert float(found[name]) == pytest.approx(slope, rel=0.5, abs=0.3), name


def test_the_exact_derivative_stays_available():
    radon, sinogram, truth = small_case(16, dtype=torch.float64)
    model = AGTVReconstructor(radon, iterations=budget(6, 4), gradient="exact")
    neighbours, step = model.solve(sinogram).neighbours, torch.randn_like(sinogram)

    def loss(data):
        return decibels(model(data, neighbours=neighbours), truth)

    slope = float(loss(sinogram + 1e-8 * step) - loss(sinogram - 1e-8 * step)) / 2e-8
    (found,) = torch.autograd.grad(loss(sinogram.requires_grad_()), sinogram)
    assert float((found * step).sum()) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("build", [AGTVReconstructor, AGTVReconstructor.pretrained])
@pytest.mark.parametrize("case", CASES)
def test_the_implicit_gradient_points_where_the_unrolled_one_does(case, build):
    radon, sinogram, truth = CASES[case]()
    models = [
        build(radon, learnable=True, strength=2, gradient=each).requires_grad_()
        for each in ("unrolled", "implicit")
    ]
    assert torch.equal(*(model(sinogram) for model in models))
    unrolled, implicit = (gradients(model, sinogram, truth) for model in models)
    assert cosine(unrolled.pop("data"), implicit.pop("data")) > 0.9
    a, b = (torch.cat([v.flatten() for v in each.values()]) for each in (unrolled, implicit))
    assert distance(b, a) < 0.3


@pytest.mark.parametrize("options", [{}, {"data_term": "huber"}], ids=str)
def test_on_a_converged_problem_it_is_the_minimisers_derivative(options):
    radon, sinogram, truth = small_case(10, 10, dtype=torch.float64)
    options = options | {"graph": GraphOptions(penalty="tv"), "iterations": budget(1, 600)}
    model = AGTVReconstructor(radon, 0, gradient="implicit", **options)
    given = {
        "gamma": 0.5 + truth / 2,
        "upper": 1.2 + truth / 9,
        "reference": torch.rand_like(truth) / 3,
    }
    found = gradients(
        model, sinogram, truth, **{n: v.clone().requires_grad_() for n, v in given.items()}
    )
    for name, value in (given := given | {"data": sinogram}).items():
        step = torch.randn_like(value)
        changed = [given | {name: value + h * step} for h in (1e-6, -1e-6)]
        above, below = (decibels(model(each.pop("data"), **each), truth) for each in changed)
        assert float((found[name] * step).sum()) == pytest.approx(
            float(above - below) / 2e-6, rel=0.03
        ), name


@pytest.mark.parametrize("name", ["ray_weights", "levels"])
def test_it_passes_through_parameter_selection(name):
    radon, sinogram, truth = small_case()
    value = 1 + torch.rand_like(sinogram) if name == "ray_weights" else torch.tensor(2.0)
    value, found = value.requires_grad_(), []
    for gradient in ("unrolled", "implicit"):
        model = AGTVReconstructor(radon, gradient=gradient)
        given = value if name == "ray_weights" else model.levels(sinogram)._replace(noise=value)
        found += torch.autograd.grad(decibels(model(sinogram, **{name: given}), truth), value)
    assert distance(*found) < 0.3


def test_what_it_keeps_does_not_grow_with_the_iterations():
    radon, sinogram, truth = small_case()

    def saved(inner):
        sizes = []
        model = AGTVReconstructor(
            radon, learnable=True, gradient="implicit", iterations=budget(2, inner)
        )
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            decibels(model(sinogram), truth).backward()
        return sum(sizes)

    assert saved(40) == saved(3) > 0


def test_each_sample_has_the_gradient_of_its_own_run():
    radon, _, truth = CASES["parallel"]()
    data = torch.stack([simulate.gaussian_noise(radon(truth), level) for level in (0.001, 0.1)])
    model = AGTVReconstructor(radon, gradient="implicit")
    result = model.solve(data := data.double().requires_grad_())
    assert any(len(set(record.iterations.tolist())) > 1 for record in result.history)
    (together,) = torch.autograd.grad(result.image.square().sum(), data)
    for index in range(2):
        (alone,) = torch.autograd.grad(model(data[index]).square().sum(), data)
        assert distance(together[index], alone[index]) < 1e-4


def test_it_reaches_every_graphs_weights_the_start_and_an_operators_tensors():
    radon, sinogram, truth = small_case()
    gain = torch.ones(len(sinogram), 1, requires_grad=True)
    found = []
    for gradient in ("unrolled", "implicit"):
        learn = LearnOptions(per_outer=True, width=True)
        model = AGTVReconstructor(
            radon.followed_by(lambda y: y * gain),
            learnable=learn,
            iterations=budget(4),
            gradient=gradient,
        )
        start = radon.fbp(sinogram).requires_grad_()
        loss = decibels(model(sinogram, initial=start), truth)
        found.append(torch.autograd.grad(loss, [gain, model.weights.log_gamma, start]))
    assert all(each.all() for each in found[1][:2]) and found[1][2].any()
    assert min(map(cosine, found[0][:2], found[1][:2])) > 0.9


@pytest.mark.parametrize(
    "build",
    [
        lambda radon, **o: AGTVReconstructor.paper(
            radon, iterations=IterationOptions.paper(outer=4), **o
        ),
        lambda radon, **o: AGTVReconstructor(radon, graph=GraphOptions(rebuild=False), **o),
        lambda radon, **o: AGTVReconstructor(radon, graph=GraphOptions(penalty="l1"), **o),
    ],
    ids=["paper", "one graph", "l1"],
)
def test_it_serves_the_other_methods(build):
    radon, sinogram, truth = small_case()
    unrolled, implicit = (
        gradients(build(radon, learnable=True, gradient=each), sinogram, truth)
        for each in ("unrolled", "implicit")
    )
    assert cosine(unrolled["data"], implicit["data"]) > 0.8
    assert distance(implicit["weights.log_gamma"], unrolled["weights.log_gamma"]) < 0.7


def test_a_second_derivative_and_an_unknown_name_are_refused():
    radon, sinogram, _ = small_case()
    image = AGTVReconstructor(radon, gradient="implicit")(sinogram.requires_grad_())
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(image.sum(), sinogram, create_graph=True)
    with pytest.raises(ValueError, match="choose from 'unrolled'"):
        AGTVReconstructor(radon, gradient="adjoint")


@pytest.mark.parametrize(
    "build", [AGTVReconstructor, AGTVReconstructor.pretrained, AGTVReconstructor.paper]
)
def test_a_forward_jacobian_is_the_reverse_one(build):
    radon, sinogram, _ = small_case(12, 8, dtype=torch.float64)
    model, weights = build(radon).double(), torch.tensor([0.2, 1.0], dtype=torch.float64)
    model.iterations = dataclasses.replace(model.iterations, outer=5, inner=2)

    def row(both):
        return model(sinogram, lam=both[0], gamma=both[1])[6]

    reverse = torch.autograd.functional.jacobian(row, weights)
    assert distance(torch.func.jacfwd(row)(weights), reverse) < 1e-6
