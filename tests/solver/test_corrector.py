"""A corrector changes the solver's image, but only as far as the data allow."""

import pickle
import pickletools

import pytest
import torch

from tests.helpers import brief, distance, small_case, small_volume
from torch_agtv import (
    AGTVReconstructor,
    Corrector,
    IterationOptions,
    Operator,
    ParallelBeam3D,
    Radon,
    simulate,
)
from torch_agtv.solver.learning import saving


def wild(size=1.0):
    """An untrained one that changes the image by about `size` times its error."""
    corrector = Corrector((6, 8), 1)
    torch.nn.init.normal_(corrector.leave.weight, std=0.2 * size)
    return corrector


def misfit(result, radon, sinogram):
    return float((result.ray_weights * (radon(result.image) - sinogram).square()).sum())


@pytest.mark.parametrize("case", [small_case, small_volume])
def test_a_new_one_changes_nothing(case):
    radon, sinogram, _ = case()
    assert torch.equal(brief(radon, corrector=Corrector())(sinogram), brief(radon)(sinogram))


@pytest.mark.parametrize("size", [1, 30, 1e4])
@pytest.mark.parametrize("case", [small_case, small_volume])
def test_no_network_can_spoil_the_fit_or_cross_a_bound(case, size):
    radon, sinogram, truth = case()
    given = {"upper": 1.2, "support": truth > 0}
    with torch.no_grad():
        plain, corrected = (
            brief(radon, corrector=each).solve(sinogram, **given) for each in (None, wild(size))
        )
    assert distance(corrected.image, plain.image) > 1e-4
    assert misfit(corrected, radon, sinogram) < 1.0101 * misfit(plain, radon, sinogram)
    image = corrected.image
    assert image.min() >= 0 and image.max() <= 1.2 and not image[truth == 0].any()


@pytest.mark.parametrize("term", ["l2", "huber", "poisson"])
def test_each_sample_is_corrected_alone_and_in_its_own_units(term):
    radon, sinogram, _ = small_case(23)
    sinograms = torch.stack([sinogram, 3 * sinogram.flip(0)]).relu()
    model = brief(radon, corrector=wild(), data_term=term)
    assert distance(model(sinograms), torch.stack([model(each) for each in sinograms])) < 1e-4
    if term != "poisson":
        assert distance(model(1e3 * sinograms), 1e3 * model(sinograms)) < 1e-3


@pytest.mark.parametrize("options", [{"recompute": True}, {"gradient": "implicit"}])
def test_its_weights_get_the_slope_of_a_finite_difference(options):
    radon, sinogram, truth = small_volume((3, 12, 12), dtype=torch.float64)
    model = brief(radon, corrector=wild(), **options).double()
    (model(sinogram) - truth).square().sum().backward()
    ways, losses = [torch.randn_like(each) for each in model.parameters()], []
    with torch.no_grad():
        for step in (1e-6, -2e-6):
            for value, way in zip(model.parameters(), ways, strict=True):
                value += step * way
            losses.append(float((model(sinogram) - truth).square().sum()))
    slope = sum((p.grad * way).sum() for p, way in zip(model.parameters(), ways, strict=True))
    assert float(slope) == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-3)


def test_an_unknown_operator_goes_uncorrected_but_reaches_every_weight():
    radon, sinogram, _ = small_case()
    unknown = Operator(radon, radon.adjoint, image_size=(24, 24))
    image = (model := brief(unknown, 0.1, 1.0, corrector=wild()))(sinogram)
    assert torch.equal(image, brief(unknown, 0.1, 1.0)(sinogram))
    assert not any(g.any() for g in torch.autograd.grad(image.sum(), list(model.parameters())))


def test_it_is_saved_with_its_size_and_by_public_names():
    radon, sinogram, _ = small_case()
    model = brief(radon, corrector=wild())
    image, state, whole = model(sinogram), model.state_dict(), pickle.dumps(model, protocol=2)
    loaded = [brief(radon), brief(radon, corrector=Corrector())]
    for each in loaded:
        each.load_state_dict(state)
    for each in (*loaded, pickle.loads(whole), AGTVReconstructor.from_state_dict(radon, state)):
        assert torch.equal(each(sinogram), image)
    named = {text for code, text, _ in pickletools.genops(whole) if code.name == "GLOBAL"}
    assert not [each for each in named if each.startswith("torch_agtv.")]
    other = AGTVReconstructor.from_state_dict(radon, state, corrector=Corrector((6, 8), 1))
    assert torch.equal(other(sinogram), brief(radon)(sinogram))


@pytest.mark.parametrize(
    "sizes",
    [{"widths": [10**6], "blocks": 1}, {"widths": [6, 8], "blocks": 10**9}, {"blocks": 1}, "big"],
)
def test_saved_sizes_that_the_weights_do_not_bear_out_are_refused(sizes):
    state = brief(radon := small_case()[0], corrector=wild()).state_dict()
    state["_extra_state"] = saving.encode(
        saving.decode(state["_extra_state"]) | {"corrector": sizes}
    )
    with pytest.raises(ValueError, match="corrector lacks weights"):
        AGTVReconstructor.from_state_dict(radon, state)


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="a Corrector, or None"):
        brief(small_case()[0], corrector=torch.nn.Identity())
    for arguments in (((),), ((8, 0),), ((8,), 0)):
        with pytest.raises(ValueError, match=r"widths|blocks"):
            Corrector(*arguments)


@pytest.mark.parametrize("dims", [2, 3])
def test_the_shipped_one_improves_its_solvers_image(dims):
    fine = torch.stack([simulate.random_ellipses(128, seed=0).roll(z, 1) for z in range(8)])
    radon = Radon(ParallelBeam3D((4, 64, 64), 24))
    clean, truth = simulate.project_finely(radon.geometry, fine)
    sinogram = simulate.gaussian_noise(clean, 0.02)
    if dims == 2:
        radon, sinogram = Radon(radon.geometry.plane), sinogram.transpose(0, 1)
    plain, corrected = (
        distance(AGTVReconstructor.pretrained(radon, **each)(sinogram), truth)
        for each in ({"corrector": None}, {})
    )
    assert corrected < 0.99 * plain


def test_the_strength_still_smooths():
    radon, sinogram, _ = small_case(48, 20)
    options = {"iterations": IterationOptions(outer=3)}
    rough = [
        AGTVReconstructor.pretrained(radon, strength=each, **options)(sinogram)
        .diff()
        .square()
        .sum()
        for each in (0.2, 1, 5)
    ]
    assert rough[0] > rough[1] > rough[2]
