"""Single rays that are far off."""

from typing import Any

from torch_agtv.fitting.terms.term import SinogramTerm


class Outliers(SinogramTerm):
    """What each ray has too much, as from a zinger. Nearly all values are zero.

    They are (1, *sinogram_size), in the sinogram's unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import terms
        >>> outliers = terms.Outliers((2, 3)).requires_grad_(False)
        >>> outliers.values[0, 0, 1] = 8
        >>> outliers(torch.tensor([[1.0, 9.0, 1.0], [1.0, 1.0, 1.0]]))[0]
        tensor([1., 1., 1.])
    """

    name = "outliers"

    def shape(self) -> tuple[int, ...]:
        return 1, *self.sinogram_size

    def as_record(self) -> dict[str, Any]:
        """There are too many values to keep."""
        return {"summary": self.summary(), "arguments": self.arguments(), "values": []}

    def summary(self) -> str:
        return f"{int(self.values.count_nonzero())} of {self.values.numel()} rays"
