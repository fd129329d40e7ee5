"""Paganin's phase retrieval, for a sample of one material in a propagated beam.

Paganin, Mayo, Gureyev, Miller and Wilkins, Journal of Microscopy 206 (2002).
"""

import math

import torch
from torch import Tensor

from torch_agtv.operators.fbp import fft_length
from torch_agtv.scans.scan import ANGSTROMS, Scan
from torch_agtv.scans.settings import Settings

_KEV_ANGSTROMS = 12.398420  # a photon's energy times its wavelength
_REACH = 8  # of the filter's lengths, beyond which it has under 0.1% of its weight


def filter_length(scan: Scan, settings: Settings) -> float:
    """√(λzδ / 4πβ), in stored pixels. A cone counts as a parallel beam, by Fresnel's scaling."""
    assert settings.paganin is not None and settings.energy is not None
    pixel, unit, zoom = scan.pixel_size, scan.unit, 1.0
    if settings.source_distance is not None:
        zoom += (settings.det_distance or 0) / settings.source_distance
    if settings.pixel_size:
        pixel, unit = settings.pixel_size / zoom, settings.unit
    if not pixel or unit is None:
        raise ValueError("phase retrieval needs the pixel's size; pass --pixel-size and --unit")
    if settings.propagation is not None:
        distance = settings.propagation * ANGSTROMS["mm"]
    elif settings.det_distance and settings.pixel_size:
        distance = settings.det_distance * ANGSTROMS[unit]
    else:
        raise ValueError("phase retrieval needs the distance to the detector; pass --propagation")
    area = _KEV_ANGSTROMS / settings.energy * distance / zoom * settings.paganin / (4 * math.pi)
    length = math.sqrt(area) / (pixel * ANGSTROMS[unit])
    if length > scan.stack.shape[2]:
        raise ValueError(
            f"the phase retrieval would smooth over {length:.3g} pixels, more than a view has; "
            "give --paganin as δ/β, --energy in keV and --propagation in mm, and check --pixel-size"
        )
    return length


def retrieved(integrals: Tensor, length: float, aspect: float) -> Tensor:
    """(1, rows, bins) of -log intensity, to those that absorption alone would give."""
    reach, (_, rows, bins) = math.ceil(_REACH * length), integrals.shape
    size = [fft_length(side + 2 * min(reach, side)) for side in (rows, bins)]
    top, left = (size[0] - rows) // 2, (size[1] - bins) // 2
    margins = left, size[1] - bins - left, top, size[0] - rows - top
    intensity = torch.nn.functional.pad((-integrals).exp(), margins, "replicate")
    squares = (torch.fft.fftfreq(size[0])[:, None] / aspect) ** 2 + torch.fft.rfftfreq(size[1]) ** 2
    spectrum = torch.fft.rfft2(intensity) / (1 + (2 * math.pi * length) ** 2 * squares)
    smooth = torch.fft.irfft2(spectrum, size)[:, top : top + rows, left : left + bins]
    return -smooth.clamp(min=intensity.min().clamp(min=1e-30)).log()
