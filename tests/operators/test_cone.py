"""The cone's projector and FDK, against analytic line integrals."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cones import cylinder_views, gaussian, gaussian_views
from tests.helpers import distance
from torch_agtv import AGTVReconstructor, ConeBeam, FanBeam, IterationOptions, Radon, baselines
from torch_agtv.compat import torch_radon

DISTANCES = {"source_distance": 90.0, "det_distance": 60.0}
BLOB = (5.0, -4.0, 3.0), 4.0  # (x, y, z), and the width


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"det_spacing": (2.9, 1.1), "det_offset": (2.3, -3.6)},
        {"pixel_size": 0.8, "det_spacing": 1.0, "det_count": (50, 70)},
    ],
)
def test_a_gaussian_has_its_line_integrals(options, backend):
    cone = ConeBeam((44, 48, 52), [0.0, 0.4, 2.0, 3.9, -1.0], **DISTANCES, **options)
    assert distance(Radon(cone, backend)(gaussian(cone, *BLOB)), gaussian_views(cone, *BLOB)) < 0.01


def test_the_middle_plane_is_the_fan():
    options = DISTANCES | {"det_offset": 1.7, "det_spacing": 1.3}
    volume = torch.rand(9, 20, 24)
    views = Radon(ConeBeam(volume.shape, 7, det_count=(11, 40), **options))(volume)
    assert (
        distance(views[:, 5], Radon(FanBeam((20, 24), 7, det_count=40, **options))(volume[4]))
        < 1e-5
    )


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.tuples(st.integers(1, 30), st.integers(1, 10), st.integers(1, 10)),
    st.floats(1.02, 20),
    st.tuples(st.floats(0.3, 4), st.floats(0.3, 4)),
    st.tuples(st.integers(1, 30), st.integers(2, 12)),
    st.floats(-0.9, 0.9),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_the_fast_kernels_are_the_plain_ones(size, away, spacing, count, offset, dtype):
    distances = {"source_distance": away * np.hypot(*size[1:]) / 2, "det_distance": 0}
    cone = ConeBeam(
        size, 3, det_spacing=spacing, det_count=count, det_offset=(offset / 2, offset), **distances
    )
    x, y = torch.rand(2, *size, dtype=dtype), torch.rand(2, *cone.sinogram_size, dtype=dtype)
    found = []
    for radon in (Radon(cone, "numba"), Radon(cone, "torch")):
        fdk = baselines.FBP(radon)
        found.append([radon(x), radon.adjoint(y), fdk(y), torch.func.vjp(fdk, y)[1](x)[0]])
    for fast, plain in zip(*found, strict=True):
        limit = 1e-9 if dtype == torch.float64 else 1e-3
        assert (fast - plain).abs().max() <= limit * (plain.abs().max() + 1)


@pytest.mark.parametrize(
    ("degrees", "options"),
    [
        (np.arange(0, 360, 3), {}),
        (np.arange(0, 351, 3), {}),
        (np.arange(40, 260, 2), {"det_offset": 1.5}),
        (np.arange(0, -360, -3), {"det_count": (16, 30), "det_offset": 10}),
        (np.arange(0, 360, 3), {"det_count": (16, 30), "det_offset": -10}),
        (np.arange(0, 360, 3), {"det_distance": 8000.0}),
        (np.arange(0, 360, 3), {"pixel_size": 1.4, "det_spacing": 1.7}),
    ],
    ids=["full", "nearly", "short", "offset", "other side", "magnified", "large voxels"],
)
def test_fdk_keeps_a_cylinder_flat_to_its_ends(degrees, options):
    cone = ConeBeam(
        (16, 40, 40), np.radians(degrees), **DISTANCES | {"det_count": (16, 44)} | options
    )
    volume = Radon(cone).fbp(cylinder_views(cone, 16.0, (1.0, 0.0)), "hann")
    assert (volume[:, 13:27, 14:28] - 1).abs().max() < 0.03


def test_fdk_gives_a_smooth_object_also_from_the_rows_of_one_slab():
    cone = ConeBeam((32, 40, 40), 90, det_count=(40, 48), **DISTANCES)
    whole = Radon(cone).fbp(views := gaussian_views(cone, *BLOB))
    assert distance(whole, gaussian(cone, *BLOB)) < 0.03
    slab = cone.slices(20, 24).rows_from(20 - cone.center_row, 14)
    assert distance(Radon(slab).fbp(views[:, 20:34]), whole[20:24]) < 1e-5


@pytest.mark.parametrize(
    ("arc", "offset", "message"), [(185, 0, "under 180 plus"), (250, 10, "full turn")]
)
def test_fdk_says_when_lines_are_missing(arc, offset, message):
    cone = ConeBeam(
        (4, 40, 40), np.radians(range(arc)), det_count=(6, 44), det_offset=offset, **DISTANCES
    )
    with pytest.warns(UserWarning, match=message):
        volume = Radon(cone).fbp(cylinder_views(cone, 8.0), "hann")
    assert volume[:, 17:23, 17:23].max() < 1.05


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"0\.21 puts the source inside.*same unit"):
        ConeBeam(32, 8, source_distance=0.21, det_distance=0.34, pixel_size=0.15)
    with pytest.raises(ValueError, match=r"a bin of 400.*one unit"):
        ConeBeam(32, 8, det_spacing=400, det_count=32, pixel_size=0.15, **DISTANCES)
    with pytest.raises(ValueError, match="beside the detector's 8 rows"):
        ConeBeam(8, 8, det_count=8, det_offset=(50, 0), **DISTANCES)
    with pytest.raises(ValueError, match="det_spacing must be positive"):
        ConeBeam(8, 8, det_spacing=(0, 1), **DISTANCES)
    radon = Radon(ConeBeam(8, 5, det_count=(6, 7), **DISTANCES))
    with pytest.raises(ValueError, match=r"movedim\(\(-1, -3, -2\), \(-3, -2, -1\)\)"):
        radon.adjoint(wrong := torch.zeros(6, 7, 5))
    assert wrong.movedim((-1, -3, -2), (-3, -2, -1)).shape == (5, 6, 7)
    with pytest.raises(ValueError, match="sart"):
        baselines.ART(radon)(torch.zeros(5, 6, 7))


@pytest.mark.parametrize("build", [AGTVReconstructor, AGTVReconstructor.pretrained])
@pytest.mark.parametrize("rows", [16, 40])
def test_an_object_taller_than_the_field_leaves_clean_ends(build, rows):
    cone = ConeBeam((16, 32, 32), 20, det_count=(rows, 36), source_distance=50, det_distance=30)
    views = cylinder_views(cone, 12.0)
    noisy = views + 0.3 * torch.randn_like(views)
    result = build(Radon(cone)).solve(noisy, initial=Radon(cone).fbp(noisy, "hann"))
    assert result.image.shape == cone.image_size
    assert (result.image[:, 9:23, 9:23] - 1).square().mean((1, 2)).sqrt().max() < 0.05


def test_the_solver_beats_fdk_and_has_gradients():
    cone = ConeBeam((20, 24, 24), 12, det_count=24, **DISTANCES)
    truth = (gaussian(cone, (2, -1, 1), 5) > 0.5).float()
    views, radon = Radon(cone)(truth) + 0.3 * torch.randn(12, 24, 24), Radon(cone)
    assert distance(AGTVReconstructor(radon)(views), truth) < 0.3 * distance(
        radon.fbp(views), truth
    )
    model = AGTVReconstructor(radon, learnable=True, iterations=IterationOptions(outer=2, inner=4))
    model((views + 1).requires_grad_()).square().sum().backward()
    assert all(each.grad.abs().sum() > 0 for each in model.parameters())


@pytest.mark.parametrize(("pitch", "base", "middle"), [(0, 0, (0, 0, 0)), (9.0, -3.0, (2, 0, 1))])
def test_torch_radons_cone_has_its_own_rays(pitch, base, middle):
    """There the source starts at y = -src_dist, and the bins run along +x."""
    volume, angles = torch_radon.Volume3D(middle), np.array([0.0, 0.7, 2.5, 4.0])
    theirs = torch_radon.ConeBeam(48, angles, 90, 60, 40, 1.5, 1.4, pitch, base, volume)
    x = gaussian(ConeBeam((40, 44, 48), 1, **DISTANCES), np.subtract(BLOB[0], middle), BLOB[1])
    u, v = np.meshgrid((np.arange(48) - 23.5) * 1.5, (np.arange(40) - 19.5) * 1.4)
    for view, t in zip(views := theirs.forward(x), angles, strict=True):
        source = np.array([90 * np.sin(t), -90 * np.cos(t), base + pitch * t / 2 / np.pi])
        rays = np.stack([u * np.cos(t) - 150 * np.sin(t), u * np.sin(t) + 150 * np.cos(t), v], -1)
        away = np.linalg.norm(np.cross(BLOB[0] - source, rays), axis=2) / np.linalg.norm(
            rays, axis=2
        )
        assert distance(view, torch.tensor(np.exp(-(away**2) / 32) * 4 * (2 * np.pi) ** 0.5)) < 0.01
    assert float((theirs.backward(views) * x).sum() / views.square().sum()) == pytest.approx(
        1, abs=0.02
    )


def test_torch_radons_cone_can_be_reconstructed():
    theirs = torch_radon.ConeBeam(24, (0, 2 * np.pi, 20), 70, det_spacing_u=2.0)
    truth = gaussian(ConeBeam(24, 1, **DISTANCES), (3, -2, 1), 3)
    views = theirs.forward(truth)
    assert distance(AGTVReconstructor(theirs)(views), truth) < 0.1
    assert theirs.backward(theirs.filter_sinogram(views[None])).shape == (1, 24, 24, 24)


def test_torch_radons_helix_can_be_reconstructed():
    volume = torch_radon.Volume3D((1.0, -2.0, 0.5))
    theirs = torch_radon.ConeBeam(28, (0, 4 * np.pi, 40), 70, 70, 12, 2.0, 2.0, 9.0, -9.0, volume)
    truth = gaussian(ConeBeam(24, 1, **DISTANCES), (3, -2, 1), 3)
    views = theirs.forward(truth)
    assert distance(theirs.as_radon()(truth), views) < 0.005
    assert distance(AGTVReconstructor(theirs)(views), truth) < 0.1
