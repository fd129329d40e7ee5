"""Keeps the tables that follow from a geometry, for the scans that were used last."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

Table = TypeVar("Table")
_VARIANTS = 2  # of one scan that a table may be made for: its projector's, and its FBP's
_largest_batch = 0


def make_room(geometries: int) -> None:
    """For a batch that takes this many in turn, each of which would evict the next one's tables."""
    global _largest_batch
    _largest_batch = max(_largest_batch, geometries)


def cached(size: int) -> Callable[[Callable[..., Table]], Callable[..., Table]]:
    """As `functools.lru_cache(size)`, with further room for the largest batch so far."""

    def decorate(function: Callable[..., Table]) -> Callable[..., Table]:
        sized = functools.lru_cache(1)(lambda room: functools.lru_cache(room)(function))

        @functools.wraps(function)
        def lookup(*arguments: Any) -> Table:
            return sized(size + _VARIANTS * _largest_batch)(*arguments)

        return lookup

    return decorate
