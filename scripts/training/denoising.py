"""What the denoiser's constants start from, and the noisy images that they learn on."""

import torch
from torch.nn import functional

from scripts.training.data import log_uniform
from scripts.training.images import random_image
from scripts.training.volumes import random_volume
from torch_agtv import AGTVDenoiser
from torch_agtv.solver.automatic.constants import NAMES, default_constants

VOLUMES, GRAINY = 0.25, 0.65  # shares of the batches
NOISE = 0.03, 1.5  # its range, in the clean image's standard deviations
ERROR_FLOOR = 0.1  # of the noise's variance, so that the easiest phantoms do not lead
RAYS = -1.8  # that descriptor's value for the identity


def first_denoiser():
    """With the reconstructor's constants, in which one ray for each pixel is taken for granted."""
    denoiser, constants = AGTVDenoiser(), default_constants()
    for table, (_, columns) in NAMES.items():
        values = getattr(constants, table)
        if table != "regional_rule":
            values[:, 0] += RAYS * values[:, columns.index("rays")]
            values[:, [not c.startswith(("one", "noise", "gap", "earl")) for c in columns]] = 0
        setattr(denoiser.model, table, values)
    return denoiser


def _clean(rng, sources):
    if rng.random() < VOLUMES:
        volume = random_volume(rng, sources.volumes, 40, 10)[0]
        return functional.adaptive_avg_pool3d(volume[None], (10, 40, 40))
    size = int(rng.choice([64, 96, 128]))
    fine = [random_image(rng, sources, size) for _ in range(round(16_000 / size**2))]
    return torch.cat([functional.adaptive_avg_pool2d(each[None], size) for each in fine])


def _grainy(rng, clean):
    """With a power-law texture down to the pixel, as photographs have and phantoms lack."""
    axes = list(range(1, clean.ndim))
    grids = torch.meshgrid(*(torch.fft.fftfreq(n) for n in clean.shape[1:]), indexing="ij")
    frequency = torch.stack(grids).norm(dim=0)

    def field(power):
        white = torch.fft.fftn(torch.tensor(rng.normal(size=clean.shape)).float(), dim=axes)
        values = torch.fft.ifftn(white * (frequency + 0.02) ** -power, dim=axes).real
        return values / values.std()

    amplitude = clean.std(axes, keepdim=True) * log_uniform(rng, 0.03, 0.4)
    return clean + amplitude * (2 * field(3)).sigmoid() * field(rng.uniform(0.6, 1.6))


def denoising_loss(denoiser, rng, sources):
    """The mean log error, for images of either sign. Half of the time the noise is estimated."""
    clean = _clean(rng, sources) * rng.choice([-1, 1])
    clean = _grainy(rng, clean) if rng.random() < GRAINY else clean
    sigma = clean.flatten(1).std(1) * log_uniform(rng, *NOISE) + 1e-6
    each = sigma.view(-1, *[1] * (clean.ndim - 1))
    noisy = clean + each * torch.tensor(rng.normal(size=clean.shape)).float()
    denoiser.dims = clean.ndim - 1
    misses = (denoiser(noisy, sigma if rng.random() < 0.5 else None) - clean) / each
    return (misses.flatten(1).square().mean(1) + ERROR_FLOOR).log().mean()
