"""Small scans with analytic line integrals, and the files that hold them."""

import struct
import warnings

import h5py
import mrcfile
import numpy as np
import tifffile

from tests.helpers import ellipse_sinogram
from torch_agtv import ParallelBeam
from torch_agtv.scans import Settings
from torch_agtv.scans.planning.stages import planned

BINS, ROWS = 64, 3
DEGREES = np.arange(45) * 4.0
GEOMETRY = ParallelBeam(BINS, np.radians(DEGREES), det_count=BINS)
CLEAN = np.stack([ellipse_sinogram(GEOMETRY).numpy() / 30] * ROWS, 1).astype(np.float32)
GAIN = np.random.default_rng(0).uniform(0.9, 1.1, (ROWS, BINS))


def photons(transmission, seed=0, beam=30000):
    """With a dark level of 200."""
    found = np.random.default_rng(seed).poisson(beam * GAIN * transmission + 200)
    return np.minimum(found, 65535).astype(np.uint16)


def views():
    return photons(np.exp(-CLEAN))


def flats(count=5, level=1.0):
    return photons(np.full((count, 1, 1), level), seed=1 + int(10 * level))


def darks(count=5):
    return photons(np.zeros((count, 1, 1)), seed=99)


def values(stack):
    return stack.read(0, stack.shape[1])


def quietly(function, *arguments, **options):
    """Its result, and all that it warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **options)
    return result, " | ".join(str(each.message) for each in caught)


def prepared(scan, **settings):
    """(views, rows, bins) line integrals, the plan, and the warnings."""
    plan, said = quietly(planned, scan, Settings(**settings))
    return plan.preparation.sinograms(0, scan.stack.shape[1])[0].transpose(1, 0, 2), plan, said


def save_h5(path, items, attributes=()):
    with h5py.File(path, "a") as file:
        for name, item in items.items():
            file[name] = item
        for name, labels in dict(attributes).items():
            (file[name] if name in file else file.create_group(name)).attrs.update(labels)
    return path


def save_tiffs(folder, frames, names, **options):
    for frame, name in zip(frames, names, strict=True):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        tifffile.imwrite(folder / f"{name}.tif", frame, photometric="minisblack", **options)
    return folder


def save_mrc(path, frames, tilts=None, patches=(), title=None, **options):
    """`tilts` go into a SerialEM header; `patches` are (offset, struct format, values...)."""
    with mrcfile.new(path, np.ascontiguousarray(frames), overwrite=True) as file:
        file.voxel_size = options.get("angstroms", 0)
        if title:
            file.add_label(title)
        if tilts is not None:
            file.set_extended_header(np.int16(np.round(np.multiply(tilts, 100))))
            patches = [(104, "4s", b"SERI"), (128, "<2h", 2, 1), *patches]
        if "extended" in options:
            file.set_extended_header(options["extended"])
    raw = bytearray(path.read_bytes())
    for offset, form, *content in patches:
        struct.pack_into(form, raw, offset, *content)
    path.write_bytes(raw)
    return path
