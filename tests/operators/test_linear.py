"""One battery for every linear operator."""

import copy
import gc
import pickle

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.cones import shaken
from tests.helpers import distance
from torch_agtv import (
    ConeBeam,
    FanBeam,
    GraphGradient,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    VectorRadon,
    WaveletTransform,
    knn_graph,
    trajectories,
)
from torch_agtv.geometry import FanStack

SIZE, VOLUME = (9, 12), (5, 8, 12)
FAN = {"source_distance": 11, "det_distance": 5}
GEOMETRIES = {
    "parallel": ParallelBeam(SIZE, 5, det_offset=0.3),
    "fine": ParallelBeam(SIZE, 3, det_spacing=0.5),
    "coarse": ParallelBeam(SIZE, 5, det_spacing=2, pixel_size=0.9),
    "fan": FanBeam(SIZE, 5, det_offset=-2.5, det_count=15, **FAN),
    "volume": ParallelBeam3D(VOLUME, 5, det_offset=0.3, slice_spacing=2),
    "fans": FanStack(VOLUME, 5, **FAN),
    "cone": ConeBeam(VOLUME, 5, det_count=(7, 13), det_offset=(0.6, -0.3), **FAN),
}
TALL = (16, 4, 5)  # so that the CPU takes its kernel for upright detectors
HELIX = trajectories.helix(5, pitch=4, turns=1.2, det_spacing=1.4, **FAN)
VECTORS = {
    "helix": (TALL, HELIX, {"det_count": (16, 6), "beam": "cone", "curved": True}),
    "shaken": (VOLUME, shaken(HELIX), {"det_count": (7, 13), "beam": "cone", "pixel_size": 0.9}),
    "plate": (VOLUME, trajectories.laminography(5, tilt=0.7), {"det_count": 9, "beam": "parallel"}),
    "shaken fan": (SIZE, shaken(GEOMETRIES["fan"].vectors()), {"det_count": 15, "beam": "cone"}),
}


@pytest.fixture(
    params=[*GEOMETRIES, *VECTORS, "wavelet", "gradient", "haar 3", "db2 3", "gradient 3", "theirs"]
)
def operator(request, backend, device):
    if request.param == "theirs":
        return WaveletTransform("db2", 2, backend="pytorch_wavelets", dims=2 + (backend == "torch"))
    if request.param == "gradient 3":
        return GraphGradient(knn_graph(torch.rand(VOLUME).double(), 3, dims=3)).to(device)
    if request.param.endswith(" 3"):
        return WaveletTransform(request.param[:-2], 2, backend=backend, dims=3)
    if request.param == "wavelet":
        return WaveletTransform("db2", 2, backend=backend)
    if request.param == "gradient":
        return GraphGradient(knn_graph(torch.rand(SIZE, dtype=torch.float64), 3)).to(device)
    if request.param in VECTORS:
        size, vectors, options = VECTORS[request.param]
        return VectorRadon(size, vectors, **options, backend=backend)
    return Radon(GEOMETRIES[request.param], backend)


@pytest.fixture
def size(operator):
    if isinstance(operator, WaveletTransform):
        return SIZE if operator.dims == 2 else VOLUME
    return getattr(operator, "geometry", operator).image_size


def noise(*shape, device="cpu"):
    return torch.randn(shape, dtype=torch.float64, device=device)


def test_the_adjoint_is_the_transpose(operator, size, device):
    x = noise(2, *size, device=device)
    y = torch.randn_like(operator(x))
    assert float((operator(x) * y).sum()) == pytest.approx(
        float((x * operator.adjoint(y)).sum()), rel=1e-10
    )


def test_first_and_second_derivatives_match_differences(operator, size, device):
    x = noise(*size, device=device)
    pairs = [(operator, x), (operator.adjoint, operator(x))]
    if isinstance(operator, Radon | VectorRadon):
        pairs.append((operator.fbp, operator(x)))
    options = {"fast_mode": True, "nondet_tol": 1e-12}
    for function, value in pairs:
        value = value.clone().requires_grad_()
        assert gradcheck(function, value, check_forward_ad=True, check_batched_grad=True, **options)
        assert gradgradcheck(lambda v, f=function: f(v) ** 2, value, **options)


def test_any_batch_works_and_nothing_is_modified(operator, size, device):
    outputs = []
    for batch in [(4,), (), (1,), (3,), (0,), (2, 1), (2, 1, 3)]:
        x = noise(*batch, *size[:-2], size[-1], size[-2], device=device).mT
        before, y = x.clone(), operator(x)
        assert y.shape[: len(batch)] == batch and operator.adjoint(y).shape == x.shape
        assert torch.equal(x, before)
        outputs.append((batch, x, y, y.clone()))
    for batch, x, y, kept in outputs:
        assert torch.equal(y, kept)
        if batch and len(x):
            assert distance(y[-1], operator(x[-1].contiguous())) < 1e-12


def test_dtypes_are_kept(operator, size, device):
    x = torch.randint(9, size, device=device)
    assert distance(operator(x), operator(x.double())) < 1e-5
    for dtype in (torch.float16, torch.bfloat16, torch.float32):
        assert operator(x.to(dtype)).dtype == dtype
        assert distance(operator(x.to(dtype)), operator(x.double())) < 1e-2
    with torch.autocast(device.type):
        assert distance(operator(x.float()), operator(x.double())) < 1e-5


def test_function_transforms(operator, size, device):
    x, v = noise(3, *size, device=device), noise(3, *size, device=device)
    assert distance(torch.vmap(operator, 1)(x.transpose(0, 1)), operator(x)) < 1e-12
    assert distance(torch.func.jvp(operator, (x,), (v,))[1], operator(v)) < 1e-12
    gradients = torch.vmap(torch.func.grad(lambda a: operator(a).square().sum() / 2))(x)
    assert distance(gradients, operator.adjoint(operator(x))) < 1e-12


@pytest.mark.slow
def test_copies_outlive_the_original(operator, size, device, request):
    gc.freeze()  # or each collection would walk through all that earlier tests have left
    request.addfinalizer(gc.unfreeze)
    x = noise(*size, device=device)
    expected = operator(x)
    for twin in (copy.deepcopy(operator), pickle.loads(pickle.dumps(operator.share_memory()))):
        result = twin(x.requires_grad_())
        del twin
        gc.collect()
        assert distance(result, expected) < 1e-12
        assert (
            distance(torch.autograd.grad(result, x, expected)[0], operator.adjoint(expected))
            < 1e-12
        )


def test_a_result_may_be_changed_in_place_after_inference_mode(operator, size, device):
    x = noise(*size, device=device)
    with torch.inference_mode():
        operator(x)
    operator(x.requires_grad_()).mul_(2).sum().backward()
    assert distance(x.grad, 2 * operator.adjoint(torch.ones_like(operator(x)))) < 1e-12


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_values_that_are_not_finite_are_refused(backend, value):
    x = torch.zeros(SIZE)
    x[3, 4] = value
    radon = Radon(GEOMETRIES["parallel"], backend)
    for operator in (
        radon,
        WaveletTransform("haar"),
        GraphGradient(knn_graph(torch.rand(SIZE), 3)),
    ):
        with pytest.raises(ValueError, match="1 NaN or infinite"):
            operator(x)


@pytest.mark.slow
def test_all_compile_into_one_graph(device):
    radon, wavelet = Radon(GEOMETRIES["fan"]), WaveletTransform("haar")
    gradient = GraphGradient(knn_graph(torch.rand(SIZE), 3)).to(device)

    def chain(x):
        x = wavelet.adjoint(wavelet(radon.fbp(radon(x)) + radon.adjoint(radon(x))).tanh())
        return gradient.adjoint(gradient(x))

    x = torch.rand(2, *SIZE, device=device, requires_grad=True)
    results = [f(x) for f in (torch.compile(chain, fullgraph=True), chain)]
    assert distance(*results) < 1e-5
    assert distance(*(torch.autograd.grad(r.square().sum(), x)[0] for r in results)) < 1e-4
