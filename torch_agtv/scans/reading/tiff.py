"""TIFF files of one page or many. tifffile and imagecodecs decode them."""

import contextlib
import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from torch_agtv.scans.reading import units
from torch_agtv.scans.reading.raw import RawSource
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import Box, Picked, Source, Stack, check_real, stored_shape

SUFFIXES = (".tif", ".tiff")
_PRINT_DPI = (1, 72, 96, 100, 120, 144, 150, 200, 240, 300, 600, 1200)
_BEST_COMPRESSION = 2**16


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile logs a broken chain of pages and carries on with fewer; here that is an error."""
    faults: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(note)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
        if faults:
            raise ValueError(faults[0])
    except PermissionError:
        raise
    except Exception as error:  # damage surfaces as errors of struct, the codecs and tifffile
        raise ValueError(f"{path} cannot be read as TIFF; is it truncated? ({error})") from None
    finally:
        logging.getLogger("tifffile").removeFilter(note)


@dataclass(frozen=True)
class _Pages:
    path: Path
    shape: tuple[int, ...]
    grain: tuple[int, ...] | None

    def read(self, box: Box) -> np.ndarray:
        frames, pages = [], np.arange(math.prod(self.shape[:-2])).reshape(self.shape[:-2])[box[:-2]]
        with _opened(self.path) as file:
            for page in (file.pages[i].aspage() for i in pages.ravel().tolist()):
                frame = page.asarray(out="memmap" if page.is_memmappable else None)
                frames.append(np.array(frame[box[-2:]]))
        return np.stack(frames).reshape(*pages.shape, *frames[0].shape)


def source(path: Path) -> Source:
    with _opened(path) as file:
        series, pages = file.series[0], [page.aspage() for page in file.pages]
        for page in pages:
            ends = (a + b for a, b in zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends) > file.filehandle.size:
                raise ValueError("a page's data lie beyond the end of the file")
            if page.nbytes > _BEST_COMPRESSION * sum(page.databytecounts):
                raise ValueError("a page claims more values than its data can hold")
        pages = [page for page in pages if not page.is_reduced] or pages
        offset = series.dataoffset if len(file.series) == 1 else None
        shape = pages[0].shape if offset is None else series.shape
        dtype, colour = np.dtype(series.dtype).newbyteorder(file.byteorder), series.axes[-1] == "S"
        stated, plain = file.is_shaped, all(page.is_memmappable for page in pages)
        places = [page.index for page in pages]
    if (colour and not stated) or (offset is None and len(shape) != 2):
        raise ValueError(f"{path} is a colour image; save the projections as grey values")
    if any(page.shape != pages[0].shape for page in pages) or places[-1] != len(pages) - 1:
        raise ValueError(f"the pages of {path} differ in size; save the projections alone")
    check_real(path, dtype)
    if offset is not None:
        return RawSource(path, offset, stored_shape(path, shape), dtype)
    has_channels = len(series.shape) == 4 and math.prod(series.shape[:2]) == len(pages)
    counts = series.shape[:2] if has_channels else (len(pages),)
    return _Pages(path, (*counts, *shape), None if plain else (*[1] * len(counts), *shape))


def with_pixel(scan: Scan, path: Path) -> Scan:
    with _opened(path) as file:
        page = file.pages.first
        tags = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
        unit = {2: "inch", 3: "cm"}.get(page.tags.valueof("ResolutionUnit", 2), "")
        ome, imagej, fei = file.ome_metadata or "", file.imagej_metadata, file.fei_metadata
    with contextlib.suppress(ValueError, TypeError, KeyError, ZeroDivisionError):
        if sizes := dict(re.findall(r'PhysicalSize(X|Y|XUnit)="([^"]*)"', ome)):
            width, height = float(sizes["X"]), float(sizes.get("Y", 0))
            return units.with_pixel(scan, width, height, sizes.get("XUnit", "um"), "OME's metadata")
        if fei:
            width, height = (float(fei["Scan"][f"Pixel{side}"]) for side in ("Width", "Height"))
            return units.with_pixel(scan, width, height, "m", "FEI's metadata")
        width, height = (over / count for count, over in tags)
        if imagej and "unit" in imagej:
            return units.with_pixel(scan, width, height, str(imagej["unit"]), "ImageJ's metadata")
        dpi = (2.54 if unit == "cm" else 1) / width
        if width != 1 and not any(math.isclose(dpi, each, rel_tol=0.02) for each in _PRINT_DPI):
            return units.with_pixel(scan, width, height, unit, "the resolution tags")
    return scan


def read(path: Path) -> Scan:
    if len((found := source(path)).shape) == 4:
        with _opened(path) as file:  # ImageJ stores them after the slices
            found = Picked(found, int(file.series[0].axes[1] == "C"))
    return with_pixel(Scan(Stack(found), (path,), "TIFF", drawn="down"), path)
