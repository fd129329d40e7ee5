"""Checks the tensors of one call, and flattens their batch dimensions."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import Geometry
from torch_agtv.graph.graph import Graph
from torch_agtv.operators.radon import as_sinogram
from torch_agtv.solver.levels import Levels


class Batch:
    """A call's sinograms as (B, views, bins); its methods bring other arguments to match."""

    def __init__(self, geometry: Geometry, sinogram: Tensor, ray_weights: Any) -> None:
        sinogram = as_sinogram(sinogram, geometry.sinogram_size)
        self.shape, self.dtype = tuple(sinogram.shape[:-2]), sinogram.dtype
        self.count, self.image_size = math.prod(self.shape), geometry.image_size
        flat = sinogram.reshape(self.count, *geometry.sinogram_size)
        self.sinograms = flat.to(checks.working_dtype(self.dtype))
        self.ray_weights = self._spread("ray_weights", ray_weights, geometry.sinogram_size)
        if self.ray_weights is not None:
            checks.all_non_negative("ray_weights", self.ray_weights)
            if not (self.ray_weights > 0).flatten(1).any(1).all():
                raise ValueError("ray_weights masks every ray of a sample; leave some above zero")
            self.sinograms = torch.where(self.ray_weights > 0, self.sinograms, 0)
        checks.all_finite("sinogram", self.sinograms)

    def _tensor(self, name: str, value: Any) -> Tensor:
        like = self.sinograms
        try:
            if not isinstance(value, Tensor):
                value = torch.tensor(value, dtype=like.dtype)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"{name} must be a number or a tensor, but is {value!r}") from None
        return value.to(like)

    def _spread(self, name: str, value: Any, size: tuple[int, int]) -> Tensor | None:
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
        images = self._spread(name, value, self.image_size)
        if images is not None:
            checks.all_finite(name, images)
        return images

    def weight(self, name: str, value: Any, *, per_pixel: bool = False) -> Tensor:
        """A weight as (B, 1, 1), or (B, H, W). Its leading dimensions are the batch's."""
        value = self._tensor(name, value)
        checks.all_non_negative(name, value)
        shape = given = tuple(value.shape)
        if per_pixel and shape[-2:] == self.image_size and shape != self.shape:
            extra = len(shape) - 2 - len(self.shape)
            if extra == 1 and shape[-3] == 1:  # a network's channel
                value = value.squeeze(-3)
            images = self.image(name, value)
            assert images is not None
            return images
        while len(shape) > len(self.shape) and shape[-1] == 1:
            shape = shape[:-1]
        shape += (1,) * (len(self.shape) - len(shape))
        if len(shape) > len(self.shape) or any(
            side not in (1, wanted) for side, wanted in zip(shape, self.shape, strict=True)
        ):
            pixels = f", or one for each pixel, ending in {self.image_size}" if per_pixel else ""
            raise ValueError(
                f"{name} has shape {given}; give one value, or one for each sample of the batch "
                f"{self.shape}{pixels}"
            )
        return value.reshape(shape).expand(self.shape).reshape(self.count, 1, 1)

    def levels(self, levels: Levels | None) -> Levels | None:
        if levels is None:
            return None
        result = Levels(*(self.weight(f"levels.{n}", v) for n, v in levels._asdict().items()))
        if not all((each > 0).all() for each in result):
            raise ValueError("levels must be positive; take them from model.levels(sinogram)")
        return result

    def graph(self, graph: Graph | None) -> Graph | None:
        if graph is not None and getattr(graph, "image_size", None) != self.image_size:
            raise ValueError(f"graph must be a Graph on images of size {self.image_size}")
        return graph

    def neighbours(self, neighbours: Tensor | None) -> Tensor | None:
        if neighbours is None:
            return None
        pixels, shape = math.prod(self.image_size), tuple(neighbours.shape)
        fits = len(shape) > 2 and shape[:-3] in ((), self.shape) and shape[-2:] == self.image_size
        if not fits or neighbours.is_floating_point() or shape[-3] == 0:
            raise ValueError(f"neighbours has shape {shape}; pass a Result's neighbours")
        if neighbours.numel() and not 0 <= neighbours.min() <= neighbours.max() < pixels:
            raise ValueError(f"neighbours must name pixels 0 to {pixels - 1}")
        flat = neighbours.to(self.sinograms.device, torch.int32).reshape(-1, shape[-3], pixels)
        return flat.expand(self.count, -1, -1).contiguous()

    def restore(self, value: Tensor) -> Tensor:
        """Give (B, ...) the caller's batch dimensions."""
        return value.reshape((*self.shape, *value.shape[1:]))
