"""What an inner iteration carries, and what parameter selection tells it."""

from typing import Any, NamedTuple

from torch import Tensor


class State(NamedTuple):
    """Every tensor starts with the batch dimension."""

    image: Tensor  # the estimate so far
    primal: Tensor
    adjoint: Tensor  # the adjoint term: the sum of each operator's transpose on its dual
    duals: tuple[Any, ...] = ()  # a tensor for each graph term, or several if it is packed
    carried: tuple[Tensor, ...] = ()  # what outlives a rebuild of the graph

    @classmethod
    def at(cls, image: Tensor, carried: tuple[Tensor, ...] = ()) -> "State":
        """Before an iteration's `start`."""
        return cls(image, image, image, (), carried)


class StepScales(NamedTuple):
    """Positive, for each sample."""

    gamma: Tensor  # the automatic one
    step: Tensor  # how far a pixel may move in an iteration
    slack_step: Tensor
    far_step: Tensor
    local_step: Tensor
    wavelet_step: Tensor
    warm: Tensor  # the start of a new graph's dual
