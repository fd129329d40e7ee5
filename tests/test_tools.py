"""Phantoms, noise, scores and plots."""

import numpy as np
import pytest
import skimage
import torch

from tests.helpers import distance, ellipse_image, ellipse_sinogram, small_case
from torch_agtv import FanBeam, metrics, plots, simulate


def test_shepp_logan_is_scikit_images():
    assert (
        simulate.shepp_logan(400) - torch.tensor(skimage.data.shepp_logan_phantom())
    ).abs().mean() < 0.006


def test_phantoms_span_zero_to_one_inside_the_circle():
    for image in (simulate.torso(64), simulate.random_ellipses(64, seed=3)):
        assert (image.min(), image.max()) == pytest.approx((0, 1)) and image[:8, :8].sum() == 0
    assert not torch.equal(simulate.random_ellipses(64, seed=3), simulate.random_ellipses(64))


def test_a_fine_projection_is_the_analytic_one():
    geometry = FanBeam(40, 9, source_distance=70, det_distance=30, det_offset=1.5)
    sinogram, truth = simulate.project_finely(geometry, ellipse_image(geometry.refined(3)))
    assert (
        distance(sinogram, ellipse_sinogram(geometry)) < 0.02
        and distance(truth, ellipse_image(geometry)) < 0.02
    )


def test_noise_has_the_level_and_the_law_asked_for():
    clean = small_case(64, 200, noise=0)[1]
    assert distance(simulate.gaussian_noise(clean, 0.05), clean) == pytest.approx(0.05, rel=1e-4)
    counts = simulate.poisson_noise(clean, 0.1)
    assert (
        distance(counts, clean) == pytest.approx(0.1, rel=0.03) and (counts[clean == 0] == 0).all()
    )
    logs = simulate.photon_noise(torch.full((200, 200), 2.0), 1e4)
    assert float(logs.var()) == pytest.approx(np.exp(2) / 1e4, rel=0.03)


def test_scores_are_scikit_images():
    truth = 3 * simulate.torso((40, 50)).double()
    images = truth + 0.2 * torch.randn(2, 40, 50)
    a, b = truth.numpy(), images[1].numpy()
    spread = float(np.ptp(a))
    for ours, theirs in (
        (metrics.relative_error, skimage.metrics.normalized_root_mse(a, b)),
        (metrics.psnr, skimage.metrics.peak_signal_noise_ratio(a, b, data_range=spread)),
        (metrics.ssim, skimage.metrics.structural_similarity(a, b, data_range=spread)),
    ):
        assert float(ours(images, truth)[1]) == pytest.approx(theirs, rel=1e-9)


def test_a_profile_is_scikit_images():
    image = torch.rand(20, 30, dtype=torch.float64)
    expected = skimage.measure.profile_line(image.numpy(), (2, 3), (14, 19))
    assert distance(metrics.intensity_profile(image, (2, 3), (14, 19)), expected) < 1e-6


def test_spectra_and_ring_correlation_follow_their_formulas():
    signal, noise = torch.randn(2, 256, 256)
    assert float(metrics.radial_power_spectrum(2 * noise)[1][10:].mean()) == pytest.approx(
        4, rel=0.03
    )
    frequency, power = metrics.radial_power_spectrum(
        (torch.arange(64) * torch.pi / 4).sin().expand(64, -1)
    )
    assert frequency[power.argmax()] == 0.125
    correlation = metrics.fourier_ring_correlation(signal + noise, signal)[1]
    assert float(correlation[10:].mean()) == pytest.approx(0.5**0.5, abs=0.01)


def test_plots_draw_what_was_measured():
    images = {"a": simulate.torso(32), "b": simulate.shepp_logan(32)}
    assert np.allclose(plots.profiles(images).lines[1].get_ydata(), images["b"][16], atol=1e-5)
    assert np.allclose(
        plots.ring_correlations(images, images["a"]).lines[0].get_ydata(), 1, atol=1e-5
    )
    assert len(plots.comparison(images).get_axes()) == 4
