"""Other libraries' interfaces on this one's kernels."""

from torch_agtv.compat import torch_radon

__all__ = ["torch_radon"]
