"""Runs where deepinv imports; `bash scripts/run.sh test-deepinv` sets that up."""

import os

import pytest
import torch

from tests.helpers import ROOT, blob, blocks, distance, run_examples
from torch_agtv import AGTVReconstructor, IterationOptions, ParallelBeam, Radon, metrics, simulate

if not os.environ.get("AGTV_NEEDS_DEEPINV"):
    pytest.importorskip("torch_agtv.compat.deepinv", exc_type=ImportError)

import deepinv

from torch_agtv.compat.deepinv import AGTV, AGTVDenoiser, Tomography
from torch_agtv.compat.deepinv.physics import _resembled

TRUTH = torch.nn.functional.avg_pool2d(simulate.torso(128)[None, None], 2)
FAN = {
    "source_radius": 1.5,
    "detector_radius": 1,
    "n_detector_pixels": 90,
    "detector_spacing": 0.015,
}


def score(physics, **options):
    turn = (lambda y: y) if isinstance(physics, Tomography) else (lambda y: y.mT)
    y = turn(simulate.gaussian_noise(turn(physics.A(TRUTH)).contiguous(), 0.03))  # the same draw
    return float(metrics.psnr(AGTV(**options)(y, physics), TRUTH))


def test_our_physics_passes_deepinvs_own_checks():
    radon = Radon(ParallelBeam(64, 90))
    physics = Tomography(radon, normalize=True, noise_model=deepinv.physics.GaussianNoise(1e-3))
    assert isinstance(physics, deepinv.physics.LinearPhysics)
    assert physics.adjointness_test(TRUTH).abs() < 1e-4
    assert physics.compute_sqnorm(TRUTH, verbose=False) == pytest.approx(1, abs=0.01)
    assert (physics(TRUTH) - physics.A(TRUTH)).std() == pytest.approx(1e-3, rel=0.05)
    for fbp in (False, True):
        assert distance(physics.A_dagger(physics.A(TRUTH), fbp=fbp), TRUTH) < 0.12


def test_on_our_physics_it_is_the_reconstructor():
    radon = Radon(ParallelBeam(64, 30))
    y = simulate.gaussian_noise(radon(TRUTH.expand(2, 3, -1, -1)), 0.03)
    assert isinstance(AGTV(), deepinv.models.Reconstructor)
    assert torch.equal(
        AGTV()(y, Tomography(radon), update_parameters=True), AGTVReconstructor(radon)(y)
    )
    assert score(Tomography(radon, normalize=True)) == pytest.approx(
        score(Tomography(radon)), abs=0.05
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"normalize": False, "adjoint_via_backprop": False},
        {"circle": True},
        {"angles": torch.linspace(-20, 100, 30)},
        {"fan_beam": True, "angles": torch.arange(0, 360, 9.0), "fan_parameters": FAN},
    ],
    ids=lambda options: "-".join(options),
)
def test_their_physics_gives_the_image_that_ours_does(options):
    theirs = deepinv.physics.Tomography(
        **{"angles": 30, "img_width": 64, "normalize": True} | options
    )
    lump = blob(64, 0.3, -0.2, 0.15)[None, None]
    measured = theirs.A(lump).mT
    ours = Tomography(Radon(_resembled(theirs, measured.shape[-1])))
    assert distance(ours.A(lump) / ours.A(lump).norm(), measured / measured.norm()) < 0.08
    assert score(theirs) == pytest.approx(score(ours), abs=1)


def test_weights_learn_through_their_physics():
    physics = deepinv.physics.Tomography(12, 16, normalize=True)
    model = AGTV(learnable=True, pretrained=True, iterations=IterationOptions(outer=1, inner=4))
    y = physics.A(torch.rand(2, 1, 16, 16)).requires_grad_()
    model(y, physics).square().sum().backward()
    assert y.grad.any() and model.model.weights.log_gamma.grad != 0


def test_any_linear_physics_works_with_given_weights():
    physics = deepinv.physics.Inpainting((1, 64, 64), mask=0.6)
    assert distance(AGTV(0, 0.02)(physics(TRUTH), physics), TRUTH) < 0.15
    with pytest.raises(ValueError, match="give both"):
        AGTV()(physics(TRUTH), physics)


def test_one_of_their_unfolded_networks_trains_on_our_physics():
    physics = Tomography(Radon(ParallelBeam(64, 30)), normalize=True)
    denoiser = deepinv.models.DnCNN(1, 1, depth=3, nf=8, pretrained=None)
    network = deepinv.optim.PGD(
        deepinv.optim.L2(),
        deepinv.optim.PnP(denoiser),
        stepsize=1.0,
        sigma_denoiser=0.0,
        max_iter=4,
        unfold=True,
        trainable_params=["stepsize"],
    )
    optimiser, losses = torch.optim.Adam(network.parameters(), 3e-3), []
    for _ in range(25):
        optimiser.zero_grad()
        losses.append((network(physics(TRUTH), physics) - TRUTH).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.5 * losses[0]


def test_a_physics_may_hold_a_mask_for_each_sample():
    images = torch.cat([TRUTH, TRUTH.flip(-2), TRUTH.mT])[..., ::2, ::2]
    masks, model = (torch.rand_like(images) > 0.4).float(), AGTV(0, 0.02)
    physics = deepinv.physics.Inpainting((1, 32, 32), mask=masks)
    found = model(physics(images), physics, reference=torch.zeros_like(images))
    for image, mask, own in zip(images.split(1), masks.split(1), found.split(1), strict=True):
        alone = deepinv.physics.Inpainting((1, 32, 32), mask=mask)
        assert distance(own, image) < 0.3 and distance(own, model(alone(image), alone)) < 0.03


@pytest.mark.filterwarnings("ignore:At least one")
@pytest.mark.parametrize("theirs", [False, True])
def test_masked_rays_are_as_rays_without_weight(theirs):
    physics = Tomography(Radon(ParallelBeam(64, 30)), normalize=True)
    physics = deepinv.physics.Tomography(30, 64, normalize=True) if theirs else physics
    y = simulate.gaussian_noise(physics.A(TRUTH.expand(2, -1, -1, -1)), 0.03)
    mask = (torch.rand_like(y) > 0.3).float()
    split = deepinv.loss.SplittingLoss.split(mask, y, physics)
    assert torch.equal(AGTV()(*split), AGTV()(y, physics, ray_weights=mask))
    assert distance(AGTV()(*split)[1:], TRUTH) < 0.15


@pytest.mark.filterwarnings("ignore:Mask generator", "ignore:At least one")
def test_their_splitting_loss_mends_a_wrong_strength():
    physics = Tomography(Radon(ParallelBeam(32, 30)), normalize=True)
    truth = torch.nn.functional.avg_pool2d(TRUTH, 2)
    y = simulate.gaussian_noise(physics.A(truth), 0.03)
    layer, loss = AGTV(learnable=True, strength=10), deepinv.loss.SplittingLoss(split_ratio=0.8)
    model, before = loss.adapt_model(layer).train(), metrics.psnr(layer(y, physics), truth)
    optimiser = torch.optim.Adam(model.parameters(), 0.3)
    for _ in range(12):
        optimiser.zero_grad()
        image = model(y, physics, update_parameters=True)
        loss(x_net=image, y=y, physics=physics, model=model).mean().backward()
        optimiser.step()
    assert metrics.psnr(layer(y, physics), truth) > before + 4


@pytest.mark.parametrize("normalize", [False, True])
def test_stacked_scans_are_one_scan(normalize):
    radon = Radon(ParallelBeam(64, 36))
    y, cuts = simulate.gaussian_noise(radon(TRUTH), 0.03), [range(18), range(18, 36)]
    parts = [Tomography(radon.view_subset(each), normalize=normalize) for each in cuts]
    data = [y[..., each, :] / part.operator_norm for each, part in zip(cuts, parts, strict=True)]
    image = AGTV()(deepinv.utils.TensorList(data), deepinv.physics.stack(*parts))
    assert distance(image, AGTVReconstructor(radon)(y)) < 0.02


def test_any_stack_works_with_given_weights():
    few = Tomography(Radon(ParallelBeam(64, 6)), normalize=True)
    physics = deepinv.physics.stack(few, deepinv.physics.Inpainting((1, 64, 64), mask=0.5))
    images = torch.cat([TRUTH, TRUTH.mT])
    assert distance(AGTV(0, 0.02)(physics.A(images), physics), images) < 0.15
    with pytest.raises(ValueError, match="give both"):
        AGTV()(physics.A(images), physics)


def test_the_denoiser_serves_plug_and_play_and_diffusion():
    truth = torch.nn.functional.avg_pool2d(TRUTH, 2)
    noise, denoiser = deepinv.physics.GaussianNoise(0.02), AGTVDenoiser()
    physics = deepinv.physics.Inpainting((1, 32, 32), mask=0.6, noise_model=noise)
    y, fidelity = physics(truth), deepinv.optim.L2()
    assert isinstance(denoiser, deepinv.models.Denoiser)
    methods = [
        deepinv.optim.PGD(
            fidelity, deepinv.optim.PnP(denoiser), stepsize=1.0, sigma_denoiser=0.2, max_iter=20
        ),
        deepinv.sampling.DDRM(denoiser, sigmas=torch.linspace(1, 0, 20).numpy()),
        deepinv.sampling.DiffPIR(denoiser, fidelity, sigma=0.02, max_iter=20),
    ]
    for method in methods:
        assert distance(method(y, physics), truth) < 0.7 * distance(y, truth), type(method)


def test_the_manuals_examples_run():
    exec("\n".join(blocks(ROOT / "docs/how-to/deepinv.md", "python")), names := {})
    assert distance(names["image"], names["x"]) < 0.1


@pytest.mark.parametrize("public", [AGTV, AGTVDenoiser, Tomography])
def test_a_public_name_has_an_example_that_runs(public):
    run_examples(public)
