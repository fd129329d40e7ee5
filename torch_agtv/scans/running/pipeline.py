"""Reconstructs a scan slab by slab."""

import contextlib
import dataclasses
import json
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_agtv import checks
from torch_agtv.progress import progress_bar
from torch_agtv.scans.choices import Choices
from torch_agtv.scans.planning.plan import Plan
from torch_agtv.scans.planning.stages import planned
from torch_agtv.scans.running.cluster import connect, devices_of, solve_slabs
from torch_agtv.scans.running.store import Store
from torch_agtv.scans.running.targets import check_device, check_scan, check_target, identity_of
from torch_agtv.scans.scan import Scan, as_lines
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.solving.strategy import Slab
from torch_agtv.scans.writing import correlation, layout, record, scaling, writers
from torch_agtv.scans.writing import preview as previews
from torch_agtv.warnings import HandednessWarning, SettingWarning, warn

PathLike = str | os.PathLike[str]
_CURVES = (".txt", ".png")


@dataclass(frozen=True)
class Volume:
    """What `reconstruct` returns.

    Attributes:
        record: The settings, what was estimated from the data, the voxel size and the version.
        array: (rows, H, W), or (z, y, x) in the layout "xy"; None if the volume went to a file.
            Channels are a further, first axis.
        halves: Their arrays likewise, if they were asked for. The record has their "fsc".
    """

    record: dict[str, Any]
    array: np.ndarray | None = None
    halves: tuple[np.ndarray, ...] = ()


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
        check_device(self.device, is_here=self.scheduler is None)

    def plan(
        self,
        scan: Scan,
        settings: Settings,
        choices: Choices | None = None,
        folder: Path | None = None,
    ) -> Plan:
        return planned(
            scan, settings, choices, "cpu" if self.scheduler else self.device, folder=folder
        )

    def slabs(self, plan: Plan, wanted: list[int]) -> Iterator[tuple[int, Slab]]:
        if not wanted:
            return
        devices = devices_of(self.device, self.workers)
        total = plan.shape[0] * len(plan.parts)
        done = total - sum(len(plan.slices_of(slab)) for slab in wanted)
        with (
            connect(self.scheduler, self.workers) as client,
            progress_bar(self.progress, total=total, initial=done, unit="row") as bar,
        ):
            for job, found in solve_slabs(plan, plan.jobs(wanted), devices, client):
                for slab, result in plan.results(job, found):
                    yield slab, result
                    bar.update(len(plan.slices_of(slab)) * (slab in wanted))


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

    The volume is (rows, height, width). Its values are per unit of the settings' `pixel_size`, or
    else per bin.

    Args:
        output: An .mrc, .tif, .h5 or .npy file, or a .zarr folder, which appears only when whole.
            After an interruption the same call resumes. If None, the volume is returned in memory.
        preview: A picture to save of the middle slice beside FBP, and of two sections across it;
            with the curve that chose the strength, if that is "auto".
        scheduler: The address of a dask scheduler whose workers can read the input.
        workers: Start this many local dask workers instead.
        force: Replace an existing output, or an unfinished run with other settings.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, scans, simulate
        >>> views = Radon(ParallelBeam(32, 20, det_count=32))(simulate.torso(32))
        >>> scan = scans.open_scan(views, angle_range=(0, 171))
        >>> volume = scans.reconstruct(scan)
        >>> volume.array.shape, round(volume.record["center"], 1)
        ((1, 32, 32), 15.5)
    """
    check_scan(scan)
    run = _Run(str(device), scheduler, workers, progress)
    picture = None if preview is None else previews.checked(preview)
    if output is not None:
        return _to_file(scan, Path(output).absolute(), settings, picture, run, force)
    if picture is not None:
        check_target(picture, scan, settings, force)
    plan = run.plan(scan, settings)
    size = 8 * math.prod(plan.shape) * len(plan.parts)
    checks.fits_in_memory("the volume", size, torch.device("cpu"), "give an output file")
    slabs = dict(run.slabs(plan, list(range(len(plan.slabs) * len(plan.parts)))))
    found = _record(plan, slabs.__getitem__, {slab: slabs[slab][1] for slab in slabs})
    if picture is not None:
        previews.save(plan, slabs.__getitem__, picture)
    arrays = [
        np.concatenate([slabs.pop(slab)[0] for slab in plan.slabs_of(part)])
        for part in range(len(plan.parts))
    ]
    if settings.layout == "xy":
        arrays = [np.ascontiguousarray(layout.sections(plan, each)) for each in arrays]
    arrays = [scaling.stored(each, found["scale"]) for each in arrays]
    if plan.channels:
        return Volume(found, np.stack(arrays))
    return Volume(found, arrays[0], tuple(arrays[1:]))


def _record(plan: Plan, get: Callable[[int], Slab], faults: dict[int, Any]) -> dict[str, Any]:
    counted = faults if plan.channels else plan.slabs_of(0)
    found = record.record(plan, np.sum([faults[slab] for slab in counted], 0))
    if plan.settings.dtype == "uint16":
        every = range(len(plan.slabs) * len(plan.parts))
        found["scale"] = scaling.of(layout.sign(plan) * get(slab)[0] for slab in every)
    if plan.settings.halves:
        volumes = ((each for slab in plan.slabs_of(i) for each in get(slab)[0]) for i in (1, 2))
        found["fsc"] = correlation.of_halves(volumes, plan.shape, found["voxel_size"][2])
    return found


def _slices(plan: Plan, store: Store, part: int, scale: Any) -> Iterator[np.ndarray]:
    slabs = (store.get(slab)[0] for slab in plan.slabs_of(part))
    return (scaling.stored(each, scale) for each in layout.slices(plan, slabs, store.folder))


def _stored(store: Store, slabs: Iterator[tuple[int, Slab]]) -> dict[int, Any]:
    """Their counts of faults. Each is written while the next is solved."""
    counts, writing = {}, None
    with ThreadPoolExecutor(1, "agtv-writer") as writer:
        for slab, result in slabs:
            if writing is not None:
                writing.result()
            counts[slab], writing = result[1], writer.submit(store.put, slab, *result)
    if writing is not None:
        writing.result()
    return counts


def _to_file(
    scan: Scan, output: Path, settings: Settings, picture: Path | None, run: _Run, force: bool
) -> Volume:
    write, outputs = writers.writer_for(output), [output]
    outputs += [
        output.with_stem(f"{output.stem}_{n}") for n in correlation.HALVES if settings.halves
    ]
    curves = [output.with_name(f"{output.stem}_fsc{end}") for end in _CURVES if settings.halves]
    check_target(output, scan, settings, force)
    for sidecar in filter(None, map(writers.sidecar_for, outputs)):
        # One of our own is left over from a volume that is gone.
        ours = sidecar.is_file() and b'"torch-agtv"' in sidecar.read_bytes()[:200]
        check_target(sidecar, scan, settings, force or ours)
    record.warn_if_mirrored(scan, output)
    identity, given = identity_of(scan, settings), scan
    with Store(output).locked() as store:
        earlier = store.resumable(identity, force)
        for path in filter(None, (picture, *outputs[1:], *curves)):
            check_target(path, scan, settings, force or store.has_placed(path))
        choices = Choices(**earlier) if earlier else None
        if choices and choices.constants == 1 and scan.stack.flipped:
            scan = scan.with_each_stack(
                lambda stack: dataclasses.replace(stack, flipped=frozenset())
            )
            warn(
                "this run began with its rows as stored, which mirrors the volume; pass --force "
                "to start again",
                HandednessWarning,
            )
        plan = run.plan(scan, settings, choices, store.folder)
        size = 4 * math.prod(plan.shape) * (len(plan.parts) + (settings.layout == "xy") / 2)
        store.begin(identity, dataclasses.asdict(plan.choices), round(size))
        counts = {slab: store.faults_in(slab) for slab in range(len(plan.slabs) * len(plan.parts))}
        wanted = [slab for slab, count in counts.items() if count is None]
        counts |= _stored(store, run.slabs(plan, wanted))
        if identity_of(given, settings) != identity:
            store.clear()
            raise ValueError("the input changed during the run; run again once it is complete")
        found = _record(plan, store.get, counts)
        # The output takes its place last, so that a run that fails before then can resume.
        with contextlib.ExitStack() as drafts:
            for part, target in enumerate(outputs):
                own = found | {"half": correlation.HALVES[part - 1]} if part else found
                path = drafts.enter_context(store.draft(target))
                parts = range(len(plan.channels)) or [part]
                write(path, [_slices(plan, store, each, found["scale"]) for each in parts], own)
                if beside := writers.sidecar_for(target):
                    note = drafts.enter_context(store.draft(beside))
                    note.write_text(json.dumps(own, indent=1) + "\n", "utf-8")
            check_target(output, scan, settings, force)
            if picture is not None:
                previews.save(plan, store.get, drafts.enter_context(store.draft(picture)))
            if curves:
                table, graph = (drafts.enter_context(store.draft(each)) for each in curves)
                table.write_text(correlation.as_text(found["fsc"], found["unit"]), "utf-8")
                previews.save_correlation(found["fsc"], found["unit"], graph)
        store.clear()
    return Volume(found)


def dry_run(scan: Scan, output: PathLike | None = None, settings: Settings = Settings()) -> str:
    """What `reconstruct` would find and do, a line for each fact. It gives the same warnings.

    Bins and rows are counted as stored, and angles are degrees.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, scans, simulate
        >>> views = Radon(ParallelBeam(32, 20, det_count=32))(simulate.torso(32))
        >>> print(scans.dry_run(scans.open_scan(views, angle_range=(0, 171))))
        format array
        shape  20 views, 1 rows, 32 bins
        ...
    """
    try:
        if output is not None:
            record.warn_if_mirrored(scan, Path(output))
        plan = planned(scan, settings, dry=True)
    except (ValueError, MemoryError) as error:
        if scan.angles is not None or settings.vectors:
            warn(f"a reconstruction would stop: {error}", SettingWarning)
        return scan.describe()
    record.warn_of_faults(plan.sampled_faults, " in the rows that were sampled")
    return as_lines(record.facts(plan))
