"""The default inner iteration: relaxed primal-dual hybrid gradient with all three terms dualised.

The data's dual steps in the metric of a ramp filter, so each iteration corrects as an FBP would.
Ray weights do not commute with that filter. They act on a slack variable e instead, with
Ax - b = e as a constraint, which leaves the norm bound to the geometry alone.

It converges if ‖Σ^½ K T^½‖ ≤ 1. Each term bounds its part of KᵀΣK by a diagonal (the graph's by
twice its degrees), and the primal step T is one over their sum.
"""

import torch
from torch import Tensor

from torch_agtv.operators.fbp import convolve
from torch_agtv.solver.problem import GraphStep, Problem, State, clip
from torch_agtv.solver.rule import Settings

RELAX = 1.7


class Preconditioned:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.warm = problem._replace(graph=()), settings.warm
        # The priors pull with a force of about gamma, and a pixel should move by about `step`.
        force = (
            problem.gamma.mean(2, keepdim=True).mean(1, keepdim=True)
            + problem.lam
            + 0.1 * settings.gamma
        )
        stiffness = force / settings.step
        self.slack_step = settings.slack_step
        self.slack_decay = 1 / (1 + 2 * self.slack_step * problem.weights)
        ramp = stiffness * problem.system.ramp(problem.data)
        self.response = ramp / (1 + self.slack_step * ramp)
        self.wavelet_step = settings.wavelet_step * stiffness
        shares = (settings.far_step, settings.local_step)
        self.graph_steps = [
            GraphStep.of(problem, edges, share * stiffness)
            for edges, share in zip(problem.graph, shares, strict=False)
        ]
        curvature = stiffness + self.wavelet_step
        for graph_step in self.graph_steps:
            degrees = graph_step.edges.degrees(problem.system.backend)
            curvature = curvature + 2 * degrees.view(-1, *problem.system.geometry.image_size)
        self.primal_step = 1 / curvature

    def start(self, image: Tensor, carried: tuple[Tensor, ...]) -> State:
        if not carried:
            carried = (*(torch.zeros_like(self.problem.data),) * 2, torch.zeros_like(image))
        pull, duals = self._pull(carried[0], carried[2]), []
        for graph_step in self.graph_steps:
            dual, more = graph_step(self.warm * image, torch.zeros_like(graph_step.edges.gain), 1.0)
            pull = pull + more
            duals.append(dual)
        return State(image, image, pull, tuple(duals), carried)

    def step(self, state: State) -> State:
        problem, system = self.problem, self.problem.system
        rays, slack, coefficients = state.carried
        image = problem.feasible(state.primal.addcmul(self.primal_step, state.pull, value=-1))
        new_slack = slack.addcmul(self.slack_step, rays) * self.slack_decay
        ahead = state.primal.lerp(image, 2.0)

        excess = system.project(ahead) - problem.data - slack.lerp(new_slack, 2.0)
        filtered = convolve(excess, self.response, system.length)
        rays = rays.add(filtered.narrow(2, 0, rays.shape[2]), alpha=RELAX)
        if problem.wavelet is not None:
            moved = coefficients.addcmul(self.wavelet_step, problem.wavelet(ahead))
            coefficients = coefficients.lerp(clip(moved, problem.lam), RELAX)
        pull, duals = self._pull(rays, coefficients), []
        for graph_step, dual in zip(self.graph_steps, state.duals, strict=True):
            dual, more = graph_step(ahead, dual, RELAX)
            pull = pull + more
            duals.append(dual)

        carried = rays, slack.lerp(new_slack, RELAX), coefficients
        return State(image, state.primal.lerp(image, RELAX), pull, tuple(duals), carried)

    def _pull(self, rays: Tensor, coefficients: Tensor) -> Tensor:
        pull, wavelet = self.problem.system.project(rays, transpose=True), self.problem.wavelet
        return pull if wavelet is None else pull + wavelet(coefficients, transpose=True)
