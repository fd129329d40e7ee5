"""Run by `test_second_device.py`, in processes that the stand-in device may take over."""

import re
from importlib import resources

import pytest
import torch

from scripts.benchmarks import count_launches as counts
from tests.cones import rolled
from tests.helpers import brief, distance, small_case, small_volume
from torch_agtv import (
    AGTVReconstructor,
    ConeBeam,
    FanBeam,
    GraphGradient,
    GraphOptions,
    IterationOptions,
    Operator,
    Radon,
    VectorRadon,
    WaveletTransform,
    baselines,
    doctor,
    knn_graph,
    metrics,
    scans,
    simulate,
    trajectories,
)
from torch_agtv.graph.neighbours import neighbours
from torch_agtv.graph.search import Search

DEVICE, counting = counts.DEVICE, counts.counting
SHORT = IterationOptions(outer=2, inner=2)


def lacking_on_mps(operators):
    """By torch's own table of kernels. One for every device serves too."""
    table = resources.files("torchgen").joinpath("packaged/ATen/native/native_functions.yaml")
    entries = re.sub(r"#.*", "", table.read_text("utf-8")).split("- func: ")[1:]
    entries = {each.split("(")[0]: each for each in entries}

    def served(name):
        if delegate := re.search(r"structured_delegate: (\S+)", entries[name]):
            return "MPS" in entries[name].replace("SparseMPS", "") or served(delegate[1])
        return "dispatch:" not in entries[name] or re.search(r"\bMPS\b|Composite", entries[name])

    return sorted(name for name in operators if not served(name.removeprefix("aten::")))


@pytest.fixture(autouse=True)
def _only_what_mps_has():
    flags = torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()
    with counting() as tally:
        yield
    assert lacking_on_mps(name for name in tally.operators if name.startswith("aten")) == []
    assert flags == (torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision())


def test_the_stand_in_is_strict():
    x = torch.full((8, 8), 1 + 2**-15).to(DEVICE)
    with counting() as tally:
        assert float((x @ x)[0, 0]) == 8 and len(x[x > 1]) == 64
    assert (tally.launches, tally.waits) == (3, 2)
    for refused in (x.double, lambda: x + torch.ones(8)):
        with pytest.raises((TypeError, RuntimeError)):
            refused()
    assert lacking_on_mps(["aten::topk", "aten::linalg_eig"]) == ["aten::linalg_eig"]


def test_counts_of_a_default_solve():
    geometry, sinogram = counts.scan("slice", 96, 36)
    batch = torch.stack(
        [sinogram, 3 * sinogram.flip(0), sinogram.roll(9, 0), sinogram.sqrt().nan_to_num()]
    )
    (first, image), (one, _), (four, images) = (
        counts.solved(geometry, each, 4, 10) for each in (sinogram, sinogram, batch)
    )
    assert max(first.launches, four.launches) <= 7000 and first.waits <= 20
    assert one.waits == four.waits <= 5
    expected = AGTVReconstructor(Radon(geometry), iterations=IterationOptions(outer=4, inner=10))(
        batch
    )
    assert max(map(distance, [image, *images], [expected[0], *expected])) < 0.01


@pytest.mark.parametrize("kind", ["slice", "cone"])
def test_counts_of_a_triton_iteration(kind):
    pytest.importorskip("triton")
    launches, waits, image = counts.iteration(kind, "triton", 1)
    assert launches <= 20 and waits == 0
    assert distance(image, counts.iteration(kind, "torch", 1)[2]) < 0.01


@pytest.mark.parametrize("options", [{}, {"thorough": True}, {"method": "exact"}, {"apart": True}])
@pytest.mark.parametrize("size", [(82, 80), (3, 48, 48)])
def test_the_search_never_waits_and_its_work_does_not_depend_on_the_values(size, options):
    tallies = []
    for features in (torch.rand(1, 2, *size), torch.rand(1, 2, *size), torch.zeros(1, 2, *size)):
        features = features.to(DEVICE)
        with counting() as tally:
            neighbours(features, Search(4, **options), 1e-3, 1.0)
        tallies.append(tally)
    assert tallies[1] == tallies[2] and tallies[1].waits == 0


def test_tf32_spoils_neither_a_wavelet_nor_a_neighbour():
    for name, size in ("haar", (21, 32)), ("db4", (33, 40)), ("coif1", (12, 13, 14)):
        wavelet, x = WaveletTransform(name, dims=len(size)), torch.randn(size)
        assert distance(wavelet(x.to(DEVICE)), wavelet(x.double())) < 1e-6
        assert distance(wavelet.adjoint(wavelet(x.to(DEVICE))), x) < 1e-6
    for side in (60, 90):  # two tight clusters, far apart
        features = (torch.rand(1, 1, side, side) < 0.5) + torch.rand(1, 4, side, side) / 50
        ours, usual = (
            neighbours(each, Search(8), 1e-5, 1.0).index.cpu().sort(1).values
            for each in (features.to(DEVICE), features)
        )
        assert (ours == usual).float().mean() > 0.99


def _cone():
    radon = Radon(ConeBeam((6, 12, 12), 8, source_distance=30, det_distance=9, det_count=(8, 20)))
    return radon, simulate.gaussian_noise(radon(small_volume((6, 12, 12))[2]), 0.03)


def _helix():
    vectors = trajectories.helix(12, pitch=4, turns=1.5, source_distance=30, det_distance=9)
    radon = VectorRadon(
        (6, 12, 12), rolled(vectors, 25), det_count=(8, 20), beam="cone", curved=True
    )
    return radon, simulate.gaussian_noise(radon(small_volume((6, 12, 12))[2]), 0.03)


def test_vectors_on_the_host_get_their_gradient_from_a_device():
    (radon, views), found = _helix(), []
    radon.vectors.requires_grad_()
    for device in ("cpu", DEVICE):
        loss = radon(radon.adjoint(views.to(device))).square().sum()
        found += torch.autograd.grad(loss, radon.vectors)
    assert distance(*found) < 1e-3


def _fan():
    radon = Radon(FanBeam(20, torch.arange(12) / 8, source_distance=40, det_distance=9))
    return radon, simulate.gaussian_noise(radon(simulate.torso(20)), 0.03)


def _wrapped(radon, **options):
    return AGTVReconstructor(Operator(radon, image_size=24, geometry=radon.geometry), **options)


def _reloaded(radon, **options):
    saved = AGTVReconstructor(radon, torch.tensor(0.3), **options).state_dict()
    return AGTVReconstructor.from_state_dict(radon, saved)


@pytest.mark.parametrize(
    ("case", "build", "options"),
    [
        (small_case, AGTVReconstructor, {"recompute": True, "learnable": True}),
        (small_case, AGTVReconstructor.pretrained, {}),
        (
            small_case,
            AGTVReconstructor.paper,
            {"iterations": IterationOptions.paper(outer=2, inner=2)},
        ),
        (small_case, AGTVReconstructor, {"graph": GraphOptions(penalty="l1", search="faiss")}),
        (small_case, _wrapped, {}),
        (small_case, _reloaded, {}),
        (small_volume, AGTVReconstructor, {}),
        (small_volume, AGTVReconstructor.pretrained, {}),
        (small_volume, AGTVReconstructor, {"graph": GraphOptions(penalty="tv")}),
        (_cone, AGTVReconstructor, {}),
        (_helix, AGTVReconstructor, {}),
        (_fan, AGTVReconstructor, {}),
    ],
)
def test_forward_and_backward_give_the_cpus(case, build, options):
    (radon, sinogram, *_), results = case(), []
    weights = (torch.rand_like(sinogram) > 0.05).float()
    for device in ("cpu", DEVICE):
        model = build(radon, **{"iterations": SHORT} | options).to(device)
        given = sinogram.to(device).detach().requires_grad_()
        image = model.solve(given, ray_weights=weights.to(device)).image
        results.append((image, *torch.autograd.grad(image.square().sum(), given)))
    image, gradient = map(distance, *results)
    assert image < 0.01 and gradient < 0.1


def test_the_other_tools_give_the_cpus():
    (radon, sinogram, truth), results = small_case(), []
    for device in ("cpu", DEVICE):
        y, x = sinogram.to(device), truth.to(device)
        graph = knn_graph(fbp := radon.fbp(y), 5)
        found = [
            GraphGradient(graph).adjoint(GraphGradient(graph)(x)),
            brief(radon)(y, graph=graph),
        ]
        found += [baselines.SIRT(radon, 3)(y), simulate.poisson_noise(radon(x), 0.1)]
        found += [metrics.psnr(fbp, x), metrics.ssim(fbp, x)]
        scan = scans.open_scan(small_volume()[1], angle_range=(0, 165))
        found.append(scans.reconstruct(scan, settings=scans.Settings(), device=str(device)).array)
        results.append(found)
    assert max(map(distance, *results)) < 0.01


def test_the_doctor_checks_a_devices_plain_kernels(capsys):
    assert doctor.report([str(DEVICE)], 9) == []
    assert re.search(r"\| search_windows \| torch \|.*\| ok \|", capsys.readouterr().out)
