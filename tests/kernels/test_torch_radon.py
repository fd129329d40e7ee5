"""The torch-radon back end, against a stand-in with the real package's known restrictions."""

import copy
import sys
import types

import pytest
import torch

from tests.helpers import blob, brief, distance
from torch_agtv import FanBeam, ParallelBeam, Radon
from torch_agtv.compat import torch_radon as compatible
from torch_agtv.kernels import torch_radon as adapter


def strict(kind):
    class Strict(kind):
        def forward(self, x):
            assert x.dtype == self.angles.dtype == torch.float32 and x.is_contiguous()
            return super().forward(x)

        def backward(self, y):
            assert y.dtype == torch.float32 and y.is_contiguous()
            return super().backward(y)

        def __reduce__(self):
            raise TypeError("a C++ handle")

    return Strict


@pytest.fixture(params=[("Radon", "RadonFanbeam"), ("ParallelBeam", "FanBeam")], ids=["v1", "fork"])
def stand_in(request, monkeypatch):
    package = types.SimpleNamespace(**{n: strict(getattr(compatible, n)) for n in request.param})
    package.Volume2D = compatible.Volume2D
    monkeypatch.setitem(sys.modules, "torch_radon", package)
    monkeypatch.setattr(adapter, "DEVICE_TYPE", "cpu")
    adapter._handle.cache_clear()
    return package


@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam(32, 24, pixel_size=0.1),
        FanBeam(32, 24, source_distance=6, det_distance=2, pixel_size=0.1),
    ],
)
def test_it_matches_our_projector_in_physical_units(stand_in, geometry):
    theirs, ours, x = Radon(geometry, "torch_radon"), Radon(geometry), blob(32).double().mT
    assert distance(theirs(x), ours(x)) < 1e-5
    assert distance(copy.deepcopy(theirs).adjoint(ours(x)), ours.adjoint(ours(x))) < 0.05
    (first,) = torch.autograd.grad(theirs(x.requires_grad_()).square().sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x)
    assert distance(second, 2 * ours.adjoint(ours(torch.ones_like(x)))) < 0.05
    assert distance(brief(theirs)(ours(x)), x) < 0.1


def test_its_limits_are_named(stand_in):
    for geometry, limit in (
        (ParallelBeam(8, 4, det_offset=1), "det_offset"),
        (ParallelBeam(8, 5000), "4096"),
    ):
        with pytest.raises(ValueError, match=limit):
            Radon(geometry, "torch_radon")
    stand_in.ParallelBeam = lambda **_: undefined_extension  # noqa: F821
    with pytest.raises(RuntimeError, match="installed but fails"):
        Radon(ParallelBeam(8, 4), "torch_radon")(torch.ones(8, 8))


def test_what_is_missing_is_named(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setitem(sys.modules, "torch_radon", None)
    with pytest.raises(ImportError, match="conda install"):
        Radon(ParallelBeam(8, 4), "torch_radon")
    monkeypatch.setitem(sys.modules, "torch_radon", types.SimpleNamespace())
    with pytest.raises(RuntimeError, match="CUDA device"):
        Radon(ParallelBeam(8, 4), "torch_radon")
