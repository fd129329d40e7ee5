"""The folder beside an output in which finished slabs wait, so that a run can resume."""

import contextlib
import errno
import hashlib
import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from torch_agtv import migration
from torch_agtv.scans.choices import FORMAT
from torch_agtv.scans.correcting.rays import FAULTS
from torch_agtv.scans.solving.strategy import Slab

_SAMPLES, _SAMPLE_BYTES = 64, 2**16


def _files_in(path: Path) -> list[Path]:
    return sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]


def _remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)


def fingerprint(files: tuple[Path, ...]) -> str:
    """Of each file's size and time, and of its bytes: all of a small file, samples of a large."""
    digest, samples = hashlib.sha256(), max(1, _SAMPLES // max(1, len(files)))
    for path in (each for file in files for each in _files_in(file)):
        status = path.stat()
        digest.update(f"{status.st_size} {status.st_mtime_ns} ".encode())
        with path.open("rb") as file:
            for start in range(0, status.st_size, max(_SAMPLE_BYTES, status.st_size // samples)):
                file.seek(start)
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def _flush(path: Path) -> None:
    for each in _files_in(path):
        with each.open("r+b") as file:
            os.fsync(file.fileno())


def _flush_folder(folder: Path) -> None:
    """A rename outlives a power cut only after this. Windows and some network disks cannot."""
    with contextlib.suppress(PermissionError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise
        finally:
            os.close(handle)


@contextlib.contextmanager
def _room_in(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        short = error.errno is None and " requested and " in str(error)  # as NumPy says it
        if not short and error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            f"the disk is full, or over a limit, at {folder} ({error.strerror or error}); "
            "free some space and run the same command to resume"
        ) from None


class Store:
    """A context that locks the folder, and removes it on leaving if it holds no slab."""

    def __init__(self, output: Path) -> None:
        self.output, self.folder = output, output.with_name(output.name + ".partial")
        self._record = self.folder / "record.json"

    @contextlib.contextmanager
    def locked(self) -> Iterator["Store"]:
        with _room_in(self.output.parent):
            self.folder.mkdir(exist_ok=True)
            _flush_folder(self.folder.parent)
        if stranger := next((p for p in self.folder.iterdir() if not self._is_own(p)), None):
            raise FileExistsError(
                f"{self.folder} is in the way (it holds {stranger.name}); move it"
            )
        try:
            with _room_in(self.output.parent), filelock.FileLock(self.folder / "lock", timeout=0):
                try:
                    yield self
                finally:
                    for draft in self.folder.glob("draft.*"):
                        _remove(draft)
        except filelock.Timeout:
            raise BlockingIOError(f"another run is writing {self.output}; wait for it") from None
        except BaseException:
            self._tidy()
            raise
        self._tidy()

    @staticmethod
    def _is_own(path: Path) -> bool:
        return path.name in ("lock", "record.json") or path.name.startswith(
            ("slab-", "draft.", ".")
        )

    def _tidy(self) -> None:
        if not any(self.folder.glob("slab-*")):
            shutil.rmtree(self.folder, ignore_errors=True)

    @contextlib.contextmanager
    def draft(self, target: Path) -> Iterator[Path]:
        """A path to write, which becomes `target` once it is whole and on the disk."""
        path = self.folder / f"draft.{target.name}"
        if target.parent not in (self.folder, self.folder.parent):  # it may be another disk
            path = target.with_name(f".draft.{os.getpid()}.{target.name}")
        try:
            with _room_in(target.parent):
                for left in (path, self.folder / f"draft.old.{target.name}"):  # by a killed run
                    _remove(left)
                yield path
                _flush(path)
                if target.parent != self.folder:
                    (self.folder / f".placed.{target.name}").write_text(fingerprint((path,)))
                if path.is_dir() and target.exists():  # a folder cannot be replaced in one step
                    os.replace(target, self.folder / f"draft.old.{target.name}")
                os.replace(path, target)
                _flush_folder(target.parent)
        finally:
            _remove(path)

    def has_placed(self, target: Path) -> bool:
        """Whether an earlier try of this run wrote that file."""
        note = self.folder / f".placed.{target.name}"
        return note.is_file() and target.exists() and note.read_text() == fingerprint((target,))

    def resumable(self, identity: dict[str, Any], force: bool) -> dict[str, Any] | None:
        """The choices of an earlier run on the same input and settings, if it left any slab."""
        if not any(self.folder.glob("slab-*")):
            return None
        try:
            record = migration.resume_record(json.loads(self._record.read_text("utf-8")))
            earlier, now = record["identity"], json.loads(json.dumps(identity))
            changed = [name for name in earlier if earlier[name] != now.get(name)]
            reason = f"was made with a different {', '.join(changed)}" if changed else None
            if record["format"] > FORMAT:
                reason = "was made by a newer release"
            if reason is None:
                return dict(record["choices"])
        except (OSError, ValueError, KeyError, TypeError):
            reason = "has a damaged record"
        if not force:
            raise ValueError(
                f"the unfinished run in {self.folder} {reason}; repeat that run to resume it, or "
                "pass --force to start again"
            )
        self.clear()
        return None

    def begin(self, identity: dict[str, Any], choices: dict[str, Any], size: int) -> None:
        """`size` is the volume's in bytes; the slabs and the output take as much each."""
        needed = 2 * size - sum(path.stat().st_size for path in self.folder.glob("slab-*"))
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise OSError(errno.ENOSPC, f"{needed / 1e6:,.1f} MB needed, {free / 1e6:,.1f} MB free")
        with self.draft(self._record) as path:
            record = {"format": FORMAT, "identity": identity, "choices": choices}
            path.write_text(json.dumps(record, indent=1), "utf-8")

    def clear(self) -> None:
        for path in self.folder.glob("slab-*"):
            path.unlink()

    def _slab(self, index: int) -> Path:
        return self.folder / f"slab-{index:06}.npz"

    def put(self, index: int, images: np.ndarray, faults: np.ndarray) -> None:
        with self.draft(self._slab(index)) as path:
            np.savez(path, images=images, repaired=faults)

    def get(self, index: int) -> Slab:
        """Up to format 6, a slab counted only its first kind of fault."""
        with self._slab(index).open("rb") as file, np.load(file) as slab:
            faults = np.ravel(slab["repaired"])
            return slab["images"], np.pad(faults, (0, len(FAULTS) - len(faults)))

    def faults_in(self, index: int) -> np.ndarray | None:
        """None unless the slab is there and passes its checksum."""
        try:
            return self.get(index)[1]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
