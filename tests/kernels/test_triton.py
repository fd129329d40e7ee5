"""The Triton kernels: on the GPU if there is one, and in Triton's interpreter if not."""

import json
import re
from pathlib import Path

import pytest
import torch

from tests.cones import shaken
from tests.helpers import brief, distance, python, small_case, small_volume
from torch_agtv import (
    ConeBeam,
    FanBeam,
    IterationOptions,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    VectorRadon,
    WaveletTransform,
    kernels,
    trajectories,
)
from torch_agtv.kernels import cpu, plain, selftest
from torch_agtv.kernels.table import Grid, Table
from torch_agtv.kernels.window import ball, box

backend = pytest.importorskip("torch_agtv.kernels.triton")
pytestmark = pytest.mark.triton
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
NEAR = trajectories.helix(3, pitch=1, turns=0.9, source_distance=5, det_distance=1, det_spacing=0.6)
TOLERANCES = [(torch.float32, 1e-4), (torch.float64, 1e-12)]


@pytest.mark.parametrize(("dtype", "tolerance"), TOLERANCES)
@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam((13, 11), 5, det_offset=0.3, det_spacing=0.6),
        ParallelBeam((7, 19), 3, det_count=5, det_spacing=2, pixel_size=0.7),
        FanBeam((11, 13), 7, source_distance=14, det_distance=6, det_offset=-1.5),
        ParallelBeam3D((3, 5, 7), 3, pixel_size=0.6),
        ConeBeam((5, 6, 7), 4, source_distance=9, det_distance=4, det_offset=(1.3, -0.6)),
        ConeBeam(
            (4, 5, 3), 3, source_distance=5, det_distance=1, det_spacing=(0.4, 2), det_count=(7, 3)
        ),
        ConeBeam((6, 4, 4), 4, source_distance=8, det_distance=8).lifted(0.7, 2.5),
    ],
)
@pytest.mark.slow
def test_projectors_match_the_cpu_and_pass_the_dot_test(geometry, dtype, tolerance):
    ours, reference = Radon(geometry, "triton"), Radon(geometry, "numba")
    x, y = (torch.randn(2, *s, dtype=dtype) for s in (geometry.image_size, geometry.sinogram_size))
    forward, back = ours(x.to(DEVICE)).cpu(), ours.adjoint(y.to(DEVICE)).cpu()
    assert distance(forward, reference(x)) < tolerance
    assert distance(back, reference.adjoint(y)) < tolerance
    assert distance(ours.fbp(y.to(DEVICE)), reference.fbp(y)) < tolerance
    assert distance((forward * y).sum(), (x * back).sum()) < 10 * tolerance


@pytest.mark.parametrize(
    ("size", "vectors", "options"),
    [  # a near source and fine bins, where a voxel has the most rays; a slice; and steep rays
        ((3, 4, 5), NEAR, {"det_count": (9, 14), "beam": "cone"}),
        ((3, 4, 5), NEAR, {"det_count": (9, 14), "beam": "cone", "curved": True}),
        ((6, 5), NEAR[:, [0, 1, 3, 4, 6, 7]], {"det_count": 20, "beam": "cone"}),
        ((4, 3, 5), trajectories.laminography(3, tilt=1.2), {"det_count": 6, "beam": "parallel"}),
    ],
)
@pytest.mark.slow
def test_any_trajectory_and_its_gradient_match_the_cpu(size, vectors, options):
    x, results = torch.randn(2, *size, dtype=torch.float64), []
    for name, device in (("triton", DEVICE), ("numba", "cpu")):
        own = shaken(vectors, 0.1, 0.02).requires_grad_()
        radon = VectorRadon(size, own, **options, backend=name)
        back = radon.adjoint(views := radon(x.to(device)))
        results.append((views, back, radon.fbp(views), *torch.autograd.grad(back.sum(), own)))
    assert max(map(distance, *results)) < 1e-11


@pytest.mark.parametrize(("dtype", "tolerance"), TOLERANCES)
@pytest.mark.parametrize("name", backend.__all__)
def test_every_kernel_matches_the_plain_one(name, dtype, tolerance):
    error, share = selftest.compare(name, getattr(backend, name), DEVICE, dtype)
    assert error < (1e-6 if name == "nearest_in_window" else tolerance) and share == 0


def there(values):
    return [each.to(DEVICE) if torch.is_tensor(each) else each for each in values]


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("size", [None, (11, 12), (3, 1, 45)])
@pytest.mark.slow
def test_the_graph_kernels_match_the_cpu(size, grouped):
    """With hubs, padding, and radii of zero."""
    if size is None:
        index = (131 * torch.rand(2, 5, 131) ** 2).int()
        table, twin = Table(index), Table(index.to(DEVICE))
    else:
        table, twin = (Grid(torch.empty(2, *size, device=each)) for each in ("cpu", DEVICE))
    image, radius, d_adjoint = torch.randn(3, 2, table.shape[2], dtype=torch.float64)
    dual, gain, d_dual = torch.randn(3, *table.shape, dtype=torch.float64)
    given, scale = (dual, gain, radius.relu(), 1.7, grouped), image.new_tensor([[0.5], [2]])
    d_scaled, *expected = cpu.dual_step_backward(table, scale * image, *given, d_dual, d_adjoint)
    _, d_image, *got = backend.scaled_dual_step_backward(
        twin, *there([scale, image, *given, d_dual, d_adjoint])
    )
    expected += [
        scale * d_scaled,
        cpu.degrees(table, gain),
        *cpu.dual_step(table, scale * image, *given),
    ]
    got += [d_image, backend.degrees(twin, gain.to(DEVICE))]
    got += backend.scaled_dual_step(twin, *there([scale, image, *given]), reuse=True)
    points = torch.rand(2, table.shape[2], 24, dtype=torch.float64)
    expected.append(cpu.distances(table, points))
    got.append(backend.distances(twin, points.to(DEVICE)))
    assert all(distance(*pair) < 1e-12 for pair in zip(got, expected, strict=True))


@pytest.mark.parametrize(
    ("size", "levels"), [((17, 70), 3), ((9, 10), 1), ((4, 4), 0), ((11, 9, 35), 3), ((1, 5, 6), 2)]
)
def test_the_haar_step_matches_the_cpu(size, levels):
    wavelet = WaveletTransform("haar", levels, dims=len(size))
    step, bound = torch.rand(2, 2, *[1] * len(size), dtype=torch.float64)
    given = *torch.randn(2, 2, *size, dtype=torch.float64), step, bound, 1.7
    got, expected = (
        backend.wavelet_step(wavelet, *there(given)),
        plain.wavelet_step(wavelet, *given),
    )
    assert max(map(distance, got, expected)) < 1e-12


@pytest.mark.parametrize(
    ("name", "size"), [("db4", (17, 16)), ("db2", (3, 9, 8)), ("haar", (5, 6, 7))]
)
def test_wavelets_match_the_cpu(name, size):
    ours, usual = (WaveletTransform(name, 2, backend=b, dims=len(size)) for b in ("triton", "auto"))
    x = torch.randn(*size, 2, dtype=torch.float64).movedim(-1, 0)
    for each in (x, x.contiguous()):
        assert distance(ours(each.to(DEVICE)), usual(x)) < 1e-12
        assert distance(ours.adjoint(each.to(DEVICE)), usual.adjoint(x)) < 1e-12


@pytest.mark.parametrize(
    ("size", "window"), [((1, 12, 13), box((0, 3, 3))), ((4, 5, 7), ball(40, 1.3, (4, 5, 7), 7))]
)
def test_the_window_search_matches_the_cpu(size, window):
    features = torch.rand(5, *size)
    index, worst = backend.nearest_in_window(features.to(DEVICE), window, 0.05, 7)
    expected = cpu.nearest_in_window(features, window, 0.05, 7)
    assert torch.equal(index.cpu(), expected[0]) and distance(worst, expected[1]) < 1e-4


@pytest.mark.parametrize("volume", [False, True])
@pytest.mark.slow
def test_a_whole_solve_and_its_derivatives_match_the_cpu(volume):
    case = small_volume((3, 6, 6), 3) if volume else small_case(9, 4)
    (radon, sinogram, truth), results = case, []
    for name, device in (("triton", DEVICE), ("numba", "cpu")):
        given = sinogram.to(device, torch.float64).requires_grad_()
        model = brief(Radon(radon.geometry, name), iterations=IterationOptions(outer=1, inner=2))
        image = model(given, **{"support": truth > 0, "ridge": 0.3} if volume else {})
        (slope,) = torch.autograd.grad(image.square().sum(), given, create_graph=volume)
        bend = torch.autograd.grad(slope.square().sum(), given) if volume else ()
        results.append((image, slope, *bend))
    assert max(map(distance, *results)) < 1e-8


def test_auto_takes_each_kernel_only_if_its_check_passes(monkeypatch):
    choose, right = kernels._checked.__wrapped__, backend.backproject
    assert [kernels.preferred(torch.device(d)) for d in ("cuda", "mps")] == ["triton", "torch"]
    for wrong in (lambda *x: 1.001 * right(*x), lambda *x: torch.nan * right(*x), lambda *_: 1 / 0):
        monkeypatch.setattr(backend, "backproject", wrong)
        monkeypatch.setattr(kernels, "_warned", set())
        with pytest.warns(UserWarning, match="backproject.*plain torch path"):
            assert choose("backproject", DEVICE) is None
    assert choose("backproject", DEVICE) is None  # and no second warning
    with torch.inference_mode():
        assert choose("distances_backward", DEVICE) is backend.distances_backward
    assert choose("mutual", DEVICE) is None


@pytest.mark.parametrize(("target", "dtype"), [(80, "float32"), (90, "float64")])
@pytest.mark.slow
def test_every_kernel_compiles_with_wide_indices_and_adjacent_lanes(target, dtype, tmp_path):
    settings = {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    builds = json.loads(python("-m", "tests.kernels.compile_triton", target, dtype, **settings))
    sources = "".join(p.read_text("utf-8") for p in Path(backend.__file__).parent.glob("*.py"))
    assert {each["name"] for each in builds} == set(re.findall(r"@kernel\ndef (\w+)", sources))
    for each in builds:
        assert each["cubin"] and not (each["atomics"] or each["tensor cores"]), each
        within_a_view = each["name"] == "backproject_kernel"
        assert (within_a_view or not each["narrow products"]) and each["lanes"] in ([], ["1"]), each
        assert dtype == "float64" or not each["spilled"], each


@pytest.mark.slow
def test_the_projectors_loops_are_short_and_one_build_serves_all_sizes(tmp_path):
    code = """
import json
from scripts.benchmarks.count_instructions import building, projectors, scans
counts = {name: each for name, (_, each) in projectors(80).items()}
with building(80) as builds:
    for side in (32, 37, 80):
        for call in scans(side).values():
            call()
hashes = [each.kernel.hash for each in builds]
print(json.dumps([counts, len(hashes), len(set(hashes[20:]) - set(hashes[:20]))]))
"""
    found = python("-c", code, TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    counts, launches, further_builds = json.loads(found)
    assert (launches, further_builds) == (60, 0)
    most = {"project, parallel": 22, "backproject, parallel": 24, "backproject, fan": 44}
    most |= {"backproject, cone": 110, "project, parallel, in a batch of eight": 12}
    assert all(4 < counts[name] <= limit for name, limit in most.items()), counts


@pytest.mark.parametrize(
    "geometry", [ParallelBeam3D((3, 5, 6), 3), FanBeam(6, 3, source_distance=9, det_distance=2)]
)
def test_slices_that_share_their_weights_match_the_cpu(geometry):
    ours, reference = Radon(geometry, "triton"), Radon(geometry, "numba")
    x = torch.randn(9 if len(geometry.image_size) == 2 else 3, *geometry.image_size)
    assert distance(ours(x.to(DEVICE)), y := reference(x)) < 1e-5
    assert distance(ours.adjoint(y.to(DEVICE)), reference.adjoint(y)) < 1e-5
    assert distance(ours.fbp(y.to(DEVICE)), reference.fbp(y)) < 1e-5
