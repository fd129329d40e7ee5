"""A geometry for each sample: a batch equals its single runs."""

import copy
import pickle

import numpy as np
import pytest
import torch

from tests.helpers import brief, distance, ellipse_image, ellipse_sinogram
from torch_agtv import (
    AGTVReconstructor,
    ConeBeam,
    FanBeam,
    IterationOptions,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    baselines,
    simulate,
    tune_strength,
)
from torch_agtv.kernels.cpu.projection import packets

pytestmark = pytest.mark.filterwarnings("ignore::torch_agtv.warnings.GeometryWarning")
RANDOM = np.random.default_rng(0).uniform(0, np.pi, 14)
ANGLES = [np.arange(14) * np.pi / 14, RANDOM, np.linspace(-1, 1, 14), np.linspace(0.3, 1.7, 14)]
FAR = {"source_distance": 40, "det_distance": 15}
SCANS = {
    "parallel": [
        ParallelBeam(20, each, det_count=30, det_offset=i / 3, det_spacing=1 + i / 20)
        for i, each in enumerate(ANGLES)
    ],
    "fan": [
        FanBeam(20, 2 * each, source_distance=30 + 9 * i, det_distance=9, det_count=34)
        for i, each in enumerate(ANGLES)
    ],
    "volume": [ParallelBeam3D((3, 12, 12), each) for each in ANGLES[1:]],
    "cone": [ConeBeam((5, 12, 12), 2 * each, det_count=(5, 20), **FAR) for each in ANGLES[:2]],
}


@pytest.fixture(params=SCANS.values(), ids=SCANS)
def scans(request):
    return request.param


def data_of(scans):
    """Two rounds of samples."""
    truth = simulate.torso(scans[0].image_size[-1]).double().expand(scans[0].image_size)
    clean = torch.stack([Radon(each)(truth) for each in scans])
    return torch.stack([simulate.gaussian_noise(clean, noise) for noise in (0.02, 0.1)])


def singly(function, scans, batch):
    return torch.stack([function(Radon(each), batch[:, i]) for i, each in enumerate(scans)], 1)


def test_each_sample_has_its_own_analytic_projections():

    scans = [ParallelBeam(64, each) for each in ANGLES]
    images = ellipse_image(scans[0]).expand(4, -1, -1)
    assert distance(Radon(scans)(images), torch.stack(list(map(ellipse_sinogram, scans)))) < 0.02


@pytest.mark.parametrize(
    "backend", ["auto", "torch", pytest.param("triton", marks=pytest.mark.triton)]
)
def test_the_maps_equal_their_single_runs(scans, backend):
    if backend == "triton":
        pytest.importorskip("triton")
        scans = [each.with_views(range(3)) for each in scans[:2]]
    radon = Radon(scans, backend)
    x = torch.randn(1 + (backend != "triton"), len(scans), *radon.image_size).double()
    assert distance(y := radon(x), singly(Radon.forward, scans, x)) < 1e-12
    assert distance(radon.adjoint(y), singly(Radon.adjoint, scans, y)) < 1e-12
    assert distance(radon.fbp(y), singly(Radon.fbp, scans, y)) < 1e-12


def test_it_is_an_ordinary_linear_module(threads):
    threads(2)
    radon, x = Radon(SCANS["fan"]), torch.randn(3, 4, 20, 20).double()
    expected = radon(x)
    compiled = torch.compile(radon, fullgraph=True, backend="aot_eager")
    for same in (
        torch.vmap(radon),
        compiled,
        copy.deepcopy(radon),
        pickle.loads(pickle.dumps(radon)),
    ):
        assert torch.equal(same(x), expected)
    assert torch.autograd.gradcheck(
        radon, x[0].requires_grad_(), fast_mode=True, check_forward_ad=True
    )
    assert radon(x[:0]).shape == (0, 4, 14, 34)


@pytest.mark.slow
def test_a_reconstruction_equals_its_single_runs(scans):
    data = data_of(scans)
    expected = singly(lambda radon, some: AGTVReconstructor(radon)(some), scans, data)
    assert distance(AGTVReconstructor(Radon(scans))(data), expected) < 1e-7


@pytest.mark.parametrize(
    "build",
    [
        AGTVReconstructor.pretrained,
        lambda radon: AGTVReconstructor.paper(radon, iterations=IterationOptions.paper(outer=2)),
        lambda radon: AGTVReconstructor(
            radon, recompute=True, iterations=IterationOptions(outer=1)
        ),
        lambda radon: brief(radon.followed_by(lambda views: -2 * views), nonnegative=False),
    ],
)
@pytest.mark.slow
def test_other_models_and_their_gradients_equal_their_single_runs(build):
    scans, results = SCANS["parallel"], []
    data = data_of(scans)[:1].requires_grad_()
    together = build(Radon(scans)).double()(data)
    for images in (together, singly(lambda radon, y: build(radon).double()(y), scans, data)):
        results.append((images, *torch.autograd.grad(images.square().sum(), data)))
    assert max(map(distance, *results)) < 1e-6


def test_tuning_holds_out_each_samples_views():
    scans = SCANS["parallel"]
    errors = tune_strength(brief(Radon(scans)), data_of(scans)[0], (1, 100), folds=1).errors
    assert errors[1] < 0.5 * errors[100]


def test_a_large_batch_makes_its_tables_once(monkeypatch):
    radon, made, rays = (
        Radon([ParallelBeam(8, RANDOM + i) for i in range(40)]),
        [],
        packets.joseph_rays,
    )
    monkeypatch.setattr(packets, "joseph_rays", lambda scan: made.append(scan) or rays(scan))
    for _ in range(3):
        radon(torch.ones(40, 8, 8))
    assert len(made) == 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Radon([]), "empty"),
        (lambda: Radon([ParallelBeam(8, 4), "fan"]), "geometry 1 is a str"),
        (lambda: Radon([ParallelBeam(8, 4), ParallelBeam(8, 5)]), r"sinogram size \(5, 12\)"),
        (lambda: Radon([ParallelBeam(8, 4), ParallelBeam(8, 4, pixel_size=2)]), "pixel size"),
        (lambda: Radon([SCANS["parallel"][0], SCANS["fan"][0]]), "kind"),
        (lambda: Radon(SCANS["fan"])(torch.ones(20, 20)), r"end in \(4, 20, 20\)"),
        (lambda: Radon(SCANS["fan"])(torch.ones(4, 1, 20, 20)), "channels before"),
        (lambda: brief(Radon(SCANS["fan"]))(torch.ones(8, 14, 34)), "each of 4 samples"),
        (lambda: baselines.SIRT(Radon(SCANS["fan"])), "one geometry"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
