"""Bruker SkyScan's .log files, with their numbered TIFF files."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from torch_agtv.scans.reading import folder, units
from torch_agtv.scans.reading.text import Keys, decode
from torch_agtv.scans.scan import Angles, Cone, Scan

_SIGNATURE = re.compile(r"Object\s*to\s*Source\s*\(mm\)", re.I)
_HEAD = 2**16  # bytes of a log, within which its section Acquisition ends


def _is_log(path: Path) -> bool:
    if path.suffix.lower() != ".log" or path.name[0] == "." or not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(_SIGNATURE.search(decode(file.read(_HEAD))))


def log_of(path: Path) -> Path | None:
    """A reconstruction's log repeats the scan's, under a longer name."""
    if not path.is_dir():
        return path if path.suffix.lower() == ".log" else None
    logs = sorted(filter(_is_log, path.iterdir()), key=lambda log: -len(log.name))
    scans = {prefix: log for log in logs if (prefix := _prefix(Keys(log, "Acquisition")))}
    if len(scans) > 1:
        names = ", ".join(sorted(log.name for log in scans.values()))
        raise ValueError(f"{path} holds the scans {names}; name one of those files")
    return next(iter(scans.values()), None)


def _prefix(keys: Keys) -> str | None:
    """That of the views beside the log. Scans are renamed, so its own name comes first."""
    files = list(keys.path.parent.glob("*.[tT][iI][fF]*"))
    names = [keys.path.stem] * (not re.search(r"_rec$", keys.path.stem, re.I))
    names += filter(None, [keys.text("Filename Prefix")])
    return next((name for name in names if any(folder.is_view(f, name) for f in files)), None)


def read(path: Path) -> Scan:
    keys = Keys(path, "Acquisition")
    source, width = keys.number("Object to Source (mm)"), keys.number("Image Pixel Size (um)")
    # Older scanners do not give it. A detector at the axis has the same rays.
    span = keys.number("Camera to Source (mm)", source)
    if span < source:
        raise ValueError(f"{path}: Camera to Source, {span:g}, must exceed Object to Source")
    if not (step := keys.number("Rotation Step (deg)", 0)):
        raise ValueError(f"{path} has no Rotation Step (deg) in its section Acquisition; add it")
    if (prefix := _prefix(keys)) is None:
        raise FileNotFoundError(f"there are no views like {path.stem}00000000.tif beside {path}")
    scan = folder.read(path.parent, "views", prefix)
    views, rows, _ = scan.stack.shape
    _check_size(keys, scan)
    places = np.arange(views) if scan.places is None else scan.places
    row = keys.number("Optical Axis (line)", (rows - 1) / 2)
    scan = dataclasses.replace(
        scan,
        files=(path, *scan.files),
        format="Bruker SkyScan",
        own_angles=Angles(step * (places + (scan.first_number or 0)), path.name, "degrees"),
        cone=Cone(source, span - source, width / 1e3 * span / source, None, row - (rows - 1) / 2),
    )
    scan = units.with_pixel(scan, width / 1e3, None, "mm", path.name)
    return dataclasses.replace(scan, notes=(*scan.notes, *_notes(keys, prefix, places[-1] + 1)))


def _check_size(keys: Keys, scan: Scan) -> None:
    _, rows, bins = scan.stack.shape
    said = keys.number("Number of Rows", rows), keys.number("Number of Columns", bins)
    # A scan with the camera offset has wider files than its log says, but the same rows.
    if said[0] != rows and said[1] != bins:
        raise ValueError(
            f"the views are {rows} x {bins}, but {keys.path.name} says {said[0]:g} x {said[1]:g}; "
            "correct Number of Rows and Columns, and Image Pixel Size if they were binned"
        )


def _notes(keys: Keys, prefix: str, views: int) -> list[str]:
    name, notes = keys.path.name, []
    if (count := keys.number("Number of Files", views)) != views:
        notes.append(f"{name} counts {count:g} views, but the files are numbered for {views}")
    if (path := keys.text("Scanning Trajectory", "ROUND")).upper() != "ROUND":
        notes.append(f"{name} has the trajectory {path}, not a circle; for a helix, pass --pitch")
    if keys.text("Flat Field Correction", "ON").upper().startswith("OFF"):
        notes.append(f"{name} says that the views had no flat-field correction; pass --flats")
    shifts = (keys.path.with_name(f"{stem}_TS.csv") for stem in (prefix, prefix.rstrip("_")))
    if found := next(filter(Path.is_file, shifts), None):
        notes.append(
            f"the thermal shifts in {found.name} are not applied, as their signs are not known; "
            "--calibrate fits the drift"
        )
    return notes
