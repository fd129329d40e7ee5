"""Checks the tensors of one call, and flattens their batch dimensions."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_agtv import checks
from torch_agtv.kernels.constants import constant
from torch_agtv.kernels.table import Table
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.shapes import as_sinogram
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.channels import Relation
from torch_agtv.solver.learning.weights import Weight
from torch_agtv.torch_internals import on_host

_AIR = 0.03  # of the fullest row


class Keywords(NamedTuple):
    """Those of one call; `AGTVReconstructor.forward` describes them."""

    lam: Weight = None
    gamma: Weight = None
    ray_weights: Tensor | None = None
    support: Tensor | None = None
    initial: Tensor | None = None
    guide: Tensor | None = None
    graph: Any = None
    neighbours: Tensor | None = None
    levels: Levels | None = None
    ridge: Weight = None
    upper: Weight = None
    reference: Tensor | None = None
    starved: Tensor | None = None
    relation: Relation | None = None


class Batch:
    """A call's sinograms with one batch dimension, and as many others as the images have.

    Its methods bring other arguments to match.
    """

    def __init__(self, operator: BaseOperator, sinogram: Tensor, ray_weights: Any) -> None:
        size, self.rows_first = operator.sinogram_size, operator.rows_first
        sinogram = as_sinogram(sinogram, size, operator.batch_shape, self.rows_first)
        self.shape, self.dtype = tuple(sinogram.shape[: -len(size)]), sinogram.dtype
        self.count, self.sinogram_size = math.prod(self.shape), size
        self.operator, self.image_size = operator.with_views_first(), operator.image_size
        axes = len(self.image_size)
        padded = (1,) * axes + size
        shape = self.count, math.prod(padded[: 1 - axes]), *padded[1 - axes :]
        self.sinograms = sinogram.reshape(shape).to(checks.working_dtype(self.dtype))
        self.sinograms = self._swapped(self.sinograms)
        if self.rows_first or not sinogram.is_cpu:  # or each iteration would copy what is like it
            self.sinograms = self.sinograms.contiguous()
        self._rays_shape = shape
        self.ray_weights = self.rays("ray_weights", ray_weights)
        if self.ray_weights is not None:
            checks.all_non_negative("ray_weights", self.ray_weights)
            if not (self.ray_weights > 0).flatten(1).any(1).all():
                raise ValueError("ray_weights masks every ray of a sample; leave some above zero")
            self.sinograms = torch.where(self.ray_weights > 0, self.sinograms, 0)
        checks.all_finite("sinogram", self.sinograms)
        self.given_size, self.padding = self.image_size, (0, 0)

    @property
    def channels(self) -> int:
        if not self.shape:
            raise ValueError(
                f"channels=True takes the last batch dimension as the channels, but the sinogram "
                f"has only the shape {self.sinogram_size}; stack the channels before that"
            )
        return self.shape[-1]

    def pad_long_objects(self) -> None:
        """Take more slices at each end where the outermost rays that cross the volume see matter.

        What they meet outside it would otherwise pile up in its first and last slices.
        """
        if not (self.count and any(padding := self.operator.axial_padding())):
            return
        crossing = self.operator.crossing()
        levels = on_host(self.sinograms.detach().mean(3).abs())
        fullest = levels.mean(1).max(1)
        full = (
            end.any() and (levels[:, end].mean(1) > _AIR * fullest).any()
            for end in crossing.outermost
        )
        before, after = (count * int(is_full) for count, is_full in zip(padding, full, strict=True))
        self.padding = before, after
        self.operator = self.operator.with_padding(before, after)
        self.image_size = self.operator.image_size
        if any(self.padding) and not crossing.rows.all():  # the other rows would need more still
            like = self.sinograms
            mask = constant(crossing.rows[..., None], like.device, like.dtype).expand_as(like)
            self.ray_weights = mask if self.ray_weights is None else self.ray_weights * mask

    def _swapped(self, sinograms: Tensor) -> Tensor:
        return sinograms.transpose(1, 2) if self.rows_first else sinograms

    def rays(self, name: str, value: Any) -> Tensor | None:
        """A value for each ray, laid out as the sinograms are."""
        spread = self._spread(name, value, self.sinogram_size)
        return None if spread is None else self._swapped(spread.reshape(self._rays_shape))

    def restore_rays(self, sinograms: Tensor) -> Tensor:
        """Give (B, views, ...) the caller's layout and batch dimensions."""
        return self.restore(self._swapped(sinograms))

    def cropped(self, images: Tensor) -> Tensor:
        """(B, *image_size) to the caller's slices."""
        if self.padding == (0, 0):
            return images
        return images.narrow(1, self.padding[0], self.given_size[0]).contiguous()

    def _tensor(self, name: str, value: Any) -> Tensor:
        like = self.sinograms
        try:
            if not isinstance(value, Tensor):
                value = torch.tensor(value, dtype=like.dtype)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a number or a tensor, but is {value!r}") from None
        return value.to(like.dtype).to(like.device)

    def _spread(self, name: str, value: Any, size: tuple[int, ...]) -> Tensor | None:
        if value is None:
            return None
        value, wanted = self._tensor(name, value), (*self.shape, *size)
        try:
            return value.broadcast_to(wanted).reshape(self.count, *size)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to {wanted}"
            ) from None

    def image(self, name: str, value: Any) -> Tensor | None:
        images = self._spread(name, value, self.given_size)
        if images is not None:
            checks.all_finite(name, images)
        if images is not None and any(self.padding):
            images = functional.pad(images[:, None], (0, 0, 0, 0, *self.padding), "replicate")[:, 0]
        return images

    def weight(self, name: str, value: Any, *, per_pixel: bool = False) -> Tensor:
        """A weight for each sample, or each pixel. Its leading dimensions are the batch's."""
        checks.all_non_negative(name, value := self._tensor(name, value))
        return self._by_sample_or_pixel(name, value, per_pixel)

    def upper(self, value: Any, nonnegative: bool) -> Tensor | None:
        """For each pixel; infinite where there is no bound."""
        if value is None:
            return None
        value = self._tensor("upper", value)
        free = value == math.inf
        checks.all_finite("upper", value := value.masked_fill(free, 0))
        if nonnegative and value.numel() and (least := float(value.detach().min())) < 0:
            raise ValueError(
                f"upper is {least:g}, which is below zero, but the image is held non-negative; "
                "give the largest value that a pixel may have, or pass nonnegative=False"
            )
        value, free = (self._by_sample_or_pixel("upper", v, True) for v in (value, free))
        return value.masked_fill(free > 0, math.inf).expand(-1, *self.image_size).contiguous()

    def reference(self, value: Any) -> Tensor | None:
        if value is None:
            return None
        shape = tuple((value := self._tensor("reference", value)).shape)
        if shape[-len(self.given_size) :] != self.given_size:
            raise ValueError(
                f"reference has shape {shape}, but the image is {checks.by(self.given_size)}; "
                "resample it to the image's grid"
            )
        return self.image("reference", value)

    def _by_sample_or_pixel(self, name: str, value: Tensor, per_pixel: bool) -> Tensor:
        shape = given = tuple(value.shape)
        axes = len(self.image_size)
        if per_pixel and shape[-axes:] == self.given_size and shape != self.shape:
            if shape[len(self.shape) : -axes] == (1,):  # a network's channel
                value = value.squeeze(-axes - 1)
            images = self.image(name, value)
            assert images is not None
            return images
        while len(shape) > len(self.shape) and shape[-1] == 1:
            shape = shape[:-1]
        shape += (1,) * (len(self.shape) - len(shape))
        if len(shape) > len(self.shape) or any(
            side not in (1, wanted) for side, wanted in zip(shape, self.shape, strict=True)
        ):
            pixels = f", or one for each pixel, ending in {self.given_size}" if per_pixel else ""
            raise ValueError(
                f"{name} has shape {given}; give one value, or one for each sample of the batch "
                f"{self.shape}{pixels}"
            )
        return value.reshape(shape).expand(self.shape).reshape(self.count, *[1] * axes)

    def levels(self, levels: Any) -> Levels | None:
        if levels is None:
            return None
        names = Levels.NAMES[: None if len(self.image_size) == 3 else -1]
        given = {name: getattr(levels, name, None) for name in names}
        found = {n: self.weight(f"levels.{n}", v) for n, v in given.items() if v is not None}
        if not (set(Levels._fields) <= set(found) and all((v > 0).all() for v in found.values())):
            raise ValueError("levels must be positive; take them from model.levels(sinogram)")
        return Levels.of(found)

    def graph(self, graph: Any) -> Any:
        if graph is not None and getattr(graph, "image_size", None) != self.image_size:
            raise ValueError(
                f"graph must be a Graph or a GraphGradient on images of size {self.image_size}"
            )
        return graph

    def neighbours(self, neighbours: Tensor | None) -> Table | None:
        if neighbours is None:
            return None
        pixels, shape = math.prod(self.image_size), tuple(neighbours.shape)
        at = len(shape) - len(self.image_size) - 1
        fits = at >= 0 and shape[:at] in ((), self.shape) and shape[at + 1 :] == self.image_size
        if not fits or neighbours.is_floating_point() or shape[at] == 0:
            raise ValueError(f"neighbours has shape {shape}; pass a Result's neighbours")
        if neighbours.numel() and not 0 <= neighbours.min() <= neighbours.max() < pixels:
            raise ValueError(f"neighbours must name pixels 0 to {pixels - 1}")
        flat = neighbours.to(self.sinograms.device, torch.int32).reshape(-1, shape[at], pixels)
        return Table(flat.expand(self.count, -1, -1).contiguous())

    def restore(self, value: Tensor) -> Tensor:
        """Give (B, ...) the caller's batch dimensions."""
        return value.reshape((*self.shape, *value.shape[1:]))


class Units(NamedTuple):
    """What the solver's one is to the caller, for each sample."""

    batch: Batch
    image: Tensor
    weight: Tensor  # of λ and γ
    upper: Tensor | None = None  # the caller's bound, which rounding must not cross

    def normalised(self, name: str, image: Tensor | None) -> Tensor | None:
        images = self.batch.image(name, image)
        return None if images is None else images / self.image

    def normalised_upper(self) -> Tensor | None:
        if self.upper is None:
            return None
        free = self.upper.isinf()  # dividing that would give the unit a gradient of NaN
        return (self.upper.masked_fill(free, 0) / self.image).masked_fill(free, math.inf)

    def restore(self, images: Tensor) -> Tensor:
        images = images * self.image
        if self.upper is not None:  # only a support's zeros can be further above it
            images = torch.where(images == 0, images, images.clamp(max=self.upper))
        return self.batch.restore(self.batch.cropped(images)).to(self.batch.dtype)
