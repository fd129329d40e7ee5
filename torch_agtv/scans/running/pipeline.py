"""Reconstructs a scan slab by slab."""

import dataclasses
import hashlib
import json
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from torch_agtv import checks, migration
from torch_agtv.scans.running import writers
from torch_agtv.scans.running.cluster import connect, solve_slabs
from torch_agtv.scans.running.plan import Choices, Plan
from torch_agtv.scans.running.store import Store, fingerprint
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import MODELS, Settings
from torch_agtv.scans.stack import ArraySource
from torch_agtv.version import __version__

PathLike = str | os.PathLike[str]
Slab = tuple[np.ndarray, int]


@dataclass(frozen=True)
class Volume:
    """Attributes:
    record: The settings, what was found from the data, the voxel size and the version.
    array: (rows, H, W), unless the volume went to a file.
    """

    record: dict[str, Any]
    array: np.ndarray | None = None


@dataclass(frozen=True)
class _Run:
    """Where and how visibly the work is done, none of which changes the result."""

    device: str
    scheduler: str | None
    workers: int | None
    progress: bool

    def __post_init__(self) -> None:
        if self.workers is not None:
            checks.whole("workers", self.workers)
            if self.scheduler is not None:
                raise ValueError("give either a scheduler or a number of workers, not both")
        try:  # a scheduler's workers have devices that this machine may lack
            device = torch.device(self.device)
            torch.zeros(1, device="cpu" if self.scheduler else device).cpu()
        except (RuntimeError, AssertionError, ImportError):
            raise ValueError(f"device {self.device!r} is not available here; use 'cpu'") from None

    def plan(self, scan: Scan, settings: Settings, choices: Choices | None) -> Plan:
        return Plan(scan, settings, choices, "cpu" if self.scheduler else self.device)

    def slabs(self, plan: Plan, wanted: list[int]) -> Iterator[tuple[int, Slab]]:
        if not wanted:
            return
        done = plan.shape[0] - sum(len(plan.slabs[slab]) for slab in wanted)
        with (
            connect(self.scheduler, self.workers) as client,
            tqdm(total=plan.shape[0], initial=done, unit="row", disable=not self.progress) as bar,
        ):
            for slab, result in solve_slabs(plan, wanted, self.device, client):
                yield slab, result
                bar.update(len(plan.slabs[slab]))


def reconstruct(
    scan: Scan,
    output: PathLike | None = None,
    settings: Settings = Settings(),
    *,
    preview: PathLike | None = None,
    device: str = "cpu",
    scheduler: str | None = None,
    workers: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Volume:
    """Reconstruct every row of a scan from `open_scan`, with one choice of weights.

    Args:
        output: An .mrc, .tif, .h5 or .npy file, which appears only when whole. After an
            interruption the same call resumes. If None, the volume is returned in memory.
        preview: A picture to save of the middle slice beside FBP, and of two sections across it;
            with the curve that chose the strength, if that is "auto".
        scheduler: The address of a dask scheduler whose workers can read the input.
        workers: Start this many local dask workers instead.
        force: Replace an existing output, or an unfinished run with other settings.
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"scan is a {type(scan).__name__}; pass open_scan(path)")
    run = _Run(str(device), scheduler, workers, progress)
    picture = None if preview is None else Path(preview).absolute()
    if picture is not None:
        checks.one_of(
            "the preview's extension", picture.suffix.lower(), (".png", ".pdf", ".svg", ".jpg")
        )
        _check_target(picture, scan, settings, force)
    if output is not None:
        return _to_file(scan, Path(output).absolute(), settings, picture, run, force)
    plan = run.plan(scan, settings, None)
    size = 8 * math.prod(plan.shape)
    checks.fits_in_memory("the volume", size, torch.device("cpu"), "give an output file")
    slabs = dict(run.slabs(plan, list(range(len(plan.slabs)))))
    if picture is not None:
        _preview(plan, slabs.__getitem__, picture)
    array = np.concatenate([slabs[index][0] for index in sorted(slabs)])
    return Volume(_record(plan, sum(count for _, count in slabs.values())), array)


def _inputs(scan: Scan, settings: Settings) -> tuple[Path, ...]:
    saved = settings.model not in MODELS and Path(settings.model).is_file()
    return (*scan.files, Path(settings.model)) if saved else scan.files


def _check_target(path: Path, scan: Scan, settings: Settings, force: bool) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    if path.exists() and any(path.samefile(each) for each in _inputs(scan, settings)):
        raise FileExistsError(f"{path} is an input, which is never overwritten; pick another name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists; pass --force to overwrite it")


def _identity(scan: Scan, settings: Settings) -> dict[str, Any]:
    digest = hashlib.sha256(fingerprint(_inputs(scan, settings)).encode())
    for stack in filter(None, (scan.stack, scan.flats, scan.darks)):
        digest.update(repr((scan.format, stack.shape, stack.order, stack.views)).encode())
        if isinstance(stack.source, ArraySource):
            for frame in stack.source.array:
                digest.update(frame.tobytes())
    angles = hashlib.sha256(b"" if scan.angles is None else scan.angles.tobytes()).hexdigest()
    return {"input": digest.hexdigest(), "angles": angles, "signal": scan.signal} | vars(settings)


def _to_file(
    scan: Scan, output: Path, settings: Settings, picture: Path | None, run: _Run, force: bool
) -> Volume:
    write, sidecar = writers.writer_for(output), writers.sidecar_for(output)
    _check_target(output, scan, settings, force)
    if sidecar is not None:  # one of our own is left over from a volume that is gone
        ours = sidecar.is_file() and b'"torch-agtv"' in sidecar.read_bytes()[:200]
        _check_target(sidecar, scan, settings, force or ours)
    identity = _identity(scan, settings)
    with Store(output).locked() as store:
        earlier = store.resumable(identity, force)
        plan = run.plan(scan, settings, Choices(**migration.choices(earlier)) if earlier else None)
        store.begin(identity, dataclasses.asdict(plan.choices), 4 * math.prod(plan.shape))
        counts = {slab: store.repaired_in(slab) for slab in range(len(plan.slabs))}
        for slab, result in run.slabs(plan, [s for s, count in counts.items() if count is None]):
            store.put(slab, *result)
            counts[slab] = result[1]
        if _identity(scan, settings) != identity:
            store.clear()
            raise ValueError("the input changed during the run; run again once it is complete")
        record = _record(plan, sum(filter(None, counts.values())))
        with store.draft(output) as path:
            write(
                path, (each for slab in counts for each in store.get(slab)[0]), plan.shape, record
            )
            _check_target(output, scan, settings, force)
            if sidecar is not None:
                with store.draft(sidecar) as note:
                    note.write_text(json.dumps(record, indent=1) + "\n", "utf-8")
        if picture is not None:
            _preview(plan, store.get, picture)
        store.clear()
    return Volume(record)


def _record(plan: Plan, repaired: int) -> dict[str, Any]:
    if repaired:
        warnings.warn(
            f"repaired {repaired} bad values (NaN, not positive, without beam, or from dead "
            "pixels) from their neighbours",
            stacklevel=4,
        )
    scan, settings = plan.scan, plan.settings
    own = 1.0 if settings.pixel_size else scan.pixel_size or 1.0
    width = plan.geometry.pixel_size * own
    return {
        "program": "torch-agtv",
        "format": writers.FORMAT,
        "version": __version__,
        "input": scan.files[0].name if scan.files else None,
        "shape": plan.shape,
        "voxel_size": (width * plan.rows.step / settings.binning, width, width),
        "unit": settings.unit if settings.pixel_size else scan.pixel_size and scan.unit,
        "settings": {"signal": scan.signal} | vars(settings) | {"dims": plan.dims},
        "center": plan.choices.center,
        "truncated": plan.choices.truncated,
        "levels": dict(zip(plan.levels.named(), plan.choices.levels, strict=True)),
        "strength": plan.choices.strength,
        "tuning": [list(tried) for tried in plan.choices.tuning],
        "slab_rows": len(plan.slabs[0]),
        "repaired": repaired,
        "axes": scan.stack.order,
        "degrees": np.degrees(plan.geometry.angles).round(6).tolist(),
    }


def _preview(plan: Plan, get: Callable[[int], Slab], path: Path) -> None:
    from torch_agtv import plots

    middle = plan.shape[0] // 2
    slab, index = divmod(middle, len(plan.slabs[0]))
    images = {"FBP": plan.fbp(middle), "AGTV": get(slab)[0][index]}
    sections = {}
    if plan.shape[0] > 1:
        _, height, width = plan.shape
        # Copies, so that no slab stays in memory.
        cuts = [
            (each[:, height // 2].copy(), each[:, :, width // 2].copy())
            for each in (get(i)[0] for i in range(len(plan.slabs)))
        ]
        names = "AGTV, middle row of every slice", "AGTV, middle column of every slice"
        sections = dict(zip(names, map(np.concatenate, zip(*cuts, strict=True)), strict=True))
    tensors = ({k: torch.from_numpy(v) for k, v in each.items()} for each in (images, sections))
    plots.comparison(*tensors, errors=dict(plan.choices.tuning)).savefig(path, dpi=90)
