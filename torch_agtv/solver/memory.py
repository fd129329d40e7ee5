"""How much memory a reconstruction takes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch

from torch_agtv.kernels.workspace import LARGE

if TYPE_CHECKING:
    from torch_agtv.solver.module import AGTVReconstructor

_MOST_DISTANT = 0.1  # of the voxels; more would outweigh what packing saves
_MOST_PACKED = 16  # neighbours; more may need a window that a byte cannot number


def may_pack(model: "AGTVReconstructor", size: Sequence[int], device: torch.device) -> bool:
    """Whether its graph is packed, for float32 volumes whose slices are alike, without autograd."""
    graph, iterations = model.graph, model.iterations
    is_large = len(size) == 3 and size[0] > 1 and math.prod(size) >= LARGE
    is_near = graph.search != "exact" and (graph.distant or 0) <= _MOST_DISTANT
    is_usual = graph.penalty == "adaptive" and graph.k <= _MOST_PACKED and (graph.window or 0) < 3
    is_plain = model.graph_net is None and not model.channels
    keeps_count = iterations.method == "preconditioned" and not iterations.tolerance
    wanted = is_large, is_near, is_usual, is_plain, keeps_count, device.type == "cpu"
    return model.limits.lean and all(wanted)


def memory_needed(
    model: "AGTVReconstructor", pixels: int, rays: int, itemsize: int = 4, packed: bool = False
) -> float:
    """About the peak, in bytes, of one sample without autograd."""
    graph, axes = model.graph, len(model.image_size)
    # Features stand twice, by channel and by pixel, while their graph is built.
    channels = {"adaptive": graph.patch_size**2 + 4, "tv": 0}.get(
        graph.penalty, graph.patch_size**axes
    )
    per_pixel = 2 * channels + 3.5 * graph.k + 24 + 100 * (model.graph_net is not None)
    per_pixel += (
        6 * graph.k * (graph.penalty in ("l1", "paper") or bool(model.iterations.tolerance))
    )
    if packed and itemsize == 4:
        per_pixel = 1.25 * graph.k + 22
    if model.corrector is not None:  # which runs when the graph is gone
        per_pixel = max(per_pixel, 6 * model.corrector.widths[0] + 24)
    return (pixels * per_pixel + 24 * rays) * itemsize
