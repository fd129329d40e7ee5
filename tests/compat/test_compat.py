import math

import numpy as np
import pytest
import torch

from tests.helpers import astra_operator, blob, brief, distance
from torch_agtv import FanBeam
from torch_agtv.compat import torch_radon

PI = math.pi


def parallel(size, angles, **options):
    bins = options.pop("det_count", size)
    volume = torch_radon.Volume2D()
    volume.set_size(size, size)
    return torch_radon.Radon(size, angles, bins, **options), torch_radon.ParallelBeam(
        bins, angles, volume=volume, **options
    )


def fan(size, angles, distance):
    return torch_radon.RadonFanbeam(size, angles, distance), torch_radon.FanBeam(
        size, angles, distance
    )


def test_hand_checked_projections(device):
    x = torch.zeros(5, 5, device=device)
    x[1, 3] = 1
    expected = torch.zeros(5, 5)
    expected[:2, 3], expected[2:4, 1], expected[4, 3:] = 1, 1, torch.tensor([0.5858, 0.2426])
    for radon in parallel(5, [0, PI / 2, PI, 1.5 * PI, PI / 4]):
        assert distance(radon.forward(x), expected) < 1e-4
    for radon in fan(5, [0, PI / 2], 10):
        assert distance(radon.forward(x), [[0, 0, 0, 0.9045, 0], [0, 0, 0, 0.9045, 0.2040]]) < 1e-4


def test_hand_checked_backprojection(device):
    sinogram, expected = torch.zeros(4, 5), torch.zeros(5, 5)
    sinogram[:, 1] = torch.arange(1, 5)
    expected[:, 1] += 1
    expected[3] += 2
    expected[:, 3] += 3
    expected[1] += 4
    for radon in parallel(5, [0, PI / 2, PI, -PI / 2]):
        assert distance(radon.backward(sinogram.to(device)), expected) < 1e-5


@pytest.mark.parametrize(
    ("radons", "gain"),
    [
        (parallel(64, np.arange(90) * PI / 90), 0.99),
        (parallel(64, np.arange(90) * PI / 45), 0.99),
        (parallel(64, np.arange(90) * PI / 90, det_spacing=0.5, det_count=128), 0.99),
        (parallel(64, np.arange(90) * PI / 90, det_spacing=2.0), 0.97),
        (fan(64, np.arange(90) * PI / 45, 128), 0.98),
    ],
)
def test_fbp_needs_no_further_factor(radons, gain):
    x = blob(64, width=0.15)
    for radon in radons:
        image = radon.backward(radon.filter_sinogram(radon.forward(x)))
        assert (
            float(image.max() / x.max()) == pytest.approx(gain, abs=0.02)
            and distance(image, x) < 0.08
        )


@pytest.mark.parametrize("name", ["Ram-Lak", "shepp-logan", "cosine", "hamming", "hann"])
def test_filters_are_scikit_images_scaled(name):
    from skimage.transform.radon_transform import _get_fourier_filter

    y = torch.randn(2, 7, 40, dtype=torch.float64)
    response = _get_fourier_filter(128, name.replace("Ram-Lak", "ramp"))[:65, 0]
    expected = np.fft.irfft(np.fft.rfft(y.numpy(), 128) * response)[..., :40] * PI / 14
    assert distance(torch_radon.Radon(40, [0.0]).filter_sinogram(y, name), expected) < 1e-10


def test_defaults_and_attributes():
    old = torch_radon.RadonFanbeam(32, [0.5, 1], 64, det_spacing=1.3)
    assert (old.det_count, old.det_distance, old.det_spacing) == (32, 64, 2.0)
    assert old.angles.tolist() == [-0.5, -1]
    assert torch_radon.RadonFanbeam(32, [0.5], 64, 32).det_spacing == 1.5
    new = torch_radon.FanBeam(48, (0, 2 * PI, 12))
    expected = FanBeam(32, 12, source_distance=48, det_distance=48, det_count=48)
    assert (
        distance(
            new.forward(blob(32)), astra_operator(expected, "strip_fanflat").FP(blob(32).numpy())
        )
        < 6e-3
    )


def test_the_volume_remembers_its_size_and_angles_may_change():
    radon = torch_radon.ParallelBeam(9, [0.0, 1.0])
    with pytest.raises(ValueError, match="set_size"):
        radon.backward(torch.ones(2, 9))
    x = torch.rand(7, 9)
    assert distance(radon.forward(x, angles=torch.zeros(1))[0], x.sum(0)) < 1e-6
    radon.det_count = 11
    assert radon.backward(radon.forward(x)).shape == (7, 9)


def test_a_shifted_volume_with_oblong_voxels():
    volume = torch_radon.Volume2D(center=(2.0, -1.0), voxel_size=(0.5, 1.0))
    radon, x = torch_radon.ParallelBeam(121, (0, PI, 60), 0.5, volume), blob(32, 0, 0)
    y, places = radon.forward(x), (torch.arange(121) - 60) / 2
    assert distance(y.sum(1) * 0.5, (x.sum() * 0.5).expand(60)) < 2e-3
    assert ((y @ places) / y.sum(1))[[0, 30]].tolist() == pytest.approx([2, 1], abs=1e-3)
    assert distance(radon.backward(radon.filter_sinogram(y)), x) < 0.03


def test_clipping_and_exact_gradients():
    radon = torch_radon.RadonFanbeam(8, [0.0, 1.0], 16, clip_to_circle=True)
    image = radon.backprojection(torch.ones(2, 8))
    assert image[0, 0] == 0 < image[4, 4] and radon.forward((image == 0).float()).sum() == 0
    for function, shape in ((radon.forward, (8, 8)), (radon.backward, (2, 8))):
        assert torch.autograd.gradcheck(function, torch.rand(shape).double().requires_grad_())


def test_the_reconstructor_accepts_both_apis():
    for radon in (*parallel(32, np.arange(20) * PI / 20), *fan(32, np.arange(30) * PI / 15, 64)):
        assert distance(brief(radon)(radon.forward(blob(32))), blob(32)) < 0.05
