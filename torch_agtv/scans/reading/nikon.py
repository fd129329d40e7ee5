"""Nikon's .xtekct files, with their numbered TIFF files."""

import csv
import re
from pathlib import Path

import numpy as np

from torch_agtv.scans.reading import tiff, units
from torch_agtv.scans.reading.angle_files import parse_table
from torch_agtv.scans.reading.text import Keys, read_text
from torch_agtv.scans.scan import Angles, Cone, Scan, listed
from torch_agtv.scans.stack import LONGEST_SIDE, Joined, Stack

_LOGS = re.compile(r"(.*)(_ctdata\.txt|\.ang)", re.I)
_SAME = 0.5  # of a step, within which a log agrees with the description


def description_of(path: Path) -> Path | None:
    found = [
        p for p in (path.iterdir() if path.is_dir() else [path]) if p.suffix.lower() == ".xtekct"
    ]
    found = sorted(each for each in found if each.name[0] != ".")
    if len(found) > 1:
        raise ValueError(f"{path} holds {', '.join(each.name for each in found)}; name one of them")
    return found[0] if found else None


def read(path: Path) -> Scan:
    keys, notes = Keys(path, "XTekCT"), []
    source, span, width = map(keys.number, ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX"))
    if span < source:
        raise ValueError(f"{path}: SrcToDetector, {span:g}, must exceed SrcToObject, {source:g}")
    count, size = (
        int(keys.number("Projections")),
        tuple(int(keys.number(f"DetectorPixels{n}")) for n in "YX"),
    )
    if count > LONGEST_SIDE:
        raise ValueError(f"{path} claims {count} projections; the limit is {LONGEST_SIDE}")
    files = _views(keys, count)
    if missing := set(range(1, count + 1)) - set(files):
        notes.append(f"{len(missing)} of {count} views are missing (numbers {listed(missing)})")
    parts = tuple(map(tiff.source, files.values()))
    for file, part in zip(files.values(), parts, strict=True):
        if part.shape != (1, *size):
            raise ValueError(
                f"{file} has shape {part.shape[1:]}, but {path.name} says {size}; correct "
                "DetectorPixelsX and Y, and the pixel's size if the files were binned"
            )
    angles, log = _angles(keys, count, notes)
    # As CIL reads them: the detector moves up, toward row 0, and the axis's top leans toward it.
    lift = keys.number("DetectorOffsetY", 0) / keys.number("DetectorPixelSizeY")
    if not abs(tilt := keys.number("ObjectTilt", 0)) < 90:
        raise ValueError(
            f"{path} has the ObjectTilt {tilt:g}; it must be between -90 and 90 degrees"
        )
    scan = Scan(
        Stack(Joined(parts, is_of_files=True)),
        (path, *log, *files.values()),
        "Nikon",
        notes=tuple(notes),
        own_angles=Angles(angles[np.array(list(files)) - 1], (*log, path)[0].name, "degrees"),
        places=np.array(list(files)) - 1 if missing else None,
        drawn="down",
        cone=Cone(source, span - source, width, keys.number("WhiteLevel"), lift, tilt),
    )
    zoom, unit = span / source, keys.text("Units") or "mm"
    scan = units.with_pixel(
        scan, width / zoom, keys.number("DetectorPixelSizeY") / zoom, unit, path.name
    )
    if scan.unit is None:
        raise ValueError(f"{path} has the unknown Units {unit!r}; write mm")
    return scan


def _views(keys: Keys, count: int) -> dict[int, Path]:
    """By number. Other images may lie among them, and one more view may repeat the first."""
    home = keys.path.parent
    inner = home / keys.text("InputFolderName").replace("\\", "/").rstrip("/").rpartition("/")[2]
    names = [keys.text("InputName") or keys.text("Name"), keys.path.stem]
    for folder in filter(Path.is_dir, (inner, home)):
        for name in names:
            pattern = re.escape(name + keys.text("InputSeparator", "_")) + r"(\d{1,6})\.tiff?"
            matches = ((re.fullmatch(pattern, each.name, re.I), each) for each in folder.iterdir())
            found = {int(match[1]): each for match, each in matches if match}
            if found and not 1 <= min(found) <= max(found) <= count + 1:
                raise ValueError(
                    f"{keys.path} has {count} projections, but the files are numbered "
                    f"{min(found)} to {max(found)}; correct Projections and AngularStep"
                )
            if found:
                return {n: found[n] for n in sorted(found) if n <= count}
    raise FileNotFoundError(f"there are no views like {names[0]}_0001.tif beside {keys.path}")


def _logs(keys: Keys) -> list[tuple[Path, bool]]:
    """The angle files that no other description claims, and whether each bears this one's name."""
    files = sorted(keys.path.parent.iterdir())
    own = {keys.path.stem.lower(), keys.text("Name").lower(), keys.text("InputName").lower(), ""}
    others = {each.stem.lower() for each in files if each.suffix.lower() == ".xtekct"} - own
    named = {each: log[1].lower() for each in files if (log := _LOGS.fullmatch(each.name))}
    if mine := [(log, True) for log, name in named.items() if name in own]:
        return sorted(mine, key=lambda each: not named[each[0]])
    return [(log, False) for log, name in named.items() if name not in others]


def _logged(log: Path, count: int) -> np.ndarray:
    """Its table begins at the last heading; other tables may stand above it."""
    lines = [re.sub(r"^(\s*\d+)\s*:\s*", r"\1\t", each) for each in read_text(log).splitlines()]
    first = max((i for i, line in enumerate(lines) if "angle" in line.lower()), default=0)
    values = np.array(parse_table("\n" * first + "\n".join(lines[first:]))[0])
    if len(values) not in (count, count + 1) or not np.ptp(values):
        raise ValueError(f"it has {len(np.unique(values))} different ones")
    return values


def _angles(keys: Keys, count: int, notes: list[str]) -> tuple[np.ndarray, list[Path]]:
    """A log's, if it has one for each view; turned to start and run as the description's do."""
    step = keys.number("AngularStep", 0)
    even = keys.number("InitialAngle", 0) + step * np.arange(count)
    for log, is_own in _logs(keys):
        try:
            values = _logged(log, count)
        except (ValueError, csv.Error) as error:
            notes.append(
                f"{log.name} has no angles for {count} views, so AngularStep is used ({error})"
            )
            continue
        turned = np.unwrap(values[:count] - values[0], period=360)
        logged = even[0] + turned * (-1 if turned[-1] * step < 0 else 1)
        if is_own or not step or np.abs(logged - even).max() < _SAME * abs(step):
            return logged, [log]
        notes.append(
            f"{log.name} is named for another scan, and has other angles, so AngularStep is used; "
            "rename it if it is this scan's"
        )
    if not step:
        raise ValueError(f"{keys.path} has no AngularStep, and no angle file beside it; add it")
    return even, []
