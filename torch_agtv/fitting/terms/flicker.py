"""Each view's level."""

from torch_agtv.fitting.terms.term import SinogramTerm


class Flicker(SinogramTerm):
    """What each view has in all its rays, as when the source's intensity varies."""

    name = "flicker"

    def shape(self) -> tuple[int, ...]:
        return self.for_views(1)

    def summary(self) -> str:
        return f"{self.rms()[0]:.3g} rms"
