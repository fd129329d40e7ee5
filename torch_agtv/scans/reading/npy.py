"""NumPy's .npy files."""

from pathlib import Path

from numpy.lib import format as npy

from torch_agtv.scans.reading.raw import RawSource
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import Stack, as_three


def read(path: Path) -> Scan:
    with path.open("rb") as file:
        try:
            first = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
            shape, fortran, dtype = header(file)
        except Exception as error:  # its parser lets several kinds through
            raise ValueError(f"{path} is not a .npy file, or is damaged ({error})") from None
        offset = file.tell()
    shape = as_three(path, shape)
    source = RawSource(path, offset, shape[::-1] if fortran else shape, dtype)
    return Scan(Stack(source, (2, 1, 0) if fortran else (0, 1, 2)), (path,), "NumPy")
