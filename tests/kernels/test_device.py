"""What can be proved of the GPU path with fake CUDA tensors, which raise if they are read."""

import sys
import types

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.helpers import python
from torch_agtv import FanBeam, ParallelBeam, Radon, WaveletTransform
from torch_agtv.graph import engines
from torch_agtv.graph.gradient import TableGradient
from torch_agtv.kernels.table import Table
from torch_agtv.solver.iterations import METHODS
from torch_agtv.solver.iterations.state import State, StepScales
from torch_agtv.solver.loop import _Progress, advance
from torch_agtv.solver.problem import Problem, Sparsity
from torch_agtv.solver.system import System


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.devices |= {t.device.type for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
        return result


def stays_on_the_device(function, device="cuda"):
    function()  # the first call uploads the geometry's tables
    with Watch() as watch:
        function()
    return watch.devices == {device}


def cuda(*shape, dtype=torch.float32):
    return torch.empty(shape, device="cuda", dtype=dtype)


@pytest.mark.parametrize(
    "geometry",
    [ParallelBeam((11, 17), 3), FanBeam((11, 17), 3, source_distance=31, det_distance=3)],
)
@pytest.mark.slow
def test_the_plain_kernels_stay_on_the_device(geometry):
    radon, wavelet = Radon(geometry, "torch"), WaveletTransform("db2", backend="torch")
    with FakeTensorMode(allow_non_fake_inputs=True):
        x, y = cuda(2, *geometry.image_size), cuda(2, *geometry.sinogram_size)
        assert stays_on_the_device(lambda: (radon.adjoint(radon(x)), radon.fbp(y), wavelet(x)))
        for inner, a, b in ((radon._maps["projection"], x, y), (radon._maps["hann"], y, x)):
            assert stays_on_the_device(
                lambda m=inner, a=a, b=b: (m.compute(a, False), m.compute(b, True))
            )
        assert stays_on_the_device(lambda: wavelet.adjoint(x))


@pytest.mark.parametrize("method", METHODS.values())
def test_inner_iterations_and_their_stopping_test_stay_on_the_device(method):
    radon = Radon(ParallelBeam(12, 5), "torch")
    system = System(radon, torch.ones(1, *radon.geometry.sinogram_size))
    response, _ = system.preconditioner(), system.squared_norms()
    with FakeTensorMode(allow_non_fake_inputs=True):
        system.preconditioner = lambda: cuda(*response.shape)
        one, data = cuda(2, 1, 1), cuda(2, *radon.geometry.sinogram_size)
        gradient = TableGradient(
            Table(cuda(2, 3, 144, dtype=torch.int32)), cuda(2, 3, 144), True, "torch"
        )
        wavelet = Sparsity(WaveletTransform("haar"), None, False)
        problem = Problem(system, data, data, data, wavelet, one, one, True, None).on((gradient,))
        steps = method.step_sizes(problem, StepScales(*[one] * len(StepScales._fields)))
        counts = (cuda(2, dtype=each) for each in (torch.bool, torch.long, torch.float32))
        progress = _Progress(State.at(cuda(2, 12, 12)), *counts)
        assert stays_on_the_device(lambda: advance(method, problem, steps, progress, 2, 1e-6))


def test_a_gpu_build_of_faiss_gets_the_tensors_themselves(monkeypatch):
    def knn_gpu(resources, queries, points, k, device):
        return torch.cdist(queries, points).topk(k, largest=False)

    stand_in = types.SimpleNamespace(
        StandardGpuResources=object, get_num_gpus=lambda: 1, knn_gpu=knn_gpu
    )
    for name in ("faiss", "faiss.contrib", "faiss.contrib.torch_utils"):
        monkeypatch.setitem(sys.modules, name, stand_in)
    monkeypatch.setattr(engines, "_gpu_resources", lambda device: None)
    monkeypatch.setattr(torch.cuda, "device", lambda index: torch.no_grad())
    points = torch.tensor([[[0.0], [1.0], [5.0]], [[5.0], [1.0], [0.0]]])
    assert engines.faiss_has_gpu()
    assert engines._faiss_gpu(points[:, :1], points, [3, 3], 2).tolist() == [[[0, 1]], [[0, 1]]]


@pytest.mark.parametrize(
    ("platform", "device", "gpu_build", "expected"),
    [
        ("linux", "cpu", False, "faiss"),
        ("win32", "cpu", False, "faiss"),
        ("darwin", "cpu", False, "torch"),
        ("darwin", "mps", False, "torch"),
        ("linux", "cuda", False, "torch"),
        ("linux", "cuda", True, "torch"),
    ],
)
def test_which_search_auto_takes(platform, device, gpu_build, expected, monkeypatch):
    monkeypatch.setattr(engines, "sys", types.SimpleNamespace(platform=platform))
    monkeypatch.setattr(engines, "faiss_has_gpu", lambda: gpu_build)
    for method, name in ("auto", expected), ("exact", expected), ("faiss",) * 2, ("torch",) * 2:
        assert engines.choose(method, torch.device(device)).__name__ == f"search_{name}"
        stays = engines.stays_on_device(method, torch.device(device))
        assert stays == (name == "torch" and device != "cpu")


@pytest.mark.slow
def test_macos_never_loads_faiss_unasked():
    code = """
import sys, types, torch
from torch_agtv import *
from torch_agtv import baselines, doctor, scans, simulate
from torch_agtv.graph import engines
engines.sys = types.SimpleNamespace(platform="darwin")
radon = Radon(ParallelBeam(84, 20))
y = simulate.gaussian_noise(radon(simulate.torso(84)), 0.05)
short = IterationOptions(outer=1, inner=1)
for build in AGTVReconstructor, AGTVReconstructor.pretrained, baselines.GTV, baselines.NLTV:
    build(radon, iterations=short)(y)
scans.reconstruct(scans.open_scan(y[:, ::3], angle_range=(0, 171)))
list(doctor._setting())
print("faiss" in sys.modules)
knn_graph(radon.fbp(y), search="faiss")
print("faiss" in sys.modules)
"""
    assert python("-W", "ignore", "-c", code).split() == ["False", "True"]
