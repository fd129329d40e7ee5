"""Triton kernels for CUDA tensors. All gather, so they use no atomics and repeat exactly."""

from torch_agtv.kernels.triton.backprojection import (
    backproject,
    cone_backproject,
    volume_backproject,
    voxel_backproject,
)
from torch_agtv.kernels.triton.graph import degrees, scaled_dual_step, scaled_dual_step_backward
from torch_agtv.kernels.triton.projection import cone_project, project, volume_project
from torch_agtv.kernels.triton.search import closest, nearest_in_window, search_runs, search_windows
from torch_agtv.kernels.triton.steps import primal_step, slack_step, summed
from torch_agtv.kernels.triton.vectors import (
    vector_backproject,
    vector_project,
    vector_slopes,
    vector_voxel_backproject,
)
from torch_agtv.kernels.triton.wavelets import volume_wavelet, wavelet, wavelet_step
from torch_agtv.kernels.triton.weights import alignment, distances, distances_backward, edge_weights

__all__ = [
    "alignment",
    "backproject",
    "closest",
    "cone_backproject",
    "cone_project",
    "degrees",
    "distances",
    "distances_backward",
    "edge_weights",
    "nearest_in_window",
    "primal_step",
    "project",
    "scaled_dual_step",
    "scaled_dual_step_backward",
    "search_runs",
    "search_windows",
    "slack_step",
    "summed",
    "vector_backproject",
    "vector_project",
    "vector_slopes",
    "vector_voxel_backproject",
    "volume_backproject",
    "volume_project",
    "volume_wavelet",
    "voxel_backproject",
    "wavelet",
    "wavelet_step",
]
