"""The paths of a large volume, against the plain ones."""

import copy
import gc

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

from tests.helpers import brief, distance, small_volume
from torch_agtv import (
    AGTVReconstructor,
    ConeBeam,
    GraphOptions,
    IterationOptions,
    ParallelBeam3D,
    Radon,
    simulate,
)
from torch_agtv.graph.builder import GraphBuilder
from torch_agtv.graph.gradient import PackedGradient
from torch_agtv.kernels import cpu, plain, workspace
from torch_agtv.kernels.cases import Cases
from torch_agtv.solver.system import System

SIZE = 13, 101, 139  # which ends within a tile, a band and a block
WEDGE = np.radians(np.linspace(-50, 70, 25))


@pytest.fixture(scope="module")
def case():
    return small_volume(SIZE, 50)


def without_leanness(model):
    model = copy.deepcopy(model)
    model.limits = model.limits._replace(lean=False)
    return model


@pytest.fixture
def graphs(monkeypatch):
    """Each graph that a solve builds, and that of the plain builder on the same image."""
    found, build = [], GraphBuilder._adaptive

    def both(builder, *given):
        graph, following = build(builder, *given)
        twin = builder._replace(may_pack=False, latest=found[-1][0][0].table if found else None)
        found.append((graph, build(twin, *given)[0]))
        return graph, following

    monkeypatch.setattr(GraphBuilder, "_adaptive", both)
    return found


@pytest.mark.parametrize(
    ("angles", "options"), [(30, {}), (WEDGE, {"k": 5, "distant": 0, "local": 0.5}), (WEDGE, {})]
)
def test_a_packed_graph_is_the_plain_one_in_sixteen_bits(angles, options, graphs):
    radon, sinogram, _ = small_volume(SIZE, angles)
    batch = torch.stack([sinogram, simulate.gaussian_noise(sinogram, 0.1)])
    brief(radon, graph=GraphOptions(**options), iterations=IterationOptions(outer=2, inner=1))(
        batch
    )
    assert len(graphs) == 2
    for packed, expected in (pair for graph in graphs for pair in zip(*graph, strict=True)):
        got = packed.unpacked()
        same = (got.table.index == expected.table.index).all(1, keepdim=True)
        # Distant neighbours are sought in cells, which rounding cuts differently.
        assert same.float().mean() > (0.985 if packed.edges.distant else 0.9999)
        real = same & (expected.table.index != torch.arange(same.shape[2]))
        assert (got.gain / expected.gain - 1)[real].abs().max() < 2**-8 + 5e-4
    assert (graphs[1][0][0].edges.distant is None) == ("distant" in options)


@pytest.mark.parametrize("uniform", [False, True])
def test_the_packed_step_is_the_plain_one(uniform, case, graphs):
    brief(case[0], iterations=IterationOptions(outer=1, inner=1))(
        torch.stack([case[1], 3 * case[1].flip(1)])
    )
    image, step = torch.rand(2, np.prod(SIZE)), torch.tensor([[0.3], [2.0]])
    radius = torch.tensor([[0.4], [30.0]]) * (1 if uniform else torch.randn_like(image).relu())
    for packed in graphs[0][0]:
        table = packed.unpacked()._replace(backend="torch")
        assert distance(packed.degrees(), table.degrees()) < 1e-6
        ours, dual = packed.zeros(), table.zeros()
        for _ in range(3):
            ours, got = packed.update_dual(ours, step, image, radius, 1.7)
            dual, expected = table.update_dual(dual, step, image, radius.expand_as(image), 1.7)
        assert max(map(distance, got, expected)) < 5e-3


@pytest.mark.parametrize("name", ["primal_step", "slack_step", "summed", "wavelet_step"])
@torch.no_grad()
def test_the_steps_in_one_pass_are_the_plain_ones(name):
    for given in getattr(Cases(torch.device("cpu"), torch.float32, 371), name)():
        expected = getattr(plain, name)(*given)
        assert max(map(distance, getattr(cpu, name)(*given), expected)) < 1e-6


def test_the_lean_solve_is_no_worse_and_takes_fewer_iterations(case):
    radon, sinogram, truth = case
    model = AGTVReconstructor(radon)
    lean, full = model.solve(sinogram), without_leanness(model).solve(sinogram)
    assert distance(lean.image, truth) < 1.01 * distance(full.image, truth)
    counts = [sum(int(each.iterations) for each in found.history) for found in (lean, full)]
    assert counts[0] < counts[1] and lean.neighbours.shape == (8, *SIZE)
    assert distance(lean.history[-1].objective, full.history[-1].objective) < 0.05


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_it_gives_the_image_that_is_differentiated(gradient, case):
    model, sinogram = brief(case[0], gradient=gradient), case[1].clone()
    plainly = model(sinogram)
    assert torch.equal(sinogram, case[1])
    image = model(sinogram.requires_grad_())
    assert distance(plainly, image) < 5e-3
    (slope,) = torch.autograd.grad(image.sum(), sinogram)
    assert (slope * sinogram).sum().item() == pytest.approx(
        image.sum().item(), rel=0.02
    )  # by Euler


def test_it_repeats_whatever_the_threads_and_the_batch(case, threads):
    radon, sinogram, _ = case
    model, images = AGTVReconstructor(radon, iterations=IterationOptions(outer=2)), []
    for count in (1, 3):
        threads(count)
        images.append(model(sinogram))
    assert torch.equal(*images)
    other = simulate.gaussian_noise(sinogram.flip(1), 0.3)  # which takes more iterations
    assert distance(model(torch.stack([other, sinogram]))[1], images[0]) < 2e-3


def test_bounds_and_weights_act_on_a_packed_solve_as_on_a_plain_one(case, graphs):
    radon, sinogram, truth = case
    given = {"support": truth > 0, "upper": 1.2, "gamma": 2 + 3 * truth, "reference": truth / 2}
    given["ray_weights"] = (torch.arange(50) % 3 > 0).float().view(-1, 1, 1)
    image = (model := brief(radon))(sinogram, **given)
    assert isinstance(graphs.pop()[0][0], PackedGradient)
    graphs.clear()
    assert distance(image, without_leanness(model)(sinogram, **given)) < 5e-3


@pytest.mark.parametrize(
    "scan", [ParallelBeam3D(SIZE, WEDGE), ConeBeam(52, 9, source_distance=150, det_distance=50)]
)
def test_the_quick_bound_on_the_norm_is_near_the_full_one(scan):
    radon = Radon(scan)
    data = torch.zeros(1, *radon.sinogram_size)
    quick, full = (System(radon, data, lean=each).preconditioner().max() for each in (True, False))
    assert 0.85 * full < quick < 1.04 * full
    assert quick != full or not isinstance(scan, ConeBeam)  # one slice of a stack has its norm


@torch.no_grad()
def test_memory_serves_again_only_once_its_last_view_is_gone():
    with workspace.recycling():
        first = workspace.empty((600, 600))
        address, view = first.ctypes.data, torch.from_numpy(first[5:]).T
        del first
        assert (held := workspace.empty((600, 600))).ctypes.data != address
        del view
        assert workspace.empty((610, 600)).ctypes.data == address
    gc.collect()
    assert held.ctypes.data % 64 == 0
    assert not any(type(each) is workspace._Spare for each in gc.get_objects())


def test_a_tangent_passes_through_a_large_volume(case):
    model = brief(case[0], iterations=IterationOptions(outer=1, inner=2))
    with forward_ad.dual_level():
        image, tangent = forward_ad.unpack_dual(model(forward_ad.make_dual(case[1], case[1])))
    assert distance(tangent, image) < 1e-3  # scaled data give a scaled image
