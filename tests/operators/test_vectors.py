"""The projector for any trajectory: its values, its FBP, and the gradients of its vectors."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from torch import nn
from torch.autograd import gradcheck

from tests.cones import blob_views, blob_volume, rolled, shaken, vector_rays
from tests.helpers import distance
from torch_agtv import (
    ConeBeam,
    FanBeam,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    VectorRadon,
    plots,
    trajectories,
)
from torch_agtv.kernels import cpu, plain
from torch_agtv.kernels.cpu.projection import upright

CONE = {"source_distance": 70.0, "det_distance": 35.0, "det_spacing": 1.5}
BLOBS = [(np.array([3.0, -2.0, 1.5]), 3.2)]
CIRCLE = trajectories.helix(48, pitch=0, **CONE)


def turned(vectors, rotation):
    return (vectors.view(-1, 4, 3) @ torch.tensor(rotation.as_matrix()).mT).flatten(1)


SCANS = {  # vectors, (rows, bins), beam, and whether the detector is curved
    "helix": (trajectories.helix(160, pitch=14, turns=3, **CONE), (16, 36), "cone", False),
    "curved helix": (trajectories.helix(160, pitch=-16, turns=3, **CONE), (16, 36), "cone", True),
    "rolled": (rolled(CIRCLE, 5), (36, 36), "cone", False),
    "transposed": (rolled(CIRCLE, 90), (36, 36), "cone", False),
    "leaning axis": (turned(CIRCLE, Rotation.from_euler("x", 1.0)), (36, 36), "cone", False),
    "offset": (trajectories.helix(60, pitch=0, det_offset=8, **CONE), (36, 24), "cone", False),
    "scattered": (
        turned(trajectories.laminography(1, tilt=0).repeat(300, 1), Rotation.random(300, 0)),
        (36, 36),
        "parallel",
        False,
    ),
    "laminography": (trajectories.laminography(24, tilt=0.9), (36, 36), "parallel", False),
    "tomosynthesis": (trajectories.tomosynthesis(9, arc=1, **CONE), (36, 60), "cone", False),
}
COMPLETE = list(SCANS)[:-2]


def scan(name, size=32):
    vectors, detector, beam, curved = SCANS[name]
    radon = VectorRadon(size, vectors, det_count=detector, beam=beam, curved=curved)
    return radon, blob_views(vector_rays(*SCANS[name]), BLOBS)


@pytest.mark.parametrize("name", SCANS)
def test_a_gaussian_has_its_analytic_integrals(name):
    radon, views = scan(name)
    assert distance(radon(blob_volume(radon.image_size, BLOBS)), views) < 0.012


@pytest.mark.parametrize("name", COMPLETE)
def test_fbp_inverts_a_complete_scan(name):
    radon, views = scan(name)
    limit = 0.08 if "helix" in name else 0.05
    assert distance(radon.fbp(views.float()), blob_volume(radon.image_size, BLOBS)) < limit


@pytest.mark.parametrize(
    "geometry",
    [
        ParallelBeam((20, 23), 14, det_offset=1.3, pixel_size=0.5),
        FanBeam((20, 23), 14, source_distance=40, det_distance=20, det_spacing=1.2),
        ParallelBeam3D((3, 12, 12), [0.1, 0.9, 2.0, 2.5], det_offset=-0.4),
        ConeBeam(16, 30, source_distance=40, det_distance=20, det_offset=(2, 0.7), pixel_size=0.8),
    ],
)
@pytest.mark.parametrize("nudge", [0, 1e-9])  # which makes a circle take the general kernel
def test_a_geometrys_vectors_describe_the_same_scan(geometry, nudge):
    radon, vectors = Radon(geometry), shaken(geometry.vectors(), nudge, nudge)
    options = {"beam": geometry.beam, "pixel_size": geometry.pixel_size}
    twin = VectorRadon(geometry.image_size, vectors, det_count=radon.sinogram_size[1:], **options)
    views = radon(image := torch.rand(geometry.image_size, dtype=torch.float64))
    limit = 5e-3 if isinstance(geometry, ConeBeam) else 1e-12 + 100 * nudge
    assert distance(twin(image), views) < limit
    assert distance(twin.fbp(views, "hann"), radon.fbp(views, "hann")) < 1e-6
    assert twin.sampling()[:3] == pytest.approx(radon.sampling()[:3])
    assert distance(twin.preconditioner(), radon.preconditioner().copy()) < 1e-6
    is_general = twin._maps["projection"].at(vectors.numpy(), False).family == "vector_"
    assert is_general == (bool(nudge) or isinstance(geometry, ConeBeam))


def test_sampling_knows_the_missing_cone_the_wedge_and_a_helixs_share():
    cone, wedge, helix = (scan(n)[0].sampling() for n in ("laminography", "tomosynthesis", "helix"))
    assert cone.missing == 0 and cone.missing_cone == pytest.approx(1 - np.cos(0.9), abs=0.05)
    assert wedge.missing == pytest.approx(1 - 9 / 8 / np.pi, abs=0.01) and wedge.missing_cone < 0.02
    assert helix.rays_per_pixel == pytest.approx(160 / 3 * 16 / 14, rel=0.03)
    assert helix.missing == helix.missing_cone == 0
    assert cone.upright and wedge.upright and not scan("leaning axis")[0].sampling().upright


@settings(max_examples=25)
@given(st.integers(0, 2**16), st.booleans(), st.sampled_from([torch.float32, torch.float64]))
def test_the_fast_kernels_match_the_plain_ones(seed, stands, dtype):
    rng = np.random.default_rng(seed)
    size, detector = rng.integers(1, 14, 3), rng.integers(1, 20, 2)
    vectors = trajectories.helix(rng.uniform(0, 7, 4), pitch=3, source_distance=30, det_distance=9)
    if stands:
        size[0], detector[0] = rng.integers(16, 40, 2)
        vectors[:, 9:] *= rng.choice([-1, 1]) * rng.uniform(0.8, 2.2)
        vectors[:, :9] = shaken(vectors, 0.1, 0.1, seed)[:, :9]
    else:
        vectors = shaken(turned(vectors, Rotation.random(4, seed)), 0.1, 0.1, seed)
    beam = rng.choice(["cone", "parallel"])
    vectors[:, :3] -= vectors[:, 3:6] * (beam == "parallel")
    curved = beam == "cone" and rng.random() < 0.5
    geometry = VectorRadon(size, vectors, det_count=detector, beam=beam, curved=curved).geometry
    assert upright.serves(geometry) <= stands
    volumes, views = (torch.rand(2, *s, dtype=dtype) for s in (size, geometry.sinogram_size))
    for name in (each for each in cpu.__all__ if each.startswith("vector_")):
        given = views if "back" in name else volumes
        found, expected = (getattr(each, name)(geometry, given) for each in (cpu, plain))
        assert distance(found, expected) < (1e-7 if dtype == torch.float64 else 3e-4), name


def test_a_helix_takes_the_kernel_for_upright_detectors_and_repeats_whatever_the_threads():
    assert upright.serves(scan("helix")[0].geometry)
    threads, volume = torch.get_num_threads(), torch.rand(32, 32, 32)
    for radon, _ in map(scan, ("helix", "leaning axis")):
        found = []
        for count in (1, 3):
            torch.set_num_threads(count)
            found.append((views := radon(volume), radon.adjoint(views), radon.fbp(views)))
        torch.set_num_threads(threads)
        assert all(map(torch.equal, *found))


SMALL = {
    "cone": (
        shaken(CIRCLE[::16] / 4),
        {"image_size": (4, 5, 6), "det_count": (5, 7), "beam": "cone"},
    ),
    "steep": (
        shaken(trajectories.laminography(3, tilt=1.0), 0.05),
        {"image_size": (4, 5, 6), "det_count": (5, 7), "beam": "parallel", "pixel_size": 0.8},
    ),
    "slice": (
        shaken(FanBeam(7, 3, source_distance=9, det_distance=3).vectors()),
        {"image_size": (6, 7), "det_count": 9, "beam": "cone", "curved": True},
    ),
}


def small(name, vectors=None, **options):
    own, described = SMALL[name]
    return VectorRadon(vectors=own if vectors is None else vectors, **described | options)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("method", ["forward", "adjoint"])
def test_gradients_for_the_vectors_match_differences(name, method, backend):
    vectors = torch.stack([SMALL[name][0], shaken(SMALL[name][0], 0.05, 0.01, 1)])
    radon = small(name, vectors, backend=backend)
    size = radon.image_size if method == "forward" else radon.sinogram_size
    x = torch.rand(3, 2, *size, dtype=torch.float64, requires_grad=True)

    def mapped(vectors, x):
        radon.vectors = vectors
        return getattr(radon, method)(x)

    vectors, options = vectors.requires_grad_(), {"fast_mode": True, "eps": 1e-7}
    assert gradcheck(
        mapped, (vectors, x), check_forward_ad=True, check_batched_grad=True, **options
    )

    def slope(x):
        return torch.autograd.grad(mapped(vectors, x).square().sum(), vectors, create_graph=True)

    found = torch.autograd.grad(slope(x)[0].square().sum(), x)[0]
    step = torch.randn_like(x) * 1e-6
    ends = [slope(x + way * step)[0].square().sum().detach() for way in (1, -1)]
    assert float((found * step).sum()) == pytest.approx(float(ends[0] - ends[1]) / 2, rel=1e-5)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(slope(x)[0].sum(), vectors)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("aligned", [False, True])
def test_the_gradient_follows_that_of_the_analytic_integrals(aligned, dtype):
    """Aligned rays run through the voxels' centres, where the interpolant has its kinks."""
    vectors = trajectories.laminography(4, tilt=0) if aligned else rolled(CIRCLE[::8], 5)
    beam, weights = "parallel" if aligned else "cone", torch.linspace(0, 1, 32 * 32).view(32, 32)
    radon = VectorRadon(32, nn.Parameter(vectors.to(dtype)), det_count=32, beam=beam)
    weights = weights + weights.T.square()
    (radon(blob_volume((32,) * 3, BLOBS).to(dtype)) * weights).sum().backward()
    expected = torch.zeros_like(vectors)
    for column, step in enumerate(1e-5 * torch.eye(12).double()):
        ends = [blob_views(vector_rays(vectors + s, (32, 32), beam), BLOBS) for s in (step, -step)]
        expected[:, column] = ((ends[0] - ends[1]) * weights).sum((1, 2)) / 2e-5
    assert distance(radon.vectors.grad, expected) < 0.02


def test_function_transforms_reach_the_vectors():
    radon, vectors = small("cone", nn.Parameter(SMALL["cone"][0].clone())), SMALL["cone"][0]
    x, many = torch.rand(4, 5, 6).double(), torch.stack([vectors, shaken(vectors, seed=3)])

    def views(vectors):
        return torch.func.functional_call(radon, {"vectors": vectors}, (x,))

    assert distance(torch.vmap(views)(many), small("cone", many)(x.expand(2, -1, -1, -1))) < 1e-12
    assert distance(torch.func.jacfwd(views)(vectors), torch.func.jacrev(views)(vectors)) < 1e-10
    each = torch.vmap(torch.func.grad(lambda v: views(v).square().sum()))(many)
    radon(x).square().sum().backward()
    assert distance(each[0], radon.vectors.grad) < 1e-10


@pytest.mark.slow
def test_a_compiled_graph_follows_the_vectors_and_gives_their_gradient():
    radon, x = small("cone", nn.Parameter(SMALL["cone"][0].float())), torch.rand(2, 4, 5, 6)

    def chain(x):
        return radon.adjoint(radon(x).tanh()) + radon.fbp(radon(x))

    compiled = torch.compile(chain, fullgraph=True)
    for _ in range(2):
        results = [f(x) for f in (compiled, chain)]
        gradients = [torch.autograd.grad(r.square().sum(), radon.vectors)[0] for r in results]
        assert distance(*results) < 1e-5 and distance(*gradients) < 1e-4
        radon.vectors.data += 0.02


def test_parts_and_copies_follow_changing_vectors():
    radon = small("cone", nn.Parameter(SMALL["cone"][0].clone()))
    subset, padded, slab = radon.view_subset([2, 0]), radon.with_padding(1, 2), radon.slab(1, 3)
    radon.vectors.data += 0.03
    x, rows = torch.rand(4, 5, 6).double(), radon.rows_for(1, 3)
    inner = x * torch.tensor([0, 1, 1, 0]).view(4, 1, 1)
    pairs = [
        (subset(x), radon(x)[[2, 0]]),
        (padded(nn.functional.pad(x, (0, 0, 0, 0, 1, 2))), radon(x)),
        (slab(x[1:3]), radon(inner)[:, rows.start : rows.stop]),
    ]
    for pair in pairs:
        gradients = (torch.autograd.grad(each.square().sum(), radon.vectors)[0] for each in pair)
        assert distance(*pair) < 1e-12 and distance(*gradients) < 1e-10
    for twin in (copy.deepcopy(subset), pickle.loads(pickle.dumps(subset))):
        assert torch.equal(twin(x), subset(x)) and len(list(twin.parameters())) == 1


def test_vectors_may_differ_along_several_batch_dimensions():
    vectors = shaken(SMALL["steep"][0].expand(2, 3, -1, -1), 0.02, 0.02)
    radon, x = small("steep", vectors), torch.rand(2, 3, 4, 5, 6)
    assert torch.equal(radon(x)[1, 2], small("steep", vectors[1, 2])(x[1, 2]))
    with pytest.raises(ValueError, match="each of 2 x 3 samples"):
        radon(x[0])


def spoiled(columns, value, view=5):
    vectors = CIRCLE.clone()
    vectors[view, columns] = value
    return vectors


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        (CIRCLE[:, :11], r"shape \(48, 11\).*each view needs 12 numbers"),
        (CIRCLE.T, "pass vectors.mT"),
        (CIRCLE.view(-1, 4, 3), r"pass vectors.flatten\(-2\)"),
        (CIRCLE[:0], "a row for each view"),
        (spoiled(4, torch.nan), "in view 5, the vectors hold NaN.*repair or remove"),
        (spoiled(slice(9, 12), 0), "in view 5, the step to the next row is zero; give"),
        (spoiled(slice(9, 12), 2 * CIRCLE[5, 6:9]), "in view 5, the steps .* are parallel; give"),
        (spoiled(slice(3), 4.0), "in view 5, the source is inside the volume; measure"),
        (spoiled(5, 400.0), "in view 5, all rays miss the volume; measure"),
        (CIRCLE + torch.tensor([0, 0, 99] * 2 + [0] * 6), r"view 0 \(and in 47 more\), all rays"),
        (torch.stack([CIRCLE, spoiled(0, torch.inf, 7)]), "in view 7 of sample 1"),
    ],
)
def test_unsound_vectors_are_refused_by_view(vectors, message):
    with pytest.raises(ValueError, match=message):
        VectorRadon((32, 32, 32), vectors, det_count=36, beam="cone")


def test_vectors_that_go_wrong_later_are_refused_too():
    radon, x = (
        VectorRadon(8, vectors := CIRCLE.clone(), det_count=9, beam="cone"),
        torch.ones(8, 8, 8),
    )
    with pytest.raises(ValueError, match=r"\(47, 9, 9\).*\(48, 9, 9\), which is \(views,"):
        radon.adjoint(torch.ones(47, 9, 9))
    vectors[3, 0] = torch.nan
    for call in (radon, torch.vmap(radon), radon.view_subset([0, 1])):
        with pytest.raises(ValueError, match="in view 3"):
            call(x[None])
    radon.vectors = CIRCLE[:5]
    with pytest.raises(ValueError, match="built for 48 views"):
        radon(x)


def test_a_helix_may_run_past_the_volume():
    vectors = trajectories.helix(90, pitch=12, turns=9, **CONE)
    views = VectorRadon(16, vectors, det_count=(8, 20), beam="cone")(torch.ones(16, 16, 16))
    assert not views[:10].any() and views[45].any()


def test_trajectories_put_the_source_where_they_say():
    helix = trajectories.helix([0, np.pi / 2], pitch=8, start=1, det_offset=(2, 0), **CONE)
    assert np.allclose(helix[1], [70, 0, 3, -35, 0, 0, 0, -1.5, 0, 0, 0, 1.5])
    plate = trajectories.laminography([0], tilt=np.pi / 6, source_distance=2)
    assert np.allclose(plate[0], [0, 3**0.5, 1, 0, 0, 0, 1, 0, 0, 0, -0.5, 0.75**0.5])
    sweep = trajectories.tomosynthesis(3, arc=np.pi / 2, path="line", **CONE)
    assert np.allclose(sweep[:, :3], [[-70, 70, 0], [0, 70, 0], [70, 70, 0]])
    assert np.allclose(sweep[:, 3:], [0, -35, 0, 1.5, 0, 0, 0, 0, 1.5])
    with pytest.raises(ValueError, match="give radians"):
        trajectories.laminography(8, tilt=35)


def test_gradients_reach_what_a_trajectory_is_made_from():
    def vectors(angles, length, tilt):
        options = {"source_distance": 9 * length, "det_distance": 2, "det_offset": (length, 1)}
        return (
            trajectories.helix(angles, pitch=length, **options),
            trajectories.laminography(angles, tilt=tilt, det_spacing=length),
            trajectories.tomosynthesis(angles, path="line", **options),
        )

    values = ([0.1, 0.5, 1.2], 2.0, 0.4)
    assert gradcheck(vectors, [torch.tensor(each).double().requires_grad_() for each in values])


def test_a_helix_may_have_many_turns_but_warns_of_degrees():
    assert len(trajectories.helix(np.linspace(0, 50, 333), pitch=1, **CONE)) == 333
    with pytest.warns(UserWarning, match="looks like degrees"):
        trajectories.helix(np.arange(0, 1800, 3), pitch=1, **CONE)


def test_the_plot_draws_the_source_of_any_scan_even_a_refused_one():
    described = {"image_size": 32, "det_count": 36, "beam": "cone"}
    for figure, sources in (
        (plots.show_geometry(scan("curved helix")[0]), SCANS["curved helix"][0]),
        (plots.show_geometry(wrong := spoiled(slice(3), 4.0), **described), wrong),
    ):
        (path,) = (line for line in figure.axes[2].lines if line.get_label() == "source")
        assert np.allclose(path.get_xydata(), sources[:, [0, 2]])
    assert len(plots.show_geometry(ParallelBeam(16, 9)).axes) == 1
