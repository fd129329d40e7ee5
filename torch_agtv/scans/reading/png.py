"""PNG images of grey values. imagecodecs decodes them."""

import struct
from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

from torch_agtv.scans.reading.raw import BEST_DEFLATION
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import Box, Stack

SUFFIXES = (".png",)
_HEADER = struct.Struct(">8s8xIIB")  # the signature, the width, the height and the bits
_SIGNATURE = b"\x89PNG\r\n\x1a\n"


@dataclass(frozen=True)
class _Image:
    path: Path
    shape: tuple[int, ...]

    @property
    def grain(self) -> tuple[int, ...]:
        return self.shape

    def read(self, box: Box) -> np.ndarray:
        try:
            image = imagecodecs.png_decode(self.path.read_bytes())
        except (imagecodecs.PngError, ValueError) as error:
            raise ValueError(f"{self.path} is truncated or damaged ({error})") from None
        if image.ndim == 3:  # many programs save grey values as colours, or with an opacity
            if image.shape[2] > 2 and np.ptp(image[..., :3], axis=2).any():
                raise ValueError(
                    f"{self.path} is a colour image; save the projections as grey values"
                )
            image = image[..., 0]
        return image[None][box].copy()


def read(path: Path) -> Scan:
    with path.open("rb") as file:
        signature, bins, rows, bits = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size))
    if signature != _SIGNATURE or rows * bins * bits > 8 * BEST_DEFLATION * path.stat().st_size:
        raise ValueError(f"{path} is not a PNG file, or is truncated or damaged")
    return Scan(Stack(_Image(path, (1, rows, bins))), (path,), "PNG", drawn="down")
