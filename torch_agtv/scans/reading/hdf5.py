"""HDF5: Data Exchange, NeXus with `image_key`, HyperSpy, or a dataset given by name."""

import dataclasses
import posixpath
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torch_agtv.scans.scan import ANGSTROMS, Scan
from torch_agtv.scans.stack import Box, Stack, as_three, check_real

_ANGLE_NAMES = re.compile(r"^(rotation_angle|angles?|tilts?|tilt_angles?)$|theta(_value)?$")
_VIEW, _FLAT, _DARK = 0, 1, 2
_DEEPEST = 6

Datasets = dict[str, h5py.Dataset]


@dataclass(frozen=True)
class _Source:
    path: Path
    name: str
    shape: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        try:
            with h5py.File(self.path, "r", locking=False) as file:
                dataset = file[self.name]
                return dataset[box] if dataset.ndim == 3 else dataset[box[1:]][None]
        except OSError as error:
            raise ValueError(
                f"{self.name} in {self.path} is damaged, or needs a compression plug-in ({error})"
            ) from None


def _datasets(group: h5py.Group, prefix: str = "") -> Datasets:
    """Unlike `visititems`, this follows external links, and passes over dangling ones."""
    found: Datasets = {}
    for key in group:
        item = group.get(key)
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            found[prefix + key] = item
        elif isinstance(item, h5py.Group) and prefix.count("/") < _DEEPEST:
            found |= _datasets(item, f"{prefix}{key}/")
    return found


def _text(attributes: Any, name: str) -> str:
    value = np.ravel(attributes.get(name, ""))[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _choose(path: Path, found: Datasets, wanted: str | None) -> str:
    stacks = [name for name, each in found.items() if each.ndim == 3]
    stacks = stacks or [name for name, each in found.items() if each.ndim == 2]
    listing = ", ".join(f"{name} {found[name].shape}" for name in stacks[:6]) or "no images"
    if wanted is not None:
        if wanted.strip("/") not in found:
            raise ValueError(f"{path} has no dataset {wanted!r}; it holds {listing}")
        return wanted.strip("/")
    if "exchange/data" in found:
        return "exchange/data"
    if len({found[name].id for name in stacks}) != 1:
        raise ValueError(
            f"{path} holds {listing}; name the projections with --dataset, and keep any linked "
            "files beside it"
        )
    return stacks[0]


def _per_frame(found: Datasets, near: str, frames: int, matches: Any) -> str | None:
    """The matching list with an entry for each frame whose path is most like `near`."""
    names = [n for n, each in found.items() if each.ndim == 1 and matches(posixpath.basename(n))]
    parts = set(near.split("/"))
    return max(
        names,
        key=lambda n: (len(found[n]) == frames, len(parts & set(n.split("/")[:-1])), -len(n)),
        default=None,
    )


def _check_present(path: Path, name: str, dataset: h5py.Dataset) -> list[Path]:
    """The files behind a dataset. HDF5 would read missing data as a fill value, silently."""
    check_real(f"{name} in {path}", dataset.dtype)
    home = Path(dataset.file.filename)
    if dataset.is_virtual:
        parts = {home.parent / s.file_name for s in dataset.virtual_sources() if s.file_name != "."}
        if missing := [part for part in parts if not part.exists()]:
            raise ValueError(f"{name} in {path} refers to {missing[0]}, which is missing")
        return [home, *sorted(parts)]
    stored = dataset.id.get_storage_size()
    if not dataset.external and stored < (
        1 if dataset.id.get_create_plist().get_nfilters() else dataset.nbytes
    ):
        raise ValueError(
            f"{name} in {path} claims shape {dataset.shape}, more data than the file holds; the "
            "scan may have been cut short"
        )
    return [home]


def read(path: Path, wanted: str | None) -> Scan:
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise ValueError(f"{path} is not an HDF5 file, or is truncated ({error})") from None
    with file:
        found = _datasets(file)
        name, files = _choose(path, found, wanted), [path]

        def stack(key: str) -> Stack | None:
            if key not in found:
                return None
            result = Stack(_Source(path, key, as_three(f"{key} in {path}", found[key].shape)))
            files.extend(_check_present(path, key, found[key]))
            return result

        data, flats, darks = (stack(name + ending) for ending in ("", "_white", "_dark"))
        assert data is not None
        exchange = name.startswith("exchange")
        axes = _text(found[name].attrs, "axes").split(":")
        if sorted(axes) == ["theta", "x", "y"]:
            order = tuple(map(axes.index, ("theta", "y", "x")))
            data = data.turned(order)
            flats, darks = (each and each.turned(order) for each in (flats, darks))
        frames = data.shape[0] if found[name].ndim == 3 else data.shape[1]
        scan = Scan(
            data,
            (),
            f"HDF5 ({'Data Exchange, ' * exchange}{name})",
            flats=flats,
            darks=darks,
            signal="counts" if flats else "integrals",
        )
        scan = _with_hyperspy_axes(scan, file.get(posixpath.dirname(name) or "/"))
        if key := _per_frame(found, name, frames, _ANGLE_NAMES.search):
            values = np.asarray(found[key][: 2**20], float)
            in_radians = _text(found[key].attrs, "units").lower().startswith("rad")
            angles = values if in_radians else np.radians(values)
            scan = dataclasses.replace(scan, angles=angles, angles_from=key)
            files.append(Path(found[key].file.filename))
        if key := _per_frame(found, name, frames, "image_key".__eq__):
            scan = _with_image_key(scan, found[key][: 2**20], name)
        return dataclasses.replace(_with_pixel_size(scan, found), files=tuple(dict.fromkeys(files)))


def _with_image_key(scan: Scan, keys: np.ndarray, name: str) -> Scan:
    if len(keys) != scan.stack.shape[0] or _VIEW not in keys:
        raise ValueError(
            f"image_key has {len(keys)} entries, {np.sum(keys == _VIEW)} of them views, for the "
            f"{scan.stack.shape[0]} frames of {name}; check --dataset"
        )

    def part(key: int) -> Stack | None:
        frames = tuple(np.flatnonzero(keys == key).tolist())
        return dataclasses.replace(scan.stack, views=frames) if frames else None

    angles = scan.angles
    if angles is not None and len(angles) == len(keys):
        angles = angles[keys == _VIEW]
    return dataclasses.replace(
        scan,
        stack=part(_VIEW) or scan.stack,
        flats=part(_FLAT),
        darks=part(_DARK),
        angles=angles,
        signal="counts" if _FLAT in keys else scan.signal,
        format=f"HDF5 (NeXus, {name})",
    )


def _length(scan: Scan, size: float, unit: str) -> Scan:
    unit = {"µm": "um", "μm": "um", "micron": "um", "microns": "um", "Å": "A"}.get(unit, unit)
    known = unit in ANGSTROMS and 0 < size < np.inf
    return dataclasses.replace(scan, pixel_size=size, unit=unit) if known else scan


def _with_pixel_size(scan: Scan, found: Datasets) -> Scan:
    for name, each in found.items():
        named = name.endswith(("/x_pixel_size", "/actual_pixel_size_x"))
        if named and each.size == 1 and each.dtype.kind in "fiu":
            return _length(scan, float(np.ravel(each[()])[0]), _text(each.attrs, "units"))
    return scan


def _with_hyperspy_axes(scan: Scan, group: h5py.Group) -> Scan:
    first, last = (dict(group[k].attrs) if k in group else {} for k in ("axis-0", "axis-2"))
    if _text(first, "units").startswith("deg") and {"offset", "scale"} <= set(first):
        angles = np.radians(first["offset"] + first["scale"] * np.arange(scan.stack.shape[0]))
        scan = dataclasses.replace(scan, angles=angles, angles_from="the first axis's scale")
    return _length(scan, float(last.get("scale", 0)), _text(last, "units"))
