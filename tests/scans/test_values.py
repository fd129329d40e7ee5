"""Values that are not what they seem: air, shadows, gaps, hits, starved rays and phase."""

import numpy as np
import pytest
from scipy import ndimage

from tests.scans.cases import BINS, CLEAN, DEGREES, flats, prepared, quietly, views
from tests.scans.test_cone_files import KEYS, nikon, scene
from tests.scans.tilt_series import TILTS, particles, views_of
from torch_agtv.scans import Settings, dry_run, open_scan, reconstruct


def rays_of(plan):
    return plan.preparation.rays(0, plan.preparation.size[0])


def discs(*each):
    """(views, 1, bins) line integrals of (value, radius, x)."""
    places, cos = np.arange(BINS) - (BINS - 1) / 2, np.cos(np.radians(DEGREES))[:, None, None]
    return sum(2 * v * np.sqrt((r**2 - (places - x * cos) ** 2).clip(0)) for v, r, x in each)


def test_air_above_the_white_level_replaces_it_and_below_it_may_be_a_bath():
    clean = np.exp(-CLEAN) * np.random.default_rng(0).normal(1, 0.003, CLEAN.shape)
    bright, dim = (
        open_scan(clean * by, angles=DEGREES, signal="transmission") for by in (1.1, 0.8)
    )
    assert abs((prepared(bright)[0] - CLEAN).mean()) < 0.005
    assert "at 80% of the white level; if that is a background" in prepared(dim)[2]


def test_a_scanners_white_level_gives_way_to_the_air(tmp_path):
    clean = scene()[0]
    found, _, said = prepared(open_scan(nikon(tmp_path, clean, KEYS.replace("50000", "60000"))))
    assert np.abs(found - clean.numpy()).max() < 0.01 and "83%" in said


@pytest.mark.parametrize("has_flats", [False, True])
def test_a_collimators_shadow_has_no_weight(has_flats):
    shade = np.r_[[0.01] * 3, np.ones(BINS - 5), 0.01, 0.01]
    clean = discs((0.02, 15, 5)).repeat(3, 1)
    counts = np.random.default_rng(0).poisson(30000 * shade * np.exp(-clean))
    given = {"flats": 30000 * shade * np.ones((2, 3, 1))} if has_flats else {"signal": "counts"}
    found, plan, _ = prepared(scan := open_scan(counts, angles=DEGREES, **given))
    weights = rays_of(plan).weights
    assert "collimator" in quietly(dry_run, scan)[1]
    assert not weights[..., shade < 1].any() and weights[..., 8:-8].all()
    assert np.abs(found - clean).max() < 0.08


@pytest.mark.parametrize("mark", [0, -1, 2**32 - 1])
def test_gaps_between_modules_are_filled_however_they_are_marked(mark):
    counts, white = (each.astype(np.int64) - 200 for each in (views(), flats()))
    counts[..., 30:32] = white[..., 30:32] = mark
    found, _, said = prepared(open_scan(counts, angles=DEGREES, flats=white))
    assert np.abs(found - CLEAN).mean() < 0.01 and "exposure" not in said


def test_stray_hits_are_repaired_and_noise_is_not():
    clean = 30 * np.exp(-0.03 * views_of(particles(100, (40, 20, 5)), (40, 48)))
    counts = np.random.default_rng(0).poisson(clean) + 0.5
    sound, plan, _ = prepared(open_scan(counts, angles=TILTS, signal="bright-field"), center=23.5)
    assert not rays_of(plan).faults.any()
    counts[np.arange(31), np.arange(31), 17] = 900
    found, plan, _ = prepared(open_scan(counts, angles=TILTS, signal="bright-field"), center=23.5)
    assert rays_of(plan).faults.sum() == 31 and np.abs(found - sound).max() < 1


def test_starved_rays_are_bounds():
    densities = []
    for metal in (1, 30):
        counts = 20000 * np.exp(-discs((0.02, 22, 0), (metal, 4, 9)))
        counts = np.random.default_rng(0).poisson(counts)
        scan = open_scan(counts, angles=DEGREES, flats=np.full((1, 1, BINS), 20000))
        volume, said = quietly(reconstruct, scan, None, Settings(center=31.5))
        densities.append(volume.array[0, 30:34, 39:43].mean())
    assert densities[0] == pytest.approx(1, rel=0.1) and densities[1] > 1.2 and "starved" in said


def test_columns_are_counted_as_stored():
    scan = open_scan(discs((0.02, 12, 4), (0.03, 3, -6)), angles=DEGREES)
    whole = reconstruct(scan, None, Settings(model="fbp"))
    part = reconstruct(scan, None, Settings(model="fbp", columns=(6, 54)))
    assert part.array.shape == (1, 48, 48)
    assert part.record["center"] == pytest.approx(31.5, abs=0.1)
    assert np.abs(part.array - whole.array[:, 8:-8, 8:-8]).mean() < 3e-4
    with pytest.raises(ValueError, match="columns"):
        reconstruct(scan, None, Settings(columns=(70, 90)))


def test_paganins_filter_undoes_the_transport_of_intensity():
    clean = ndimage.gaussian_filter1d(discs((0.004, 14, 6)), 1.2).repeat(4, 1)
    wavelength, distance, ratio, pixel = 0.062e-9, 0.02, 200, 2e-6  # 20 keV, in metres
    area = wavelength * distance * ratio / (4 * np.pi) / pixel**2
    contact = np.exp(-clean)
    stencil = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
    fringed = contact - area * ndimage.convolve1d(contact, stencil, mode="nearest")
    scan = open_scan(fringed, angles=DEGREES, signal="transmission")
    beam = {"paganin": ratio, "energy": 20, "propagation": 20, "pixel_size": 2, "unit": "um"}
    assert np.abs(-np.log(fringed) - clean).max() > 0.02
    assert np.abs(prepared(scan, **beam)[0] - clean).max() < 5e-4
    with pytest.raises(ValueError, match="--pixel-size"):
        prepared(scan, paganin=ratio, energy=20, propagation=20)
