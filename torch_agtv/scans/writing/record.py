"""What a run estimated, as the record of its volume and as the lines of a dry run."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from torch_agtv import checks
from torch_agtv.scans.correcting.rays import FAULTS
from torch_agtv.scans.images import axis_of
from torch_agtv.scans.planning.plan import Plan
from torch_agtv.scans.scan import Scan, listed
from torch_agtv.scans.solving.trajectory import Trajectory
from torch_agtv.scans.writing import layout, writers
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.version import __version__
from torch_agtv.warnings import BadDataWarning, HandednessWarning, warn

_FAULTS = (
    "repaired {} bad values{} (NaN, not positive, without beam, zingers, or from dead pixels or "
    "gaps) from their neighbours",
    "{} rays{} are starved of photons, and count only as lower bounds; what is opaque is at least "
    "as dense as it comes out",
    "left out {} rays{} in the shadow of a collimator or a grid bar; --no-check-frames keeps them",
)


def warn_of_faults(counts: np.ndarray, where: str = "") -> None:
    for text, count in zip(_FAULTS, counts, strict=True):
        if count:
            warn(text.format(count, where), BadDataWarning)


def warn_if_mirrored(scan: Scan, output: Path) -> None:
    if {scan.drawn, writers.drawn(output)} == {"up", "down"}:
        warn(
            "TIFF and MRC viewers draw rows in opposite directions, so the volume will look "
            "mirrored; --mirror keeps the input's handedness, and --no-mirror keeps this one",
            HandednessWarning,
        )


def _voxel(plan: Plan) -> tuple[tuple[float, ...], str | None]:
    scan, settings = plan.scan, plan.settings
    is_given = settings.pixel_size or settings.vectors
    width = plan.strategy.geometry.pixel_size * (1.0 if is_given else scan.pixel_size or 1.0)
    depth = (
        width
        if settings.has_trajectory
        else width * scan.aspect * plan.rows.step / settings.binning
    )
    return layout.reordered(plan, (depth, width, width)), settings.unit if is_given else scan.unit


def _first_slice(plan: Plan) -> float | None:
    """Its height on a trajectory's axis, from the vectors' origin or the middle of the path."""
    if not isinstance(plan.strategy, Trajectory):
        return None
    place = plan.slabs[0].start - (plan.strategy.geometry.image_size[0] - 1) / 2
    return (plan.strategy.height / plan.strategy.geometry.pixel_size + place) * _voxel(plan)[0][2]


def _center(plan: Plan) -> float:
    """Counted as --center is."""
    found = plan.choices.center + (
        plan.terms["center"].values.item() if "center" in plan.terms else 0
    )
    if plan.choices.transforms is None:
        return plan.scan.stack.stored_bin(found)
    return found + (plan.settings.columns[0] or 0)


def _center_row(plan: Plan) -> float | None:
    if "center_row" not in plan.choices.origins:
        return None
    row = plan.settings.center_row
    return plan.scan.stack.stored_row((plan.preparation.size[0] - 1) / 2 if row is None else row)


def _settings(plan: Plan) -> dict[str, Any]:
    """With what the scanner says, but counted as they were given."""
    settings, given = plan.settings, {"center": plan.asked.center}
    if settings.center_row is not None:
        given["center_row"] = plan.scan.stack.stored_row(settings.center_row)
    return (
        {"signal": plan.preparation.signal}
        | vars(settings)
        | given
        | {"dims": plan.dims, "lean": settings.axis_tilt}
    )


def calibration_line(calibration: dict[str, Any] | None, advice: str | None) -> str | None:
    if calibration is None:
        return advice
    kept = [f"{name} ({term['summary']})" for name, term in calibration["terms"].items()]
    gain = [f"the held-out error falls by {calibration['gain']:.0%}"] * bool(kept)
    found = "; ".join(kept + gain + ["fine rings are removed"] * calibration["stripes"])
    return found or ("no term helps" if calibration["converged"] else "it did not converge")


def _axis(plan: Plan) -> float | None:
    transforms = plan.choices.transforms
    return None if transforms is None else round(axis_of(np.array(transforms)), 4)


def _tilt_series(plan: Plan) -> dict[str, str]:
    found, settings = {}, plan.settings
    if (axis := _axis(plan)) is not None:
        refined = "to be refined by the alignment without markers"
        shifts = refined if settings.align else settings.alignment or "no shifts"
        found["axis"] = f"turned upright from {axis:.2f} degrees ({shifts})"
    if plan.choices.pretilt:
        origin = "from the data" if settings.pretilt is None else "as given"
        found["pretilt"] = f"{plan.choices.pretilt:g} degrees, levelled ({origin})"
    if dose := plan.dose:
        least, most = dose.totals.min(), dose.totals.max()
        found["dose"] = f"{least:.4g} to {most:.4g} e/A^2, {dose.voltage:g} kV"
    return found


def _shape(plan: Plan) -> tuple[int, ...]:
    shape = layout.reordered(plan, plan.shape)
    return (len(plan.channels), *shape) if plan.channels else shape


def _channels(plan: Plan) -> dict[str, Any] | None:
    """Their axis is "c", or "t" for frames. The mixtures and the levels count a guide too."""
    if not plan.channels:
        return None
    found = {"axis": "c" if plan.scan.channels else "t", "names": list(plan.channels)}
    if not plan.scan.channels:
        views = [plan.preparation.views[part.views] + 1 for part in plan.parts]
        found["views"] = [each.tolist() for each in views]
    if (shared := plan.choices.channels) is None:
        return found
    return found | {
        "levels": [dict(zip(Levels.NAMES, each, strict=False)) for each in shared["levels"]],
        "joined": shared["relation"]["joined"][0],
        "mixtures": np.round(shared["relation"]["mixtures"][0], 4).tolist(),
    }


def record(plan: Plan, faults: np.ndarray) -> dict[str, Any]:
    warn_of_faults(faults)
    scan, choices, preparation = plan.scan, plan.choices, plan.preparation
    voxel, unit = _voxel(plan)
    return {
        "program": "torch-agtv",
        "format": writers.FORMAT,
        "version": __version__,
        "input": scan.files[0].name if scan.files else None,
        "shape": _shape(plan),
        "voxel_size": voxel,
        "unit": unit,
        "origin": layout.reordered(plan, (plan.rows.start / plan.rows.step, 0, 0)),
        "scale": None,
        "settings": _settings(plan),
        "center": _center(plan),
        "center_row": _center_row(plan),
        "pretilt": choices.pretilt,
        "origins": choices.origins,
        "axis_tilt": preparation.axis_tilt.degrees,
        "lean": preparation.axis_tilt.degrees,  # its released name
        "truncated": choices.truncated,
        "half_acquisition": choices.half_acquisition,
        "levels": dict(zip(Levels.NAMES, choices.levels, strict=False)),
        "strength": choices.strength,
        "tuning": [list(tried) for tried in choices.tuning],
        "slab_rows": len(plan.slabs[0]),
        **dict(zip(FAULTS, faults.tolist(), strict=True)),
        "left_out": preparation.frames.left_out,
        "flats_with_zingers": list(preparation.frames.zingers),
        "flats_interpolated": preparation.frames.flat_places is not None,
        "scaled_by_air": bool(preparation.frames.air),
        "notes": list(scan.notes),
        "axes": scan.stack.order,
        "rows": scan.facts()["rows"],
        "angles_from": scan.angles_from,
        "degrees": np.degrees(preparation.angles).round(6).tolist(),
        "views": (preparation.views + 1).tolist(),
        "tilt_axis": _axis(plan),
        "transforms": choices.transforms and np.round(choices.transforms, 6).tolist(),
        "doses": plan.dose and plan.dose.totals.tolist(),
        "low_dose": choices.low_dose,
        "reverse": choices.reverse,
        "first_slice": _first_slice(plan),
        "calibration": choices.calibration,
        "advice": choices.advice,
        "channels": _channels(plan),
    }


def facts(plan: Plan) -> dict[str, str]:
    settings, choices, preparation = plan.settings, plan.choices, plan.preparation
    frames, tilt, scan = preparation.frames, preparation.axis_tilt, plan.scan
    if frames.signal:
        scan = dataclasses.replace(scan, signal=frames.signal).from_(
            signal="detected from the values"
        )
    found = scan.facts()

    def origin(given: object) -> str:
        return " (from the data)" if given is None else " (as given)"

    for role in ("flats", "darks"):
        if bad := [i for each in frames.left_out.get(role, {}).values() for i in each]:
            found[role] += f", without {listed(bad)}"
    if frames.flat_places is not None:
        found["flats"] += ", interpolated in time"
    field = "wider than the detector" if choices.truncated else "within the detector"
    if choices.half_acquisition:
        field = "a half acquisition, and wider still" if choices.truncated else "a half acquisition"
    voxel, unit = _voxel(plan)
    tilted = f"{tilt.degrees:.3f} degrees, {'turned' if tilt.turned else 'sheared'} upright"
    sizes = " x ".join(f"{each:.6g}" for each in voxel)
    line, row = calibration_line(choices.calibration, choices.advice), _center_row(plan)
    return found | {
        "views": f"{len(preparation.views)} are used",
        "centre": f"{_center(plan):.2f} ({choices.origins['center']})",
        **({} if row is None else {"orbit": f"at row {row:.1f} ({choices.origins['center_row']})"}),
        "axis tilt": tilted + origin(settings.axis_tilt) if tilt.slope else "none",
        "sample": field + origin(settings.truncated),
        "volume": f"{checks.by(_shape(plan))} voxels of {sizes} {unit or 'bins'}",
        "slabs": f"about {len(plan.slabs)} of {len(plan.slabs[0])} rows, solved in {plan.dims}-D",
        **({"calibration": line} if line else {}),
        **_tilt_series(plan),
        **plan.strategy.facts(),
    }
