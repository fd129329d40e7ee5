"""Phantoms and noise."""

from torch_agtv.simulate.noise import gaussian_noise, photon_noise, poisson_noise
from torch_agtv.simulate.phantoms import random_ellipses, shepp_logan, torso
from torch_agtv.simulate.scan import project_finely

__all__ = [
    "gaussian_noise",
    "photon_noise",
    "poisson_noise",
    "project_finely",
    "random_ellipses",
    "shepp_logan",
    "torso",
]
