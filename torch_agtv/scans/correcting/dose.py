"""The dose that each view has had, and Grant and Grigorieff's weights for it."""

import csv
import re
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_agtv.scans.reading.angle_files import mdoc_sections, number, numbers_in, read_text
from torch_agtv.scans.reading.angles import beside, by_angle
from torch_agtv.scans.scan import ANGSTROMS, Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.warnings import MetadataWarning, warn

_TIMES = ("%d-%b-%y %H:%M:%S", "%d-%b-%Y %H:%M:%S")

Sections = list[dict[str, tuple[int, str]]]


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
    own = beside(scan.files[0], (".mdoc",))[:1] if scan.files else []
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
        own, totals = _from_table(files[0], scan.stack.shape[0], used)
    if totals is None and mdoc is not None:
        try:
            totals = _from_mdoc(mdoc_sections(text), scan, own)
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
    path: Path, views: int, used: np.ndarray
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
        table = table[:, named]
    elif table.shape[1] > 1 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all():
        table = table[:, 1:]
    if len(table) not in (views, len(used)):
        raise ValueError(f"{path} has {len(table)} doses for {views} views; give one for each")
    if table.shape[1] > 2 or table.min() < 0 or not table[:, -1].any():
        raise ValueError(f"{path} must hold doses above zero, in one column or in IMOD's two")
    first, last = table[:, 0], table[:, -1]
    is_own = last.max() < 3 * last.min() or len(set(last)) <= len(last) / 2
    if table.shape[1] == 2:  # the dose before each view, and its own or that after it
        last, is_own = last + first * is_own, False
    elif not is_own and first.min() == 0:
        last = first + np.median(np.diff(np.sort(first)))
    values = np.zeros(views)
    values[slice(None) if len(table) == views else used] = last
    return (values, None) if is_own else (None, values)


def _from_mdoc(sections: Sections, scan: Scan, given: np.ndarray | float | None) -> np.ndarray:
    def column(key: str) -> np.ndarray:
        return np.array(
            [number(*each[key], "a number") if key in each else np.nan for each in sections]
        )

    assert scan.angles is not None
    known = np.isfinite(scan.angles)
    places = by_angle(np.degrees(scan.angles[known]), column("tiltangle"))
    if places is None:
        raise ValueError(f"its {len(sections)} tilts do not match the scan's {known.sum()}")
    own, before = column("exposuredose"), column("priorrecorddose")
    if given is not None:
        own[:], before[:] = np.mean(given), np.nan
        own[places] = np.broadcast_to(given, len(known))[known]
    if not (own > 0).all():
        raise ValueError("it has no ExposureDose above zero; pass --dose with each tilt's, in e/Å²")
    totals = np.zeros(len(known))
    summed = before + own if (before >= 0).all() else _summed(own, _by_time(sections))
    totals[known] = summed[places]
    return totals


def _by_time(sections: Sections) -> np.ndarray:
    """A sorted .mdoc has lost the order of its sections, but not their times."""
    stamps = [" ".join(each.get("datetime", (0, ""))[1].split()) for each in sections]
    for form in _TIMES:
        try:
            times = [datetime.strptime(stamp, form) for stamp in stamps]
        except ValueError:
            continue
        return np.array(sorted(range(len(times)), key=times.__getitem__))
    if any(stamps):
        raise ValueError("its DateTime values are not like 30-Nov-15 15:21:38; correct them")
    return np.arange(len(sections))
