"""Parameter selection and the preconditioner follow the rays that have weight."""

import itertools

import pytest
import torch

from tests.helpers import brief, distance, small_case
from torch_agtv import (
    AGTVReconstructor,
    ConeBeam,
    FanBeam,
    Operator,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    metrics,
    simulate,
    tune_strength,
)

FAR = {"source_distance": 50, "det_distance": 20}
SPARSE, ARC = list(range(0, 60, 5)), list(range(36))


def scanned(geometry):
    radon, truth = Radon(geometry), simulate.torso(geometry.image_size[-1])
    truth = truth.expand(geometry.image_size).double()
    return radon, simulate.gaussian_noise(radon(truth), 0.02), truth


def only(views, like, others=0.0):
    weights = like.new_full((len(like), *[1] * (like.ndim - 1)), others)
    weights[views] = 1
    return weights


@pytest.mark.filterwarnings("ignore::torch_agtv.warnings.GeometryWarning")
@pytest.mark.parametrize("views", [SPARSE, ARC])
@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam(32, 60),
        FanBeam(32, 60, **FAR),
        ParallelBeam3D((4, 16, 16), 60),
        ConeBeam((6, 16, 16), 60, det_count=(6, 24), **FAR),
    ],
    ids=lambda each: type(each).__name__,
)
def test_masked_views_are_as_if_left_out(geometry, views):
    radon, data, _ = scanned(geometry)
    expected = AGTVReconstructor(Radon(geometry.with_views(views)))(data[views])
    spoiled = torch.where(only(views, data) > 0, data, torch.nan)
    assert (
        distance(AGTVReconstructor(radon)(spoiled, ray_weights=only(views, data)), expected) < 5e-3
    )


@pytest.mark.parametrize("views", [SPARSE, ARC])
def test_views_that_the_operator_masks_are_as_if_left_out(views):
    radon, data, _ = scanned(ParallelBeam(32, 60))
    mask, expected = only(views, data), AGTVReconstructor(radon.view_subset(views))(data[views])
    for operator in (
        radon.followed_by(lambda y: mask.to(y) * y),
        Operator(lambda x: mask.to(x) * radon(x), image_size=32, geometry=radon.geometry),
    ):
        assert distance(AGTVReconstructor(operator)(mask * data), expected) < 5e-3


@pytest.mark.parametrize("views", [SPARSE, ARC])
@pytest.mark.slow
def test_the_image_changes_smoothly_as_views_fade(views):
    radon, data, truth = scanned(ParallelBeam(32, 60))
    weights = torch.stack([only(views, data, w) for w in (*torch.logspace(0, -5, 21), 1e-12, 0)])
    images = AGTVReconstructor(radon)(data.expand(len(weights), -1, -1), ray_weights=weights)
    scores = metrics.psnr(images, truth).tolist()
    assert min(scores) > scores[-1] - 0.5 and distance(images[-2], images[-1]) < 1e-6
    assert max(abs(a - b) for a, b in itertools.pairwise(scores)) < 0.25 * (scores[0] - scores[-1])


def test_light_views_do_not_hide_the_noise_of_the_heavy_ones():
    radon = Radon(ParallelBeam(96, 120))
    clean, truth = simulate.project_finely(radon.geometry, simulate.torso(192))
    data, heavy = simulate.gaussian_noise(clean, 0.05), list(range(0, 120, 6))
    images = (AGTVReconstructor(radon)(data, ray_weights=only(heavy, data, w)) for w in (0.02, 0))
    light, masked = (metrics.psnr(image, truth) for image in images)
    assert light > masked - 0.3


@pytest.mark.parametrize("weight", [1e-4, 1e-12])
def test_a_vanishing_weight_silences_a_bad_ray(weight):
    radon, data, truth = scanned(ParallelBeam(32, 40))
    bad = torch.rand(data.shape) < 0.01
    data, model = data + bad * 10 * data.max(), AGTVReconstructor(radon)
    zero, tiny = (model(data, ray_weights=torch.where(bad, each, 1.0)) for each in (0.0, weight))
    assert metrics.psnr(tiny, truth) > metrics.psnr(zero, truth) - 0.2


def test_one_heavy_view_does_not_silence_the_others():
    radon, data, truth = scanned(ParallelBeam(32, 60))
    weighted = AGTVReconstructor(radon)(data, ray_weights=only([7], data, 0.01))
    assert metrics.psnr(weighted, truth) > metrics.psnr(AGTVReconstructor(radon)(data), truth) - 3


def test_inverse_variances_of_counts_leave_every_ray_present():
    radon, data, _ = scanned(ParallelBeam(64, 40))
    counts, model = (-6 * data / data.max()).exp(), AGTVReconstructor(radon)
    weighted, plain = model.levels(data, counts), model.levels(data)
    assert distance(weighted.extent, plain.extent) < 1e-3


@pytest.mark.parametrize("pattern", ["alternate", "random"])
def test_noise_is_measured_across_masked_rays(pattern):
    radon = Radon(ParallelBeam(96, 60))
    data = radon(torch.ones(96, 96)) + 2 * torch.randn(60, 136)
    mask = torch.arange(136) % 2 if pattern == "alternate" else torch.rand(60, 136) < 0.4
    levels = AGTVReconstructor(radon).levels(data, mask)
    assert float(levels.noise) == pytest.approx(2, rel=0.15) and levels.drift < 1.1


def test_each_sample_has_its_own_mask():
    radon, data, _ = scanned(ParallelBeam(24, 60))
    masks, model = (
        torch.stack([only(each, data) for each in (SPARSE, ARC, slice(None))]),
        AGTVReconstructor(radon),
    )
    expected = torch.stack([model(data, ray_weights=each) for each in masks])
    assert distance(model(data.expand(3, -1, -1), ray_weights=masks), expected) < 1e-8


def test_the_gradient_reaches_weights_that_are_fading():
    radon, data, truth = small_case(10, 8, dtype=torch.float64)
    weights, model = torch.ones_like(data) + torch.rand_like(data), brief(radon)
    weights[2, 6], weights[5, 9] = 0.01, 0.003
    fixed = model.solve(data, ray_weights=weights).neighbours

    def loss(weights):
        return (model(data, ray_weights=weights, neighbours=fixed) - truth).square().sum()

    assert torch.autograd.gradcheck(
        loss, weights.requires_grad_(), fast_mode=True, eps=1e-8, rtol=1e-3
    )
    assert (
        distance(torch.func.grad(loss)(weights), torch.autograd.grad(loss(weights), weights)[0])
        < 1e-9
    )


def test_tuning_holds_out_only_views_that_have_weight():
    radon, data, _ = scanned(ParallelBeam(24, 60))
    masked = tune_strength(brief(radon), data, (1,), folds=2, ray_weights=only(SPARSE, data))
    fewer = tune_strength(brief(radon.view_subset(SPARSE)), data[SPARSE], (1,), folds=2)
    assert masked.errors == pytest.approx(fewer.errors)
