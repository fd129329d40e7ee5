import copy

import pytest
import torch
from skimage import data as pictures
from skimage.restoration import denoise_tv_chambolle

from tests.helpers import distance, small_volume
from torch_agtv import AGTVDenoiser, metrics, simulate
from torch_agtv.solver.automatic.noise import white_noise

CLEAN = {
    "photograph": lambda: torch.tensor(pictures.camera()[60:188, 160:288] / 255).float(),
    "signed": lambda: simulate.torso(64) - 0.5,
    "volume": lambda: small_volume((12, 32, 32))[2],
}


def noisy(clean, sigma=0.1):
    return clean + sigma * torch.randn_like(clean)


@pytest.mark.parametrize("name", CLEAN)
def test_it_beats_tv_at_any_weight(name, device):
    clean = CLEAN[name]()
    image = noisy(clean)

    def psnr(found):
        return float(
            metrics.psnr(torch.as_tensor(found).cpu().flatten(0, -2), clean.flatten(0, -2))
        )

    weights = (0.04, 0.055, 0.07, 0.085, 0.1, 0.125, 0.16)
    best = max(psnr(denoise_tv_chambolle(image.numpy(), w, eps=1e-5)) for w in weights)
    assert psnr(AGTVDenoiser(clean.ndim)(image.to(device))) > best + 0.5


@pytest.mark.parametrize("shape", [(1, 96, 96), (1, 8, 48, 48), (1, 3, 3000)])
def test_the_noise_is_estimated_beside_edges(shape):
    steps = (torch.arange(shape[-1]) // 24 % 2).expand(shape).float()
    assert float(white_noise(noisy(steps, 0.05)).sqrt()) == pytest.approx(0.05, rel=0.06)


@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (255, -1000)])
def test_it_follows_the_images_unit_and_zero(scale, shift):
    image, denoise = noisy(simulate.torso(32)), AGTVDenoiser()
    assert distance((denoise(image * scale + shift) - shift) / scale, denoise(image)) < 2e-3


def test_each_sample_has_its_own_sigma_and_zero_changes_nothing():
    images, denoise = noisy(simulate.torso(24).expand(3, 2, -1, -1)), AGTVDenoiser()
    sigma = torch.tensor([0.0, 1e-4, 0.1])
    found = denoise(images, sigma.view(3, 1, 1, 1))
    assert torch.equal(found, denoise(images, sigma)) and torch.equal(found[0], images[0])
    assert (found[1] - images[1]).abs().max() < 1e-3
    assert distance(found[2, 1], denoise(images[2, 1], 0.1)) < 1e-4


@pytest.mark.parametrize("sigma", [None, 0.0, 0.1])
@pytest.mark.parametrize("shape", [(16, 16), (3, 5), (0, 8, 8)])
def test_a_constant_stays_and_has_a_finite_gradient(shape, sigma):
    image = torch.full(shape, -2.0, requires_grad=True)
    found = AGTVDenoiser()(image, sigma)
    assert (
        torch.allclose(found, image) and torch.autograd.grad(found.sum(), image)[0].isfinite().all()
    )


def test_the_gradient_for_sigma_is_the_finite_difference():
    image, denoise = noisy(simulate.torso(16).double()), AGTVDenoiser()
    sigma = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda s: denoise(image, s).square().sum(), sigma, eps=1e-8, rtol=1e-3
    )


@pytest.mark.slow
def test_it_is_saved_copied_and_compiled():
    image, denoise = noisy(simulate.torso(16)), AGTVDenoiser(learnable=True, strength=2)
    torch.nn.init.ones_(denoise.model.weights.log_gamma)
    other = AGTVDenoiser(learnable=True)
    other.load_state_dict(denoise.state_dict())
    assert torch.equal(other(image), denoise(image))
    assert torch.equal(copy.deepcopy(denoise)(image), denoise(image))
    assert distance(torch.compile(denoise, backend="eager")(image), denoise(image)) < 1e-5
    assert denoise(image.half()).dtype == torch.float16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AGTVDenoiser(1), "dims is 1"),
        (lambda: AGTVDenoiser(nonnegative=True), "an option"),
        (lambda: AGTVDenoiser(3)(torch.ones(8, 8)), "needs 3 dimensions"),
        (lambda: AGTVDenoiser()(torch.ones(8, 8), -1), "sigma must be non-negative"),
        (lambda: AGTVDenoiser()(torch.ones(2, 8, 8), torch.ones(3)), "sigma has shape"),
        (lambda: AGTVDenoiser()(torch.ones(8, 8) / 0), "image holds 64 NaN"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
