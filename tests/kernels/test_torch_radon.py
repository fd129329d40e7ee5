"""The torch-radon back end, against ASTRA behind that package's interfaces and restrictions."""

import copy
import sys
import types

import pytest
import torch

from tests.helpers import blob, brief, distance
from torch_agtv import FanBeam, ParallelBeam, Radon
from torch_agtv.kernels import torch_radon as adapter


class Handle:
    """Has torch-radon's orientation and units, which are ASTRA's, and none of our code."""

    def __init__(self, size, angles, det_count, det_spacing, *distances):
        import astra

        assert angles.dtype == torch.float32
        beam, kind = ("fanflat", "strip_fanflat") if distances else ("parallel", "strip")
        scan = astra.create_proj_geom(beam, det_spacing, det_count, angles.numpy(), *distances)
        self.astra = astra.OpTomo(astra.create_projector(kind, scan, astra.create_vol_geom(*size)))

    def _each(self, function, batch):
        assert batch.dtype == torch.float32 and batch.is_contiguous()
        return torch.stack([torch.from_numpy(function(each.detach().numpy())) for each in batch])

    def forward(self, images):
        return self._each(self.astra.FP, images)

    def backward(self, sinograms):
        return self._each(self.astra.BP, sinograms)

    def __reduce__(self):
        raise TypeError("a C++ handle")


class Volume2D:
    def set_size(self, height, width):
        self.size = height, width


def v1(resolution, angles, det_count, det_spacing):
    return Handle((resolution,) * 2, angles, det_count, det_spacing)


def v1_fan(resolution, angles, source_distance, det_distance, det_count, det_spacing):
    return Handle((resolution,) * 2, angles, det_count, det_spacing, source_distance, det_distance)


def fork(det_count, angles, det_spacing, volume):
    return Handle(volume.size, angles, det_count, det_spacing)


def fork_fan(det_count, angles, src_dist, det_dist, det_spacing, volume):
    return Handle(volume.size, angles, det_count, det_spacing, src_dist, det_dist)


APIS = {
    "v1": {"Radon": v1, "RadonFanbeam": v1_fan},
    "fork": {"ParallelBeam": fork, "FanBeam": fork_fan, "Volume2D": Volume2D},
}


@pytest.fixture(params=APIS.values(), ids=APIS)
def stand_in(request, monkeypatch):
    package = types.SimpleNamespace(**request.param)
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
    assert distance(theirs(x), ours(x)) < 5e-3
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
    stand_in.ParallelBeam, stand_in.Volume2D = lambda **_: undefined_extension, Volume2D  # noqa: F821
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
