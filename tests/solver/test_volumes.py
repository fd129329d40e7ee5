"""The one solver on volumes."""

import cvxpy
import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck

from tests.helpers import brief, dense, distance, small_case, small_volume
from torch_agtv import (
    AGTVReconstructor,
    GraphGradient,
    GraphOptions,
    IterationOptions,
    Operator,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    baselines,
    knn_graph,
    simulate,
    tune_strength,
)

CHECK = {"fast_mode": True, "eps": 1e-7, "atol": 1e-6, "rtol": 1e-4, "nondet_tol": 1e-9}
SHORT = IterationOptions(outer=2, inner=4)
MODELS = {
    "default": AGTVReconstructor,
    "pretrained": AGTVReconstructor.pretrained,
    "paper": lambda r: AGTVReconstructor.paper(r, iterations=IterationOptions.paper(outer=2)),
    "l1": lambda r: AGTVReconstructor(r, graph=GraphOptions(penalty="l1")),
    "tv": lambda r: AGTVReconstructor(r, graph=GraphOptions(penalty="tv")),
}


def by_slice(build, radon, sinogram):
    return build(Radon(radon.geometry.plane))(sinogram.transpose(-3, -2))


def crossing(neighbours):
    """The share of edges that leave their slice."""
    slices = neighbours // neighbours.shape[-2:].numel()
    return float((slices != torch.arange(slices.shape[-3]).view(-1, 1, 1)).float().mean())


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("size", [24, 90])
def test_one_slice_gives_the_flat_image(name, size):
    flat, sinogram, _ = small_case(size, dtype=torch.float64)
    volume = MODELS[name](Radon(ParallelBeam3D((1, size, size), 12)))(sinogram[:, None])
    assert distance(volume[0], MODELS[name](flat)(sinogram)) < 1e-5


@pytest.mark.parametrize("name", ["default", "pretrained"])
@pytest.mark.parametrize("angles", [24, np.linspace(-1, 1, 21)], ids=["sparse", "wedge"])
@pytest.mark.slow
def test_it_beats_slices_and_the_best_tv(name, angles):
    radon, sinogram, truth = small_volume((10, 48, 48), angles, 0.06)
    error = distance(MODELS[name](radon)(sinogram), truth)
    tv = AGTVReconstructor(
        radon, 0, graph=GraphOptions(penalty="tv"), iterations=IterationOptions(outer=1, inner=100)
    )
    errors = [distance(tv(sinogram, gamma=2.0**power), truth) for power in np.arange(0, 4.6, 0.75)]
    assert error < min(errors) < min(errors[0], errors[-1])
    assert error < 0.92 * distance(by_slice(MODELS[name], radon, sinogram), truth)


def test_unrelated_slices_are_no_worse_than_one_by_one():
    radon = Radon(ParallelBeam3D((8, 96, 96), 30))
    truth = torch.stack([simulate.random_ellipses(96, seed=seed) for seed in range(8)])
    sinogram, model = simulate.gaussian_noise(radon(truth), 0.04), AGTVReconstructor(radon)
    result = model.solve(sinogram)
    assert model.levels(sinogram).gap > 0.75 and crossing(result.neighbours) == 0
    alone = by_slice(AGTVReconstructor, radon, sinogram)
    assert distance(result.image, truth) < 1.01 * distance(alone, truth)


@pytest.mark.parametrize("noise", [0, 0.02, 0.1])
def test_the_gap_is_one_minus_the_slices_correlation(noise):
    radon, shared = Radon(ParallelBeam3D((12, 64, 64), 60)), 0.7
    fields = torch.nn.functional.avg_pool2d(torch.randn(13, 68, 68), 3, 1)
    fields = torch.nn.functional.avg_pool2d(fields, 3, 1)
    volume = shared**0.5 * fields[:1] + (1 - shared) ** 0.5 * fields[1:]
    sinogram = simulate.gaussian_noise(radon(volume), noise)
    assert AGTVReconstructor(radon).levels(sinogram).gap == pytest.approx(1 - shared, abs=0.1)


def test_thick_slices_weigh_less():
    radon, sinogram, _ = small_volume()
    alone, distances, shares = by_slice(AGTVReconstructor, radon, sinogram), [], []
    for spacing in (1, 8, 1000):
        thick = Radon(ParallelBeam3D((6, 20, 20), 12, slice_spacing=spacing))
        result = AGTVReconstructor(thick).solve(sinogram)
        distances.append(distance(result.image, alone))
        shares.append(crossing(result.neighbours))
    assert distances[0] > distances[1] > distances[2] and shares[0] > shares[1] > shares[2] == 0


def test_distant_patches_are_joined_as_far_as_is_asked():
    radon, sinogram, _ = small_volume((6, 48, 48), 24)
    shares = []
    for distant in (0, None, 1):
        model = brief(radon, graph=GraphOptions(distant=distant))
        ends = model.solve(sinogram).neighbours
        shares.append(float(((ends % 48 - torch.arange(48)).abs() > 10).float().mean()))
    assert 0 == shares[0] < shares[1] < shares[2]


def test_a_batch_equals_single_runs_and_takes_weights_a_mask_and_a_support(device):
    radon, sinogram, truth = small_volume(dtype=torch.float64, device=device)
    batch = torch.stack([sinogram, 3 * sinogram[:, torch.randperm(6)], sinogram.flip(1)])
    weights, gammas = torch.ones_like(sinogram), torch.tensor([1.0, 5, 2])
    weights[3], weights[:, 2], weights[..., 9] = 0, 0, 0
    given = {"ray_weights": weights, "support": truth > 0}
    model = brief(radon)
    together = model(batch.masked_fill(weights == 0, torch.nan), gamma=gammas, **given)
    assert together.shape == (3, 6, 20, 20) and not together[:, truth == 0].any()
    assert distance(together[0, 2], truth[2]) < 0.3  # its own rays are all masked
    for image, each, gamma in zip(together, batch, gammas, strict=True):
        assert distance(image, model(each, gamma=gamma.expand(6, 20, 20), **given)) < 1e-8
    assert model.solve(batch[:0]).neighbours.shape == (0, 8, 6, 20, 20)


@pytest.mark.parametrize("angles", [6, np.linspace(-1, 1, 12)], ids=["sparse", "wedge"])
@pytest.mark.slow
def test_gradients_match_finite_differences(angles):
    radon, sinogram, _ = small_volume((4, 10, 10), angles, dtype=torch.float64)
    model = brief(radon)
    fixed = model.solve(sinogram).neighbours
    lam, gamma = (torch.tensor(v).double().requires_grad_() for v in (0.05, 0.4))
    assert crossing(fixed) > 0.1
    assert gradcheck(lambda y: model(y, neighbours=fixed), sinogram.requires_grad_(), **CHECK)
    for check in (gradcheck, gradgradcheck):
        assert check(
            lambda y, a, b: model(y, lam=a, gamma=b, neighbours=fixed),
            (sinogram, lam, gamma),
            **CHECK,
        )


class Edges(nn.Conv3d):
    def forward(self, context, patches):
        return patches, super().forward(context).exp()


@pytest.mark.parametrize("network", [None, "shipped", "own"])
def test_recomputation_gives_the_same_gradient(network):
    radon, sinogram, _ = small_volume((4, 10, 10), 6, dtype=torch.float64)
    build = AGTVReconstructor.pretrained if network == "shipped" else AGTVReconstructor
    own, found = {"graph_net": Edges(7, 1, 1)} if network == "own" else {}, []
    for recompute in (False, True):
        model = build(radon, learnable=True, recompute=recompute, iterations=SHORT, **own).double()
        inputs = (sinogram.requires_grad_(), *model.requires_grad_().parameters())
        gradients = torch.autograd.grad(model(sinogram).square().sum(), inputs)
        found.append(torch.cat([each.flatten() for each in gradients]))
    assert found[0].any() and distance(*found) < 1e-6


@pytest.mark.slow
def test_the_plain_back_end_and_any_threads_give_the_same_volume(threads):
    radon, sinogram, _ = small_volume((5, 70, 66), np.linspace(-1, 1, 15), dtype=torch.float64)
    images = []
    for count in (1, 2):
        threads(count)
        images.append(brief(radon)(sinogram))
    fast, plain = brief(radon), brief(Radon(radon.geometry, "torch"))
    assert torch.equal(*images) and distance(plain(sinogram), images[0]) < 1e-2
    ends = fast.solve(sinogram).neighbours  # the two searches break ties differently
    assert distance(plain(sinogram, neighbours=ends), fast(sinogram, neighbours=ends)) < 1e-8


@pytest.mark.parametrize("size", [(7, 20, 20), (7, 101, 99)])
def test_threads_that_split_a_tensor_unevenly_change_no_bit(size, threads):
    radon, sinogram, _ = small_volume(size, 13)
    model, images = AGTVReconstructor(radon, iterations=IterationOptions(outer=3, inner=3)), []
    for count in (1, 3):
        threads(count)
        images.append(model(sinogram))
    assert torch.equal(*images)


def test_the_minimum_of_equation_1_is_reached():
    radon, sinogram, _ = small_volume((3, 6, 6), 5, 0.1, dtype=torch.float64)
    graph, long = knn_graph(radon.fbp(sinogram), 4, dims=3), IterationOptions(outer=1, inner=800)
    model = AGTVReconstructor.paper(radon, 0.3, 0.5, wavelet="haar", iterations=long)
    a, phi, d = (dense(m, (3, 6, 6)).numpy() for m in (radon, model.wavelet, GraphGradient(graph)))
    x = cvxpy.Variable(108)
    objective = cvxpy.sum_squares(a @ x - sinogram.flatten().numpy())
    objective += 0.3 * cvxpy.norm1(phi @ x) + 0.5 * cvxpy.norm1(d @ x)
    best = cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL")
    x.value = model(sinogram, graph=graph).flatten().numpy()
    assert objective.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("case", ["zero", "constant", "two slices", "narrow"])
def test_degenerate_volumes_have_finite_output_and_gradients(case):
    size = {"two slices": (2, 9, 7), "narrow": (9, 1, 3)}.get(case, (4, 12, 12))
    radon = Radon(ParallelBeam3D(size, 6))
    sinogram = radon(torch.full(size, float(case != "zero"))).requires_grad_()
    image = brief(radon)(sinogram)
    assert image.isfinite().all() and torch.autograd.grad(image.sum(), sinogram)[0].isfinite().all()


def test_operators_baselines_and_tuning_take_volumes():
    radon, sinogram, truth = small_volume()
    halved = Operator(lambda x: radon(x) / 2, image_size=(6, 20, 20), geometry=radon.geometry)
    assert distance(brief(halved)(sinogram / 2), brief(radon)(sinogram)) < 1e-2
    mask = torch.rand(6, 20, 20) < 0.6
    holes = Operator(lambda x: mask * x, image_size=(6, 20, 20))
    assert distance(AGTVReconstructor(holes, 0, 0.02)(holes(truth)), truth) < 0.15
    for method in (baselines.FBP, baselines.ART, baselines.SIRT):
        assert distance(method(radon)(sinogram), by_slice(method, radon, sinogram)) < 1e-4
    assert distance(baselines.CSTV(radon, 0, 1)(sinogram), truth) < 0.25
    assert tune_strength(brief(radon), sinogram, (1, 100), folds=1).strength == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, y: brief(r)(y.transpose(0, 1)), r"transpose\(-3, -2\)"),
        (lambda r, y: ParallelBeam((6, 20, 20), 12), "ParallelBeam3D"),
        (lambda r, y: ParallelBeam3D((20, 20), 12), r"\(D, H, W\)"),
        (lambda r, y: ParallelBeam3D(20, 12, slice_spacing=0), "positive"),
        (lambda r, y: ParallelBeam3D(2000, 12), "2000 x 2000 x 2000.*slabs"),
        (lambda r, y: knn_graph(r.fbp(y)), "dims=3"),
        (lambda r, y: GraphOptions(distant=2), "from 0 to 1"),
        (
            lambda r, y: brief(Radon(ParallelBeam3D((6, 18_000, 18_000), 12, det_count=29)))(y),
            "6 x 18000 x 18000.*GB.*slabs",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call(*small_volume()[:2])


def test_the_network_reads_its_memory_and_the_next_slices():
    radon, sinogram, _ = small_volume()
    model, calls = AGTVReconstructor.pretrained(radon, iterations=SHORT), []
    model.graph_net.register_forward_hook(lambda _, given, made: calls.append((given, made)))
    model(sinogram)
    (first, made), ((context, patches, memory, coupling), (features, *_)) = calls
    assert not first[2].any() and torch.equal(memory, made[2])
    assert distance(model.graph_net(context, patches, 0 * memory, coupling)[0], features) > 1e-3
    changed = context.clone()
    changed[:, 0, 2] += 0.3
    moved = (model.graph_net(changed, patches, memory, coupling)[0] - features).abs()
    assert (moved.amax((0, 1, 3, 4)) > 1e-3).tolist() == [False, True, True, True, False, False]
