import astra
import cvxpy
import numpy as np
import pytest
import torch

from tests.helpers import astra_operator, dense, distance, small_case
from torch_agtv import (
    AGTVReconstructor,
    FanBeam,
    GraphGradient,
    IterationOptions,
    Radon,
    baselines,
    grid_graph,
    knn_graph,
)

METHODS = {
    "FBP": lambda r: baselines.FBP(r, cutoff=0.8),
    "ART": lambda r: baselines.ART(r, 5),
    "random ART": lambda r: baselines.ART(r, 5, randomised=True),
    "SART": baselines.SIRT,
    "Cimmino": lambda r: baselines.SIRT(r, variant="cimmino"),
    "CS": baselines.CS,
    "CSTV": baselines.CSTV,
    "GTV": baselines.GTV,
    "NLTV": baselines.NLTV,
    "windowed NLTV": lambda r: baselines.NLTV(r, window=4),
    "denoised": lambda r: baselines.DenoisedSinogram(baselines.FBP(r)),
}


@pytest.mark.parametrize("name", METHODS)
def test_each_reconstructs_a_batch_on_a_fan(name, device):
    radon = Radon(FanBeam((20, 24), 40, source_distance=50, det_distance=20))
    truth = torch.nn.functional.pad(small_case(20)[2], (2, 2)).to(device)
    sinograms, method = (
        radon(torch.stack([truth, 2 * truth.flip(0)])[:, None]),
        METHODS[name](radon),
    )
    images = method(sinograms)
    assert (
        distance(images[0, 0], truth) < 0.2
        and distance(images[1, 0], method(sinograms[1, 0])) < 1e-3
    )


def test_sart_is_astras_sirt():
    radon, sinogram, _ = small_case(32, 20)
    operator = astra_operator(radon.geometry, "linear")
    expected = operator.reconstruct("SIRT", sinogram.numpy(), 30)
    astra.projector.clear()
    assert (
        distance(baselines.SIRT(radon, 30, 1.0)(sinogram, initial=torch.zeros(32, 32)), expected)
        < 1e-4
    )


@pytest.mark.parametrize("randomised", [False, True])
@pytest.mark.slow
def test_kaczmarz_is_the_dense_row_by_row_computation(randomised):
    radon, sinogram, _ = small_case(9, 6, dtype=torch.float64)
    method = baselines.ART(radon, 3, 0.7, randomised=randomised)
    a, b, x = dense(radon, (9, 9)), sinogram.flatten(), radon.fbp(sinogram).flatten()
    energies = a.square().sum(1)
    rows = np.concatenate(method._maps.orders()) if randomised else [*range(len(a))] * 3
    for i in rows:
        if energies[i] > 1e-3 * energies.max():
            x = x + 0.7 * (b[i] - a[i] @ x) / energies[i] * a[i]
    assert distance(method(sinogram).flatten(), x) < 1e-10
    assert torch.autograd.gradcheck(method, sinogram.requires_grad_(), fast_mode=True)


def test_cimmino_reaches_the_weighted_least_squares_solution():
    radon, sinogram, _ = small_case(4, 12, dtype=torch.float64)
    a = dense(radon, (4, 4))
    norms = a.norm(dim=1)
    used = norms**2 > 1e-3 * norms.max() ** 2
    expected = torch.linalg.lstsq(
        (a / norms[:, None])[used], (sinogram.flatten() / norms)[used, None]
    ).solution
    assert (
        distance(
            baselines.SIRT(radon, 6000, 1.9, variant="cimmino")(sinogram).view(16, 1), expected
        )
        < 1e-5
    )


def test_the_variational_methods_are_the_one_solver_on_their_graphs():
    radon, sinogram, _ = small_case(dtype=torch.float64)
    assert torch.equal(
        baselines.CSTV(radon, 0.5, 0.2)(sinogram),
        baselines.GTV(radon)(sinogram, graph=grid_graph(24)),
    )
    paper = AGTVReconstructor.paper(
        radon, 0.5, 0.2, iterations=IterationOptions.paper(outer=1, inner=100)
    )
    for method, window in ((baselines.GTV(radon), None), (baselines.NLTV(radon, window=4), 4)):
        graph = knn_graph(radon.fbp(sinogram), window=window)
        assert distance(method(sinogram), paper(sinogram, graph=graph)) < 1e-8


def test_a_cropped_filter_passes_nothing_above_its_cutoff():
    radon = small_case(64, 8)[0]
    wave = (torch.arange(91) * 2 * torch.pi * 0.35).cos() * torch.hann_window(91)
    kept, cut = (baselines.FBP(radon, cutoff=c)(wave.expand(8, -1)).norm() for c in (0.8, 0.6))
    assert cut < 0.01 * kept


def test_denoising_reaches_its_minimum():
    sinogram = small_case(8, 7, noise=0.1, dtype=torch.float64)[1]
    gradient = dense(GraphGradient(knn_graph(sinogram, 4)), sinogram.shape).numpy()
    z = cvxpy.Variable(sinogram.numel())
    objective = cvxpy.sum_squares(z - sinogram.flatten().numpy()) + 0.5 * cvxpy.norm1(gradient @ z)
    cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL")
    denoiser = baselines.DenoisedSinogram(torch.nn.Identity(), 0.5, k=4, iterations=3000)
    assert distance(denoiser(sinogram).flatten(), z.value) < 1e-4
