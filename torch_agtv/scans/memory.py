"""What --memory leaves for the work, on the device that does it."""

import torch

from torch_agtv import checks

_USUAL = 7.0  # GB
_PROGRAM = 0.6  # GB, for the loaded libraries or a GPU's context, and the geometry's tables
_USABLE = 0.9  # of a GPU's memory; its allocator wastes the rest


def room(limit: float | None, device: str = "cpu") -> float:
    """The bytes that values may take. Without a `limit`, a small GPU's own memory is one."""
    if limit is None and (place := torch.device(device)).type != "cpu":
        limit = min(_USUAL, _USABLE * checks.memory_of(place) / 1e9)
    return ((limit or _USUAL) - _PROGRAM) * 1e9


def require(what: str, size: float, limit: float | None, device: str, cure: str) -> None:
    """That `size` bytes fit in the `limit`, and in the device's memory."""
    if limit and size > room(limit):
        raise MemoryError(
            f"{what} needs about {_PROGRAM + size / 1e9:,.2f} GB of memory, but --memory is "
            f"{limit:g}; raise it, {cure}"
        )
    checks.fits_in_memory(what, size, torch.device(device), cure)
