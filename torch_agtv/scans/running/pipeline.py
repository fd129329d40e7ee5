"""Reconstructs a scan slab by slab."""

import dataclasses
import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from torch_agtv import checks, migration
from torch_agtv.scans.running import preview as previews
from torch_agtv.scans.running import record, writers
from torch_agtv.scans.running.choices import Choices
from torch_agtv.scans.running.cluster import connect, solve_slabs
from torch_agtv.scans.running.plan import Plan
from torch_agtv.scans.running.solving import Slab
from torch_agtv.scans.running.store import Store, fingerprint
from torch_agtv.scans.scan import Scan, as_lines
from torch_agtv.scans.settings import MODELS, Settings
from torch_agtv.scans.stack import ArraySource

PathLike = str | os.PathLike[str]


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

    def plan(
        self,
        scan: Scan,
        settings: Settings,
        choices: Choices | None = None,
        folder: Path | None = None,
    ) -> Plan:
        return Plan(
            scan, settings, choices, "cpu" if self.scheduler else self.device, folder=folder
        )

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
        checks.one_of("the preview's extension", picture.suffix.lower(), previews.SUFFIXES)
    if output is not None:
        return _to_file(scan, Path(output).absolute(), settings, picture, run, force)
    if picture is not None:
        _check_target(picture, scan, settings, force)
    plan = run.plan(scan, settings)
    size = 8 * math.prod(plan.shape)
    checks.fits_in_memory("the volume", size, torch.device("cpu"), "give an output file")
    slabs = dict(run.slabs(plan, list(range(len(plan.slabs)))))
    if picture is not None:
        previews.save(plan, slabs.__getitem__, picture)
    array = np.concatenate([slabs[index][0] for index in sorted(slabs)])
    return Volume(record.record(plan, sum(count for _, count in slabs.values())), array)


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
    found = {"input": digest.hexdigest(), "angles": angles, "signal": scan.signal}
    return found | {"row order": sorted(scan.stack.flipped)} | vars(settings)


def _to_file(
    scan: Scan, output: Path, settings: Settings, picture: Path | None, run: _Run, force: bool
) -> Volume:
    write, sidecar = writers.writer_for(output), writers.sidecar_for(output)
    _check_target(output, scan, settings, force)
    if sidecar is not None:  # one of our own is left over from a volume that is gone
        ours = sidecar.is_file() and b'"torch-agtv"' in sidecar.read_bytes()[:200]
        _check_target(sidecar, scan, settings, force or ours)
    record.warn_if_mirrored(scan, output)
    identity, given = _identity(scan, settings), scan
    with Store(output).locked() as store:
        earlier = store.resumable(identity, force)
        if picture is not None:
            _check_target(picture, scan, settings, force or store.has_placed(picture))
        choices = Choices(**migration.choices(earlier)) if earlier else None
        if choices and choices.constants == 1 and scan.stack.flipped:
            scan = scan.with_each_stack(
                lambda stack: dataclasses.replace(stack, flipped=frozenset())
            )
            warnings.warn(
                "this run began with its rows as stored, which mirrors the volume; pass --force "
                "to start again",
                stacklevel=3,
            )
        plan = run.plan(scan, settings, choices, store.folder)
        store.begin(identity, dataclasses.asdict(plan.choices), 4 * math.prod(plan.shape))
        counts = {slab: store.repaired_in(slab) for slab in range(len(plan.slabs))}
        for slab, result in run.slabs(plan, [s for s, count in counts.items() if count is None]):
            store.put(slab, *result)
            counts[slab] = result[1]
        if _identity(given, settings) != identity:
            store.clear()
            raise ValueError("the input changed during the run; run again once it is complete")
        found = record.record(plan, sum(filter(None, counts.values())))
        # The output takes its place last, so that a run that fails before then can resume.
        with store.draft(output) as path:
            write(path, (each for slab in counts for each in store.get(slab)[0]), plan.shape, found)
            _check_target(output, scan, settings, force)
            if picture is not None:
                with store.draft(picture) as draft:
                    previews.save(plan, store.get, draft)
            if sidecar is not None:
                with store.draft(sidecar) as note:
                    note.write_text(json.dumps(found, indent=1) + "\n", "utf-8")
        store.clear()
    return Volume(found)


def dry_run(scan: Scan, output: PathLike | None = None, settings: Settings = Settings()) -> str:
    """What `reconstruct` would find and do, a line for each fact. It gives the same warnings."""
    try:
        if output is not None:
            record.warn_if_mirrored(scan, Path(output))
        plan = Plan(scan, settings, dry=True)
    except (ValueError, MemoryError) as error:
        if scan.angles is not None:
            warnings.warn(f"a reconstruction would stop: {error}", stacklevel=2)
        return scan.describe()
    record.warn_of_repairs(plan.sampled_repairs, " in the rows that were sampled")
    return as_lines(record.facts(plan))
