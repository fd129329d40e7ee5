"""The default inner iteration: relaxed Chambolle-Pock, with all three terms dualised.

A ramp filter preconditions the data's dual, so each iteration corrects as an FBP would.
The data term and its weights do not commute with that filter. They act on a slack variable e
instead, with Ax - b = e as a constraint, which leaves the norm bound to the geometry alone.

It converges if ‖Σ^½ K T^½‖ ≤ 1. Each term bounds its part of KᵀΣK by a diagonal (the graph's by
twice its degrees), and the primal step T is one over their sum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_agtv.kernels import workspace
from torch_agtv.operators import fused
from torch_agtv.solver.iterations.state import State, StepScales
from torch_agtv.solver.problem import Problem
from torch_agtv.solver.samples import total
from torch_agtv.solver.system import System

RELAX = 1.7
_LEAST_PRESENCE = 1e-9  # keeps the step finite


class Steps(NamedTuple):
    primal: Tensor  # for each pixel
    decay: Tensor | None  # the ridge's proximal map
    rays: Tensor  # a filter's response
    slack: Tensor
    slack_decay: Tensor  # the proximal map of the squares, which a kernel can apply
    slack_gain: Tensor | None  # a factor on the slack's step in each view
    wavelet: Tensor
    graph: tuple[Tensor, ...]
    warm: Tensor


def step_sizes(problem: Problem, scales: StepScales) -> Steps:
    # The priors' adjoint terms are about gamma, and a pixel should move by about `step`.
    force = (
        total(problem.gamma) / problem.gamma.shape[1:].numel() + problem.lam + 0.1 * scales.gamma
    )
    stiffness = force / scales.step
    if problem.channels is not None:  # steps must not tell the channels apart, as they are mixed
        stiffness = problem.channels.pooled(stiffness.log()).exp()
    ramp, wavelet = stiffness * problem.system.preconditioner(), stiffness * scales.wavelet_step
    graph = (stiffness * scales.far_step, stiffness * scales.local_step)[: len(problem.graph)]
    curvature = wavelet * ((problem.wavelet and problem.wavelet.squared_norm) or 1)
    curvature = curvature + stiffness * problem.system.crowding
    for gradient, dual_step in zip(problem.graph, graph, strict=True):
        degrees = gradient.degrees().view(-1, *problem.system.image_size)
        curvature = curvature + 2 * dual_step * degrees
    curvature = problem.together(curvature)
    slack = scales.slack_step.contiguous()  # or a kernel would copy it in every iteration
    # A view that is barely present has small dual steps, so its slack must take large ones.
    views = problem.system.view_presence
    gain = None if views is None else 1 / views.clamp(min=_LEAST_PRESENCE)
    each_slack = slack if gain is None else slack * gain
    return Steps(
        1 / curvature,
        None if problem.ridge is None else curvature / (curvature + 2 * problem.ridge),
        ramp / (1 + each_slack * ramp),
        slack,
        1 / (1 + 2 * each_slack * problem.weights),
        gain,
        wavelet,
        graph,
        scales.warm,
    )


def start(problem: Problem, state: State, steps: Steps) -> State:
    image = state.image
    # The slack starts at what absent rays are off by, so that their values reach no pixel.
    carried = state.carried or (
        torch.zeros_like(problem.data),
        problem.filled - problem.data,
        torch.zeros_like(image),
    )
    zeros = [gradient.zeros() for gradient in problem.graph]
    guess = problem.penalised(image)
    guess = guess if problem.through_restarts else guess.detach()
    duals, adjoints = problem.update_dual(zeros, steps.warm * guess, steps.graph, 1.0)
    sparse = None if problem.wavelet is None else problem.wavelet.transform.adjoint(carried[2])
    primal = image.clone() if workspace.is_large(image) else image  # which a step then overwrites
    return State(
        image, primal, _adjoint_term(problem, adjoints, carried[0], sparse), duals, carried
    )


def step(problem: Problem, state: State, steps: Steps) -> State:
    """The formulas are in `kernels/plain/steps.py`."""
    system, (rays, slack, coefficients) = problem.system, state.carried
    descent = state.primal, steps.primal, state.adjoint, steps.decay, problem.support, problem.upper
    image, ahead, primal = fused.formula(
        "primal_step", system.backend, descent, problem.nonnegative, RELAX
    )

    excess, slack = _slack_step(problem, steps, slack, rays, system.project(ahead))
    rays = _ray_step(system, rays, excess, steps.rays)
    del excess
    ahead = problem.penalised(ahead)
    coefficients, sparse = problem.update_wavelet_dual(coefficients, ahead, steps.wavelet, RELAX)
    duals, adjoints = problem.update_dual(state.duals, ahead, steps.graph, RELAX)

    adjoint = _adjoint_term(problem, adjoints, rays, sparse)
    return State(image, primal, adjoint, duals, (rays, slack, coefficients))


def _ray_step(system: System, rays: Tensor, excess: Tensor, response: Tensor) -> Tensor:
    def moved(rays: Tensor, excess: Tensor, response: Tensor) -> Tensor:
        return rays.add(system.filtered(excess, response), alpha=RELAX)

    response = response.view(*[1] * (rays.ndim - response.ndim), *response.shape)
    return workspace.in_pieces(moved, 1, rays, excess, response)


def _slack_step(
    problem: Problem, steps: Steps, slack: Tensor, rays: Tensor, projected: Tensor
) -> tuple[Tensor, Tensor]:
    """The part of the residual that the new slack leaves over, and the relaxed slack."""
    gain, data = steps.slack_gain, problem.data
    if problem.is_least_squares:
        drive = rays if gain is None else rays * gain
        inputs = slack, steps.slack, drive, steps.slack_decay, projected, data
        return fused.formula("slack_step", problem.system.backend, inputs, RELAX)
    size = steps.slack if gain is None else steps.slack * gain
    new = problem.term.prox(slack.addcmul(size, rays), data, size * problem.weights)
    return projected - data - slack.lerp(new, 2.0), slack.lerp(new, RELAX)


def _adjoint_term(
    problem: Problem, graph: list[Tensor], rays: Tensor, sparse: Tensor | None
) -> Tensor:
    """The sum over all three duals; a graph has one term or two."""
    terms, backend = [*graph, None][:2], problem.system.backend
    if problem.channels is None:
        summed = fused.formula(
            "summed", backend, (*terms, problem.system.backproject(rays), sparse)
        )
    else:
        priors = sum((each for each in (terms[1], sparse) if each is not None), graph[0])
        summed = problem.channels.unmixed(priors) + problem.system.backproject(rays)
    if problem.ridge is None or problem.reference is None:
        return summed
    return summed - 2 * problem.ridge * problem.reference  # the linear part of the ridge
