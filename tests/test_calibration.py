"""`calibrate` and its terms."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.nn import functional

from tests.flaws import BODY, hardened, jitter, miss, noisy, stripes, vectors, views_of, volume_of
from tests.helpers import distance
from torch_agtv import (
    AGTVReconstructor,
    ConeBeam,
    FanBeam,
    Operator,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    VectorRadon,
    calibrate,
    terms,
)
from torch_agtv.fitting.calibration import estimate
from torch_agtv.fitting.terms import NAMED
from torch_agtv.fitting.terms.term import Scanned
from torch_agtv.geometry.orbit import orbit_of
from torch_agtv.geometry.vectors import by_vectors
from torch_agtv.warnings import CalibrationWarning

DEGREES, TURN = np.arange(48) * 3.75, np.arange(48) * 7.5
RADON = Radon(ParallelBeam(64, np.radians(DEGREES), det_count=64))
MODEL, TRUTH, CLEAN = AGTVReconstructor(RADON), volume_of((64, 64)), views_of(vectors(DEGREES), 64)
SHIFTS = jitter(DEGREES, 0.8)
SHAKEN = noisy(views_of(vectors(DEGREES, bins=SHIFTS), 64))


def values(found, name):
    return found.terms[name].values.squeeze().numpy()


def is_nearly_flawless(found, ratio=1.2):
    return miss(found.image, TRUTH) < ratio * miss(MODEL(noisy(CLEAN)), TRUTH)


@pytest.mark.parametrize(
    ("degrees", "bins"),
    [(DEGREES, 64), (np.arange(-60, 61, 4.0), 64), (np.arange(12) * 15.0, 64), (DEGREES, 44)],
    ids=["half turn", "wedge", "few views", "truncated"],
)
@pytest.mark.slow
def test_a_sound_scan_is_left_alone(degrees, bins):
    views = noisy(views_of(vectors(degrees), 64))[:, 32 - bins // 2 : 32 + bins // 2]
    model = AGTVReconstructor(Radon(ParallelBeam(64, np.radians(degrees), det_count=bins)))
    found = calibrate(model, views)
    assert found.terms == {} and found.radon is model.radon and found.sinogram is views
    assert torch.equal(found.image, model(views)) and found.gain == 0


def test_jitter_is_found_and_the_parts_give_the_image():
    before = copy.deepcopy(MODEL.state_dict())
    found = calibrate(MODEL, SHAKEN)
    assert list(found.terms) == ["shifts"] and found.gain > 0.5 and is_nearly_flawless(found)
    assert np.std(values(found, "shifts") - SHIFTS) < 0.06
    assert torch.equal(MODEL.on(found.radon)(found.sinogram), found.image)
    assert all(torch.equal(v, before[k]) for k, v in MODEL.state_dict().items())
    assert torch.equal(pickle.loads(pickle.dumps(found)).radon.vectors, found.radon.vectors)


@pytest.mark.parametrize("bins", [1.2, -5.0])
@pytest.mark.slow
def test_a_wrong_centre_on_a_half_turn_leaves_the_object_in_its_place(bins):
    found = calibrate(MODEL, noisy(views_of(vectors(DEGREES, bins=bins), 64)))
    assert list(found.terms) == ["center"] and abs(values(found, "center") - bins) < 0.1


@pytest.mark.slow
def test_angles_are_found_without_turning_the_object():
    turns = np.random.default_rng(0).normal(0, 1.5, 48)
    found = calibrate(MODEL, noisy(views_of(vectors(DEGREES + turns - turns.mean()), 64), 0.002))
    assert list(found.terms) == ["angles"] and abs(values(found, "angles").mean()) < 1e-4
    assert np.std(values(found, "angles") - turns) < np.std(turns) / 2


@pytest.mark.parametrize("name", ["rings", "flicker", "background", "response", "outliers"])
@pytest.mark.slow
def test_each_flaw_of_the_values_is_removed_by_its_own_term(name):
    peak, flicker = CLEAN.max(), torch.randn(48, 1)
    flawed = {
        "rings": CLEAN + stripes(CLEAN),
        "flicker": CLEAN + 0.02 * peak * (flicker - flicker.mean()),
        "background": CLEAN + 0.05 * peak * torch.linspace(0.5, 1, 64),
        "response": hardened(CLEAN),
        "outliers": CLEAN + 0.5 * peak * (torch.rand(48, 64) < 0.005),
    }[name]
    found = calibrate(MODEL, noisy(flawed))
    assert list(found.terms) == [name] and miss(found.image, TRUTH) < miss(
        MODEL(noisy(flawed)), TRUTH
    )
    assert is_nearly_flawless(found, 2 if name == "response" else 1.4)
    # Hardening leaves the scale open, so the image keeps the mean that the views give it.
    mass = (flawed if name == "response" else CLEAN).sum(1).mean()
    assert float(found.image.sum() / mass) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("shapes", [[(6, (0.02, 0.02, 1), (0, 0, 0))], "tube"])
@pytest.mark.filterwarnings("ignore:stripes between")
@pytest.mark.slow
def test_structure_about_the_axis_survives_the_removal_of_rings(shapes):
    if shapes == "tube":
        shapes = [(1.5, (0.27, 0.27, 1), (0, 0, 0)), (-1.5, (0.25, 0.25, 1), (0, 0, 0))]
    views, own = views_of(vectors(DEGREES), 64, BODY + shapes), volume_of((64, 64), shapes)
    found = calibrate(MODEL, noisy(views + stripes(views, 0.015)))
    kept = ((found.image - TRUTH) * own).sum() / ((MODEL(noisy(views)) - TRUTH) * own).sum()
    assert "rings" in found.terms and kept > 0.85


@pytest.mark.slow
def test_a_cones_pose_and_drift_are_found():
    rows = np.sin(np.linspace(-2.5, 2.5, 48))
    table = vectors(TURN, 60, bins=0.7, rows=rows, roll=2, lift=5, yaw=-4)
    cone = ConeBeam(
        (24, 40, 40), np.radians(TURN), source_distance=60, det_distance=0, det_count=(26, 40)
    )
    model, truth = AGTVReconstructor(Radon(cone)), volume_of((24, 40, 40))
    found = calibrate(model, noisy(views_of(table, (26, 40)), 0.002))
    best = miss(model(noisy(views_of(vectors(TURN, 60), (26, 40)), 0.002)), truth)
    assert miss(found.image, truth) < 1.3 * best
    assert values(found, "axis_tilt") == pytest.approx(2, abs=0.25)
    assert values(found, "orbit_row") == pytest.approx(5, abs=1.5)
    assert values(found, "detector_pose")[0] == pytest.approx(-4, abs=1.2)
    assert np.std(values(found, "shifts")[1] - rows) < 0.06


@pytest.mark.slow
def test_samples_are_fitted_alone_with_masks_and_in_their_own_units():
    scaled = FanBeam(
        64, np.radians(TURN), source_distance=12, det_distance=0, det_count=64, pixel_size=0.1
    )
    shifts, weights = jitter(TURN, 0.8), torch.ones(48, 64)
    views = torch.stack([noisy(views_of(vectors(TURN, 120, s), 64)) for s in (0 * shifts, shifts)])
    weights[5], weights[:, 20], views[:, 5], views[..., 20] = 0, 0, torch.nan, 1e6
    model = AGTVReconstructor(Radon([scaled, scaled]))
    found = calibrate(model, 1e-3 * views.double(), ray_weights=weights)
    assert [list(each) for each in found.terms] == [[], ["shifts"]]
    assert found.image.dtype == torch.float64 and distance(100 * found.image[1], TRUTH) < 0.08


@pytest.mark.slow
def test_thick_slices_and_a_given_blur_are_kept():
    def blur(views):
        return functional.avg_pool1d(views.flatten(0, -2), 3, 1, 1).view_as(views)

    thick = Radon(ParallelBeam3D((2, 64, 64), np.radians(DEGREES), det_count=64, slice_spacing=4))
    views = noisy(blur(views_of(vectors(DEGREES, bins=SHIFTS), 64))[:, None].expand(-1, 2, -1))
    found = calibrate(AGTVReconstructor(thick.followed_by(blur)), views)
    assert found.radon.sampling().slice_spacing == 4 and list(found.terms) == ["shifts"]
    assert distance(found.radon(found.image), views) < 0.012


@pytest.mark.slow
def test_an_operator_of_your_own_gets_the_terms_that_need_no_vectors():
    own = Operator(RADON, RADON.adjoint, image_size=(64, 64), geometry=RADON.geometry)
    model = AGTVReconstructor(own)
    assert list(calibrate(model, noisy(hardened(CLEAN))).terms) == ["response"]
    with pytest.raises(ValueError, match="cannot have the terms shifts"):
        calibrate(model, SHAKEN, "shifts")


@pytest.mark.slow
def test_a_fit_that_runs_out_of_rounds_warns_and_changes_nothing(monkeypatch):
    once = estimate.Rounds(1, 1, 0.0)
    monkeypatch.setattr(estimate, "_STAGES", [once])
    monkeypatch.setattr(estimate, "_KEPT", once)
    views = noisy(views_of(vectors(DEGREES, bins=jitter(DEGREES, 3)), 64))
    with pytest.warns(CalibrationWarning, match="did not converge"):
        found = calibrate(MODEL, views)
    assert found.terms == {} and torch.equal(found.image, MODEL(views))


def test_mistakes_get_plain_errors():
    few = AGTVReconstructor(RADON.view_subset(range(7)))
    with pytest.raises(ValueError, match="at least 8, but there are 7"):
        calibrate(few, CLEAN[:7])
    with pytest.raises(ValueError, match=r"'wobble'.*shifts"):
        calibrate(MODEL, CLEAN, ["rings", "wobble"])
    with pytest.raises(ValueError, match="cannot have the terms axis_tilt"):
        calibrate(MODEL, CLEAN, "axis_tilt")
    with pytest.raises(TypeError, match="pass an AGTVReconstructor"):
        calibrate(RADON, CLEAN)
    with pytest.raises(ValueError, match="NaN"):
        calibrate(MODEL, CLEAN / 0)


@pytest.mark.parametrize("kind", NAMED.values())
def test_a_new_term_changes_nothing_and_passes_exact_gradients(kind):
    term = kind((3, 8, 9))
    is_geometry = isinstance(term, terms.GeometryTerm)
    given = torch.tensor(vectors([0.0, 40, 100], 30)) if is_geometry else torch.rand(2, 3, 8, 9)
    assert torch.allclose(term(given), given)

    def call(values):
        return torch.func.functional_call(term, {"values": values}, given.double())

    assert torch.autograd.gradcheck(call, (0.1 * torch.randn_like(term.values).requires_grad_(),))


def test_a_term_learns_by_backprop_through_the_projector():
    center, nominal = terms.Center((48, 64)), RADON.geometry.vectors()
    views, descent = (
        views_of(vectors(DEGREES, bins=0.6), 64),
        torch.optim.Adam([center.values], 0.1),
    )
    for _ in range(40):
        radon = VectorRadon(64, center(nominal), det_count=64, beam="parallel")
        descent.zero_grad()
        (radon(TRUTH.float()) - views).square().sum().backward()
        descent.step()
    assert center.values.item() == pytest.approx(0.6, abs=0.1)


def test_concentric_stripes_are_named():
    rings, wall = terms.Rings((48, 64)), torch.zeros(64)
    wall[[14, 49]] = 1
    rings.values.data += wall + 0.05 * torch.randn(64)
    geometry = by_vectors(RADON.geometry)
    mask = rings.protected(Scanned(CLEAN, geometry, orbit_of(geometry)))
    assert torch.equal(mask.flatten(), wall > 0) and "bins 14 and 49" in rings.doubt(mask, 1)
