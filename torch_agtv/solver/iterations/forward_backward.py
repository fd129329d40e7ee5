"""The paper's inner iteration: lines a to d of Algorithm 1, a forward-backward primal-dual."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_agtv.kernels.constants import per_sample
from torch_agtv.solver.iterations.state import State, StepScales
from torch_agtv.solver.problem import Problem

TAU3 = 0.99


class Steps(NamedTuple):
    tau1: Tensor
    tau2: Tensor


def _terms(problem: Problem) -> Any:
    """The graph's terms. A packed one has no plain gradient, and this iteration never gets one."""
    return problem.graph


def step_sizes(problem: Problem, scales: StepScales) -> Steps:
    """τ1 = 1/β and τ2 = β/(2‖∇_G‖²), where β = 2‖A‖², so that 1/τ1 - τ2‖∇_G‖² ≥ β/2."""
    if problem.wavelet is not None and problem.wavelet.squared_norm is not None:
        raise ValueError("Algorithm 1 needs an orthonormal wavelet; use the default method")
    heaviest = problem.weights.flatten(1).amax(1).view_as(problem.lam)
    beta = 2 * per_sample(problem.system.squared_norms(), heaviest) * heaviest
    norms = [gradient.squared_norm().view_as(beta) for gradient in _terms(problem)]
    return Steps(1 / beta, beta / (2 * sum(norms) + 1e-12))


def start(problem: Problem, state: State, steps: Steps) -> State:
    """U = x and V = ∇_G x, the latter in the caller's unit of length."""
    u = state.image
    v = tuple(each(u.flatten(1)) / problem.system.pixel_size**2 for each in _terms(problem))
    adjoints = [gradient.adjoint(dual) for gradient, dual in zip(_terms(problem), v, strict=True)]
    return State(u, u, sum(adjoints[1:], adjoints[0]).view_as(u), v)


def step(problem: Problem, state: State, steps: Steps) -> State:
    """`state.adjoint` is ∇_Gᵀ V."""
    (tau1, tau2), u, v = steps, state.primal, state.duals
    p = problem.shrink_wavelets(u - tau1 * (problem.data_gradient(u) + state.adjoint), tau1)  # a
    v, adjoints = problem.update_dual(v, 2 * p - u, [tau2] * len(v), TAU3)  # b, c and d
    u = u.lerp(p, TAU3)  # d
    return State(u, u, sum(adjoints[1:], adjoints[0]), v)
