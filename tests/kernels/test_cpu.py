"""The fast CPU kernels against the plain ones."""

import gc
import threading

import pytest
import torch

from tests.helpers import WITHOUT_A_PLAIN_TWIN, distance, python
from torch_agtv.graph import engines
from torch_agtv.graph.partition import clusters
from torch_agtv.graph.patches import as_points
from torch_agtv.kernels import cpu, plain, selftest
from torch_agtv.kernels import threads as team
from torch_agtv.kernels.table import Grid, Table
from torch_agtv.kernels.window import ball, box
from torch_agtv.operators import fused


def random(*shape):
    return torch.rand(shape, dtype=torch.float64, requires_grad=True)


def agree(fast, reference, inputs):
    results = [each(*inputs) for each in (fast, reference)]
    results = [each if isinstance(each, tuple) else (each,) for each in results]
    seeds = [torch.randn_like(each) for each in results[0]]
    got, expected = ((*each, *torch.autograd.grad(each, inputs, seeds)) for each in results)
    return max(map(distance, got, expected)) < 1e-12


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("pixels", [37, 9001])
def test_the_fused_step_and_its_gradients(grouped, pixels):
    table = Table(torch.randint(pixels, (2, 3, pixels), dtype=torch.int32))
    radius = (1.5 * torch.rand(2, pixels).double() - 0.2).relu().requires_grad_()
    inputs = random(2, 1), random(2, pixels), random(2, 3, pixels), random(2, 3, pixels), radius
    assert agree(
        lambda *x: fused.dual_step("numba", table, *x, 1.7, grouped),
        lambda *x: plain.scaled_dual_step(table, *x, 1.7, grouped),
        inputs,
    )


def test_a_step_in_place_keeps_nothing_of_earlier_steps():
    table, dual = Table(torch.randint(9, (1, 2, 9), dtype=torch.int32)), torch.zeros(1, 2, 9)
    image, gain, counts = torch.rand(1, 9), torch.rand(1, 2, 9), []
    for _ in range(3):
        for _ in range(500):
            dual, _ = cpu.dual_step(table, image, dual, gain, image, 1.7, True, reuse=True)
        gc.collect()
        counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    assert counts[2] <= counts[1] and dual.any()


def test_distances_and_their_gradients():
    table = Table(torch.randint(9001, (2, 3, 9001), dtype=torch.int32))
    fast = lambda x: fused.distances("numba", table, x)  # noqa: E731
    assert agree(fast, lambda x: plain.distances(table, x), [random(2, 9001, 16)])


def test_degrees_and_rows_and_their_gradients():
    table = Table(torch.randint(9001, (2, 3, 9001), dtype=torch.int32))
    assert agree(
        lambda x: fused.degrees("numba", table, x),
        lambda x: plain.degrees(table, x),
        [random(2, 3, 9001)],
    )
    for channels in (1, 6, 13):
        inputs = random(2, channels, 301), random(2, 2, 301)
        assert agree(lambda *x: fused.rows("numba", *x), plain.rows, inputs)


@pytest.mark.parametrize("size", [(37, 21), (1, 9), (5, 1), (3, 35, 16), (1, 4, 7), (4, 1, 1)])
def test_the_kernels_for_adjacent_pixels(size):
    grid = Grid(torch.empty(2, *size))
    table, pixels = Table(grid.index), grid.shape[2]
    inputs = random(2, pixels), random(*grid.shape), random(*grid.shape), random(2, pixels)
    assert agree(
        lambda *x: fused.dual_step("numba", grid, *x, 1.7, True),
        lambda *x: plain.scaled_dual_step(table, *x, 1.7, True),
        (random(2, 1), *inputs),
    )
    assert distance(cpu.degrees(grid, inputs[1].detach()), plain.degrees(table, inputs[1])) < 1e-12
    points = torch.rand(2, pixels, 16).double()
    assert distance(cpu.distances(grid, points), plain.distances(table, points)) < 1e-12


@pytest.mark.parametrize("size", [(7, 13), (5, 49, 7)])
def test_the_edges_directions(size):
    index = torch.randint(torch.Size(size).numel(), (2, 3, torch.Size(size).numel())).int()
    assert distance(*(k.alignment(index, size, 0.4, torch.float64) for k in (cpu, plain))) < 1e-12


@pytest.mark.parametrize(("size", "thickness"), [((14, 18, 131), 1.3), ((3, 2, 5), 0.4)])
def test_the_window_search_in_a_volume(size, thickness):
    features, window = torch.rand(3, *size), ball(30, thickness, size, 9)
    (fast, worst), (index, expected) = (
        k.nearest_in_window(features, window, 0.05, 9) for k in (cpu, plain)
    )
    assert (fast == index).float().mean() > 0.999 and distance(worst, expected) < 1e-4


def test_mutual_edges():
    index = torch.randint(50, (9, 50), dtype=torch.int32)
    assert torch.equal(cpu.mutual(index), plain.mutual(index)) and cpu.mutual(index).any()


@pytest.mark.parametrize("reach", [0, 0.5, 1])
def test_probing_cells(reach):
    features, rows = torch.rand(3, 30, 31), torch.arange(930)
    points = as_points(features[None], (0.01, 0.01))[0]
    cells = clusters(points, rows, 70, engines.search_torch, "auto")
    index, twin = (
        plain.nearest_in_window(features[:, None], box((0, 2, 2)), 0.01, 5)[0] for _ in range(2)
    )
    cpu.probe(points, cells, reach, twin)
    plain.probe(points, cells, reach, index)
    # The plain kernel does not shorten its reach as it goes, so it finds a little more.
    assert (twin == index).float().mean() > (0.97 if reach == 0.5 else 0.999)
    exact = torch.cdist(points.double(), points.double()).argsort(1)[:, 1:6].T
    assert torch.equal(twin.sort(0).values, exact.int().sort(0).values) == (reach == 1)


def test_the_window_search_and_the_merge():
    features = torch.rand(3, 19, 21)
    points = as_points(features[None], (0.05, 0.05))[0]

    def lengths(index):
        return plain.distances(Table(index[None]), points[None])[0].sort(0).values

    (fast, worst), (index, expected) = (
        k.nearest_in_window(features[:, None], box((0, 3, 3)), 0.05, 5) for k in (cpu, plain)
    )
    assert distance(lengths(fast), lengths(index)) < 1e-4 and distance(worst, expected) < 1e-4
    rows, candidates, twin = (
        torch.arange(0, 399, 2),
        torch.randint(-1, 399, (200, 150)),
        index.clone(),
    )
    cpu.merge_candidates(points, rows, candidates, twin)
    plain.merge_candidates(points, rows, candidates, index)
    assert torch.equal(twin.sort(0).values, index.sort(0).values)
    assert lengths(index).sum() < lengths(fast).sum()


@pytest.mark.parametrize("own_pool", [False, True])
@pytest.mark.parametrize("count", [1, 3])
def test_tasks_use_exactly_torchs_number_of_threads(count, own_pool, threads, monkeypatch):
    if own_pool:
        monkeypatch.setattr(team, "_openmp", lambda: None)
    threads(count)
    together, seen = threading.Barrier(count, timeout=60), set()
    team.run(lambda _: (together.wait(), seen.add(threading.get_ident())), 6, work=1e9)
    assert len(seen) == count
    with pytest.raises(ZeroDivisionError):
        team.run(lambda i: 1 / (i - 4), 6, work=1e9)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_every_task_runs_once_however_it_is_shared_out(count, threads):
    threads(count)
    for length in (1, 3, 47):
        seen = []
        team.run_samples(
            lambda i, n=length, s=seen: team.run_blocks(
                lambda a, b: s.extend((i, j) for j in range(a, b)), n, 1e9
            ),
            7,
            1e9,
        )
        assert sorted(seen) == [(i, j) for i in range(7) for j in range(length)]


@pytest.mark.slow
def test_a_processor_without_avx2_and_no_place_for_the_cache():
    code = """
import numba.core.caching, torch
from torch_agtv import FanBeam, ParallelBeam, Radon
numba.core.caching.CacheImpl._locator_classes = []
fan = FanBeam(20, 7, source_distance=30, det_distance=9)
for geometry in ParallelBeam(20, 7), fan, ParallelBeam(80, 60):
    x = torch.rand(geometry.image_size)
    fast, plain = (r.adjoint(r(x)) for r in (Radon(geometry), Radon(geometry, "torch")))
    print(torch.allclose(fast, plain, rtol=1e-4))
"""
    assert python("-c", code, NUMBA_CPU_NAME="generic").split() == ["True"] * 3


@pytest.mark.parametrize("name", sorted(set(cpu.__all__) - WITHOUT_A_PLAIN_TWIN))
def test_every_kernel_has_a_case_on_which_it_matches_the_plain_one(name):
    selftest.require(name, getattr(cpu, name), torch.device("cpu"))
