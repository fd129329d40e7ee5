"""Datasets in HDF5 files, wherever links and virtual datasets lead."""

import contextlib
import os
import posixpath
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 (registers its filters)
import numpy as np

from torch_agtv.scans.stack import Box, check_real, stored_shape

_MOST_ALIASES = 4
_LEAST_WRITTEN = 0.05


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Without a lock, which network disks may lack, unless this process holds the file with one."""
    for locking in (False, None, True, "best-effort"):
        try:
            file = h5py.File(path, "r", locking=locking)
            break
        except PermissionError:
            raise
        except OSError as error:
            if "locking" not in str(error) or locking == "best-effort":
                raise ValueError(f"{path} is not an HDF5 file, or is truncated ({error})") from None
    with file:
        try:
            yield file
        except (OSError, RuntimeError, KeyError, TypeError, UnicodeError) as error:
            raise ValueError(
                f"{path} is damaged, or needs a compression filter that hdf5plugin lacks ({error})"
            ) from None


def text(attributes: Any, name: str) -> str:
    value = next(iter(np.ravel(attributes.get(name, ""))), "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Values:
    path: Path
    name: str
    shape: tuple[int, ...]
    grain: tuple[int, ...] | None

    def read(self, box: Box) -> np.ndarray:
        with opened(self.path) as file:
            dataset = file[self.name]
            return dataset[box] if dataset.ndim >= 3 else dataset[box[1:]][None]


class Contents:
    """Attributes:
    datasets: All of them by name. Unlike `visititems`, this follows links to other files.
    broken: For each link that leads nowhere, what is missing.
    files: Those that the values read so far come from.
    """

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self.file, self.files = path, file, [path]
        self.datasets: dict[str, h5py.Dataset] = {}
        self.broken: dict[str, str] = {}
        self._visits: Counter[h5py.Group] = Counter()
        self._walk(file["/"], "", ())

    def _walk(self, group: h5py.Group, prefix: str, above: tuple[h5py.Group, ...]) -> None:
        self._visits[group] += 1
        if group in above or self._visits[group] > _MOST_ALIASES:
            return
        for key in (key for key in group if isinstance(key, str)):  # others are not UTF-8
            item = _get(group, key)
            if isinstance(item, h5py.Group):
                self._walk(item, f"{prefix}{key}/", (*above, group))
            elif isinstance(item, h5py.Dataset) and item.shape is not None:
                self.datasets[prefix + key] = item
            elif item is None:
                self.broken[prefix + key] = _missing(group, key)

    def numbers(self, name: str) -> np.ndarray:
        """A short dataset's values, as a list."""
        dataset = self.datasets[name]
        if dataset.size > 2**20 or dataset.dtype.kind not in "iufb":
            raise ValueError(f"{name} in {self.path} is not a short list of numbers")
        if dataset.is_virtual:
            self._behind(name, dataset, [], ())
        return np.asarray(dataset[()], float).ravel()

    def images(self, name: str) -> Values:
        dataset, where = self.datasets[name], f"{name} in {self.path}"
        check_real(where, dataset.dtype)
        shape = stored_shape(where, dataset.shape)
        if max(shape) > 2**17:  # for `Stack` to refuse
            return Values(self.path, name, shape, None)
        return Values(self.path, name, shape, self._behind(name, dataset, self.files, ()))

    def _behind(
        self, name: str, dataset: h5py.Dataset, files: list[Path], above: tuple[h5py.Dataset, ...]
    ) -> tuple[int, ...] | None:
        """Adds a dataset's files, and gives its grain. HDF5 would fill in what is missing."""
        home, where = Path(dataset.file.filename), f"{name} in {self.path}"
        files.append(home)
        if dataset in above:
            raise ValueError(f"{where} is a virtual dataset that refers to itself")
        if not dataset.is_virtual:
            packed = dataset.id.get_create_plist().get_nfilters() > 0
            least = 1 if packed else dataset.nbytes * (_LEAST_WRITTEN if dataset.chunks else 1)
            if not dataset.external and dataset.id.get_storage_size() < least:
                raise ValueError(
                    f"{where} claims shape {dataset.shape}, more data than {home.name} holds; the "
                    "scan may have been cut short"
                )
            return (1, 1, *dataset.chunks)[-max(3, dataset.ndim) :] if packed else None
        grains, plist = [], dataset.id.get_create_plist()
        parts = {
            (plist.get_virtual_filename(i), plist.get_virtual_dsetname(i))
            for i in range(plist.get_virtual_count())
        }
        # "%b" numbers a series of sources without end, and "%%" is a per cent sign.
        for part in sorted(parts):
            target, inner = (each.replace("%b", "0").replace("%%", "%") for each in part)
            path = home if target == "." else _find(target, home, "HDF5_VDS_PREFIX")
            if path is None:
                raise ValueError(f"{where} refers to {target}, which is missing; put it beside it")
            with opened(path) as file:
                if not isinstance(source := _get(file, inner), h5py.Dataset):
                    raise ValueError(f"{where} refers to {_missing(file, inner)}, which is missing")
                grains.append(self._behind(name, source, files, (*above, dataset)))
        return max(filter(None, grains), default=None)


def _get(group: h5py.Group, key: str) -> Any:
    try:
        return group.get(key)
    except RuntimeError:  # links that go round in a circle
        return None


def _find(target: str, home: Path, variable: str) -> Path | None:
    """Where HDF5 looks for a file that the file `home` names."""
    given = Path(target)
    name = given.name if given.is_absolute() else given
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(home.parent))
    folders = [Path(each) for each in prefixes.split(os.pathsep) if each]
    folders += [home.parent, Path(), home.resolve().parent]
    places = [given] * given.is_absolute() + [folder / name for folder in folders]
    return next((place for place in places if place.is_file()), None)


def _missing(group: h5py.Group, key: str, steps: int = 16) -> str:
    """The file, or the name in a file, at which a chain of links ends."""
    home = Path(group.file.filename)
    head, _, rest = key.strip("/").partition("/")
    group = group.file if key.startswith("/") else group
    if rest and isinstance(inner := _get(group, head), h5py.Group):
        return _missing(inner, rest, steps)
    link = group.get(head, getlink=True) if steps and head in list(group) else None
    if isinstance(link, h5py.SoftLink):
        return _missing(group, link.path, steps - 1)
    if isinstance(link, h5py.ExternalLink):
        if (path := _find(link.filename, home, "HDF5_EXT_PREFIX")) is None:
            return link.filename
        try:
            with opened(path) as file:
                return _missing(file, link.path, steps - 1)
        except (ValueError, PermissionError):
            return f"a readable {link.filename}"
    return f"{posixpath.join(group.name, head, rest).rstrip('/')} in {home.name}"
