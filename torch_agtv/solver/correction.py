"""The optional last stage: a network corrects the solver's image, and the data check the result."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_agtv.graph.patches import blurred, shifted
from torch_agtv.solver.automatic.rule import NOISE_FLOOR, Rule
from torch_agtv.solver.inputs import Units
from torch_agtv.solver.problem import Problem
from torch_agtv.solver.samples import total

PLANES = ("image", "detail", "across", "lacking")
CONDITIONS = (
    *("wedge_cos", "wedge_sin", "wedge", "narrow", "cone"),
    *("noise", "rays", "sparse", "drift"),
    *("extent", "detail", "dense", "signed"),
    *("coupling", "gap", "joint", "apart", "empty"),
)
"""What the network is told of a scan. Most are descriptors of `Rule`."""

_ERROR = 0.1  # times the root of the image's noise, this is about the solver's error
_WEDGE_ERROR = 1.5  # what each unit of the wedge's descriptor adds to that, as a share
_LACKING = 3.0  # brings the residual's image, over the noise, to about unit size
_STEPS, _RELAXATION = 4, 1.6  # of Polyak's method; more steps leave the image as it is
_FOCUS = 1 / 3  # those go further where more was changed, so a dense part's misfit stays there
_SLACK = 0.01  # the share by which the squared misfit may still exceed the solver's
_TINY = 1e-12


class Solved(NamedTuple):
    """What a corrector starts from, in the solver's units."""

    problem: Problem
    units: Units
    image: Tensor
    planes: Tensor  # (B, [D,] H, W, PLANES); with channels, of their components
    conditions: Tensor  # (B, CONDITIONS)
    coupling: Tensor | None  # as `Rule` has it
    error: Tensor  # about how far each sample's pixels are off; the unit of a correction

    @classmethod
    def of(cls, problem: Problem, units: Units, image: Tensor, rule: Rule) -> Self:
        """A γ above the selected one counts as so much more noise, so the network follows it."""
        gamma = problem.gamma.expand_as(image)
        noise = rule.image_noise * total(gamma) / gamma[0].numel() / rule.gamma
        known, coupling = rule.described(), rule.coupling
        known |= {
            "noise": (noise / 0.1).clamp(min=0.03, max=20).log() / 1.5,
            "sparse": (known["rays"] - known["extent"]).clamp(-2, 2),
            "signed": known["one"] * (not problem.nonnegative or problem.reference is not None),
            "joint": known["one"] * (problem.channels is not None),
        }
        seen = problem.penalised(image)
        across = none = torch.zeros_like(known["one"])
        if coupling is not None:
            known |= {"coupling": coupling, "gap": known["gap"] * coupling}
            before, _, after = shifted(seen, 3, [-3])
            across = coupling * (seen - (before + after) / 2)
        conditions = torch.stack([known.get(name, none).flatten() for name in CONDITIONS], 1)

        noise = (noise.square() + NOISE_FLOOR**2).sqrt()
        error = _ERROR * noise.sqrt() * (1 + _WEDGE_ERROR * known["wedge"])
        planes = seen, (seen - blurred(seen)) / error, (across / error).expand_as(seen)
        lacking = problem.unexplained(image) * (_LACKING / noise)
        stacked = torch.stack([*planes, lacking], -1).asinh()
        return cls(problem, units, image, stacked, conditions, coupling, error)

    def changed(self, change: Tensor) -> Tensor:
        channels, change = self.problem.channels, change * self.error
        return self.problem.feasible(
            self.image + (change if channels is None else channels.unmixed(change))
        )


def corrected(solved: Solved, corrector: Callable[[Solved], Tensor]) -> Tensor:
    return _checked(solved.problem, solved.changed(corrector(solved)), solved.image)


def _checked(problem: Problem, image: Tensor, plain: Tensor) -> Tensor:
    """The image, moved until it fits the data as well as the `plain` one does.

    Steps down the misfit nearly always get there. If not, so much of the correction is dropped.
    """

    def misfit(image: Tensor) -> tuple[Tensor, Tensor]:
        """And its slope for each ray. Unlike a data term's value, it is zero at a perfect fit."""
        residual = problem.residual(image)
        slopes = problem.weights * problem.term.gradient(residual, problem.data)
        return total(slopes * residual) / 2, slopes

    changed = blurred(blurred((image - plain).abs()))
    reach = 1 + _FOCUS * changed / (total(changed) / changed[0].numel() + _TINY)
    allowed, _ = misfit(plain)
    found, slopes = misfit(image)
    for _ in range(_STEPS):
        slope = problem.system.backproject(slopes)
        slope = slope * (problem.feasible((image - slope).detach()) != image)  # not past a bound
        length = _RELAXATION * (found - allowed).relu() / (total(reach * slope.square()) + _TINY)
        image = problem.feasible(image - length * reach * slope)
        found, slopes = misfit(image)
    slack = _SLACK * allowed.abs() + _TINY
    return plain.lerp(image, slack / (found - allowed).maximum(slack))
