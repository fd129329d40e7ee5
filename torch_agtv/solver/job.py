"""One call of the reconstructor: from the caller's units to the solver's, and back."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.operators.wavelet import WaveletMap
from torch_agtv.solver import recompute
from torch_agtv.solver.edges import GraphBuilder, fixed_edges
from torch_agtv.solver.inputs import Batch
from torch_agtv.solver.levels import Levels, measure, warn_if_signed
from torch_agtv.solver.loop import Loop, Round
from torch_agtv.solver.options import GraphOptions, IterationOptions
from torch_agtv.solver.problem import Problem
from torch_agtv.solver.result import Record, Result
from torch_agtv.solver.rule import Rule, Settings
from torch_agtv.solver.system import System
from torch_agtv.solver.weights import Weight, Weights

Callback = Callable[[Tensor, Record], Any]
_SETTLED = 1e-3


@dataclass(frozen=True)
class Method:
    """The constructor's arguments that are plain values."""

    strength: float
    nonnegative: bool
    noise_weights: bool
    graph: GraphOptions
    iterations: IterationOptions
    recompute: bool


class Given(NamedTuple):
    """The optional arguments of one call; `AGTVReconstructor.forward` describes them."""

    lam: Weight = None
    gamma: Weight = None
    ray_weights: Tensor | None = None
    support: Tensor | None = None
    initial: Tensor | None = None
    guide: Tensor | None = None
    graph: Any = None
    neighbours: Tensor | None = None
    levels: Levels | None = None


class Job:
    def __init__(
        self,
        system: System,
        method: Method,
        weights: Weights,
        wavelet: WaveletMap,
        network: nn.Module | None,
        table: Tensor,
        batch: Batch,
        given: Given,
    ) -> None:
        self.method, self.weights, self.batch = method, weights, batch
        self._check_memory(system)
        measured = measure(system, batch.sinograms, batch.ray_weights, batch.levels(given.levels))
        if method.nonnegative:
            warn_if_signed(measured)
        self.rule = Rule(table.to(measured.data), system, measured.levels)
        self.image_unit = measured.levels.contrast / system.pixel_size
        self.weight_unit = measured.levels.contrast * system.pixel_size * measured.given_mean
        self.given_mean = measured.given_mean

        ray_weights = torch.ones_like(self.image_unit) if measured.given is None else measured.given
        if method.noise_weights:
            ray_weights = ray_weights * self.rule.ray_weights(measured.variances)
        self.bases = {
            "lam": self._base("lam", given.lam),
            "gamma": self._base("gamma", given.gamma, per_pixel=True),
        }
        lam = weights.lam if given.lam is None else given.lam
        skip_wavelet = isinstance(lam, int | float) and lam == 0 and weights.log_lam is None
        support = batch.image("support", given.support)
        if support is not None and method.iterations.method == "paper":
            raise ValueError("Algorithm 1 has no constraints; use the default method with support")
        self.problem = Problem(
            system,
            measured.data,
            ray_weights,
            None if skip_wavelet else wavelet,
            self.image_unit,
            self.image_unit,
            method.nonnegative,
            None if support is None else support != 0,
        )

        initial, guide = (self._normalised(n, getattr(given, n)) for n in ("initial", "guide"))
        if initial is None:
            paper = method.iterations.method == "paper"
            initial = system.fbp(measured.data) if paper else self.problem.feasible(measured.fbp)
        if (graph := batch.graph(given.graph)) is not None:
            self.problem = self.problem._replace(graph=(fixed_edges(graph, initial),))
        repeats = method.recompute and recompute.possible()
        neighbours = batch.neighbours(given.neighbours)
        builder = GraphBuilder(method.graph, network, guide, neighbours, repeats)
        self.loop = Loop(self._pose, builder, self.rule, method.iterations, initial, repeats)

    def _check_memory(self, system: System) -> None:
        like, size = self.batch.sinograms, system.geometry.image_size
        per_sample = math.prod(size) * (6 * self.method.graph.k + 60) + 40 * like[0].numel()
        what = f"reconstructing {len(like)} x {size[0]} x {size[1]} pixels"
        needed = len(like) * per_sample * like.element_size()
        checks.fits_in_memory(what, needed, like.device, "use a smaller batch, or bin the data")

    def _base(self, name: str, given: Weight, per_pixel: bool = False) -> Tensor:
        value = getattr(self.weights, name) if given is None else given
        if value is None:
            return getattr(self.rule.settings(0), name) * self.method.strength
        return self.batch.weight(name, value, per_pixel=per_pixel) / self.weight_unit

    def _normalised(self, name: str, image: Tensor | None) -> Tensor | None:
        images = self.batch.image(name, image)
        return None if images is None else images / self.image_unit

    def _pose(self, outer: int) -> tuple[Problem, Settings]:
        def learned(name: str, base: Any) -> Any:
            factor = self.weights.factor(name, outer)
            return base if factor is None else base * factor.to(self.image_unit)

        lam, gamma = (learned(name, base) for name, base in self.bases.items())
        settings = self.rule.settings(outer)
        settings = settings._replace(kernel_factor=learned("width", self.method.graph.width))
        return self.problem._replace(lam=lam, gamma=gamma), settings

    def _image(self, image: Tensor) -> Tensor:
        return self.batch.restore(image * self.image_unit).to(self.batch.dtype)

    def _checked(self, image: Tensor) -> Tensor:
        result = self._image(image)
        if not result.isfinite().all():
            raise FloatingPointError(
                f"the image does not fit in {result.dtype}: the data, lam, gamma or a parameter is "
                "extreme or NaN; rescale them, or use float64"
            )
        return result

    def image(self) -> Tensor:
        for done in self.loop:
            image = done.image
            del done  # its graph
        return self._checked(image)

    def result(self, callback: Callback | None, progress: bool) -> Result:
        history: list[Record] = []
        last: list[Tensor] = []
        rounds: Iterable[Round] = self.loop
        if progress:
            from tqdm.auto import tqdm  # warns in a notebook that has no widgets

            rounds = tqdm(rounds, "AGTV", self.loop.outer, unit="graph")
        for done in rounds:
            image, now = done.image, self._report(done)
            chosen = (done.active.view(-1, *[1] * (each.ndim - 1)) for each in now)
            last = list(map(torch.where, chosen, now, last)) if last else now
            history.append(Record(*map(self.batch.restore, (done.iterations, *last[:3]))))
            if callback is not None:
                callback(self._image(image.detach()), history[-1])
            del done
        lam, gamma, neighbours = map(self.batch.restore, last[3:])
        ray_weights = (self.problem.weights * self.given_mean).expand_as(self.problem.data)
        converged = history[-1].change < (self.method.iterations.tolerance or _SETTLED)
        return Result(
            self._checked(image),
            lam,
            gamma,
            self.batch.restore(ray_weights),
            neighbours,
            tuple(history),
            converged,
        )

    def _report(self, done: Round) -> list[Tensor]:
        """Objective, residual, change, λ, γ and neighbours, in the caller's units."""
        problem = done.problem
        with torch.no_grad():
            residual, seen = problem.residual(done.image), problem.weights > 0
            unit = (self.weight_unit * self.image_unit).flatten()
            objective = problem.objective(done.image, residual) * unit
            norms = [(each * seen).flatten(1).norm(dim=1) for each in (residual, problem.data)]
        lam, gamma = (each * self.weight_unit for each in (problem.lam, problem.gamma))
        gamma = gamma.flatten() if gamma.numel() == len(gamma) else gamma
        neighbours = problem.graph[0].table.index.unflatten(2, self.batch.image_size)
        relative = norms[0] / norms[1].clamp(min=1e-30)
        return [objective, relative, done.change, lam.flatten(), gamma, neighbours]
