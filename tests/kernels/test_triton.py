"""The Triton kernels: on the GPU if there is one, and in Triton's interpreter if not."""

import pytest
import torch

from tests.helpers import brief, distance, python, small_case
from torch_agtv import FanBeam, IterationOptions, ParallelBeam, Radon, kernels
from torch_agtv.kernels import cpu, selftest
from torch_agtv.kernels.table import Table

pytest.importorskip("triton")
pytestmark = pytest.mark.triton
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
TOLERANCES = [(torch.float32, 1e-4), (torch.float64, 1e-12)]


@pytest.mark.parametrize(("dtype", "tolerance"), TOLERANCES)
@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam((13, 11), 5, det_offset=0.3, det_spacing=0.6),
        ParallelBeam((7, 19), 3, det_count=5, det_spacing=2, pixel_size=0.7),
        FanBeam((11, 13), 7, source_distance=14, det_distance=6, det_offset=-1.5),
    ],
)
def test_projectors_match_the_cpu_and_pass_the_dot_test(geometry, dtype, tolerance):
    ours, reference = Radon(geometry, "triton"), Radon(geometry, "numba")
    x, y = (torch.randn(3, *s, dtype=dtype) for s in (geometry.image_size, geometry.sinogram_size))
    forward, back = ours(x.to(DEVICE)).cpu(), ours.adjoint(y.to(DEVICE)).cpu()
    assert distance(forward, reference(x)) < tolerance
    assert distance(back, reference.adjoint(y)) < tolerance
    assert distance(ours.fbp(y.to(DEVICE)), reference.fbp(y)) < tolerance
    assert distance((forward * y).sum(), (x * back).sum()) < 10 * tolerance
    smear = kernels.kernel("smear", "triton", DEVICE)
    assert distance(smear(geometry, y.to(DEVICE), 1), cpu.smear(geometry, y, 1)) < tolerance


@pytest.mark.parametrize(("dtype", "tolerance"), TOLERANCES)
@pytest.mark.parametrize("grouped", [False, True])
def test_the_graph_step_matches_the_cpu(grouped, dtype, tolerance):
    index = torch.randint(131, (3, 5, 131), dtype=torch.int32)
    inputs = [torch.rand(s, dtype=dtype) for s in ((3, 131), index.shape, index.shape, (3, 131))]
    expected = cpu.dual_step(Table(index), *inputs, 1.7, grouped)
    step = kernels.kernel("dual_step", "triton", DEVICE)
    got = step(Table(index.to(DEVICE)), *(x.to(DEVICE) for x in inputs), 1.7, grouped, reuse=True)
    assert max(map(distance, got, expected)) < tolerance


def test_a_whole_solve_and_its_gradient_match_the_cpu():
    radon, sinogram, _ = small_case(9, 4, dtype=torch.float64)
    results = []
    for backend, device in (("triton", DEVICE), ("numba", "cpu")):
        given = sinogram.to(device).requires_grad_()
        image = brief(
            Radon(radon.geometry, backend), iterations=IterationOptions(outer=1, inner=2)
        )(given)
        results.append((image, *torch.autograd.grad(image.square().sum(), given)))
    assert max(map(distance, *results)) < 1e-8


def test_the_self_check_passes_and_catches_a_wrong_kernel(monkeypatch):
    from torch_agtv.kernels import triton as backend

    selftest.compare(backend, DEVICE)
    monkeypatch.setattr(backend, "backproject", lambda g, y: 1.01 * backend.smear(g, y, 0))
    with pytest.raises(AssertionError, match="backproject"):
        selftest.compare(backend, DEVICE)


def test_auto_takes_triton_only_if_the_check_passes(monkeypatch):
    choose = kernels._automatic.__wrapped__
    monkeypatch.setattr(selftest, "compare", lambda *_: None)
    assert choose(torch.device("cuda")) == "triton" and choose(torch.device("mps")) == "torch"
    monkeypatch.setattr(selftest, "compare", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="plain torch path"):
        assert choose(torch.device("cuda")) == "torch"


def test_every_kernel_compiles_to_a_cubin(tmp_path):
    script = """
import triton
from triton.backends.compiler import GPUTarget
from torch_agtv.kernels.triton import graph, projection

KINDS = dict.fromkeys("count height width blocks views bins taps pixels".split(), "i32")
KINDS |= {"index": "*i32", "order": "*i64", "bounds": "*i64"}
variants = [(projection.project_kernel, {}), (graph.pull_kernel, {})]
variants += [(projection.backproject_kernel, {"FALLOFF": n}) for n in (0, 1, 2)]
variants += [(graph.ascend_kernel, {"GROUPED": flag}) for flag in (False, True)]
for kernel, constants in variants:
    for arch, real in (80, "*fp32"), (90, "*fp32"), (80, "*fp64"):
        types = {n: "constexpr" if n.isupper() else KINDS.get(n, real) for n in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, types, constants | {"BLOCK": 128})
        built = triton.compile(source, target=GPUTarget("cuda", arch, 32))
        print(built.asm["cubin"][:4] == b"\\x7fELF" and "atom." not in built.asm["ptx"])
"""
    output = python("-c", script, TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    assert output.split().count("True") == 21
