import numpy as np
import pytest
import torch
from scipy.spatial import cKDTree
from torch.autograd import gradcheck, gradgradcheck

from tests.helpers import blob, dense, distance
from torch_agtv import Graph, GraphGradient, grid_graph, knn_graph, simulate
from torch_agtv.graph import search
from torch_agtv.graph.builder import fixed_gradient
from torch_agtv.graph.knn import graph_to_table


def reference_neighbours(image, k, size=3, locality=1e-3):
    """(distances, neighbours) of each pixel, by scipy."""
    unit = ((image - image.min()) / (image.max() - image.min())).double().numpy()
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(unit, size // 2, "symmetric"), (size, size)
    )
    points = np.c_[
        windows.reshape(unit.size, -1), locality * np.indices(unit.shape).reshape(2, -1).T
    ]
    return [each[:, 1:] for each in cKDTree(points).query(points, k + 1)]


def edge_set(graph):
    return set(map(tuple, graph.edges.T.tolist()))


@pytest.mark.parametrize("method", search.METHODS)
@pytest.mark.parametrize("patch_size", [3, 5])
def test_a_small_graph_is_the_papers(method, patch_size, device):
    image = torch.rand(17, 23, dtype=torch.float64)
    lengths, ends = reference_neighbours(image, 7, patch_size)
    weights = np.zeros((391, 391))
    np.put_along_axis(weights, ends, np.exp(-((lengths / lengths.mean()) ** 2)), 1)
    weights = (weights + weights.T) / 2
    graph = knn_graph(image.to(device), 7, patch_size, search=method)
    assert graph.edges.shape[1] == np.count_nonzero(weights) // 2
    assert distance(graph.laplacian().to_dense(), np.diag(weights.sum(1)) - weights) < 1e-10


@pytest.mark.parametrize("method", ["faiss", "torch"])
@pytest.mark.slow
def test_a_large_graph_finds_most_true_neighbours(method):
    image = simulate.shepp_logan(110) + 0.05 * torch.randn(110, 110)
    found, ends = edge_set(knn_graph(image, search=method)), reference_neighbours(image, 15)[1]
    hits = [(min(i, j), max(i, j)) in found for i, row in enumerate(ends.tolist()) for j in row]
    assert np.mean(hits) > 0.95


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.slow
def test_a_large_graph_has_the_exact_ones_weights(noise):
    image = simulate.shepp_logan(200) + noise * torch.randn(200, 200)
    lengths = reference_neighbours(image, 15)[0]
    expected = np.exp(-((lengths / lengths.mean()) ** 2)).sum() / 2
    assert knn_graph(image).weights.sum() == pytest.approx(expected, rel=2e-3)


def test_equal_patches_far_apart_with_no_weight_on_place():
    image = torch.arange(120.0).remainder(12).expand(120, 120)
    graph = knn_graph(image, locality=0)
    start, end = image.flatten()[graph.edges]
    assert torch.equal(start, end) and graph.weights.isfinite().all()


def test_distant_twins_are_joined_in_a_large_image():
    image = 0.01 * torch.randn(120, 120)
    image[9:12, 9:12] = image[99:102, 104:107] = torch.rand(3, 3) + 1
    assert (10 * 120 + 10, 100 * 120 + 105) in edge_set(knn_graph(image, 4))


def test_a_window_bounds_every_edge():
    start, end = knn_graph(torch.rand(20, 30), 8, window=2).edges
    assert max((start // 30 - end // 30).abs().max(), (start % 30 - end % 30).abs().max()) == 2


@pytest.mark.parametrize(
    "image", [torch.ones(40, 40), simulate.shepp_logan(64), simulate.shepp_logan(200)]
)
def test_flat_regions_make_no_hub(image):
    graph = knn_graph(image)
    assert (graph.edges[0] < graph.edges[1]).all() and graph.weights.isfinite().all()
    assert graph.edges.flatten().bincount().max() <= 60


def test_flat_regions_are_not_searched(monkeypatch):
    asked, real = [], search.clusters
    monkeypatch.setattr(
        search,
        "clusters",
        lambda points, rows, *a: asked.append(len(rows)) or real(points, rows, *a),
    )
    knn_graph(torch.zeros(200, 200))
    assert not asked
    knn_graph(simulate.shepp_logan(200))
    assert 0 < asked[0] < 200 * 200 / 5


@pytest.mark.parametrize("change", [lambda x: x + 1e4, lambda x: x * 1e-6])
def test_offset_and_scale_do_not_matter(change):
    image = torch.rand(20, 20, dtype=torch.float64)
    plain, changed = knn_graph(image), knn_graph(change(image))
    assert (
        torch.equal(plain.edges, changed.edges) and distance(changed.weights, plain.weights) < 1e-8
    )


def test_the_graph_does_not_depend_on_the_threads(threads):
    image, graphs = blob(100) + 0.1 * torch.randn(100, 100), []
    for count in (1, 3):
        threads(count)
        graphs.append(knn_graph(image))
    assert torch.equal(graphs[0].edges, graphs[1].edges)


def test_the_gradient_is_the_root_of_the_laplacian():
    graph = knn_graph(torch.rand(6, 7, dtype=torch.float64), 4)
    matrix = dense(GraphGradient(graph), (6, 7))
    assert distance(matrix.T @ matrix, graph.laplacian().to_dense()) < 1e-12


def test_the_grid_gives_anisotropic_tv(device):
    x = torch.randn(5, 8, device=device)
    expected = x.diff(dim=0).abs().sum() + x.diff(dim=1).abs().sum()
    assert distance(GraphGradient(grid_graph((5, 8)))(x).abs().sum(), expected) < 1e-6


def test_gradients_reach_the_weights_and_the_image_behind_them():
    edges = grid_graph((3, 4)).edges
    x, weights = (
        torch.rand(s, dtype=torch.float64).add(0.1).requires_grad_() for s in ((3, 4), 17)
    )

    def round_trip(x, weights):
        gradient = GraphGradient(Graph(edges, weights, (3, 4)))
        return gradient.adjoint(gradient(x).sin())

    assert gradcheck(round_trip, (x, weights)) and gradgradcheck(round_trip, (x, weights))
    assert gradcheck(lambda image: knn_graph(image, 3).weights, x)
    zeros = torch.zeros(17, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(round_trip(x, zeros).sum(), zeros)[0].isfinite().all()


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_fused_step_is_the_graph_gradients_mathematics(backend):
    graph = knn_graph(torch.rand(9, 11, dtype=torch.float64), 4)
    x = torch.randn(2, 9, 11, dtype=torch.float64)
    module, fused = GraphGradient(graph), fixed_gradient(graph, x, backend)
    radius, dual, table = x.new_full((2, 99), 0.6), 0 * module(x), fused.zeros()
    for image in (x, -x.flip(1), x.square()):
        dual = dual + 1.7 * ((dual + module(image)).clamp(-0.6, 0.6) - dual)
        table, adjoint = fused.update_dual(
            table, x.new_full((2, 1), 0.5), 2 * image.flatten(1), radius, 1.7
        )
        assert distance(adjoint, module.adjoint(dual).flatten(1)) < 1e-12
    assert distance(fused.variation(x.flatten(1), radius), 0.6 * module(x).abs().sum(1)) < 1e-12
    assert distance(fused.degrees()[0], graph.laplacian().to_dense().diag()) < 1e-12


def cubes(volume, spacing):
    unit = ((volume - volume.min()) / (volume.max() - volume.min())).double().numpy()
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(unit, 1, "symmetric"), (3, 3, 3))
    places = np.indices(unit.shape).reshape(3, -1).T * (spacing, 1, 1)
    return np.c_[windows.reshape(unit.size, -1), 1e-2 * places]


@pytest.mark.parametrize("method", search.METHODS)
@pytest.mark.parametrize("spacing", [1, 6])
def test_a_volumes_graph_is_scipys(method, spacing):
    volume = torch.nn.functional.avg_pool3d(torch.rand(1, 11, 14, 16).double(), 3, 1)[0]
    points = cubes(volume, spacing)
    lengths, ends = (each[:, 1:] for each in cKDTree(points).query(points, 6))
    expected = np.zeros((len(points),) * 2)
    np.put_along_axis(expected, ends, np.exp(-((lengths / lengths.mean()) ** 2)), 1)
    graph = knn_graph(volume, 5, search=method, locality=1e-2, dims=3, slice_spacing=spacing)
    found = -graph.laplacian().to_dense().fill_diagonal_(0)
    assert distance(found, (expected + expected.T) / 2) < 1e-6


def test_a_large_volumes_search_finds_a_distant_twin_and_most_exact_neighbours():
    volume = torch.nn.functional.avg_pool3d(torch.rand(1, 22, 34, 34), 3, 1)[0]
    volume[14:19, 24:29, 24:29] = volume[1:6, 2:7, 2:7]
    found, exact = (
        set(map(tuple, knn_graph(volume, 8, search=each, dims=3).edges.T.tolist()))
        for each in ("faiss", "exact")
    )
    assert tuple(np.ravel_multi_index([(3, 16), (4, 26), (4, 26)], volume.shape)) in found
    assert len(found & exact) > 0.9 * len(exact)


def test_a_volumes_grid_gives_anisotropic_tv():
    volume = torch.randn(3, 4, 5)
    expected = sum(volume.diff(dim=axis).abs().sum() / step for axis, step in enumerate((2, 1, 1)))
    found = GraphGradient(grid_graph((3, 4, 5), slice_spacing=2))(volume).abs().sum()
    assert distance(found, expected) < 1e-6


def test_a_hub_does_not_make_the_table_tall():
    star = Graph(torch.stack([torch.zeros(99).long(), torch.arange(1, 100)]), torch.ones(99), 10)
    assert graph_to_table(star)[0].tolist() == [[0] * 100]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: knn_graph(torch.full((8, 8), torch.nan)), "NaN"),
        (lambda: knn_graph(torch.rand(3, 3), 9), "k is 9.*only 8"),
        (lambda: knn_graph(torch.rand(2, 8, 8)), "each"),
        (lambda: knn_graph(torch.rand(8, 8), patch_size=4), "odd"),
        (lambda: Graph(torch.tensor([[0], [-1]]), torch.ones(1), 2), "pixels 0 to 3"),
        (lambda: Graph(torch.tensor([[0], [1]]), -torch.ones(1), 2), "negative"),
        (lambda: GraphGradient(grid_graph(3)).adjoint(torch.ones(5)), "12 edges"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
