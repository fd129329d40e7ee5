"""The first stage: a reader for each format. Each gives a `Scan` whose axes are as stored."""

from pathlib import Path

from torch_agtv.scans.scan import Scan

_HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".hspy", ".emd")


def read(path: Path, dataset: str | None = None, role: str = "views") -> Scan:
    """`role` is what the caller is after: "views", "flats" or "darks"."""
    from torch_agtv.scans.reading import (
        folder,
        hdf5,
        mdoc_views,
        mrc,
        nikon,
        npy,
        png,
        skyscan,
        tiff,
    )

    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    suffix = path.suffix.lower()
    if dataset is not None and suffix not in (*_HDF5, ".npz"):
        raise ValueError(f"a dataset is a part of an HDF5 or .npz file, and {path} is not one")
    if role == "views" and (description := nikon.description_of(path)):
        return nikon.read(description)
    if role == "views" and (log := skyscan.log_of(path)):
        return skyscan.read(log)
    if path.is_dir():
        return folder.read(path, role)
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    if suffix == ".mdoc":
        return read(stack) if (stack := mdoc_views.stack_of(path)) else mdoc_views.read_tilts(path)
    inner = Path(path.stem).suffix.lower() if suffix == ".gz" else suffix
    for reader, own in ((tiff, suffix), (png, suffix), (mrc, inner), (npy, suffix)):
        if own in reader.SUFFIXES:
            return reader.read(path)
    if suffix in _HDF5:
        return hdf5.read(path, dataset, role)
    if suffix == ".npz":
        return npy.read_archive(path, dataset)
    known = (
        *mrc.SUFFIXES,
        *tiff.SUFFIXES,
        *_HDF5,
        ".npy",
        ".npz",
        ".png",
        ".mdoc",
        ".xtekct",
        ".log",
    )
    raise ValueError(
        f"{path} has an unknown extension; use one of {', '.join(known)}, or a folder of images"
    )
