"""Threaded, vectorised numba kernels for CPU tensors in float32 and float64."""

from torch_agtv.kernels.cpu.degrees import degrees, degrees_backward
from torch_agtv.kernels.cpu.distances import distances, distances_backward
from torch_agtv.kernels.cpu.gather import smear, smear_transpose
from torch_agtv.kernels.cpu.graph import dual_step, dual_step_backward
from torch_agtv.kernels.cpu.kaczmarz import kaczmarz, row_energies
from torch_agtv.kernels.cpu.probe import probe
from torch_agtv.kernels.cpu.radon import backproject, project
from torch_agtv.kernels.cpu.rows import rows, rows_backward
from torch_agtv.kernels.cpu.search import closest, merge_candidates, mutual, nearest_in_window
from torch_agtv.kernels.cpu.wavelet import wavelet

__all__ = [
    "backproject",
    "closest",
    "degrees",
    "degrees_backward",
    "distances",
    "distances_backward",
    "dual_step",
    "dual_step_backward",
    "kaczmarz",
    "merge_candidates",
    "mutual",
    "nearest_in_window",
    "probe",
    "project",
    "row_energies",
    "rows",
    "rows_backward",
    "smear",
    "smear_transpose",
    "wavelet",
]
