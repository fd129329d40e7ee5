"""The measured scans that several scripts read; see docs/reference/data.md."""

import h5py
import numpy as np
import scipy.io

from torch_agtv.scans import open_scan

NEEDLE_BACKGROUND = 29  # the level of the vacuum beside it


def aligned_needle(data):
    """(tilts, rows, bins), as its owners aligned it."""
    with h5py.File(data / "et_needle/HAADF_Aligned.hspy") as file:
        return file["Experiments/__unnamed__/data"][:].astype(np.float32).swapaxes(1, 2)


def dendrites(data):
    file = scipy.io.loadmat(data / "dendrite/RealDataDend.mat")
    angles = {"angles": file["anglesRad"], "radians": True}
    return open_scan(file["sinoRD"] / 1000, axes="bins,views", **angles)
