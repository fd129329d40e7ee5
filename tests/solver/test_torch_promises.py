"""What PyTorch's tools expect of any module: saving, averaging, exporting, tracing, threads."""

import copy
import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import brief, distance, python, small_case
from torch_agtv import (
    AGTVReconstructor,
    FanBeam,
    GraphOptions,
    IterationOptions,
    LearnOptions,
    ParallelBeam,
    Radon,
    knn_graph,
)

BRIEF = IterationOptions(outer=2, inner=3)
CHAIN = """
import torch
from torch_agtv import *
from torch_agtv import baselines
torch.manual_seed(0)
x = torch.rand(2, 12, 12)
class Chain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.radon = Radon(FanBeam(12, 7, source_distance=30, det_distance=9, det_offset=0.4))
        self.wavelet, self.gradient = WaveletTransform("db2"), GraphGradient(knn_graph(x[0], 3))
        self.fbp = baselines.FBP(self.radon, "hann", 0.7)
    def forward(self, x):
        y = self.radon(x)
        return self.gradient(self.wavelet(self.radon.adjoint(y) + self.fbp(y)))
"""


@pytest.mark.slow
def test_exported_and_traced_operators_run_in_another_process(tmp_path):
    save = """
chain = Chain()
torch.export.save(torch.export.export(chain, (x,)), "exported.pt2")
torch.jit.save(torch.jit.trace(chain, x), "traced.pt")
y = chain(x.requires_grad_())
torch.save((y, torch.autograd.grad(y.square().sum(), x)[0]), "expected.pt")
"""
    load = """
unrelated = Radon(ParallelBeam(12, 7))
for program in torch.export.load("exported.pt2").module(), torch.jit.load("traced.pt"):
    y = program(x.requires_grad_())
    both = y, *torch.autograd.grad(y.square().sum(), x)
    torch.testing.assert_close(both, torch.load("expected.pt"))
    print("same")
"""
    python("-c", CHAIN + save, cwd=tmp_path)
    assert python("-c", CHAIN + load, cwd=tmp_path).split().count("same") == 2


@pytest.mark.slow
def test_one_compilation_serves_many_scans_and_its_backward_outlives_them():
    energy = torch.compile(lambda r, x: r(x).square().sum(), backend="aot_eager", fullgraph=True)
    image, scans = torch.rand(12, 12, requires_grad=True), torch.rand(12, 3)
    loss = sum(energy(Radon(ParallelBeam(12, angles)), image) for angles in scans)
    gc.collect()
    every = Radon(ParallelBeam(12, scans.flatten()))
    assert distance(torch.autograd.grad(loss, image)[0], 2 * every.adjoint(every(image))) < 1e-5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "record",
    [
        lambda model, y: torch.export.export(model, (y,), strict=False),
        lambda model, y: torch.jit.trace(model, y),
        lambda model, y: torch.vmap(model)(y[None]),
        lambda model, y: model(y.to("meta")),
    ],
)
def test_recording_the_reconstructor_is_refused_with_the_reason(record):
    radon, sinogram, _ = small_case()
    with pytest.raises(RuntimeError, match="by the data's values"):
        record(brief(radon), sinogram)


@pytest.mark.parametrize(
    "build",
    [
        lambda v: ParallelBeam(8, 4, det_offset=v),
        lambda v: ParallelBeam(8, 4, det_spacing=v),
        lambda v: ParallelBeam(8, 4, pixel_size=v),
        lambda v: ParallelBeam(8, [0, v]),
        lambda v: FanBeam(8, 4, source_distance=30 * v, det_distance=1),
        lambda v: GraphOptions(width=v),
        lambda v: AGTVReconstructor(Radon(ParallelBeam(8, 4)), strength=v),
        lambda v: knn_graph(torch.rand(8, 8), locality=v),
    ],
)
def test_a_gradient_that_would_be_dropped_is_refused(build):
    with pytest.raises(ValueError, match="detach"):
        build(torch.tensor(0.9, requires_grad=True))
    build(torch.tensor(0.9))


def test_state_dicts_of_a_training_run_can_be_averaged():
    radon = small_case()[0]
    model = brief(radon, nn.Parameter(torch.tensor(0.125)), 2.0, learnable=True)
    first = copy.deepcopy(model.state_dict())
    with torch.no_grad():
        model.weights.lam += 0.0123
    second = model.state_dict()
    model.load_state_dict({name: (first[name] + 2 * second[name]) / 3 for name in first})
    assert model.lam.item() == pytest.approx(0.125 + 0.0082)
    moving = copy.deepcopy(first)
    for _ in range(3000):
        for name, value in moving.items():
            value.mul_(0.999).add_(first[name], alpha=0.001)
    for state in (moving, {name: value.bfloat16() for name, value in first.items()}):
        rebuilt = AGTVReconstructor.from_state_dict(radon, state)
        assert (rebuilt.lam.item(), rebuilt.gamma.item()) == pytest.approx((0.125, 2), rel=1e-3)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_parameter_survives_loading(frozen):
    radon, lam = small_case()[0], nn.Parameter(torch.tensor(0.1))
    model = brief(radon, lam, 5.0).requires_grad_(not frozen)
    model.load_state_dict(brief(radon, nn.Parameter(torch.tensor(0.5)), 5.0).state_dict())
    assert list(model.parameters()) == [lam] and lam.item() == 0.5
    constant = brief(radon, 0.2, 1.0)
    constant.load_state_dict(model.state_dict())
    assert (constant.lam, constant.gamma) == (0.5, 5)


def test_an_empty_batch_reaches_all_that_wants_a_gradient():
    radon, sinogram, _ = small_case()
    model = AGTVReconstructor.pretrained(radon, learnable=LearnOptions(width=True)).requires_grad_()
    inputs = sinogram[None][:0].requires_grad_(), torch.tensor(1.0, requires_grad=True)
    loss = model(inputs[0], gamma=inputs[1]).sum()
    assert not any(g.any() for g in torch.autograd.grad(loss, (*inputs, *model.parameters())))


def test_a_model_built_on_the_meta_device_takes_its_weights_later():
    radon, sinogram, _ = small_case()
    with torch.device("meta"):
        model = AGTVReconstructor.pretrained(
            Radon(radon.geometry), iterations=BRIEF, learnable=True
        )
    real = AGTVReconstructor.pretrained(radon, iterations=BRIEF, learnable=True)
    model.to_empty(device="cpu").load_state_dict(real.state_dict())
    assert torch.equal(model(sinogram), real(sinogram))


def test_two_threads_train_one_recomputing_model():
    radon, sinogram, _ = small_case()
    model = AGTVReconstructor.pretrained(radon, iterations=BRIEF, recompute=True).requires_grad_()
    before = list(model.parameters())

    def gradient(_):
        return torch.cat([g.flatten() for g in torch.autograd.grad(model(sinogram).sum(), before)])

    with ThreadPoolExecutor(2) as pool:
        assert (
            max(distance(each, gradient(0)) for each in list(pool.map(gradient, range(8)))) < 1e-5
        )
    assert all(a is b for a, b in zip(before, model.parameters(), strict=True))


def test_the_search_on_the_device_avoids_what_mps_lacks():
    class Calls(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.add(function.overloadpacket.__name__)
            return function(*args, **kwargs or {})

    (radon, sinogram, _), seen = small_case(96), set()
    with Calls():
        brief(radon, graph=GraphOptions(search="torch"))(sinogram)
    assert "topk" in seen and not seen & {"take", "put", "put_"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a timer's signal")
@pytest.mark.slow
def test_every_interrupt_reaches_the_caller_and_the_process_is_left_alone():
    code = """
import random, signal, sys, faiss, torch
from torch_agtv import *
torch.set_num_threads(2)
radon, image, lost = Radon(ParallelBeam(256, 120)), torch.rand(256, 256), []
expected, sys.unraisablehook = radon(image), lost.append
signal.signal(signal.SIGALRM, signal.default_int_handler)
random.seed(0)
for _ in range(1500):
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-4, 3e-3))
        while not lost:
            radon(image)
    except KeyboardInterrupt:
        pass
signal.setitimer(signal.ITIMER_REAL, 0)
settings, real, during = faiss.cvar.distance_compute_blas_threshold, faiss.kmin, []
faiss.kmin = lambda *a: (during.append(faiss.cvar.distance_compute_blas_threshold), real(*a))[1]
knn_graph(image[:40, :40])
print(len(lost), torch.equal(radon(image), expected), set(during) == {settings})
"""
    assert python("-c", code).split() == ["0", "True", "True"]
