"""How many graphs and iterations each sample gets: a few, and more while its image still moves."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_agtv.graph.options import GraphOptions
from torch_agtv.kernels import workspace
from torch_agtv.kernels.constants import per_sample
from torch_agtv.operators.sampling import Sampling
from torch_agtv.solver.automatic.constants import Limits
from torch_agtv.solver.automatic.rule import Rule
from torch_agtv.solver.iterations.state import StepScales
from torch_agtv.solver.options import IterationOptions
from torch_agtv.solver.samples import total
from torch_agtv.solver.system import System
from torch_agtv.torch_internals import on_host

_STEP_TOLERANCE, _GRAPH_TOLERANCE = 0.01, 0.03  # movements, over the root of the image's noise
_USUAL = 4  # graphs
WEDGE = 0.05  # the missing share of directions that counts as one
_LEARNED_SIDE, _SPARSE = 256, 6  # the largest image of training; pixels of the side for each view
_DENSE = 0.2  # that descriptor, from which a scan is hard
_BRISK_SIDE = 96  # a smaller volume is soon done anyway
_BRISK_STEPS = {"step": 1.2, "far_step": 0.7, "local_step": 2.8, "wavelet_step": 1.4, "warm": 0.6}
_BRISK_MOVEMENT, _NOISY = 1.4, (0.35, 0.5)  # on the tolerances, as the image's noise rises so
_BRISK_SAVING = (3.0, 4.3), (2, 0)  # iterations, by the pixels of the side for each view


class Budget(NamedTuple):
    graphs: Tensor  # that each sample gets in any case, (B,)
    outer: int  # the most that any may get
    adds_graphs: bool  # whether progress earns further ones
    inner: np.ndarray  # iterations that each graph gets in any case; () or (B,)
    stretches: int  # how many more stretches of iterations it may get
    settling: np.ndarray  # further iterations on the last graph, whose mean is the image
    step_tolerance: Tensor  # the `movement` in one iteration below which it gets none, (B,)
    graph_tolerance: Tensor  # and that in an outer iteration, below which no graph is added
    tolerance: float | None

    def step_tolerance_in(self, outer: int) -> Tensor:
        """An early graph is soon replaced, so its problem need not be solved closely."""
        return self.step_tolerance * (1 + 16 / 3 ** min(outer, 20))

    def goes_on(self, outer: int, change: Tensor, converged: Tensor) -> Tensor:
        """Whether each sample gets a graph after this one."""
        owed = self.graphs > outer + 1
        if self.tolerance:
            return owed & (change >= self.tolerance)
        return owed | (~converged & (self.adds_graphs and outer + 1 < self.outer))


def movement(new: Tensor, old: Tensor) -> Tensor:
    """The mean change within the object, in its contrast. A dense part counts by its ratio."""

    def by_row(new: Tensor, old: Tensor) -> Tensor:
        size = new.abs()
        change = (new - old).abs_().div_(size.clamp(min=1)).sum(-1, keepdim=True)
        return torch.cat([change, size.clamp_(max=1).sum(-1, keepdim=True)], -1)

    change, size = workspace.in_pieces(by_row, 1, new.detach(), old.detach()).chunk(2, -1)
    return total(change).div(total(size) + 1).flatten()


def _least_graphs(image_noise: Tensor, scan: Sampling, most: int) -> Tensor:
    """Cleaner data can use more, and so can a large image with few views.

    The priors fill the gaps between its views a few pixels at a time, too slowly for the measure
    of progress to notice.
    """
    graphs = _USUAL + (image_noise < 0.03).long() + 2 * (image_noise < 0.012).long()
    large = 3 * math.log2(scan.side / _LEARNED_SIDE)
    sparse = 4 * np.log2(scan.side / (_SPARSE * scan.rays_per_pixel))
    return (
        (graphs + per_sample(np.minimum(large, sparse).round().astype(int), graphs))
        .clamp(max=most)
        .maximum(graphs)
    )


def head_start(options: IterationOptions, graph: GraphOptions, limits: Limits) -> float:
    """How many graphs along the rule begins, in a run of fewer than the usual four.

    The first graphs of a full run smooth little, and leave the rest to later ones.
    """
    if graph.penalty != "adaptive" or not limits.head_start:
        return 0.0
    graphs = (options.outer or _USUAL) if graph.rebuild else 1
    return max(_USUAL - graphs, 0) / 2


def briskness(options: IterationOptions, graph: GraphOptions, rule: Rule) -> Tensor | None:
    """From 0 to 1, how far each sample takes longer steps than the rule's, and fewer.

    Those were learned on thin volumes, with every kind of gap in the views. Where there is none,
    nor a dense part, the adjacent edges' duals can go much further. The factors were searched on
    training volumes and phantoms; longer steps for the other edges lock errors into flat regions.
    """
    is_usual = dataclasses.replace(options, outer=None) == IterationOptions()
    is_wanted = rule.constants.limits.lean and is_usual and graph.penalty == "adaptive"
    if not is_wanted or rule.coupling is None or rule.scan.side < _BRISK_SIDE:
        return None
    return rule.coupling.detach() * (rule.missing <= WEDGE) * (rule.descriptors["dense"] <= _DENSE)


def quickened(steps: StepScales, brisk: Tensor) -> StepScales:
    return steps._replace(**{n: getattr(steps, n) * v**brisk for n, v in _BRISK_STEPS.items()})


def shared(options: IterationOptions, rule: Rule) -> IterationOptions:
    """With the graphs that progress usually earns, for the slabs of one volume.

    Slabs that each earned their own number would show where they meet.
    """
    most = rule.constants.limits.graphs
    if options.outer or options.tolerance is not None or not most:
        return options
    is_hard = rule.descriptors["narrow"] > 0 or rule.descriptors["dense"] > _DENSE
    more = 3 * bool(rule.scan.widest_wedge > WEDGE) + 5 * bool(is_hard)
    least = int(_least_graphs(rule.image_noise, rule.scan, most))
    return dataclasses.replace(options, outer=min(most, least + more))


def budget(
    options: IterationOptions,
    system: System,
    image_noise: Tensor,
    limits: Limits,
    brisk: Tensor | None = None,
) -> Budget:
    """Only the priors fill a missing wedge, and slowly, so it gets more iterations.

    A count that the caller gives is kept to, and a tolerance replaces the measure of progress.
    """
    noise, scan = image_noise.detach().flatten(), system.sampling
    limits = limits if options.tolerance is None else Limits()
    graphs = _least_graphs(noise, scan, limits.graphs)
    graphs = torch.full_like(graphs, options.outer) if options.outer else graphs
    inner = 10 + 75 * np.minimum(scan.widest_wedge, 0.5)
    if brisk is not None:  # the gaps between few views take as long to fill as ever
        saving = np.interp(scan.side / scan.rays_per_pixel, *_BRISK_SAVING)
        inner = inner - saving * on_host(brisk).ravel()
    if not system.is_preconditioned:  # no filter evens out the singular values
        inner = np.minimum(25 * np.sqrt(system.squared_norms().max() / scan.rays_per_pixel), 200)
    inner = np.round(options.inner or inner).astype(int)
    settles = limits.settling and not options.inner and scan.widest_wedge > WEDGE
    unit = noise.clamp(max=1).sqrt()
    if brisk is not None:  # longer steps stir the noise more, which must not pass for progress
        noisy = ((noise - _NOISY[0]) / (_NOISY[1] - _NOISY[0])).clamp(0, 1)
        unit = unit * _BRISK_MOVEMENT ** (brisk.flatten() * noisy)
    return Budget(
        graphs=graphs,
        outer=options.outer or max(int(graphs.max()), limits.graphs),
        adds_graphs=limits.graphs > 0 and not options.outer,
        inner=inner,
        stretches=0 if options.inner else limits.stretches,
        settling=np.where(settles, inner, 0),
        step_tolerance=_STEP_TOLERANCE * unit,
        graph_tolerance=_GRAPH_TOLERANCE * unit,
        tolerance=options.tolerance,
    )


def in_step(allowed: Budget, together: Callable[[Tensor], Tensor]) -> Budget:
    """The channels of an object move each other, so they all get what any of them needs."""
    return allowed._replace(
        graphs=together(allowed.graphs),
        inner=np.asarray(allowed.inner.max()),
        settling=np.asarray(allowed.settling.max()),
        step_tolerance=together(allowed.step_tolerance),
        graph_tolerance=together(allowed.graph_tolerance),
    )
