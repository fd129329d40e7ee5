"""The first stage: a reader for each format. Each gives a `Scan` whose axes are as stored."""

from pathlib import Path

from torch_agtv.scans.scan import Scan

_MRC = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec", ".map")
_HDF5 = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".hspy", ".emd")


def read(path: Path, dataset: str | None = None, role: str = "views") -> Scan:
    """`role` is what the caller is after: "views", "flats" or "darks"."""
    from torch_agtv.scans.reading import folder, hdf5, mrc, nikon, npy, tiff

    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    suffix = path.suffix.lower()
    if dataset is not None and suffix not in (*_HDF5, ".npz"):
        raise ValueError(f"a dataset is a part of an HDF5 or .npz file, and {path} is not one")
    if role == "views" and (description := nikon.description_of(path)):
        return nikon.read(description)
    if path.is_dir():
        return folder.read(path, role)
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    if suffix in tiff.SUFFIXES:
        return tiff.read(path)
    if suffix in _MRC or (suffix == ".gz" and Path(path.stem).suffix.lower() in _MRC):
        return mrc.read(path)
    if suffix in _HDF5:
        return hdf5.read(path, dataset, role)
    if suffix == ".npy":
        return npy.read(path)
    if suffix == ".npz":
        return npy.read_archive(path, dataset)
    known = ", ".join((*_MRC, *tiff.SUFFIXES, *_HDF5, ".npy", ".npz", ".xtekct"))
    raise ValueError(f"{path} has an unknown extension; use one of {known}, or a folder of TIFFs")
