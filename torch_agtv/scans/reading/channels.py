"""The channels of a 4-D array or of several stacks, and the one scan that stands for them all."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import Mean, Picked, Stack, picked

MOST_CHANNELS = 256
_ROLES = ("stack", "flats", "darks")


def split(scan: Scan, axes: str | None) -> tuple[list[Scan], str | None]:
    """The channels of a scan as a reader gave it, if it has any; and the order of their axes."""
    names, source = axes.replace(" ", "").split(",") if axes else [], scan.stack.source
    if "channels" not in names and not isinstance(source, Picked):
        return [], axes
    whole, axis = (source.source, source.axis) if isinstance(source, Picked) else (source, 0)
    if names and (len(names) != len(whole.shape) or names.count("channels") != 1):
        raise ValueError(
            f"axes is {axes!r}, but the data have shape {whole.shape}; list channels, views, rows "
            "and bins in their stored order"
        )
    if names:
        axis = names.index("channels")
        axis = axis if isinstance(source, Picked) else scan.stack.order[axis]
    if (count := whole.shape[axis]) > MOST_CHANNELS:
        raise ValueError(
            f"the data of shape {whole.shape} would have {count} channels, and {MOST_CHANNELS} are "
            "the most; check --axes, or add up windows of the spectrum first"
        )

    def own(stack: Stack, index: int) -> Stack:
        if stack is scan.stack and not isinstance(source, Picked):  # each is one sinogram
            rest = [each for each in stack.order if each != axis]
            return Stack(picked(whole, axis, index), (0, 1, 2) if rest[0] < rest[1] else (0, 2, 1))
        if not isinstance(stack.source, Picked):  # such as flats for them all
            return stack
        if (shape := stack.source.source.shape)[axis] != count:
            raise ValueError(
                f"the flats or the darks have shape {shape}, but the views {whole.shape}; give "
                "them for each channel, or one stack for all"
            )
        return dataclasses.replace(stack, source=picked(stack.source.source, axis, index))

    each = [scan.with_each_stack(lambda stack, i=i: own(stack, i)) for i in range(count)]  # type: ignore[misc]
    channels = [dataclasses.replace(one, name=str(i)) for i, one in enumerate(each, 1)]
    return channels, ",".join(name for name in names if name != "channels") or None


def joined(channels: Sequence[Scan], guide: Scan | None) -> Scan:
    """The geometry is estimated from the guide, or else from the mean of the channels."""
    first, every = channels[0], (*channels, *filter(None, [guide]))
    for each in every:
        if each.stack.shape[1:] != first.stack.shape[1:]:
            raise ValueError(
                f"the channel {each.name} has shape {each.stack.shape}, but {first.name} "
                f"{first.stack.shape}; crop or bin them to the same rows and bins"
            )
        if _counts(each) != _counts(first) or each.signal != first.signal:
            raise ValueError(
                f"the channels {first.name} and {each.name} differ in their flats, darks or "
                "signal; give --flats and --darks for all, or correct each first"
            )
    whole = guide or first
    if guide is None and all(first.shares_views(each) for each in channels):
        means = {role: _mean([getattr(each, role) for each in channels]) for role in _ROLES}
        whole = dataclasses.replace(whole, **means)
    files = tuple(dict.fromkeys(file for each in every for file in each.files))
    notes = tuple(dict.fromkeys(note for each in every for note in each.notes))
    return dataclasses.replace(
        whole, files=files, notes=notes, channels=every, has_guide=guide is not None
    )


def _counts(scan: Scan) -> list[int]:
    return [each.shape[0] if each else 0 for each in (scan.flats, scan.darks)]


def _mean(stacks: Sequence[Stack | None]) -> Any:
    """Or the first, if they are not stored alike."""
    first = stacks[0]
    if first is None or not all(each and each.is_stored_like(first) for each in stacks):
        return first
    sources = tuple(dict.fromkeys(each.source for each in stacks if each))
    return first if len(sources) == 1 else dataclasses.replace(first, source=Mean(sources))
