"""How a run is differentiated: the one place that reads `gradient` and `recompute`."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torch_agtv.operators.linear import transformed
from torch_agtv.solver.learning.recompute import checkpointed, recomputed
from torch_agtv.torch_internals import in_forward_mode

GRADIENTS = ("unrolled", "implicit", "exact")
_FEW_GRAPHS = 3  # in so short a run the restarts of the duals have not yet amplified much

Runner = Callable[..., Any]
"""Calls a function on its arguments, and may call it again in backward."""


class Differentiation(NamedTuple):
    """The defaults keep the whole tape, and give the exact derivative."""

    run: Runner = operator.call  # for a stretch of iterations, or a piece of a graph
    run_round: Runner = operator.call  # for a graph with all its iterations, or the noise fit
    implicit: bool = False
    through_restarts: bool = True
    """Whether gradients pass through the image from which each graph's duals start.

    That start overshoots on purpose, and only the duals' bound holds it. In flat regions it
    therefore multiplies a small change several times over, and so does every further graph.
    """

    @classmethod
    def of(
        cls, gradient: str, recompute: bool, hidden: bool, repeatable: bool
    ) -> "Differentiation":
        """Args:
        hidden: Whether a module reads tensors that want gradients, which are not arguments.
        repeatable: Whether the graph's network, if there is one, may be called again.
        """
        exact, implicit = gradient == "exact", gradient == "implicit"
        # Only plain reverse mode can do without a tape.
        in_reverse = torch.is_grad_enabled() and not (transformed() or in_forward_mode())
        if not (in_reverse and (recompute or implicit)):
            return cls(through_restarts=exact)
        run_round = recomputed if implicit and repeatable and not hidden else operator.call
        return cls(checkpointed if hidden else recomputed, run_round, implicit, exact)

    def for_graphs(self, most: int) -> "Differentiation":
        return self._replace(through_restarts=True) if most <= _FEW_GRAPHS else self
