"""What the fit knows of a term."""

import copy
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.geometry import VectorGeometry
from torch_agtv.geometry.orbit import Orbit
from torch_agtv.solver.automatic.noise import local_mean

_STRAY = 0.01  # of the rays, at each end of their range
_AIR = 0.2  # of the range of the values; flicker and noise keep the ends above the lowest


class Scanned(NamedTuple):
    """A scan that is to be calibrated. It has no geometry if its operator has no vectors."""

    sinogram: Tensor
    geometry: VectorGeometry | None
    orbit: Orbit | None

    def sees_air(self) -> bool:
        """Whether the detector's ends usually read about as little as any ray does."""
        smooth = local_mean(self.sinogram[None])[0]
        ranks = (1 + round(share * (smooth.numel() - 1)) for share in (_STRAY, 1 - _STRAY))
        low, high = (smooth.flatten().kthvalue(rank).values for rank in ranks)
        ends = smooth[..., [0, -1]].flatten(1).mean(1)
        return bool(ends.median() - low < _AIR * (high - low))


class Term(nn.Module):
    """One kind of flaw. Its `values` are zero for a perfect scanner.

    They are (components, *shape), where the shape broadcasts to a sinogram's. So each ray depends
    on one number of each component, and the fit finds the whole Jacobian from the module's calls.

    Args:
        sinogram_size: (views, bins) or (views, rows, bins).

    Examples:
        >>> from torch_agtv import terms
        >>> rings = terms.Rings((20, 48))
        >>> isinstance(rings, terms.Term), rings.values.shape, rings.values.requires_grad
        (True, torch.Size([1, 1, 48]), True)
    """

    name: ClassVar[str]
    in_pixels: ClassVar[bool] = False
    """Whether its values are lengths on the detector."""
    stage: ClassVar[int] = 1
    """When it joins the fit. The later terms could pass for an earlier one that is far off."""

    def __init__(self, sinogram_size: tuple[int, ...]) -> None:
        super().__init__()
        self.sinogram_size = tuple(checks.whole("sinogram_size", n) for n in sinogram_size)
        if len(self.sinogram_size) not in (2, 3):
            raise ValueError(
                f"sinogram_size is {self.sinogram_size}; give (views, bins) or (views, rows, bins)"
            )
        self.values = nn.Parameter(torch.zeros(self.shape(), dtype=torch.float64))

    def shape(self) -> tuple[int, ...]:
        """That of the values."""
        return self.for_scan(1)

    def for_scan(self, components: int) -> tuple[int, ...]:
        return components, *[1] * len(self.sinogram_size)

    def for_views(self, components: int) -> tuple[int, ...]:
        return components, self.sinogram_size[0], *[1] * (len(self.sinogram_size) - 1)

    @property
    def is_by_view(self) -> bool:
        return self.values.shape == self.for_views(len(self.values))

    @classmethod
    def of(cls, scan: Scanned) -> Self | None:
        """The term for this scan; None if it cannot have that flaw."""
        return cls(scan.sinogram.shape)

    def unseen(self, scan: Scanned) -> Tensor | None:
        """Patterns of values, (patterns, *values.shape), that no data could tell from zero."""
        return None

    def variances(self, scan: Scanned) -> Tensor:
        """Of the values' prior. It is as wide as they are, so what is not needed fades."""
        return self.values.detach().square().mean(tuple(range(1, self.values.ndim)), keepdim=True)

    def limit(self) -> None:
        """Brings the values back to where a scanner can have them."""

    def protected(self, scan: Scanned) -> Tensor | None:
        """A mask of the present values that are likelier the object's than the scanner's."""
        return None

    def doubt(self, protected: Tensor, scale: int) -> str:
        """A warning that names those values, on a detector with `scale` times as many bins."""
        return f"{int(protected.sum())} values of {self.name} are left as the object's"

    def summary(self) -> str:
        """How large the flaw is, in a few words."""
        raise NotImplementedError(f"{type(self).__name__} must define summary")

    def curves(self) -> tuple[str, Tensor, Tensor] | None:
        """For a plot: the abscissa's name, the abscissa, and (lines, points); None for a number."""
        if not self.is_by_view:
            return None
        return "view", torch.arange(self.sinogram_size[0]), self.values.detach().flatten(1)

    def scaled(self, factor: float) -> Self:
        """For a detector whose pixels are so many times smaller."""
        twin = copy.deepcopy(self)
        twin.values.data *= factor if self.in_pixels else 1
        return twin

    def arguments(self) -> dict[str, Any]:
        """The constructor's."""
        return {"sinogram_size": self.sinogram_size}

    def as_record(self) -> dict[str, Any]:
        values = [float(f"{each:.7g}") for each in self.values.flatten().tolist()]
        return {"summary": self.summary(), "arguments": self.arguments(), "values": values}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        term = cls(**record["arguments"]).requires_grad_(False)
        if record["values"]:
            term.values.view(-1).copy_(term.values.new_tensor(record["values"]))
        return term

    def rms(self) -> list[float]:
        """Of each component."""
        return self.values.detach().flatten(1).square().mean(1).sqrt().tolist()

    def extra_repr(self) -> str:
        return self.summary()


class SinogramTerm(Term):
    """Takes measured sinograms, and gives them without its flaw.

    Both are (..., *sinogram_size), in one unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import terms
        >>> class Gain(terms.SinogramTerm):
        ...     name, is_additive = "gain", False
        ...     def flaw(self, sinogram, values):
        ...         return values[0] * sinogram
        >>> Gain((20, 48))(torch.ones(20, 48)).shape
        torch.Size([20, 48])
    """

    is_additive: ClassVar[bool] = True
    """Whether its flaw is the same whatever was measured."""

    def forward(self, sinogram: Tensor) -> Tensor:
        sinogram = checks.real_tensor("sinogram", sinogram)
        checks.trailing_shape("sinogram", sinogram, self.sinogram_size, "the term's sinogram_size")
        return sinogram - self.flaw(sinogram, self.values.to(sinogram))

    def flaw(self, sinogram: Tensor, values: Tensor) -> Tensor:
        """What the scanner has added."""
        return values[0]

    def _along_the_middle_row(self) -> tuple[str, Tensor, Tensor]:
        values, bins = self.values.detach(), self.sinogram_size[-1]
        rows = self.flaw(values, values).reshape(-1, bins)
        return "place along the middle row", torch.linspace(0, 1, bins), rows[None, len(rows) // 2]


class GeometryTerm(Term):
    """Takes the nominal vectors of `VectorRadon`, and gives those that the scanner really had.

    Both are (views, 12), or (views, 6) for a slice, in the geometry's unit of length.

    Examples:
        >>> from torch_agtv import ParallelBeam, terms
        >>> geometry = ParallelBeam(32, 20)
        >>> term = terms.Shifts(geometry.sinogram_size)
        >>> isinstance(term, terms.GeometryTerm), term(geometry.vectors()).shape
        (True, torch.Size([20, 6]))
    """

    def forward(self, vectors: Tensor) -> Tensor:
        views, axes = self.sinogram_size[0], len(self.sinogram_size)
        vectors = checks.real_tensor("vectors", vectors)
        checks.trailing_shape("vectors", vectors, (views, axes * (axes + 1)), "the term's scan")
        values = self.values.to(vectors).flatten(1).unsqueeze(-1)
        return self.moved(View.of(vectors), values).vectors(axes)

    def moved(self, view: "View", values: Tensor) -> "View":
        """`values` are (components, views or 1, 1)."""
        raise NotImplementedError(f"{type(self).__name__} must define moved")

    @classmethod
    def of(cls, scan: Scanned) -> Self | None:
        return None if scan.geometry is None else cls(scan.sinogram.shape)


class View(NamedTuple):
    """Each is (..., views, 3). A slice has one row, which is a unit tall."""

    source: Tensor  # or the rays' direction
    centre: Tensor
    by_bin: Tensor
    by_row: Tensor

    @classmethod
    def of(cls, vectors: Tensor) -> Self:
        if vectors.shape[-1] == 12:
            return cls(*vectors.split(3, -1))
        source, centre, by_bin = nn.functional.pad(vectors.unflatten(-1, (3, 2)), (0, 1)).unbind(-2)
        return cls(source, centre, by_bin, vectors.new_tensor([0, 0, 1]).expand_as(source))

    def vectors(self, axes: int) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*self), -2)[..., : axes + 1, :axes].flatten(-2)


def turned(vectors: Tensor, axis: Tensor, degrees: Any) -> Tensor:
    """Anticlockwise about the axis, by Rodrigues's formula."""
    axis, angle = nn.functional.normalize(axis, dim=-1).expand_as(vectors), degrees.deg2rad()
    along = axis * (axis * vectors).sum(-1, keepdim=True)
    return along + angle.cos() * (vectors - along) + angle.sin() * axis.cross(vectors, -1)


def has_rows(sinogram_size: tuple[int, ...]) -> bool:
    """Whether there are enough to show a movement along them."""
    return len(sinogram_size) == 3 and sinogram_size[1] >= 8


def applied(terms: Iterable[Term], kind: type[Term], values: Tensor) -> Tensor:
    """Vectors or sinograms, through those of the terms that are of that kind.

    `values` keep their shape and their unit.

    Examples:
        >>> import torch
        >>> from torch_agtv import terms
        >>> flaws = [terms.Shifts((20, 48)), terms.Rings((20, 48)), terms.Flicker((20, 48))]
        >>> terms.applied(flaws, terms.SinogramTerm, torch.ones(20, 48)).shape
        torch.Size([20, 48])
    """
    for term in terms:
        values = term(values) if isinstance(term, kind) else values
    return values


def slow_waves(count: int, views: int) -> Tensor:
    """The first cosines along the scan, from the constant on, as (count, views)."""
    places = (torch.arange(views, dtype=torch.float64) + 0.5) * torch.pi / views
    return torch.outer(torch.arange(count).to(places), places).cos()
