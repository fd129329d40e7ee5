"""Runs where deepinv imports; `bash scripts/run.sh test-deepinv` sets that up."""

import os
import re

import pytest
import torch

from tests.helpers import ROOT, blob, distance
from torch_agtv import AGTVReconstructor, IterationOptions, ParallelBeam, Radon, metrics, simulate

if not os.environ.get("AGTV_NEEDS_DEEPINV"):
    pytest.importorskip("torch_agtv.compat.deepinv", exc_type=ImportError)

import deepinv

from torch_agtv.compat.deepinv import AGTV, Tomography, _resembled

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
        {"normalize": False},
        {"circle": True},
        {"adjoint_via_backprop": False},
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


def test_the_manuals_examples_run():
    page, names = (ROOT / "docs/operators.md").read_text("utf-8"), {}
    exec("\n".join(re.findall("```python\n(.*?)```", page, re.S)), names)
    assert distance(names["image"], names["x"]) < 0.1
