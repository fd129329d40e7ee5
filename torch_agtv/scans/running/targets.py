"""Which files a run reads, which it may write, and where it may work."""

import hashlib
from pathlib import Path
from typing import Any

import torch

from torch_agtv.scans.correcting.dose import dose_files
from torch_agtv.scans.running.store import fingerprint
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import MODELS, Settings
from torch_agtv.scans.stack import ArraySource
from torch_agtv.scans.writing import ome_zarr


def check_scan(scan: Any) -> None:
    if not isinstance(scan, Scan):
        raise TypeError(f"scan is a {type(scan).__name__}; pass open_scan(path)")


def check_device(name: str, is_here: bool = True) -> None:
    """A scheduler's workers have devices that this machine may lack."""
    try:
        device = torch.device(name)
        torch.zeros(1, device=device if is_here else "cpu").cpu()
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"device {name!r} is not available here; use 'cpu'") from None


def _inputs(scan: Scan, settings: Settings) -> tuple[Path, ...]:
    named = [Path(settings.model)] * (settings.model not in MODELS) + dose_files(scan, settings)
    if settings.alignment is not None:
        named += [Path(settings.alignment), Path(settings.alignment).with_suffix(".tlt")]
    named += [] if settings.vectors is None else [Path(settings.vectors)]
    named += [] if isinstance(settings.halves, bool) else map(Path, settings.halves)
    return *scan.files, *(each for each in named if each.is_file())


def check_target(path: Path, scan: Scan, settings: Settings, force: bool) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it")
    if path.is_dir() and not ome_zarr.is_one(path):
        raise IsADirectoryError(f"{path} is a folder, and no Zarr volume; pick another name")
    holds = (path.resolve() in each.resolve().parents for each in _inputs(scan, settings))
    if path.exists() and (any(holds) or any(map(path.samefile, _inputs(scan, settings)))):
        raise FileExistsError(f"{path} is an input, which is never overwritten; pick another name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists; pass --force to overwrite it")


def identity_of(scan: Scan, settings: Settings) -> dict[str, Any]:
    digest = hashlib.sha256(fingerprint(_inputs(scan, settings)).encode())
    scans = scan.channels or [scan]
    for stack in filter(None, (each for s in scans for each in (s.stack, s.flats, s.darks))):
        digest.update(repr((scan.format, stack.shape, stack.order, stack.views)).encode())
        if isinstance(stack.source, ArraySource):
            for frame in stack.source.array:
                digest.update(frame.tobytes())
    angles = hashlib.sha256(b"".join(s.angles.tobytes() for s in scans if s.angles is not None))
    found = {"input": digest.hexdigest(), "angles": angles.hexdigest(), "signal": scan.signal}
    return (
        found
        | {"row order": sorted(scan.stack.flipped), "tilt axis": vars(scan.turn)}
        | vars(settings)
    )
