"""Plain torch kernels for any device: the reference that every fast path is tested against."""

from torch_agtv.kernels.plain.cone import cone_backproject, cone_project
from torch_agtv.kernels.plain.graph import alignment, degrees, distances, dual_step, rows
from torch_agtv.kernels.plain.projection import backproject, project, smear, smear_transpose
from torch_agtv.kernels.plain.search import (
    closest,
    merge_candidates,
    mutual,
    nearest_in_window,
    probe,
)
from torch_agtv.kernels.plain.wavelet import volume_wavelet, wavelet

__all__ = [
    "alignment",
    "backproject",
    "closest",
    "cone_backproject",
    "cone_project",
    "degrees",
    "distances",
    "dual_step",
    "merge_candidates",
    "mutual",
    "nearest_in_window",
    "probe",
    "project",
    "rows",
    "smear",
    "smear_transpose",
    "volume_wavelet",
    "wavelet",
]
