"""Each view's level."""

from torch import Tensor

from torch_agtv.fitting.terms.term import Scanned, SinogramTerm, slow_waves

_OF_THE_OBJECT = 16  # slow waves, by which matter outside the field passes through the views


class Flicker(SinogramTerm):
    """What each view has in all its rays, as when the source's intensity varies.

    For a slice, its values are (1, views, 1), in the sinogram's unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import terms
        >>> flicker = terms.Flicker((3, 48)).requires_grad_(False)
        >>> flicker.values[:, 1] = 0.25
        >>> flicker(torch.ones(3, 48))[:, 0]
        tensor([1.0000, 0.7500, 1.0000])
    """

    name, stage = "flicker", 0

    def shape(self) -> tuple[int, ...]:
        return self.for_views(1)

    def unseen(self, scan: Scanned) -> Tensor:
        """A level in all views is the background's. With no air, a slow one may be the object's."""
        views = self.sinogram_size[0]
        count = 1 if scan.sees_air() else min(_OF_THE_OBJECT, views // 2)
        return slow_waves(count, views).view(-1, *self.values.shape)

    def summary(self) -> str:
        return f"{self.rms()[0]:.3g} rms"
