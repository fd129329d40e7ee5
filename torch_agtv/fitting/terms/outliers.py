"""Single rays that are far off."""

from typing import Any

from torch_agtv.fitting.terms.term import SinogramTerm


class Outliers(SinogramTerm):
    """What each ray has too much, as from a zinger. Nearly all values are zero."""

    name = "outliers"

    def shape(self) -> tuple[int, ...]:
        return 1, *self.sinogram_size

    def as_record(self) -> dict[str, Any]:
        """There are too many values to keep."""
        return {"summary": self.summary(), "arguments": self.arguments(), "values": []}

    def summary(self) -> str:
        return f"{int(self.values.count_nonzero())} of {self.values.numel()} rays"
