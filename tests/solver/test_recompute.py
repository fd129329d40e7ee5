"""`recompute=True` against plain unrolling, whose gradients are checked by finite differences."""

import weakref

import pytest
import torch
from torch import nn

from tests.helpers import distance, python, small_case
from torch_agtv import (
    AGTVReconstructor,
    Graph,
    GraphOptions,
    IterationOptions,
    LearnOptions,
    knn_graph,
)
from torch_agtv.graph import builder
from torch_agtv.solver.iterations import preconditioned

BUDGET = IterationOptions(outer=2, inner=7)


def plain(**options):
    return lambda radon, **o: AGTVReconstructor(radon, **{"iterations": BUDGET} | options, **o)


MODELS = {
    "default": plain(),
    "one step": plain(iterations=IterationOptions(outer=2, inner=1)),
    "stopping": plain(iterations=IterationOptions(outer=2, inner=40, tolerance=3e-3)),
    "one graph": plain(graph=GraphOptions(rebuild=False)),
    "l1": plain(graph=GraphOptions(penalty="l1")),
    "tv": plain(graph=GraphOptions(penalty="tv"), lam=0.0),
    "paper": lambda r, **o: AGTVReconstructor.paper(
        r, iterations=IterationOptions.paper(outer=2, inner=7), **o
    ),
    "pretrained": lambda r, **o: AGTVReconstructor.pretrained(r, iterations=BUDGET, **o).double(),
}


def gradients(loss, inputs, **options):
    found = torch.autograd.grad(loss, inputs, materialize_grads=True, **options)
    return torch.cat([each.flatten() for each in found])


def both_ways(compute):
    unrolled, recomputed = compute(False), compute(True)
    return unrolled.any() and distance(recomputed, unrolled) < 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_the_same_gradient_without_searching_again(name, monkeypatch, device):
    radon, sinogram, _ = small_case(dtype=torch.float64, device=device)
    batch = torch.stack([sinogram, sinogram + torch.rand_like(sinogram)]).requires_grad_()
    searches, real = {False: 0, True: 0}, builder.neighbours

    def compute(recompute):
        def counting(*arguments, **options):
            searches[recompute] += 1
            return real(*arguments, **options)

        monkeypatch.setattr(builder, "neighbours", counting)
        model = MODELS[name](radon, learnable=LearnOptions(width=True), recompute=recompute)
        inputs = (batch, *model.to(device).requires_grad_().parameters())
        return gradients(model(batch).square().sum(), inputs)

    assert both_ways(compute) and searches[True] == searches[False]


@pytest.mark.parametrize("name", ["lam", "gamma", "initial", "guide", "ray_weights", "graph"])
def test_each_argument_alone_gets_its_gradient(name):
    radon, sinogram, truth = small_case(12, 8, dtype=torch.float64)
    ends = knn_graph(truth, 3).edges
    shape = {"lam": (), "ray_weights": sinogram.shape, "graph": ends.shape[1:]}.get(name, (12, 12))
    value = (torch.rand(shape, dtype=torch.float64) / 5 + 0.02).requires_grad_()

    def compute(recompute):
        given = {name: Graph(ends, value, 12) if name == "graph" else value}
        image = MODELS["default"](radon, recompute=recompute)(sinogram, **given)
        return gradients(image.square().sum(), value)

    assert both_ways(compute)


def test_a_network_that_is_random_keeps_state_and_closes_over_a_tensor():
    radon, sinogram, _ = small_case(12, 8, dtype=torch.float64)
    outside = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)

    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Conv2d(7, 1, 1), nn.BatchNorm2d(1), nn.Dropout())

        def forward(self, context, features):
            return features * outside, self.layers(context).exp()

    def compute(recompute):
        torch.manual_seed(0)
        model = MODELS["default"](radon, graph_net=Network().double(), recompute=recompute)
        found = gradients(model(sinogram).square().sum(), (outside, *model.parameters()))
        assert model.graph_net.layers[1].num_batches_tracked == 2 and found[0] != 0
        return found

    assert both_ways(compute)


@pytest.mark.parametrize("way", ["second", "twice", "batched", "func", "forward", "autocast"])
def test_other_ways_to_differentiate(way):
    radon, sinogram, _ = small_case(
        10, 7, dtype=torch.float32 if way == "autocast" else torch.float64
    )
    y, gamma = sinogram.clone().requires_grad_(), sinogram.new_tensor(0.3).requires_grad_()

    def compute(recompute):
        model = MODELS["default"](radon, recompute=recompute)
        if way == "func":
            return torch.func.grad(lambda v: model(v).square().sum())(sinogram)
        if way == "forward":
            with torch.autograd.forward_ad.dual_level():
                dual = torch.autograd.forward_ad.make_dual(gamma, torch.ones_like(gamma))
                return torch.autograd.forward_ad.unpack_dual(model(y, gamma=dual)).tangent
        image = model(y, gamma=gamma)
        if way == "batched":
            seeds = torch.stack([image.detach(), torch.ones_like(image)])
            return torch.autograd.grad(image, y, seeds, is_grads_batched=True)[0]
        loss = image.square().sum()
        if way == "autocast":
            with torch.autocast("cpu", enabled=recompute):
                return gradients(loss, (y, gamma)) / 100
        first = gradients(loss, (y, gamma), create_graph=way == "second", retain_graph=True)
        return gradients(first.square().sum() if way == "second" else loss, (y, gamma))

    assert distance(compute(True), compute(False)) < (1e-4 if way == "autocast" else 1e-9)


def test_a_replica_whose_weights_are_plain_attributes():
    radon, sinogram, _ = small_case(12, 8, dtype=torch.float64)

    def compute(recompute):
        model = MODELS["pretrained"](radon, recompute=recompute).requires_grad_()
        originals = list(model.parameters())
        for module in model.modules():  # as `nn.DataParallel` does
            for name, each in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                setattr(module, name, 1 * each)
        return gradients(model(sinogram.requires_grad_()).square().sum(), originals)

    assert both_ways(compute)


def test_a_parameter_changed_before_backward_is_refused():
    radon, sinogram, _ = small_case(12, 8, dtype=torch.float64)
    model = MODELS["pretrained"](radon, recompute=True).requires_grad_()
    loss = model(sinogram).sum()
    with torch.no_grad():
        model.graph_net.sharpness += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_few_of_200_iterations_are_alive_at_once(monkeypatch):
    radon, sinogram, _ = small_case(10, 7)
    duals, most, real = [], {}, preconditioned.step

    def watched(*arguments):
        new = real(*arguments)
        duals.append(weakref.ref(new.duals[0].untyped_storage()))
        alive = {each().data_ptr() for each in duals if each() is not None}
        most[recompute] = max(most.get(recompute, 0), len(alive))
        return new

    monkeypatch.setattr(preconditioned, "step", watched)
    for recompute in (False, True):
        budget = IterationOptions(outer=5, inner=40)
        model = AGTVReconstructor(radon, learnable=True, iterations=budget, recompute=recompute)
        model(sinogram).sum().backward()
    assert most[False] > 190 and most[True] < 30


@pytest.mark.slow
def test_the_compiler_is_not_loaded():
    code = """
import sys, torch
from torch_agtv import *
model = AGTVReconstructor.pretrained(Radon(ParallelBeam(12, 6)), learnable=True, recompute=True)
model(model.radon(torch.rand(12, 12))).sum().backward()
print("torch._dynamo" in sys.modules, "sympy" in sys.modules)
"""
    assert python("-c", code).split() == ["False", "False"]
