"""Both iterations against an independent convex solver, and Algorithm 1 against dense algebra."""

import cvxpy
import pytest
import torch

from tests.helpers import dense, distance, small_case
from torch_agtv import (
    AGTVReconstructor,
    GraphGradient,
    GraphOptions,
    IterationOptions,
    ParallelBeam,
    Radon,
    knn_graph,
)
from torch_agtv.solver.system import System

LAM, GAMMA = 0.3, 0.5


def matrices(model, graph):
    size = model.radon.geometry.image_size
    return [
        dense(each, size).numpy() for each in (model.radon, model.wavelet, GraphGradient(graph))
    ]


@pytest.mark.parametrize(
    ("method", "count", "constrained"),
    [("paper", 4000, False), ("preconditioned", 600, False), ("preconditioned", 1200, True)],
)
@pytest.mark.slow
def test_the_minimum_of_equation_1_is_reached(method, count, constrained, device):
    radon, sinogram, _ = small_case(10, 8, noise=0.1, dtype=torch.float64)
    radon = Radon(ParallelBeam(10, 8, pixel_size=0.7))
    graph = knn_graph(radon.fbp(sinogram), 4)
    model = AGTVReconstructor.paper(
        radon,
        LAM,
        GAMMA,
        wavelet="db2",
        nonnegative=constrained,
        iterations=IterationOptions(method=method, outer=1, inner=count),
    )
    weights, support, given = torch.ones_like(sinogram), torch.ones(10, 10), {}
    if constrained:
        weights, support[:2] = (4 * torch.rand_like(sinogram) - 0.5).relu(), 0
        given = {"ray_weights": weights, "support": support, "ridge": torch.rand(10, 10)}
    a, phi, gradient = matrices(model, graph)
    x = cvxpy.Variable(100)
    fit = weights.flatten().numpy() @ cvxpy.square(a @ x - sinogram.flatten().numpy())
    objective = fit + LAM * cvxpy.norm1(phi @ x) + GAMMA * cvxpy.norm1(gradient @ x)
    if constrained:
        objective += given["ridge"].double().flatten().numpy() @ cvxpy.square(x)
    best = cvxpy.Problem(cvxpy.Minimize(objective), [x >= 0, x[:20] == 0] * constrained).solve(
        "CLARABEL"
    )

    result = model.solve(sinogram.to(device), graph=graph, **given)
    x.value = result.image.flatten().cpu().numpy()
    assert objective.value == pytest.approx(best, rel=1e-4)
    assert float(result.history[-1].objective) == pytest.approx(objective.value, rel=1e-9)


def test_isotropic_tv_reaches_its_minimum():
    radon, sinogram, _ = small_case(8, 6, dtype=torch.float64)
    x = cvxpy.Variable((8, 8), nonneg=True)
    steps = cvxpy.vstack([x[1:], x[-1:]]) - x, cvxpy.hstack([x[:, 1:], x[:, -1:]]) - x
    variation = cvxpy.sum(cvxpy.norm(cvxpy.vstack([s.flatten("C") for s in steps]), axis=0))
    fit = cvxpy.sum_squares(
        dense(radon, (8, 8)).numpy() @ x.flatten("C") - sinogram.flatten().numpy()
    )
    cvxpy.Problem(cvxpy.Minimize(fit + GAMMA * variation)).solve("CLARABEL")
    model = AGTVReconstructor(
        radon,
        0,
        GAMMA,
        noise_weights=False,
        graph=GraphOptions(penalty="tv"),
        iterations=IterationOptions(outer=1, inner=800),
    )
    assert distance(model(sinogram), x.value) < 1e-3


def test_the_paper_model_takes_algorithm_1s_steps():
    radon, sinogram, _ = small_case(12, 8, dtype=torch.float64)
    model = AGTVReconstructor.paper(
        radon, LAM, GAMMA, iterations=IterationOptions.paper(outer=2, inner=5)
    )
    b, u = sinogram.flatten(), radon.fbp(sinogram).flatten()
    for _ in range(2):
        graph = knn_graph(u.view(12, 12))
        a, phi, d = map(torch.tensor, matrices(model, graph))
        beta = 2 * System(radon, sinogram[None]).squared_norms()
        bound = graph.laplacian().to_dense().diag()[graph.edges].sum(0).max()
        assert 1 <= beta / (2 * torch.linalg.matrix_norm(a, 2) ** 2) < 1.01
        assert 1 <= bound / torch.linalg.matrix_norm(d, 2) ** 2 <= 2
        tau1, tau2, v = 1 / beta, beta / (2 * bound), d @ u
        for _ in range(5):
            c = phi @ u - tau1 * phi @ (2 * a.T @ (a @ u - b) + d.T @ v)
            p = phi.T @ (c.sign() * (c.abs() - tau1 * LAM).relu())
            t = v + tau2 * d @ (2 * p - u)
            q = t - tau2 * t.sign() * (t.abs() / tau2 - GAMMA / tau2).relu()
            u, v = u + 0.99 * (p - u), v + 0.99 * (q - v)
    assert distance(model(sinogram).flatten(), u) < 1e-9


@pytest.mark.parametrize(
    "angles", [7, 60, [0, 0.01, 0.02, 0.03, 1, 2.5], torch.linspace(-1, 1, 30)]
)
@pytest.mark.parametrize("bins", [9, None])
def test_the_preconditioner_is_bounded(angles, bins):
    radon = Radon(ParallelBeam(20, angles, det_count=bins))
    a = dense(radon, (20, 20)).T.view(400, *radon.geometry.sinogram_size)
    filtered = (
        torch.fft.rfft(a, 2 * (response := System(radon, a).preconditioner()).shape[-1] - 2)
        * response
    )
    filtered = torch.fft.irfft(filtered)[..., : a.shape[2]]
    assert 0.75 < torch.linalg.eigvalsh(a.flatten(1) @ filtered.flatten(1).T)[-1] <= 1
