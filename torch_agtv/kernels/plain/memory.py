"""How much the plain kernels take on at a time."""

from collections.abc import Iterator

from torch import Tensor


def at_once(like: Tensor) -> int:
    """Values in a temporary: a CPU wants them in its cache, and a GPU wants few launches."""
    return 2**21 if like.is_cpu else 2**25


def pieces(count: int, each: int, like: Tensor) -> Iterator[slice]:
    """Runs of `count` items that take `each` values apiece."""
    step = max(1, at_once(like) // max(each, 1))
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def part(values: Tensor, axis: int, some: slice) -> Tensor:
    return values.narrow(axis, some.start, some.stop - some.start)
