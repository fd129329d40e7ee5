"""Each view's level."""

import torch
from torch import Tensor

from torch_agtv.fitting.terms.term import Scanned, SinogramTerm


class Flicker(SinogramTerm):
    """What each view has in all its rays, as when the source's intensity varies."""

    name, is_coarse = "flicker", True

    def shape(self) -> tuple[int, ...]:
        return self.for_views(1)

    def unseen(self, scan: Scanned) -> Tensor:
        """A level in all views, which is the background's."""
        return torch.ones_like(self.values)[None]

    def summary(self) -> str:
        return f"{self.rms()[0]:.3g} rms"
