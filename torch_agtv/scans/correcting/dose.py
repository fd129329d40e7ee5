"""The dose that each view has had, and Grant and Grigorieff's weights for it."""

import csv
import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_agtv.scans.reading.angle_files import numbers_in
from torch_agtv.scans.reading.angles import beside, by_angle
from torch_agtv.scans.reading.mdoc import Sections, sections
from torch_agtv.scans.reading.text import number, read_text
from torch_agtv.scans.scan import ANGSTROMS, Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.warnings import MetadataWarning, warn

_TIMES = ("%d-%b-%y %H:%M:%S", "%d-%b-%Y %H:%M:%S")
_HEADINGS = {
    "before": r"prior|before|pre.?exposure",
    "after": r"after",
    "either": r"accum|cumul|total",
    "own": r"exposure.?dose|per.?(tilt|view|image)|\bown\b",
}
# The interquartile range over the median: views' own doses differ by the secant of their tilts at
# most, and accumulated ones rise evenly from nothing, which gives 1.
_ALIKE, _SPREAD = 0.45, 0.6
_EVEN = 0.5  # of the usual step between accumulated doses, by which half of the steps may differ
_MOST_OWN = 30  # e/Å²; a series of such views would have burnt its specimen many times over


class Dose(NamedTuple):
    totals: np.ndarray  # e/Å² by the end of each view that is used
    voltage: float
    angstroms: float  # a stored pixel's width

    def response(self, view: int, frequencies: Tensor) -> Tensor:
        """`frequencies` are in cycles per stored pixel."""
        critical = 0.245 * (frequencies / self.angstroms) ** -1.665 + 2.81
        critical *= float(np.interp(self.voltage, (100, 200, 300), (0.64, 0.8, 1)))
        return (-float(self.totals[view]) / (2 * critical)).exp()


def dose_files(scan: Scan, settings: Settings) -> list[Path]:
    """The file that is named, then the scan's own .mdoc."""
    if settings.dose is None:
        return []
    named = [Path(settings.dose)] if isinstance(settings.dose, str) else []
    own = [each for each in scan.files if each.suffix.lower() == ".mdoc"]
    own = (own or beside(scan.files[0], (".mdoc",)))[:1] if scan.files else []
    return named * (settings.dose != "mdoc") + own


def dose_of(scan: Scan, settings: Settings, used: np.ndarray) -> Dose:
    size, unit = (
        (settings.pixel_size, settings.unit)
        if settings.pixel_size
        else (scan.pixel_size, scan.unit)
    )
    if not size or unit is None:
        raise ValueError("dose weighting needs the pixel's size; pass --pixel-size and --unit")
    files, voltage = dose_files(scan, settings), None
    mdoc = next((each for each in files if each.suffix.lower() == ".mdoc"), None)
    text = read_text(mdoc, "dose") if mdoc else ""
    if said := re.search(r"Voltage\s*=\s*([1-9]\d{1,3})", text):
        voltage = float(said[1])
    own: np.ndarray | float | None = None
    totals = None
    if settings.dose == "mdoc" and mdoc is None:
        raise FileNotFoundError("there is no .mdoc file beside the scan; name it with --dose")
    if not isinstance(settings.dose, str):
        own = settings.dose
    elif files[0] != mdoc:
        own, totals = _from_table(files[0], scan.stack.shape[0], used, settings.dose_kind)
    if totals is None and mdoc is not None:
        try:
            totals = _from_mdoc(sections(text), scan, own)
        except ValueError as error:
            raise ValueError(f"{mdoc}: {error}") from None
    elif totals is None:
        assert own is not None
        totals = _summed(np.broadcast_to(own, scan.stack.shape[0]), _order(scan))
    return Dose(totals[used], settings.voltage or voltage or 300.0, size * ANGSTROMS[unit])


def _summed(own: np.ndarray, order: np.ndarray) -> np.ndarray:
    return own[order].cumsum()[order.argsort()]


def _order(scan: Scan) -> np.ndarray:
    """That in which the views were taken. A sorted stack does not show it."""
    assert scan.angles is not None
    angles, steps = np.nan_to_num(scan.angles), np.diff(scan.angles)
    if (steps > 0).any() and (steps < 0).any():
        return np.arange(len(angles))
    warn(
        "nothing says in which order the tilts were taken, so the dose is taken to grow "
        "outward from the flattest; give --dose an .mdoc, or a file of accumulated doses",
        MetadataWarning,
    )
    outward = np.arange(len(angles)) - np.abs(angles).argmin()
    return np.argsort(np.abs(outward - 0.25 * np.sign(np.nansum(steps))))


def _from_table(
    path: Path, views: int, used: np.ndarray, kind: str | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Either each view's own dose, or its total."""
    try:
        rows, names = numbers_in(read_text(path, "dose"), "a dose")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    if len({len(values) for _, values in rows}) > 1:
        raise ValueError(f"{path}: its lines differ in length; write one dose on each")
    table = np.array([values for _, values in rows])
    table = table.T if len(table) == 1 else table
    named = [i for i, name in enumerate(names) if re.search("dose|exposure", name, re.I)]
    if named and len(names) == table.shape[1]:
        table, names = table[:, named], [names[i] for i in named]
    elif table.shape[1] > 1 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all():
        table = table[:, 1:]
    if len(table) not in (views, len(used)):
        raise ValueError(f"{path} has {len(table)} doses for {views} views; give one for each")
    if table.shape[1] > 2 or table.min() < 0 or not table[:, -1].any():
        raise ValueError(f"{path} must hold doses above zero, in one column or in IMOD's two")
    first, doses = table[:, 0], table[:, -1]
    if table.shape[1] == 2:  # the dose before each view, and its own or that after it
        kind = kind or ("own" if _miss(first, first + doses) <= _miss(first, doses) else "after")
        kind, doses = "after", doses + first * (kind == "own")
    kind = kind or _kind_of(doses, " ".join(names), path)
    if kind == "before":
        doses = doses + np.median(np.diff(np.unique(doses)))
    values = np.zeros(views)
    values[slice(None) if len(table) == views else used] = doses
    return (values, None) if kind == "own" else (None, values)


def _miss(before: np.ndarray, after: np.ndarray) -> float:
    """The dose after each view is that before the next, and more than that before itself."""
    order = np.argsort(before, kind="stable")
    miss = np.abs(after[order][:-1] - before[order][1:]).mean()
    return float(miss) if (after > before).all() else np.inf


def _kind_of(doses: np.ndarray, heading: str, path: Path) -> str:
    """By the heading, or else by most of the values, so that an odd view does not decide."""
    said = next((k for k, words in _HEADINGS.items() if re.search(words, heading, re.I)), None)
    accumulated = "before" if doses.min() == 0 else "after"
    if said:
        return accumulated if said == "either" else said
    (low, usual, high), steps = np.percentile(doses, (25, 50, 75)), np.diff(np.sort(doses))
    step = np.median(steps)
    rises = step > 0 and np.median(np.abs(steps - step)) < _EVEN * step
    if rises and (high - low > _SPREAD * usual or usual > _MOST_OWN):
        return accumulated
    if high - low <= _ALIKE * usual and usual <= _MOST_OWN:
        return "own"
    kind = accumulated if rises or usual > _MOST_OWN else "own"
    taken = "each view's own" if kind == "own" else f"accumulated {kind} each view"
    warn(
        f"the doses in {path.name} could be each view's own or accumulated, and are taken as "
        f"{taken}; say which by --dose-kind",
        MetadataWarning,
    )
    return kind


def _from_mdoc(tilts: Sections, scan: Scan, given: np.ndarray | float | None) -> np.ndarray:
    def column(key: str) -> np.ndarray:
        return np.array(
            [number(*each[key], "a number") if key in each else np.nan for each in tilts]
        )

    assert scan.angles is not None
    known = np.isfinite(scan.angles)
    places = by_angle(np.degrees(scan.angles[known]), column("tiltangle"))
    if places is None:
        raise ValueError(f"its {len(tilts)} tilts do not match the scan's {known.sum()}")
    own, before = column("exposuredose"), column("priorrecorddose")
    if given is not None:
        own[:], before[:] = np.mean(given), np.nan
        own[places] = np.broadcast_to(given, len(known))[known]
    if not (own > 0).all():
        raise ValueError("it has no ExposureDose above zero; pass --dose with each tilt's, in e/Å²")
    totals = np.zeros(len(known))
    summed = before + own if (before >= 0).all() else _summed(own, _by_time(tilts))
    totals[known] = summed[places]
    return totals


def _by_time(tilts: Sections) -> np.ndarray:
    """A sorted .mdoc has lost the order of its sections, but not their times."""
    stamps = [" ".join(each.get("datetime", (0, ""))[1].split()) for each in tilts]
    for form in _TIMES:
        try:
            times = [datetime.strptime(stamp, form) for stamp in stamps]
        except ValueError:
            continue
        return np.array(sorted(range(len(times)), key=times.__getitem__))
    if any(stamps):
        raise ValueError("its DateTime values are not like 30-Nov-15 15:21:38; correct them")
    return np.arange(len(tilts))
