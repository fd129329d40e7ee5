"""Checks a back end against the plain kernels on a tiny problem, before it is trusted."""

from types import ModuleType
from typing import Any

import torch

from torch_agtv.geometry import FanBeam, ParallelBeam
from torch_agtv.kernels import plain
from torch_agtv.kernels.table import Table


@torch.no_grad()
def compare(backend: ModuleType, device: torch.device) -> None:
    """Raise an AssertionError that names the first kernel that differs."""
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int) -> torch.Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)

    def check(name: str, *arguments: Any) -> None:
        got, expected = (getattr(each, name)(*arguments) for each in (backend, plain))
        torch.testing.assert_close(got, expected, atol=1e-3, rtol=1e-3, msg=f"{name} is wrong")

    fan = FanBeam((9, 13), 5, source_distance=20, det_distance=7, det_offset=0.3)
    for geometry in (ParallelBeam((13, 9), 5), fan):
        check("project", geometry, random(2, *geometry.image_size))
        check("backproject", geometry, random(2, *geometry.sinogram_size))
        check("smear", geometry, random(2, *geometry.sinogram_size), 2)
    table = Table((random(2, 3, 37) * 37).int())
    for grouped in (False, True):
        operands = random(2, 37), random(2, 3, 37), random(2, 3, 37), random(2, 37)
        check("dual_step", table, *operands, 1.5, grouped)
