"""Checks the tensors that an operator is given."""

import itertools

from torch import Tensor

from torch_agtv import checks
from torch_agtv.operators.linear import check_values

Size = tuple[int, ...]


def as_sinogram(
    sinogram: Tensor, size: Size, batch_shape: Size = (), rows_first: bool = False
) -> Tensor:
    """Check a sinogram's type and shape."""
    sinogram = checks.real_tensor("sinogram", sinogram, least=1)
    if (given := tuple(sinogram.shape[-len(size) :])) != size:
        checks.trailing_shape("sinogram", sinogram, size, _meaning(given, size, rows_first))
    _check_batch("sinogram", sinogram, size, batch_shape)
    return sinogram


def _meaning(given: Size, size: Size, rows_first: bool) -> str:
    """Of the wanted size, with the likely cure."""
    if len(size) not in (2, 3):
        return f"the operator gives {size}"
    meaning = f"the geometry has {size[0]} views of {size[-1]} bins"
    if len(size) == 3:
        axes = "rows, views, bins" if rows_first else "views, rows, bins"
        meaning = f"the operator gives {size}, which is ({axes})"
    if len(size) == 3 and sorted(given) == sorted(size):
        orders = itertools.permutations((-3, -2, -1))
        order = next(each for each in orders if tuple(given[axis] for axis in each) == size)
        cure = "transpose(-3, -2)" if order == (-2, -3, -1) else f"movedim({order}, (-3, -2, -1))"
        return f"{meaning}, so pass sinogram.{cure}"
    differing = [axis for axis, (a, b) in enumerate(zip(given, size, strict=False)) if a != b]
    if len(given) == len(size) and differing == [rows_first]:
        return f"{meaning}; give an angle or vectors for each of the {given[rows_first]} views"
    return meaning


def checked_sinogram(sinogram: Tensor, size: Size, batch_shape: Size = ()) -> Tensor:
    """Check a sinogram's type, shape and values."""
    sinogram = as_sinogram(sinogram, size, batch_shape)
    check_values("sinogram", sinogram)
    return sinogram


def as_image(name: str, image: Tensor, size: Size, batch_shape: Size = ()) -> Tensor:
    """Check an image's type and shape."""
    image = checks.real_tensor(name, image)
    checks.trailing_shape(name, image, size, f"images here are {checks.by(size)} pixels")
    _check_batch(name, image, size, batch_shape)
    return image


def _check_batch(name: str, value: Tensor, size: Size, batch_shape: Size) -> None:
    if batch_shape and tuple(value.shape[: -len(size)][-len(batch_shape) :]) != batch_shape:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but there is a geometry for each of "
            f"{checks.by(batch_shape)} samples, so it must end in {(*batch_shape, *size)}; put any "
            "channels before the samples, and expand what they share"
        )
