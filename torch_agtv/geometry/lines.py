"""From a view's vectors to its rays, in torch, so that gradients find their way back."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def in_space(vectors: Tensor) -> Tensor:
    """(..., 12) to (..., 4, 3). A slice's (..., 6) become those of one row, a unit tall."""
    if vectors.shape[-1] == 12:
        return vectors.unflatten(-1, (4, 3))
    parts = pad(vectors.unflatten(-1, (3, 2)), (0, 1))
    by_row = pad(torch.ones_like(parts[..., :1, :1]), (2, 0))
    return torch.cat([parts, by_row], -2)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-2, keepdim=True)


def ray_lines(vectors: Tensor, bins: int, beam: str, curved: bool) -> Tensor:
    """A point and a direction for each ray, as (..., views, 6, bins + 1).

    Each bin has those of the detector's middle row, and the last column their change from row to
    row. The point lies near the volume, since a far source would cost float32 its precision.
    """
    first, centre, by_bin, by_row = in_space(vectors).unsqueeze(-1).unbind(-3)
    places = torch.arange(bins, dtype=vectors.dtype, device=vectors.device) - (bins - 1) / 2
    offsets, middle = places * by_bin, centre - first if beam == "cone" else first
    if curved:
        radial = middle - by_row * (_dot(middle, by_row) / _dot(by_row, by_row))
        step = (_dot(by_bin, by_bin) / _dot(radial, radial)).sqrt()  # in radians
        fan = places * step
        offsets = fan.sin() / step * by_bin - 2 * (fan / 2).sin().square() * radial
    pixels = torch.cat([centre + offsets, by_row], -1)
    directions = pad(middle.expand_as(offsets), (0, 1))
    if beam == "cone":
        directions = directions + torch.cat([offsets, by_row], -1)
    back = (_dot(centre, middle) / _dot(middle, middle)).detach()
    return torch.cat([pixels - back * directions, directions], -2)
