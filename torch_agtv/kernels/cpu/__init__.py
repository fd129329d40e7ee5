"""Threaded, vectorised numba kernels for CPU tensors in float32 and float64."""

from torch_agtv.kernels.cpu.graph.alignment import alignment
from torch_agtv.kernels.cpu.graph.degrees import degrees, degrees_backward
from torch_agtv.kernels.cpu.graph.distances import distances, distances_backward
from torch_agtv.kernels.cpu.graph.packed_step import packed_degrees, packed_step
from torch_agtv.kernels.cpu.graph.packing import pack_graph
from torch_agtv.kernels.cpu.graph.probe import probe
from torch_agtv.kernels.cpu.graph.rows import rows, rows_backward
from torch_agtv.kernels.cpu.graph.search import closest, merge_candidates, mutual
from torch_agtv.kernels.cpu.graph.step import dual_step, dual_step_backward
from torch_agtv.kernels.cpu.graph.window import nearest_in_window
from torch_agtv.kernels.cpu.projection.choice import (
    backproject,
    project,
    vector_backproject,
    vector_project,
    volume_backproject,
    volume_project,
    voxel_backproject,
)
from torch_agtv.kernels.cpu.projection.cone import cone_backproject, cone_project
from torch_agtv.kernels.cpu.projection.gather import voxel_project
from torch_agtv.kernels.cpu.projection.kaczmarz import kaczmarz, row_energies
from torch_agtv.kernels.cpu.projection.landing import vector_voxel_backproject, vector_voxel_project
from torch_agtv.kernels.cpu.projection.oblique import vector_slopes
from torch_agtv.kernels.cpu.steps import primal_step, slack_step, summed, wavelet_step
from torch_agtv.kernels.cpu.wavelets.filters import volume_wavelet, wavelet

__all__ = [
    "alignment",
    "backproject",
    "closest",
    "cone_backproject",
    "cone_project",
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
    "pack_graph",
    "packed_degrees",
    "packed_step",
    "primal_step",
    "probe",
    "project",
    "row_energies",
    "rows",
    "rows_backward",
    "slack_step",
    "summed",
    "vector_backproject",
    "vector_project",
    "vector_slopes",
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
