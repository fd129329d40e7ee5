"""Each view's shift on the detector."""

import torch
from torch import Tensor

from torch_agtv.fitting.terms.term import GeometryTerm, Scanned, Term, View, has_rows, slow_waves

_BY_CHANCE = 4.0  # standard errors
_SLOW_WAVES = 6  # a drift or a slip is in these, and mimics a centre far better than jitter does


class Shifts(GeometryTerm):
    """Jitter, drift or a slip: how many bins, and then rows, further on each view has landed.

    For a volume, its values are (2, views, 1, 1).

    Examples:
        >>> from torch_agtv import ConeBeam, terms
        >>> cone = ConeBeam(16, 20, source_distance=50.0, det_distance=30.0, det_count=(12, 32))
        >>> term = terms.Shifts(cone.sinogram_size)
        >>> term.values.shape, term(cone.vectors()).shape
        (torch.Size([2, 20, 1, 1]), torch.Size([20, 12]))
    """

    name, in_pixels, stage = "shifts", True, 0

    def shape(self) -> tuple[int, ...]:
        return self.for_views(1 + has_rows(self.sinogram_size))

    def moved(self, view: View, values: Tensor) -> View:
        steps = zip(values, (view.by_bin, view.by_row), strict=False)
        return view._replace(centre=view.centre - sum(count * step for count, step in steps))

    def _translations(self, scan: Scanned) -> Tensor:
        """The shifts that a move of the object along x, y and z would cause."""
        assert scan.orbit is not None
        patterns = torch.from_numpy(scan.orbit.steps).permute(2, 1, 0)[:, : len(self.values)]
        return patterns.reshape(-1, *self.values.shape)

    def _common(self) -> Tensor:
        common = torch.zeros_like(self.values)
        common[0] = 1
        return common

    def unseen(self, scan: Scanned) -> Tensor:
        """A move of the object, and a shift of all views along the bins, which is the centre's."""
        return torch.cat([self._translations(scan), self._common()[None]])

    def _of_the_centre(self, scan: Scanned) -> Tensor:
        """What a bin of the centre does that no move of the object can; little on a half turn."""
        moves, common = self._translations(scan).flatten(1).T, self._common()
        return common - (moves @ moves.pinverse(1e-6) @ common.flatten()).view_as(common)

    def tells(self, center: Term, scan: Scanned) -> bool:
        """Whether the centre is further off than such shifts would put it by chance."""
        size = center.values.abs() * self._of_the_centre(scan).norm()
        shifts = self.values.detach()[0].flatten()
        slow = slow_waves(_SLOW_WAVES + 1, len(shifts))[1:] @ shifts
        drift = float(slow.square().mean() * 2 / len(shifts)) ** 0.5
        return bool(size > _BY_CHANCE * max(self.rms()[0], drift))

    def absorb(self, center: Term, scan: Scanned) -> None:
        """Take the centre as chance, which leaves the object in its mean place."""
        self.values.data += center.values * self._of_the_centre(scan)

    def summary(self) -> str:
        sizes = zip(self.rms(), ("bins", "rows"), strict=False)
        return " and ".join(f"{size:.2f} {unit}" for size, unit in sizes) + " rms"
