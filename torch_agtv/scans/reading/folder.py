"""A folder of numbered TIFF, MRC or PNG files, with its flats and darks."""

import dataclasses
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_agtv.scans.reading import image_files, names, roles
from torch_agtv.scans.scan import Angles, Scan, listed
from torch_agtv.scans.stack import LONGEST_SIDE, Joined

_PART = re.compile(r"[ _@]x?#(?=(\.ome)?$)")
_SINOGRAMS = re.compile(r"(?<![a-z])sino(gram)?s?(?![a-z])")


class _Series(NamedTuple):
    paths: list[Path]
    order: names.Order
    source: Joined


def _images(folder: Path) -> list[Path]:
    return sorted(filter(image_files.kind_of, folder.iterdir()))


def _of_one_kind(files: list[Path]) -> list[Path]:
    """The kind that has the most files. TIFF views outrank any number of pictures of them."""
    tiffs = [path for path in files if image_files.kind_of(path) == "TIFF"]
    views = [path for path in tiffs if roles.role_of(path.stem) == "views"]
    if len(views) > 1 or (views and image_files.source(views[0]).shape[0] > 1):
        return tiffs
    counts = Counter(map(image_files.kind_of, files))
    most = max(image_files.KINDS, key=counts.__getitem__)
    return [path for path in files if image_files.kind_of(path) == most]


def is_view(path: Path, prefix: str) -> bool:
    return bool(re.fullmatch(re.escape(prefix) + r"\d{4,}", path.stem, re.I))


def _is_field(path: Path, folder: Path, prefix: str) -> bool:
    return roles.role_of(str(path.relative_to(folder)), prefix) != "views"


def _grouped(folder: Path, prefix: str | None) -> dict[str, list[Path]]:
    """Flats and darks may have folders of their own, and then the views may too."""
    files = _images(folder)
    groups: dict[str, list[Path]] = {}
    inner = sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")
    fields = [path for path in inner if roles.role_of(path.name) != "views"]
    has_views = len(files) > 1 or "TIFF" in map(image_files.kind_of, files)
    for each in fields if has_views or not fields else inner:
        files += _images(each)
    if prefix is not None:
        files = [path for path in files if is_view(path, prefix) or _is_field(path, folder, prefix)]
    files = _of_one_kind(files)
    for path in files:
        home = "" if path.parent == folder else f"{path.parent.name}/"
        groups.setdefault(home + names.pattern(path.stem), []).append(path)
    for name, paths in list(groups.items()):  # cameras go on from a.tif with a_1.tif
        rest = next((n for n in groups if n != name and _PART.sub("", n) == name), None)
        if rest and len(paths) == 1 and image_files.source(paths[0]).shape[0] > 1:
            groups[rest] += groups.pop(name)
    if not groups:
        raise ValueError(f"{folder} holds no TIFF, MRC or PNG files")
    return groups


def _series(paths: list[Path]) -> _Series:
    usual = names.pattern(paths[0].stem)
    first = [path for path in paths if names.pattern(path.stem) != usual]
    order = names.order([path.stem for path in paths if path not in first])
    paths = first + [paths[i] for i in order.files]
    return _Series(paths, order, image_files.joined(paths))


def _roles(groups: dict[str, list[Path]]) -> dict[str, str]:
    """Words that all series share are the sample's name, if others tell them apart."""
    shared = " ".join(set.intersection(*map(roles.words, groups)))
    found = {name: roles.role_of(name, shared) for name in groups}
    return found if len(set(found.values())) > 1 else {name: roles.role_of(name) for name in groups}


def _main(folder: Path, groups: dict[str, list[Path]], own: dict[str, str], role: str) -> str:
    """The series of that role; a far larger one whose name only sounds like another outranks it."""
    size = {name: sum(path.stat().st_size for path in paths) for name, paths in groups.items()}
    ranked = sorted(groups, key=size.__getitem__, reverse=True)
    fitting = [n for n in ranked if own[n] == role] or [n for n in ranked if own[n] == "views"]
    if not fitting or (role == "views" and 10 * size[fitting[0]] < size[ranked[0]]):
        return ranked[0]
    if len(fitting) > 1 and own[fitting[0]] == "views" and 5 * size[fitting[1]] > size[fitting[0]]:
        raise ValueError(
            f"{folder} holds several series ({', '.join(fitting[:4])}); keep one in the folder, "
            "beside files named flat* and dark*"
        )
    return fitting[0]


def read(folder: Path, role: str, prefix: str | None = None) -> Scan:
    """If a scanner's log gives the views' `prefix`, other images are passed over."""
    groups = _grouped(folder, prefix)
    told = _roles(groups)
    main = _main(folder, groups, told, role)
    wanted = role != "views" and told[main] == role
    views, files = _series(groups[main]), tuple(sorted(p for g in groups.values() for p in g))
    scan, strays = (
        image_files.as_scan(views.source, views.paths[0], files),
        set(files) - set(views.paths),
    )
    fields: dict[str, dict[str, _Series]] = {"flats": {}, "darks": {}}
    for name, paths in groups.items():
        if (own := told[name] if wanted else roles.role_of(name, main)) in fields:
            fields[own][name] = _series(paths)
            strays -= set(fields[own][name].paths)
    for own, found in fields.items():
        if found:
            named = [(name, each.source) for name, each in found.items()]
            source, places = roles.in_time(named, scan.stack.shape[0])
            scan = scan.with_field(
                own, dataclasses.replace(scan.stack, source=source), ", ".join(found), places
            )
    if wanted:
        return scan
    if strays:
        shown = ", ".join(sorted(path.name for path in strays)[:4])
        scan = scan.noting(
            f"left out what is not of the series {main}: {shown}" + ", ..." * (len(strays) > 4)
        )
    if _SINOGRAMS.search(main) and scan.stack.shape[0] == len(views.paths) > 1:
        scan = dataclasses.replace(scan, holds_sinograms=True)
    return _with_numbers(scan, views, fields)


def _with_numbers(scan: Scan, views: _Series, fields: dict[str, dict[str, _Series]]) -> Scan:
    order, pages = views.order, np.array([part.shape[0] for part in views.source.parts])
    if order.degrees is not None and (pages == 1).all():
        own = Angles(order.degrees, "the file names", "degrees" if order.labelled else "unknown")
        scan = dataclasses.replace(scan, own_angles=own)
    if order.numbers is None:
        if len(order.files) > 1 and order.degrees is None:
            return scan.noting(
                f"the files have no running number, and are taken in the order of all their "
                f"numbers, from {views.paths[0].name} to {views.paths[-1].name}"
            )
        return scan
    index = order.numbers
    # Flats and darks may share the views' running numbers, which then say when they were taken.
    others = [e.order.numbers for found in fields.values() for e in found.values()]
    taken = np.concatenate([each for each in others if each is not None] or [index])
    if not np.isin(taken, index).any() and len(set(taken)) == len(taken):
        flats = [each.order.numbers for each in fields["flats"].values()]
        if scan.flats and flats[0] is not None and len(flats[0]) == scan.flats.shape[0]:
            scan = dataclasses.replace(scan, flat_places=np.searchsorted(index, flats[0]))
        index = index - np.searchsorted(np.sort(taken), index)
    ((step, regular),) = Counter(np.diff(index)).most_common(1)
    places = (index - index[0]) / step
    if step == 1 and 1 < index[0] < len(index) and (pages == 1).all():
        scan = dataclasses.replace(scan, first_number=int(index[0]))
    if not len(places) <= places[-1] < LONGEST_SIDE or (places % 1).any():
        return scan
    if regular < len(places) / 2 and places[-1] > 4 * len(places):  # times, not a count
        return scan
    numbers = range(int(order.numbers[0]), int(order.numbers[-1]), int(step))
    missing = set(numbers) - set(order.numbers) - (set() if index is order.numbers else set(taken))
    note = f"{len(missing)} files are missing from the series (numbers {listed(missing)})"
    if (pages > 1).any():
        raise ValueError(f"{note}, so the later views' angles are unknown; restore them")
    return dataclasses.replace(scan, places=places.astype(int)).noting(
        f"{note}; a range or a list of angles for the whole series skips them"
    )
