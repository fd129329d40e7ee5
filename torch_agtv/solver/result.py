"""What `AGTVReconstructor.solve` reports. Per-sample tensors have the batch's shape."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_agtv.progress import progress_bar
from torch_agtv.solver.inputs import Units
from torch_agtv.solver.loop import Round
from torch_agtv.solver.samples import where_sample


@dataclass(frozen=True)
class Record:
    """One outer iteration. A sample that has stopped repeats its last values, with 0 iterations.

    Attributes:
        iterations: Inner iterations taken.
        objective: The objective on this iteration's graph.
        residual: ‖Ax - b‖ / ‖b‖, over the rays that are not masked.
        change: ‖x - x_before‖² / ‖x‖².
    """

    iterations: Tensor
    objective: Tensor
    residual: Tensor
    change: Tensor


@dataclass(frozen=True)
class Result:
    """A reconstruction, and how it came about.

    Attributes:
        image: (..., H, W).
        lam: The λ of each sample's last outer iteration.
        gamma: Its γ; (..., H, W) if it was given per pixel, or selected for the Poisson term.
        ray_weights: The weight of each ray in the data term.
        neighbours: (..., K, H, W): each pixel's neighbours in the last graph, numbered row by row.
        history: One record for each outer iteration.
        converged: Whether the image had stopped moving, beside its noise, when the budget ended.
            With a tolerance, whether the last change was below that.
    """

    image: Tensor
    lam: Tensor
    gamma: Tensor
    ray_weights: Tensor
    neighbours: Tensor
    history: tuple[Record, ...]
    converged: Tensor


Callback = Callable[[Tensor, Record], Any]


class History:
    """Watches the outer iterations, and reports them in the caller's units."""

    def __init__(self, callback: Callback | None, progress: bool) -> None:
        self.callback, self.progress = callback, progress
        self.records: list[Record] = []
        self.last: list[Tensor] = []  # what `_report` gave for each sample
        self.bar: Any = None

    def begin(
        self, units: Units, ray_weights: Tensor, graphs: int, tolerance: float | None
    ) -> None:
        self.units, self.tolerance = units, tolerance
        self.ray_weights = units.batch.restore_rays(ray_weights).reshape(
            *units.batch.shape, *units.batch.sinogram_size
        )
        if self.progress:
            self.bar = progress_bar(True, desc="AGTV", total=graphs, unit="graph")

    def __call__(self, done: Round) -> None:
        now, restore = self._report(done), self.units.batch.restore
        latest = functools.partial(where_sample, done.active)
        self.last = list(map(latest, now, self.last)) if self.last else now
        self.records.append(Record(*map(restore, (done.iterations, *self.last[:3]))))
        if self.callback is not None:
            self.callback(self.units.restore(done.image.detach()), self.records[-1])
        if self.bar is not None:
            self.bar.update()

    def result(self, image: Tensor) -> Result:
        if self.bar is not None:
            self.bar.close()
        lam, gamma, neighbours, converged = map(self.units.batch.restore, self.last[3:])
        records = tuple(self.records)
        return Result(image, lam, gamma, self.ray_weights, neighbours, records, converged)

    def _report(self, done: Round) -> list[Tensor]:
        problem, units = done.problem, self.units
        with torch.no_grad():
            residual, seen = problem.residual(done.image), problem.weights > 0
            objective = (
                problem.objective(done.image, residual) * (units.weight * units.image).flatten()
            )
            norms = [(each * seen).flatten(1).norm(dim=1) for each in (residual, problem.data)]
        lam, gamma = (each * units.weight for each in (problem.lam, problem.gamma))
        gamma = gamma.flatten() if gamma.numel() == len(gamma) else units.batch.cropped(gamma)
        neighbours = problem.graph[0].table.index.unflatten(2, units.batch.image_size)
        relative = norms[0] / norms[1].clamp(min=1e-30)
        converged = done.change < self.tolerance if self.tolerance else done.converged
        return [
            objective,
            relative,
            done.change.detach(),
            lam.flatten(),
            gamma,
            neighbours,
            converged,
        ]
