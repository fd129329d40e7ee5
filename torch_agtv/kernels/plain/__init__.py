"""Plain torch kernels for any device: the reference that every fast path is tested against."""

from torch_agtv.kernels.plain.graph import degrees, distances, dual_step, rows
from torch_agtv.kernels.plain.projection import backproject, project, smear, smear_transpose
from torch_agtv.kernels.plain.search import closest, merge_candidates, nearest_in_window
from torch_agtv.kernels.plain.wavelet import wavelet

__all__ = [
    "backproject",
    "closest",
    "degrees",
    "distances",
    "dual_step",
    "merge_candidates",
    "nearest_in_window",
    "project",
    "rows",
    "smear",
    "smear_transpose",
    "wavelet",
]
