"""The paper's inner iteration: lines a to d of Algorithm 1, a forward-backward primal-dual."""

from torch import Tensor

from torch_agtv.kernels.plain.graph import arriving, at_ends, differences
from torch_agtv.solver.problem import Edges, GraphStep, Problem, State, clip
from torch_agtv.solver.rule import Settings

RELAX = 0.99  # τ3


def _squared_norm(edges: Edges, backend: str) -> Tensor:
    """‖∇_G‖² is at most the largest sum of the degrees at an edge's two ends."""
    degrees = edges.degrees(backend)
    sums = (at_ends(edges.table, degrees) + degrees.unsqueeze(1)) * (edges.gain > 0)
    return sums.amax((1, 2), keepdim=True)


class ForwardBackward:
    """With τ1 = 1/β and τ2 = β/(2‖∇_G‖²), where β = 2‖A‖², so that 1/τ1 - τ2‖∇_G‖² ≥ β/2."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        heaviest = problem.weights.amax((1, 2), keepdim=True)
        beta = 2 * problem.system.squared_norm(problem.data) * heaviest
        self.tau1 = 1 / beta
        norms = (_squared_norm(edges, problem.system.backend) for edges in problem.graph)
        self.tau2 = beta / (2 * sum(norms) + 1e-12)
        self.graph_steps = [GraphStep.of(problem, edges, self.tau2) for edges in problem.graph]

    def start(self, image: Tensor, carried: tuple[Tensor, ...]) -> State:
        """U = x and V = ∇_G x, the latter in the caller's unit of length."""
        pull, duals = image.new_zeros(image.shape), []
        for step in self.graph_steps:
            table, gain, _ = step.edges
            slopes = gain * differences(table, image.flatten(1))
            duals.append(slopes / (self.tau2 * self.problem.system.pixel_size**2))
            flow = gain * duals[-1]
            pull = pull + (arriving(table, flow) - flow.sum(1)).view_as(image)
        return State(image, image, pull, tuple(duals))

    def step(self, state: State) -> State:
        problem, u = self.problem, state.primal
        data_gradient = problem.system.project(-2 * problem.weights * problem.residual(u), True)
        p = self._shrink(u - self.tau1 * (data_gradient + state.pull))  # a
        pairs = zip(self.graph_steps, state.duals, strict=True)
        duals, pulls = zip(*(step(2 * p - u, v, RELAX) for step, v in pairs), strict=True)  # b-d
        u = u.lerp(p, RELAX)  # d
        return State(u, u, sum(pulls[1:], pulls[0]), duals)

    def _shrink(self, image: Tensor) -> Tensor:
        wavelet = self.problem.wavelet
        if wavelet is None:
            return image
        coefficients = wavelet(image)
        return wavelet(coefficients - clip(coefficients, self.tau1 * self.problem.lam), True)
