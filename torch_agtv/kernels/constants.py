"""Tables that are computed once on the host and then kept on a device."""

import numpy as np
import torch
from torch import Tensor


def constant(values: np.ndarray, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A tensor that is safe to cache: an inference-mode one could not enter a later backward."""
    with torch.inference_mode(False):
        return torch.tensor(np.ascontiguousarray(values), dtype=dtype).to(device)
