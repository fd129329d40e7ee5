"""The inner iterations. Each is three functions: `step_sizes`, `start` and `step`."""

from torch_agtv.solver.iterations import forward_backward, preconditioned

METHODS = {"preconditioned": preconditioned, "paper": forward_backward}
