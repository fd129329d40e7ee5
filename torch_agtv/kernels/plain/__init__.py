"""Plain torch kernels for any device: the reference that every fast path is tested against."""

from torch_agtv.kernels.plain.cone import cone_backproject, cone_project
from torch_agtv.kernels.plain.graph import (
    alignment,
    degrees,
    distances,
    dual_step,
    edge_weights,
    rows,
    scaled_dual_step,
)
from torch_agtv.kernels.plain.projection import (
    backproject,
    project,
    volume_backproject,
    volume_project,
    voxel_backproject,
    voxel_project,
)
from torch_agtv.kernels.plain.search import (
    closest,
    merge_candidates,
    mutual,
    nearest_in_window,
    probe,
    search_runs,
    search_windows,
)
from torch_agtv.kernels.plain.steps import primal_step, slack_step, summed, wavelet_step
from torch_agtv.kernels.plain.vectors import (
    vector_backproject,
    vector_project,
    vector_slopes,
    vector_slopes_transposed,
    vector_voxel_backproject,
    vector_voxel_project,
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
    "edge_weights",
    "merge_candidates",
    "mutual",
    "nearest_in_window",
    "primal_step",
    "probe",
    "project",
    "rows",
    "scaled_dual_step",
    "search_runs",
    "search_windows",
    "slack_step",
    "summed",
    "vector_backproject",
    "vector_project",
    "vector_slopes",
    "vector_slopes_transposed",
    "vector_voxel_backproject",
    "vector_voxel_project",
    "volume_backproject",
    "volume_project",
    "volume_wavelet",
    "voxel_backproject",
    "voxel_project",
    "wavelet",
    "wavelet_step",
]
