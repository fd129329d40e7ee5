"""The reconstructor on scans by vectors."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch import nn

from tests.cones import blob_views, blob_volume, rolled, shaken, vector_rays
from tests.helpers import brief, distance, ellipse_sinogram, small_case
from tests.operators.test_vectors import turned
from torch_agtv import (
    AGTVReconstructor,
    IterationOptions,
    Operator,
    ParallelBeam,
    VectorRadon,
    baselines,
    fit,
    simulate,
    trajectories,
)

CONE = {"source_distance": 50.0, "det_distance": 25.0, "det_spacing": 1.5}
BLOBS = [(np.array([3.0, -2.0, 1.0]), 2.5), (np.array([-3.0, 2.0, -1.0]), 1.8)]
CIRCLE = trajectories.helix(20, pitch=0, **CONE)
TILTS = trajectories.laminography(np.radians(np.arange(-60, 61, 10)), tilt=0)
SCANS = {
    "helix": (trajectories.helix(40, pitch=9, turns=2.5, **CONE), (10, 24), "cone"),
    "laminography": (trajectories.laminography(20, tilt=0.6), (24, 24), "parallel"),
    "tomosynthesis": (trajectories.tomosynthesis(15, arc=1.7, **CONE), (24, 60), "cone"),
    "transposed": (rolled(CIRCLE, 90), (24, 24), "cone"),
    "two axes": (
        torch.cat([TILTS, turned(TILTS, Rotation.from_euler("y", np.pi / 2))]),
        (24, 24),
        "parallel",
    ),
}


def case(name, **options):
    vectors, detector, beam = SCANS[name]
    clean = blob_views(vector_rays(*SCANS[name]), BLOBS).float()
    radon = VectorRadon(20, vectors, det_count=detector, beam=beam, **options)
    noisy = simulate.gaussian_noise(clean.flatten(0, 1), 0.05).view_as(clean)
    return radon, noisy, blob_volume((20,) * 3, BLOBS)


@pytest.mark.parametrize("name", SCANS)
@pytest.mark.parametrize("build", [AGTVReconstructor, AGTVReconstructor.pretrained])
@pytest.mark.slow
def test_it_needs_no_argument(name, build):
    radon, views, truth = case(name)
    error = distance(build(radon)(views), truth)
    assert error < min(0.2, 0.6 * distance(radon.fbp(views, "hann"), truth))


def test_a_circles_vectors_give_the_circles_image():
    radon, sinogram, _ = small_case(dtype=torch.float64)
    geometry = radon.geometry
    twin = VectorRadon(24, geometry.vectors(), det_count=geometry.det_count, beam="parallel")
    assert distance(brief(twin)(sinogram), brief(radon)(sinogram)) < 1e-6


@pytest.mark.slow
def test_a_long_object_is_padded_in_a_helix():
    vectors, detector, beam = SCANS["helix"]
    long, short = (
        VectorRadon((n, 20, 20), vectors, det_count=detector, beam=beam) for n in (50, 10)
    )
    rod = (blob_volume((1, 20, 20), [(np.zeros(3), 5)]) > 0.4).float().expand(50, -1, -1)
    found = AGTVReconstructor(short)(long(rod))
    assert max(map(distance, found, rod)) < 0.1


@pytest.mark.parametrize("name", ["helix", "two axes"])
@pytest.mark.slow
def test_masked_views_and_wrapped_operators_work(name):
    radon, views, truth = case(name)
    weights, hooked = torch.ones_like(views), case(name)[0]
    weights[3] = 0
    hooked.register_forward_hook(lambda *_: None)
    wrapped = Operator(radon, radon.adjoint, image_size=(20,) * 3, geometry=radon.geometry)
    spoiled = views + 99 * (weights == 0)
    found = [AGTVReconstructor(r)(spoiled, ray_weights=weights) for r in (radon, hooked, wrapped)]
    kept = [view for view in range(len(views)) if view != 3]
    found.append(AGTVReconstructor(hooked.view_subset(kept))(views[kept]))
    assert max(distance(each, truth) for each in found) < 0.2


@pytest.mark.slow
def test_each_sample_is_solved_on_its_own_vectors():
    (_, first, _), second = (
        case("transposed"),
        blob_views(vector_rays(CIRCLE, (24, 24), "cone"), BLOBS),
    )
    vectors, views = torch.stack([rolled(CIRCLE, 90), CIRCLE]), torch.stack([first, second.float()])
    found = brief(VectorRadon(20, vectors, det_count=24, beam="cone"))(views)
    for index in range(2):
        alone = brief(VectorRadon(20, vectors[index], det_count=24, beam="cone"))(views[index])
        assert distance(found[index], alone) < 0.02


class Anchored(VectorRadon):
    """With the parts that take the vectors as constants held still, for finite differences."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        still = VectorRadon(arguments[0], self.vectors.detach().clone(), **options)
        self.fbp, self.sampling, self.preconditioner = (
            still.fbp,
            still.sampling,
            still.preconditioner,
        )


@pytest.mark.parametrize("options", [{}, {"recompute": True}])
@pytest.mark.slow
def test_the_gradient_through_the_solver_matches_differences(options):
    geometry = (radon := small_case(dtype=torch.float64))[0].geometry
    (_, sinogram, truth), start = radon, shaken(geometry.vectors(), 0.3, 0.01)
    described, found = {"det_count": geometry.det_count, "beam": "parallel"}, []
    for kind in (VectorRadon, Anchored):
        model = brief(kind(24, vectors := nn.Parameter(start.clone()), **described), **options)
        found += torch.autograd.grad((model(sinogram) - truth).square().sum(), vectors)
    step, ends = 1e-7 * torch.randn_like(start), []
    for way in (1, -1):
        vectors.data = start + way * step
        ends.append(float((model(sinogram).detach() - truth).square().sum()))
    assert distance(*found) < 1e-6
    assert float((found[0] * step).sum()) == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-3)


@pytest.mark.slow
def test_shifts_are_recovered_from_the_data_alone():
    geometry, true = ParallelBeam(32, 24), torch.randn(24, generator=torch.manual_seed(0)) * 0.7
    sinogram = torch.cat(
        [
            ellipse_sinogram(ParallelBeam(32, [angle], det_count=46, det_offset=-float(shift)))
            for angle, shift in zip(geometry.angles, true, strict=True)
        ]
    ).float()
    nominal, shifts = geometry.vectors().view(-1, 3, 2), torch.zeros(24, requires_grad=True)
    radon = VectorRadon(32, nominal.flatten(1), det_count=46, beam="parallel")
    model, adam = brief(radon, strength=4), torch.optim.Adam([shifts], 0.1)
    for _ in range(40):
        centres = shifts[:, None] * nominal[:, 2]
        radon.vectors = torch.cat([nominal[:, 0], centres, nominal[:, 2]], 1)
        adam.zero_grad()
        (radon(model(sinogram)) - sinogram).square().sum().backward()
        adam.step()
    miss, moves = (shifts.detach() - true).double(), nominal[:, 2]  # of the whole object
    assert (miss - moves @ torch.linalg.lstsq(moves, miss).solution).std() < 0.12


@pytest.mark.slow
def test_fit_and_the_baselines_take_it():
    radon, views, truth = case("helix")
    assert distance(baselines.SIRT(radon, 20, 1.0)(views), truth) < 0.5
    assert torch.equal(baselines.FBP(radon)(views), radon.fbp(views))
    with pytest.raises(ValueError, match="no vectors"):
        baselines.ART(radon)
    radon.vectors = nn.Parameter(start := radon.vectors.clone())
    before, short = start.clone(), IterationOptions(outer=1, inner=3)
    fit(AGTVReconstructor(radon, iterations=short), views[None], steps=1)
    assert not torch.equal(radon.vectors, before)
