"""What a run found, as the record of its volume and as the lines of a dry run."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torch_agtv import checks
from torch_agtv.scans.running import layout, writers
from torch_agtv.scans.running.plan import Plan
from torch_agtv.scans.scan import Scan, listed
from torch_agtv.scans.tilts.alignment import axis_of
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.version import __version__


def warn_of_repairs(count: int, where: str = "") -> None:
    if count:
        warnings.warn(
            f"repaired {count} bad values{where} (NaN, not positive, without beam, zingers, or "
            "from dead pixels) from their neighbours",
            stacklevel=5,
        )


def warn_if_mirrored(scan: Scan, output: Path) -> None:
    if {scan.drawn, writers.drawn(output)} == {"up", "down"}:
        warnings.warn(
            "TIFF and MRC viewers draw rows in opposite directions, so the volume will look "
            "mirrored; --mirror gives the hand that the input shows, and --no-mirror keeps this",
            stacklevel=4,
        )


def _voxel(plan: Plan) -> tuple[tuple[float, ...], str | None]:
    scan, settings = plan.scan, plan.settings
    width = plan.geometry.pixel_size * (1.0 if settings.pixel_size else scan.pixel_size or 1.0)
    depth = width * scan.aspect * plan.rows.step / settings.binning
    return layout.reordered(
        plan, (depth, width, width)
    ), settings.unit if settings.pixel_size else scan.unit


def _axis(plan: Plan) -> float | None:
    transforms = plan.choices.transforms
    return None if transforms is None else round(axis_of(np.array(transforms)), 4)


def _tilt_series(plan: Plan) -> dict[str, str]:
    found, settings = {}, plan.settings
    if (axis := _axis(plan)) is not None:
        shifts = "aligned without markers" if settings.align else settings.alignment or "no shifts"
        found["axis"] = f"turned upright from {axis:.2f} degrees ({shifts})"
    if dose := plan.dose:
        least, most = dose.totals.min(), dose.totals.max()
        found["dose"] = f"{least:.4g} to {most:.4g} e/A^2, {dose.voltage:g} kV"
    if faint := plan.choices.faint:
        content = {0: "a crowded specimen", 1: "particles in clear ice"}.get(
            faint["sparse"], "particles in rough ice"
        )
        found["prior"] = f"for a very low dose, and {content}"
    return found


def _cone(plan: Plan) -> dict[str, str]:
    if (cone := plan.cone) is None:
        return {}
    way = "against" if plan.choices.reverse else "with"
    return {"beam": f"a cone, magnifying {cone.magnification:.4g} times; it turns {way} its angles"}


def record(plan: Plan, repaired: int) -> dict[str, Any]:
    warn_of_repairs(repaired)
    scan, choices, preparation = plan.scan, plan.choices, plan.preparation
    voxel, unit = _voxel(plan)
    return {
        "program": "torch-agtv",
        "format": writers.FORMAT,
        "version": __version__,
        "input": scan.files[0].name if scan.files else None,
        "shape": layout.reordered(plan, plan.shape),
        "voxel_size": voxel,
        "unit": unit,
        "settings": {"signal": preparation.signal} | vars(plan.settings) | {"dims": plan.dims},
        "center": choices.center,
        "lean": preparation.lean.degrees,
        "truncated": choices.truncated,
        "half_acquisition": choices.widened,
        "levels": dict(zip(Levels.NAMES, choices.levels, strict=False)),
        "strength": choices.strength,
        "tuning": [list(tried) for tried in choices.tuning],
        "slab_rows": len(plan.slabs[0]),
        "repaired": repaired,
        "left_out": preparation.frames.left_out,
        "flats_with_zingers": list(preparation.frames.zingers),
        "flats_interpolated": preparation.frames.flat_places is not None,
        "scaled_by_air": bool(preparation.frames.air),
        "notes": list(scan.notes),
        "axes": scan.stack.order,
        "rows": scan.facts()["rows"],
        "angles_from": scan.angles_from,
        "degrees": np.degrees(plan.geometry.angles).round(6).tolist(),
        "views": (preparation.views + 1).tolist(),
        "tilt_axis": _axis(plan),
        "transforms": choices.transforms and np.round(choices.transforms, 6).tolist(),
        "doses": plan.dose and plan.dose.totals.tolist(),
        "low_dose": choices.faint,
        "reverse": choices.reverse,
    }


def facts(plan: Plan) -> dict[str, str]:
    settings, choices, preparation = plan.settings, plan.choices, plan.preparation
    frames, lean, scan = preparation.frames, preparation.lean, plan.scan
    if frames.signal:
        scan = dataclasses.replace(scan, signal=frames.signal).from_(
            signal="judged from the values"
        )
    found = scan.facts()

    def origin(given: object) -> str:
        return " (from the data)" if given is None else " (as given)"

    for role in ("flats", "darks"):
        if bad := [i for each in frames.left_out.get(role, {}).values() for i in each]:
            found[role] += f", without {listed(bad)}"
    found["flats"] += ", interpolated in time" * (frames.flat_places is not None)
    field = "wider than the detector" if choices.truncated else "within the detector"
    if choices.widened:
        field = "a half acquisition" + ", and wider still" * choices.truncated
    voxel, unit = _voxel(plan)
    leaning = f"{lean.degrees:.3f} degrees, {'turned' if lean.turned else 'sheared'} upright"
    shape = layout.reordered(plan, plan.shape)
    sizes = " x ".join(f"{each:.6g}" for each in voxel)
    return found | {
        "views": f"{len(preparation.views)} are used",
        "centre": f"{choices.center:.2f}" + origin(settings.center),
        "lean": leaning + origin(settings.lean) if lean.slope else "none",
        "sample": field + origin(settings.truncated),
        "volume": f"{checks.by(shape)} voxels of {sizes} {unit or 'bins'}",
        "slabs": f"about {len(plan.slabs)} of {len(plan.slabs[0])} rows, solved in {plan.dims}-D",
        **_tilt_series(plan),
        **_cone(plan),
    }
