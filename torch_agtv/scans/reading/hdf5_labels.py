"""The angles and the pixel size, wherever each kind of HDF5 file keeps them."""

import dataclasses
import posixpath
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_agtv.scans.reading import units
from torch_agtv.scans.reading.hdf5_files import Contents, text
from torch_agtv.scans.scan import Angles, Scan
from torch_agtv.scans.stack import Stack

ANGLE_NAMES = re.compile(r"(^|/)(rotation_angle|angles?|tilts?|tilt_?[aA]ngles?)$|theta(_value)?$")
# In order of rank: the width's name, and the unit that its standard assumes.
_PIXELS = (
    (r"sample/x_pixel_size$", ""),
    (r"/actual_pixel_size_x$", "m"),
    (r"/objective/resolution$", ""),
    (r"(^|/)x_pixel_size$", ""),
)


class _Axis(NamedTuple):
    values: np.ndarray
    unit: str


def nearest(names: Iterable[str], near: str) -> list[str]:
    """Those first whose groups are most like those of `near`."""
    parts = set(near.split("/"))
    return sorted(names, key=lambda name: (-len(parts & set(name.split("/")[:-1])), len(name)))


def per_frame(contents: Contents, near: str, frames: int, form: str | re.Pattern) -> str | None:
    """The list with such a name that belongs to the dataset `near`."""
    found = contents.datasets
    lists = [
        name
        for name, each in found.items()
        if re.search(form, name) and each.dtype.kind in "iuf" and each.shape[:1] == (each.size,)
    ]
    return max(nearest(lists, near), key=lambda name: found[name].size == frames, default=None)


def _axes(contents: Contents, name: str) -> list[_Axis | None]:
    """HyperSpy describes each axis in a group, and EMD in a list that may stop after two values."""
    home, axes = posixpath.dirname(name), []
    for i, length in enumerate(contents.datasets[name].shape):
        group, listing = (posixpath.join(home, each) for each in (f"axis-{i}", f"dim{i + 1}"))
        labels, values = dict(getattr(contents.file.get(group), "attrs", {})), None
        if listing in contents.datasets and contents.datasets[listing].dtype.kind in "iuf":
            labels, values = dict(contents.datasets[listing].attrs), contents.numbers(listing)
            if len(values) == 2:
                values = values[0] + (values[1] - values[0]) * np.arange(length)
        elif f"{group}/axis" in contents.datasets:
            values = contents.numbers(f"{group}/axis")
        elif "axis" in labels:
            values = np.ravel(labels["axis"]).astype(float)
        elif {"offset", "scale"} <= set(labels):
            values = labels["offset"] + labels["scale"] * np.arange(length)
        unit = text(labels, "units")
        if not units.of_angle(unit) and text(labels, "name").lower() == "angles":
            unit = "degrees"
        axes.append(None if values is None else _Axis(values, unit))
    return axes


def with_axes(scan: Scan, contents: Contents, name: str) -> Scan:
    """Puts an axis of angles first, and takes the pixel size from the others."""
    axes = _axes(contents, name)
    for i, axis in enumerate(axes):
        if axis and (unit := units.of_angle(axis.unit)):
            own = Angles(axis.values, f"the scale of axis {i}", unit)
            scan = dataclasses.replace(scan, own_angles=own)
            if i and len(axes) == 3:
                order = (i, *(other for other in range(3) if other != i))
                scan = scan.with_each_stack(lambda stack, order=order: stack.turned(order))  # type: ignore[misc]
                axes = [axes[each] for each in order]
            break
    steps = [
        abs(float(each.values[1] - each.values[0])) if each and len(each.values) > 1 else 0.0
        for each in axes
    ]
    if (last := axes[-1]) is None:
        return scan
    alike = axes[-2] is not None and axes[-2].unit == last.unit
    return units.with_pixel(scan, steps[-1], steps[-2] * alike, last.unit, "the axes' scales")


def with_angles(scan: Scan, contents: Contents, name: str, frames: int) -> Scan:
    etspy = posixpath.join(posixpath.dirname(name), "metadata/Tomography/_sig_tilts/data")
    if etspy in contents.datasets and np.ptp(tilts := contents.numbers(etspy)) > 0:  # else unset
        return dataclasses.replace(scan, own_angles=Angles(tilts, "ETSpy's tilts", "degrees"))
    key = per_frame(contents, name, frames, ANGLE_NAMES)
    if key is None or (scan.own_angles and contents.datasets[key].size != frames):
        return scan
    dataset = contents.datasets[key]
    contents.files.append(Path(dataset.file.filename))
    unit = units.of_angle(text(dataset.attrs, "units") or text(dataset.attrs, "unit"))
    return dataclasses.replace(scan, own_angles=Angles(contents.numbers(key), key, unit))


def with_pixel(scan: Scan, contents: Contents, name: str) -> Scan:
    found = contents.datasets
    entry = name.split("/")[0] + "/"
    own = [each for each in found if each.startswith(entry) or not each.startswith("entry")]
    for form, usual in _PIXELS:
        for key in nearest((each for each in own if re.search(form, each)), name):
            if found[key].size != 1 or found[key].dtype.kind not in "fiu":
                continue
            other = re.sub(r"x(?=_pixel_size$)|x$", "y", key)
            width, height = (
                contents.numbers(each if each in found else key) for each in (key, other)
            )
            unit = text(found[key].attrs, "units") or text(found[key].attrs, "unit") or usual
            sized = units.with_pixel(scan, float(width[0]), float(height[0]), unit, key)
            if sized is not scan:
                return sized
    return scan


def with_flips(scan: Scan, contents: Contents, name: str) -> Scan:
    """Turns back a detector that NXtomo marks as flipped. Its transformations outrank the flags."""
    found, own = contents.datasets, contents.datasets[name].id
    homes = [posixpath.dirname(key) for key in found if found[key].id == own]
    for home in homes:  # the views are linked from several groups
        turns = [found[key] for key in found if posixpath.dirname(key) == f"{home}/transformations"]
        flags = [f"{home}/{axis}_flipped" for axis in "xy"]
        flips = np.array([key in found and bool(np.any(found[key][()])) for key in flags])
        if half_turns := [each for each in map(_half_turn, turns) if each.any()]:
            flips = np.logical_xor.reduce(half_turns)
        said = "the detector is marked as flipped"
        if flips[0]:
            scan = scan.with_each_stack(Stack.left_to_right).from_(bins=said)
        if flips[1]:
            scan = scan.with_each_stack(Stack.upside_down).from_(rows=said)
        if flips.any():
            break
    return scan


def _half_turn(dataset: Any) -> np.ndarray:
    """Whether a transformation reverses the bins, and the rows."""
    axis = np.ravel(dataset.attrs.get("vector", ()))
    is_turn = text(dataset.attrs, "transformation_type") == "rotation" and dataset.size == 1
    if not (is_turn and len(axis) == 3 and {axis.dtype.kind, dataset.dtype.kind} <= set("iuf")):
        return np.zeros(2, bool)
    angle = Angles(np.ravel(dataset[()]), "", units.of_angle(text(dataset.attrs, "units")))
    is_half = abs(angle.degrees[0] % 360 - 180) < 0.5 and np.count_nonzero(axis) == 1
    return (axis[:2] == 0) & is_half
