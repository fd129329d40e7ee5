"""Other libraries' interfaces on this one's kernels."""

from torch_agtv.compat import astra, torch_radon

__all__ = ["astra", "torch_radon"]
