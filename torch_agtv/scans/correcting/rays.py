"""Line integrals, with what is known of each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FAULTS = ("repaired", "starved", "shadowed")
"""What is counted of each row's values."""
_MOSTLY_BLIND = 0.5  # the rest of a resampled ray has been filled in from its neighbours
_PARTLY_STARVED = 0.1  # any share makes a mean a bound; this one is above a resampling's ripples


class Rays(NamedTuple):
    """Attributes:
    values: (rows, views, bins).
    faults: (rows, len(FAULTS)).
    blind: The share of each ray that was not measured; None if all were.
    starved: The share of it that is only a lower bound; None likewise.
    """

    values: np.ndarray
    faults: np.ndarray
    blind: np.ndarray | None = None
    starved: np.ndarray | None = None

    @classmethod
    def joined(cls, parts: Sequence["Rays"]) -> "Rays":
        """Rows that follow each other."""
        if len(parts) == 1:
            return parts[0]

        def shares(name: str) -> np.ndarray | None:
            found = [getattr(part, name) for part in parts]
            if all(each is None for each in found):
                return None
            pairs = zip(found, parts, strict=True)
            return np.concatenate(
                [np.zeros(p.values.shape, bool) if f is None else f for f, p in pairs]
            )

        values, faults = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
        return cls(values, faults, shares("blind"), shares("starved"))

    def resampled(self, function: Callable[[np.ndarray], np.ndarray], faults: np.ndarray) -> "Rays":
        shares = (self.blind, self.starved)
        blind, starved = (None if s is None else function(s.astype(np.float32)) for s in shares)
        return Rays(function(self.values), faults, blind, starved)

    @property
    def weights(self) -> np.ndarray | None:
        return None if self.blind is None else (self.blind < _MOSTLY_BLIND).astype(np.float32)

    @property
    def is_starved(self) -> np.ndarray | None:
        return None if self.starved is None else self.starved > _PARTLY_STARVED


def if_any(mask: np.ndarray) -> np.ndarray | None:
    return mask if mask.any() else None
