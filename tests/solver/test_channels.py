"""Energies, elements and frames of one object, solved together."""

import io
import json
import pickle

import pytest
import torch
from torch.nn import functional

from tests.helpers import distance
from torch_agtv import (
    AGTVReconstructor,
    IterationOptions,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    Relation,
    fit,
    simulate,
)
from torch_agtv.operators.warp import Warp
from torch_agtv.solver.automatic.levels import measure
from torch_agtv.solver.channels import related
from torch_agtv.solver.motion import motion_of
from torch_agtv.solver.system import System

SIDE = 40
BODY, OTHER = simulate.torso(SIDE), simulate.random_ellipses(SIDE, 8, seed=3)
RADON = Radon(ParallelBeam(SIDE, 24))
BRIEF = IterationOptions(outer=2, inner=4)


def energies(count=4):
    fall = torch.linspace(1, 0.4, count).view(-1, 1, 1)
    return BODY * fall**0.3 + (0.8 * BODY.max() < BODY) * BODY.max() * fall


def noisy(radon, images, level=0.06):
    return simulate.gaussian_noise(radon(images), level, seed=0)


def errors(radon, truth, level=0.06, build=AGTVReconstructor):
    """Alone, and together."""
    sinograms = noisy(radon, truth, level)
    return [distance(build(radon, channels=each)(sinograms), truth) for each in (False, True)]


@pytest.mark.parametrize(
    ("build", "share"), [(AGTVReconstructor, 0.85), (AGTVReconstructor.pretrained, 0.97)]
)
def test_energies_gain_from_each_other(build, share):
    alone, together = errors(RADON, energies(), build=build)
    assert together < share * alone


def test_channels_with_other_views_fill_each_others_gaps():
    scans = [ParallelBeam(SIDE, (torch.arange(8) + turn / 4) * torch.pi / 8) for turn in range(4)]
    alone, together = errors(Radon(scans), energies(), 0.01)
    assert together < 0.7 * alone


def test_a_volumes_channels_gain_too():
    truth = torch.stack([energies(3).roll(shift, 1) for shift in range(4)], 1)
    alone, together = errors(Radon(ParallelBeam3D((4, SIDE, SIDE), 24)), truth, 0.1)
    assert together < 0.92 * alone


def test_unrelated_channels_stay_apart_and_like_ones_are_averaged():
    images = torch.stack([torch.stack([BODY, OTHER]), torch.stack([BODY, BODY])]).flatten(0, 1)
    system = System(RADON, sinograms := RADON(images))
    found = related(system, measure(system, sinograms), 2)
    unrelated, alike = found.channels.mixtures.abs()
    assert unrelated.amax(1).min() > 0.98
    assert torch.allclose(alike, torch.full((2, 2), 0.5**0.5), atol=1e-3)


def test_what_one_channel_holds_neither_fades_nor_leaks():
    y, x = torch.meshgrid(*[torch.arange(SIDE)] * 2, indexing="ij")
    reach, plain = torch.hypot(y - 21.0, x - 13.0), energies()
    marked = plain.clone()
    marked[2] += BODY.max() * (reach < 4)
    model = AGTVReconstructor(RADON, channels=True)
    change = model(noisy(RADON, marked, 0.03)) - model(noisy(RADON, plain, 0.03))
    shares = change[:, reach < 2.5].mean(1) / BODY.max()
    assert shares[2] > 0.9 and shares[[0, 1, 3]].abs().max() < 0.05


def test_sparse_counts_are_not_darkened_by_their_own_noise_weights():
    clean = RADON(truth := energies())
    gain = 0.3 / clean.mean()
    found = AGTVReconstructor(RADON, channels=True)(torch.poisson(clean * gain) / gain)
    assert (found.sum((1, 2)) / truth.sum((1, 2)) > 0.88).all()


def test_one_channel_gives_the_plain_image_and_objects_do_not_meet():
    model = AGTVReconstructor(RADON, channels=True, iterations=BRIEF)
    objects = noisy(RADON, torch.stack([energies(2), torch.stack([OTHER, BODY])]))
    plain = AGTVReconstructor(RADON, iterations=BRIEF)
    assert torch.equal(model(objects[:, :1]), plain(objects[:, :1]))
    assert distance(model(objects), torch.stack([model(each) for each in objects])) < 1e-3


def test_a_channels_unit_and_place_do_not_matter():
    model, sinograms = AGTVReconstructor(RADON, channels=True), noisy(RADON, energies(3))
    units = torch.tensor([1e3, 1, 1e-2]).view(3, 1, 1)
    assert distance(model((units * sinograms).flip(0)).flip(0) / units, model(sinograms)) < 5e-3


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_an_empty_or_constant_channel_leaves_the_others_about_as_good_as_alone(value):
    sinograms = noisy(RADON, truth := energies(3))
    sinograms[1] = value
    found = AGTVReconstructor(RADON, channels=True)(sinograms)
    alone = AGTVReconstructor(RADON)(sinograms[::2])
    assert distance(found[::2], truth[::2]) < 1.1 * distance(alone, truth[::2])
    assert value or found[1].abs().max() < 1e-4


@pytest.mark.parametrize("term", ["huber", "poisson"])
def test_other_data_terms_gain_too(term):
    counts = torch.poisson(RADON(truth := energies()) * (gain := 30 / RADON(BODY).mean()))
    alone, together = (
        distance(AGTVReconstructor(RADON, data_term=term, channels=each)(counts) / gain, truth)
        for each in (False, True)
    )
    assert together < 0.92 * alone


def test_the_iteration_minimises_the_joint_objective():
    """Autograd's descent on that objective, from the solver's image, finds next to nothing."""
    from torch_agtv.solver.result import History

    class Last(History):
        def __call__(self, done):
            self.done = done

    model = AGTVReconstructor(RADON, channels=True, iterations=IterationOptions(outer=1, inner=400))
    with torch.no_grad():
        model._run(noisy(RADON, energies(3)), {}, last := Last(None, False))
    problem, image = last.done.problem, last.done.image

    def value(x):
        return problem.objective(x, problem.residual(x)).sum()

    moves = torch.eye(3).view(3, 3, 1, 1) * image.mean(0)
    best = min(value(problem.feasible(image + by * move)) for move in moves for by in (-3e-3, 3e-3))
    assert value(image) < best


@pytest.mark.parametrize("options", [{}, {"recompute": True}, {"gradient": "implicit"}])
def test_gradients_point_where_finite_differences_do(options):
    radon = Radon(ParallelBeam(20, 14))
    truth = energies(2)[:, ::2, ::2].double()
    sinograms, counts = noisy(radon, truth), IterationOptions(outer=1, inner=60)
    model = AGTVReconstructor(radon, learnable=True, channels=True, iterations=counts, **options)

    model.double()

    def loss():
        return (model(sinograms) - truth).square().sum()

    (slope,) = torch.autograd.grad(loss(), weight := model.weights.log_gamma)
    with torch.no_grad():
        weight += 1e-3
        after = loss()
        weight -= 2e-3
        assert slope.item() == pytest.approx((after - loss()).item() / 2e-3, rel=0.1)


def test_it_is_fitted_saved_and_loaded():
    model = AGTVReconstructor(RADON, learnable=True, channels=True, iterations=BRIEF)
    sinograms = noisy(RADON, energies(2))
    fit(model, sinograms[None], steps=2, progress=False)
    model.channel_rule[0, 0] += 0.5
    torch.save(model.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    for twin in AGTVReconstructor.from_state_dict(RADON, state), pickle.loads(pickle.dumps(model)):
        assert twin.channels and torch.equal(twin(sinograms), model(sinograms))
    model.load_state_dict(AGTVReconstructor(RADON, learnable=True).state_dict())
    assert model.weights.log_gamma.item() == 0


def test_wrong_uses_are_refused():
    with pytest.raises(ValueError, match="stack the channels"):
        AGTVReconstructor(RADON, channels=True)(RADON(BODY))
    with pytest.raises(TypeError, match=r"shapes \(24, 57\), \(20, 57\), so pad"):
        AGTVReconstructor(RADON, channels=True)([torch.ones(24, 57), torch.ones(20, 57)])
    with pytest.raises(ValueError, match="no channels"):
        AGTVReconstructor.paper(RADON, channels=True)


def turning(count=6, degrees=3.0):
    angles = torch.deg2rad(degrees * (torch.arange(count) - (count - 1) / 2))
    cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
    turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
    grid = functional.affine_grid(turns, [count, 1, 3 * SIDE, 3 * SIDE], align_corners=False)
    fine = simulate.torso(3 * SIDE).expand(count, 1, -1, -1)
    return functional.avg_pool2d(functional.grid_sample(fine, grid, align_corners=False), 3)[:, 0]


def standing(radon, **options):
    model = AGTVReconstructor(radon, channels=True, **options)
    model.limits = model.limits._replace(motion=False)
    return model


@pytest.mark.parametrize("size", [(9, 7), (1, 6, 5), (4, 6, 5)])
def test_a_warp_has_its_adjoint_and_shifts_by_whole_pixels_exactly(size):
    images, others = torch.randn(2, 3, *size, dtype=torch.float64)
    warp = Warp.by(3 * torch.randn(3, len(size), *size, dtype=torch.float64))
    assert (warp(images) * others).sum() == pytest.approx((images * warp.adjoint(others)).sum())
    flow = torch.zeros(3, len(size), *size, dtype=torch.float64)
    flow[:, -1] = 2
    assert torch.allclose(Warp.by(flow)(images)[..., :-2], images[..., 2:])


def test_the_motion_that_is_found_stills_the_frames_and_energies_have_none():
    motion = motion_of(frames := turning(), len(frames))
    assert motion.stilled(frames).std(0).norm() < 0.5 * frames.std(0).norm()
    assert distance(motion.moved(motion.stilled(frames)), frames) < 0.1
    assert motion_of(energies(), 4) is None and motion_of(torch.stack([BODY, OTHER]), 2) is None


@pytest.mark.parametrize("depth", [None, 3])
def test_following_the_motion_gains(depth):
    truth, angles = turning(), [(torch.arange(8) + c * 0.618 % 1) * torch.pi / 8 for c in range(6)]
    scans = [
        ParallelBeam3D((depth, SIDE, SIDE), a) if depth else ParallelBeam(SIDE, a) for a in angles
    ]
    truth = truth[:, None].repeat(1, depth, 1, 1) if depth else truth
    sinograms = noisy(radon := Radon(scans), truth, 0.01)
    found = AGTVReconstructor(radon, channels=True)(sinograms)
    assert distance(found, truth) < 0.92 * distance(standing(radon)(sinograms), truth)


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_moving_frames_have_gradients_and_keep_their_bounds_beside_still_ones(gradient):
    truth, support = torch.stack([turning(3, 6), energies(3)]), (torch.arange(SIDE) > 5).float()
    sinograms = noisy(RADON, truth, 0.01).requires_grad_()
    options, given = {"iterations": BRIEF, "gradient": gradient}, {"support": support, "upper": 0.9}
    found = AGTVReconstructor(RADON, channels=True, **options)(sinograms, **given)
    still = standing(RADON, **options)(sinograms.detach(), **given)
    assert distance(found[1], still[1]) < 1e-5 < 1e-2 < distance(found[0], still[0])
    assert found.min() == 0 == found[..., :6].max() and found.max() <= 0.9
    (slope,) = torch.autograd.grad(found[0].sum(), sinograms)
    assert (slope * sinograms).sum().item() == pytest.approx(found[0].sum().item(), rel=0.3)


def test_unrelated_channels_get_the_images_that_they_get_alone():
    sinograms = noisy(RADON, torch.stack([torch.stack([BODY, OTHER]), energies(2)]), 0.02)
    model = AGTVReconstructor(RADON, channels=True, iterations=BRIEF)
    assert model.relation(sinograms).joined.tolist() == [False, True]
    alone = AGTVReconstructor(RADON, iterations=BRIEF)(sinograms[0])
    assert torch.equal(model(sinograms[0]), alone) and distance(model(sinograms)[0], alone) < 1e-5


def test_a_relation_can_be_given_again():
    model, sinograms = (
        AGTVReconstructor(RADON, channels=True, iterations=BRIEF),
        noisy(RADON, energies()),
    )
    relation = Relation.of(json.loads(json.dumps(model.relation(sinograms).described())))
    assert distance(model(sinograms, relation=relation), model(sinograms)) < 1e-5
    other = model.relation(sinograms.roll(7, -1) * torch.arange(4).view(4, 1, 1) + sinograms)
    assert distance(model(sinograms, relation=other), model(sinograms)) > 1e-3
    with pytest.raises(ValueError, match="with 3 channels"):
        model(sinograms[:3], relation=relation)


def test_a_guide_may_have_any_unit():
    model, sinograms = (
        AGTVReconstructor(RADON, channels=True),
        noisy(RADON, truth := energies(), 0.2),
    )
    guided = model(sinograms, guide=1e4 * truth[0])
    assert distance(guided, model(sinograms, guide=truth[0])) < 1e-2
    assert distance(guided, truth) < 0.95 * distance(model(sinograms), truth)
