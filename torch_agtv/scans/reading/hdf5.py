"""HDF5: Data Exchange, NeXus with `image_key`, HyperSpy, EMD, or a dataset given by name."""

import dataclasses
import posixpath
import re
from pathlib import Path

import numpy as np

from torch_agtv.scans.reading import hdf5_labels as labels
from torch_agtv.scans.reading import roles
from torch_agtv.scans.reading.hdf5_files import Contents, opened, text
from torch_agtv.scans.scan import Scan, listed
from torch_agtv.scans.stack import Stack
from torch_agtv.warnings import BadDataWarning, FlatFieldWarning

_KEYS = {"views": 0, "flats": 1, "darks": 2}
_DROPPED = {-1: "alignment frames", 3: "invalid"}


def _choose(contents: Contents, wanted: str | None, role: str) -> str:
    path, found = contents.path, contents.datasets
    stacks = [name for name, each in found.items() if each.ndim == 3 and min(each.shape) > 0]
    names = [wanted.strip("/")] if wanted else ["exchange/data"]
    if role != "views" and not wanted:
        names = [name for name in stacks if roles.role_of(name) == role] + names
    if chosen := next((name for name in names if name in found), None):
        return chosen
    lost = [n for n in contents.broken if any(f"{each}/".startswith(f"{n}/") for each in names)]
    if not wanted and not any(roles.role_of(name) == "views" for name in stacks):
        lost += [name for name in contents.broken if not labels.ANGLE_NAMES.search(name)]
    if lost:
        name = max(lost, key=lambda name: (name.endswith("data"), "detector" in name))
        raise ValueError(
            f"{name} in {path} links to {contents.broken[name]}, which is missing; put it beside it"
        )
    for axes in (4, 2):
        stacks = stacks or [name for name, each in found.items() if each.ndim == axes]
    listing = ", ".join(f"{name} {found[name].shape}" for name in stacks[:6]) or "no images"
    if wanted is not None:
        raise ValueError(f"{path} has no dataset {wanted!r}; it holds {listing}")
    stacks = [name for name in stacks if roles.role_of(name) == "views"] or stacks
    if len({found[name].id for name in stacks}) != 1:
        cure = "the projections with --dataset" if role == "views" else f"one as {path.name}:NAME"
        raise ValueError(f"{path} holds {listing}; name {cure}")
    return stacks[0]


def _order(contents: Contents, name: str, usual: tuple[int, ...]) -> tuple[int, ...]:
    """By Data Exchange's attribute, such as "y:theta_white:x"."""
    axes = [each.split("_")[0] for each in text(contents.datasets[name].attrs, "axes").split(":")]
    known = sorted(axes) == ["theta", "x", "y"] and contents.datasets[name].ndim == 3
    return tuple(map(axes.index, ("theta", "y", "x"))) if known else usual


def _alike(contents: Contents, name: str, frame: tuple[int, ...]) -> list[str]:
    """The datasets with frames of that size, each once, the nearest to `name` first."""
    found, alike = contents.datasets, {contents.datasets[name].id: name}
    for key in labels.nearest(found, name):
        shape, own = found[key].shape, key.startswith((f"{name}_white", f"{name}_dark"))
        if len(shape) in (2, 3, found[name].ndim) and (
            own or frame in (shape[-2:], shape[::2], shape[:2])
        ):
            alike.setdefault(found[key].id, key)
    return list(alike.values())


def _belongs(key: str, name: str, rivals: list[str]) -> bool:
    """Whether those flats or darks go with the views `name`, and not with other views."""
    group = posixpath.dirname(key)
    theirs = (
        key.startswith(f"{each}_") or posixpath.dirname(name) != group == posixpath.dirname(each)
        for each in rivals
    )
    return key.startswith(f"{name}_") or not any(theirs)


def _with_fields(scan: Scan, contents: Contents, name: str, role: str) -> Scan:
    """Flats and darks are datasets of the frames' size, named as such, nearest to the views."""
    found, unnamed = contents.datasets, name if role == "views" else ""
    named = {
        key: roles.role_of(key, unnamed) for key in _alike(contents, name, scan.stack.shape[1:])
    }
    rivals = [k for k in named if named[k] == "views" and k != name and found[k].ndim == 3]
    for wanted in ("flats", "darks"):
        keys = [key for key in named if named[key] == wanted and _belongs(key, name, rivals)]
        keys = [key for key in keys if posixpath.dirname(key) == posixpath.dirname(keys[0])]
        keys = [key for key in keys if not roles.words(key) & {"avg", "mean", "std"}] or keys[:1]
        if keys:
            source, places = roles.in_time(
                [(k, contents.images(k)) for k in keys], scan.stack.shape[0]
            )
            usual = (0, 1, 2) if found[keys[0]].ndim == 2 else scan.stack.order
            stack = Stack.of(source, _order(contents, keys[0], usual))
            scan = scan.with_field(wanted, stack, ", ".join(keys), places)
    if flats := scan.origins.get("flats"):
        plain = flats.startswith(f"{name}_") or (
            re.search("flat|white|open", flats, re.I) and not rivals
        )
        note = f"{flats} is taken as the flats; if it is not, pass --flats or --signal"
        return scan if plain else scan.noting(note, FlatFieldWarning)
    if rivals and (found[name].dtype.kind in "iu" or len(found[rivals[0]]) < len(found[name])):
        return scan.noting(
            f"there are no flats, but the file also holds {', '.join(rivals[:4])}; if those are "
            f"flats, pass --flats {contents.path.name}:{rivals[0]}",
            FlatFieldWarning,
        )
    return scan


def _with_flat_angles(scan: Scan, contents: Contents, name: str) -> Scan:
    """Data Exchange may give the angle at which each flat was taken."""
    key, own = posixpath.join(posixpath.dirname(name), "theta_white"), scan.own_angles
    if not (scan.flats and own and key in contents.datasets):
        return scan
    at, steps = contents.numbers(key), np.diff(own.values)
    if len(at) != scan.flats.shape[0] or not ((steps > 0).all() or (steps < 0).all()):
        return scan
    sign = np.sign(steps.sum())
    places = np.searchsorted(sign * own.values, sign * at)
    return dataclasses.replace(scan, flat_places=places) if np.ptp(places) else scan


def _image_key(contents: Contents, name: str, frames: int) -> np.ndarray | None:
    """NXtomo's alignment frames are views in `image_key`, and -1 in `image_key_control`."""
    keys, control = (
        labels.per_frame(contents, name, frames, f"(^|/)image_key{end}$")
        for end in ("", "_control")
    )
    if (key := keys or control) is None:
        return None
    marks, finer = contents.numbers(key), contents.numbers(control or key)
    return np.where(finer == -1, -1, marks) if len(finer) == len(marks) else marks


def _with_broken_links(scan: Scan, contents: Contents, name: str, keyed: bool) -> Scan:
    """Beamline files have many; only those to something that is lacking matter."""
    for link, missing in contents.broken.items():
        if link.endswith("/image_key") and not keyed:
            raise ValueError(f"{link} in {contents.path} links to {missing}, which is missing")
        lost = "own_angles" if labels.ANGLE_NAMES.search(link) else roles.role_of(link, name)
        if lost != "views" and getattr(scan, lost) is None:
            scan = scan.noting(f"{link} links to {missing}, which is missing")
    return scan


def _with_image_key(scan: Scan, keys: np.ndarray, name: str, role: str) -> Scan:
    main = role if _KEYS[role] in keys else "views"
    if len(keys) != scan.stack.shape[0] or _KEYS[main] not in keys:
        raise ValueError(
            f"image_key has {len(keys)} entries, {np.sum(keys == _KEYS[role])} of them {role}, for "
            f"the {scan.stack.shape[0]} frames of {name}; check --dataset"
        )
    own, whole, kept = scan.own_angles, scan.stack, keys == _KEYS[main]
    if own is not None and len(own.values) == len(keys):
        own = dataclasses.replace(own, values=own.values[kept])
    scan = dataclasses.replace(
        scan, stack=whole.only(kept), own_angles=own, format=f"HDF5 (NeXus, {name})"
    )
    for field in ("flats", "darks"):
        if (marked := keys == _KEYS[field]).any():
            scan = scan.with_field(field, whole.only(marked), "image_key", kept.cumsum()[marked])
    for key, what in _DROPPED.items():
        if len(frames := np.flatnonzero(keys == key)):
            scan = scan.noting(
                f"left out frames {listed(frames)}, which are marked as {what}", BadDataWarning
            )
    return scan


def read(path: Path, wanted: str | None, role: str) -> Scan:
    with opened(path) as file:
        contents = Contents(path, file)
        name = _choose(contents, wanted, role)
        stack = Stack.of(contents.images(name), _order(contents, name, (0, 1, 2)))
        scan = Scan(stack, (), f"HDF5 ({'Data Exchange, ' * name.startswith('exchange')}{name})")
        if role != "views" and wanted:
            return dataclasses.replace(scan, files=tuple(dict.fromkeys(contents.files)))
        scan = labels.with_axes(scan, contents, name)
        frames = scan.stack.shape[0 if contents.datasets[name].ndim >= 3 else 1]
        keys = _image_key(contents, name, frames)
        if keys is None or _KEYS["flats"] not in keys:
            scan = _with_fields(scan, contents, name, role)
        scan = _with_flat_angles(labels.with_angles(scan, contents, name, frames), contents, name)
        scan = scan if keys is None else _with_image_key(scan, keys, name, role)
        scan = _with_broken_links(scan, contents, name, keys is not None)
        scan = labels.with_flips(labels.with_pixel(scan, contents, name), contents, name)
        return dataclasses.replace(scan, files=tuple(dict.fromkeys(contents.files)))
