"""`GraphGradient` is a `torch.sparse` product. `test_linear.py` has its battery."""

import copy
import os
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch

from tests.helpers import distance, python
from torch_agtv import Graph, GraphGradient, knn_graph
from torch_agtv.graph.builder import fixed_gradient


@pytest.fixture
def graph():
    return knn_graph(torch.rand(9, 11, dtype=torch.float64), 4)


def test_the_matrix_is_the_formula():
    graph = Graph(torch.tensor([[0, 3], [2, 1]]), torch.tensor([4.0, 9.0]), (2, 2))
    matrix = GraphGradient(graph).matrix()
    assert matrix.is_sparse and matrix.to_dense().tolist() == [[-2, 0, 2, 0], [0, 3, 0, -3]]


def test_both_directions_are_sparse_products_with_that_matrix(graph):
    gradient = GraphGradient(graph)
    matrix, x = gradient.matrix().to_dense(), torch.randn(3, 9, 11).double()
    with mock.patch.object(torch.sparse, "mm", wraps=torch.sparse.mm) as product:
        assert distance(values := gradient(x), x.flatten(1) @ matrix.T) < 1e-14
        assert distance(gradient.adjoint(values).flatten(1), values @ matrix) < 1e-14
    assert [call.args[0].layout for call in product.call_args_list] == [torch.sparse_csr] * 2
    assert distance(matrix.T @ matrix, graph.laplacian().to_dense()) < 1e-14


def test_the_solvers_fused_step_is_a_step_with_that_matrix(graph, backend):
    matrix, x = GraphGradient(graph).matrix().to_dense(), torch.randn(2, 99).double()
    fused, step = (
        fixed_gradient(graph, x.view(2, 9, 11), backend),
        torch.tensor([[0.7], [2]]).double(),
    )
    dual, expected = fused.zeros(), 0
    for _ in range(2):
        dual, adjoint = fused.update_dual(dual, step, x, torch.full_like(x, 0.5), 1.7)
        expected = expected + 1.7 * ((expected + step * x @ matrix.T).clamp(-0.5, 0.5) - expected)
    assert distance(adjoint, expected @ matrix) < 1e-13


def test_gradients_reach_the_weights_both_ways(graph):
    weights, x = graph.weights.clone().requires_grad_(), torch.randn(9, 11).double()

    def applied(weights):
        gradient = GraphGradient(Graph(graph.edges, weights, (9, 11)))
        return gradient.adjoint(gradient(x)), torch.sparse.mm(gradient.matrix(), x.view(-1, 1))

    assert torch.autograd.gradcheck(applied, weights + 0.1, fast_mode=True)


def test_edges_that_are_overwritten_take_effect(graph):
    gradient, x = copy.deepcopy(GraphGradient(graph)), torch.randn(9, 11).double()
    before = gradient(x)
    gradient.edges.copy_(gradient.edges.flip(0))
    assert torch.equal(gradient(x), -before)


def test_stacked_graphs_run_under_vmap(graph):
    pair = [
        GraphGradient(Graph(e, graph.weights, (9, 11))) for e in (graph.edges, 98 - graph.edges)
    ]
    x, buffers = torch.randn(9, 11).double(), torch.func.stack_module_state(pair)[1]
    found = torch.vmap(lambda own: torch.func.functional_call(pair[0], own, x))(buffers)
    assert distance(found, torch.stack([each(x) for each in pair])) < 1e-14


def test_a_graph_without_edges():
    gradient = GraphGradient(Graph(torch.zeros(2, 0, dtype=int), torch.zeros(0), 3))
    assert (
        gradient.matrix().shape == (0, 9) and not gradient.adjoint(gradient(torch.ones(3, 3))).any()
    )


@pytest.mark.slow
def test_learned_weights_under_ddp(tmp_path):
    script = """
import copy, sys, torch
from torch_agtv import Graph, GraphGradient, knn_graph
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", "file://" + sys.argv[2], rank=rank, world_size=2)
torch.manual_seed(0)
graph, batch = knn_graph(torch.rand(8, 8), 3), torch.randn(2, 8, 8)
alone = GraphGradient(Graph(graph.edges, torch.nn.Parameter(graph.weights), 8))
wrapped = torch.nn.parallel.DistributedDataParallel(shared := copy.deepcopy(alone))
for _ in range(2):
    wrapped(batch[rank]).square().mean().backward()
    alone(batch).square().mean().backward()
print(torch.allclose(shared.weights.grad, alone.weights.grad))
"""
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if os.uname().sysname == "Linux" else "lo0"}
    with ThreadPoolExecutor(2) as pool:
        outputs = pool.map(
            lambda rank: python("-c", script, rank, tmp_path / "store", **loopback), (0, 1)
        )
        assert all(output.split() == ["True"] for output in outputs)
