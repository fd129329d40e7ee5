"""How many graphs and iterations each sample gets."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.solver.options import IterationOptions
from torch_agtv.solver.system import System


class Budget(NamedTuple):
    graphs: Tensor  # for each sample, (B,)
    outer: int  # the most of them
    inner: int  # iterations on each
    tolerance: float | None


def budget(options: IterationOptions, system: System, image_noise: Tensor) -> Budget:
    """Cleaner data can use more graphs. Only the priors fill a missing wedge, and slowly."""
    noise = image_noise.detach().flatten()
    graphs = 4 + (noise < 0.03).long() + 2 * (noise < 0.012).long()
    graphs = torch.full_like(graphs, options.outer) if options.outer else graphs
    inner = round(10 + 75 * min(system.sampling.missing, 0.5))
    if system.geometry is None:  # no filter evens out the singular values
        inner = min(
            round(25 * math.sqrt(system.squared_norm() / system.sampling.rays_per_pixel)), 200
        )
    return Budget(
        graphs, options.outer or int(graphs.max()), options.inner or inner, options.tolerance
    )
