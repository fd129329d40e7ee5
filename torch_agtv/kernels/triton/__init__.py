"""Triton kernels for CUDA tensors. All gather, so they use no atomics and repeat exactly."""

from torch_agtv.kernels.triton.graph import dual_step
from torch_agtv.kernels.triton.projection import backproject, project, smear

__all__ = ["backproject", "dual_step", "project", "smear"]
