"""Single rays that are far off."""

from torch_agtv.fitting.terms.term import SinogramTerm


class Outliers(SinogramTerm):
    """What each ray has too much, as from a zinger. Nearly all values are zero."""

    name = "outliers"

    def shape(self) -> tuple[int, ...]:
        return 1, *self.sinogram_size

    def summary(self) -> str:
        return f"{int(self.values.count_nonzero())} of {self.values.numel()} rays"
