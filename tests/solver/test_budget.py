"""Progress sets each sample's budget, and a dense part does not mislead the levels."""

import numpy as np
import pytest
import torch

from tests.helpers import distance, ellipse_image, ellipse_sinogram
from torch_agtv import (
    AGTVReconstructor,
    GraphOptions,
    IterationOptions,
    ParallelBeam,
    Radon,
    migration,
    simulate,
)

BODY = [(1, 0.7, 0.7, 0, 0, 0), (-1, 0.12, 0.12, -0.3, -0.25, 0), (-1, 0.08, 0.08, -0.1, 0.4, 0)]
RADON = Radon(ParallelBeam(80, 20))


def pinned(density, radon=RADON, noise=0.01):
    """(sinogram, truth, the pixels away from the pin)."""
    parts = [*BODY, (density - 1, 0.125, 0.125, 0.2, 0.15, 0)]
    sinogram = simulate.gaussian_noise(ellipse_sinogram(radon.geometry, parts).float(), noise)
    away = ellipse_image(radon.geometry, [(1, 0.19, 0.19, 0.2, 0.15, 0)]) == 0
    return sinogram, ellipse_image(radon.geometry, parts), away


def iterations(result):
    return sum(record.iterations for record in result.history)


@pytest.mark.parametrize("density", [10, 40])
def test_a_pin_leaves_the_contrast_near_that_of_the_body(density):
    levels = AGTVReconstructor(RADON).levels(pinned(density)[0])
    assert levels.contrast < 2 + density / 10 and levels.contrast * levels.dense > density / 3


def test_an_ordinary_object_has_no_dense_part():
    assert AGTVReconstructor(RADON).levels(pinned(2)[0]).dense == 1


@pytest.mark.parametrize("density", [10, 40])
@pytest.mark.slow
def test_around_a_pin_it_beats_tv_at_any_weight(density):
    sinogram, truth, away = pinned(density)
    long = IterationOptions(outer=1, inner=400)
    tv = AGTVReconstructor(
        RADON, 0, noise_weights=False, graph=GraphOptions(penalty="tv"), iterations=long
    )
    errors = [distance(tv(sinogram, gamma=2.0**n)[away], truth[away]) for n in range(8)]
    assert min(errors) < min(errors[0], errors[-1])
    for build in (AGTVReconstructor, AGTVReconstructor.pretrained):
        assert distance(build(RADON)(sinogram)[away], truth[away]) < min(errors)


def test_a_hard_sample_gets_more_iterations_and_leaves_an_easy_one_as_it_was():
    batch = torch.stack([pinned(2, noise=0.05)[0], pinned(200, noise=0.002)[0]]).double()
    model = AGTVReconstructor(RADON)
    together = model.solve(batch)
    easy, hard = iterations(together).tolist()
    assert easy <= 70 and hard > 2 * easy
    for i, sinogram in enumerate(batch):
        alone = model.solve(sinogram)
        assert distance(together.image[i], alone.image) < 1e-8
        assert iterations(alone) == iterations(together)[i]


def test_counts_that_are_given_are_kept():
    model = AGTVReconstructor(RADON, iterations=IterationOptions(outer=3, inner=7))
    assert [int(each.iterations) for each in model.solve(pinned(200)[0]).history] == [7] * 3


@pytest.mark.slow
def test_converged_tells_whether_more_work_would_change_the_image():
    narrow = Radon(ParallelBeam(80, np.radians(range(-20, 21, 2))))
    for radon, noise, options, expected in (
        (RADON, 0.05, {}, True),
        (RADON, 0.05, {"outer": 1, "inner": 3}, False),
        (narrow, 0.001, {"outer": 3, "inner": 10}, False),
    ):
        sinogram = pinned(2, radon, noise)[0]
        result = AGTVReconstructor(radon, iterations=IterationOptions(**options)).solve(sinogram)
        longer = AGTVReconstructor(radon, iterations=IterationOptions(outer=8, inner=80))
        assert result.converged == expected == (distance(result.image, longer(sinogram)) < 0.04)


WEDGE = Radon(ParallelBeam(80, np.radians(range(-60, 61, 4))))


def test_with_a_wedge_the_image_settles_nearer_to_its_last_problems_solution():
    sinogram = pinned(2, WEDGE, 0.02)[0]
    graph = {"guide": pinned(2)[1]}
    settled, plain = (
        AGTVReconstructor(WEDGE, iterations=IterationOptions(outer=1)) for _ in range(2)
    )
    plain.limits = plain.limits._replace(settling=False)
    long = AGTVReconstructor(WEDGE, iterations=IterationOptions(outer=1, inner=1500))
    solution = long(sinogram, **graph)
    near, far = (distance(each(sinogram, **graph), solution) for each in (settled, plain))
    assert near < 0.7 * far


@pytest.mark.slow
def test_samples_settle_in_a_batch_as_they_do_alone():
    batch = torch.stack([pinned(2, WEDGE, 0.08)[0], pinned(200, WEDGE, 0.002)[0]]).double()
    model = AGTVReconstructor(WEDGE)
    together = model.solve(batch)
    assert iterations(together).unique().numel() == 2
    for i, sinogram in enumerate(batch):
        assert distance(together.image[i], model(sinogram)) < 1e-8
    assert distance(model(batch.requires_grad_()).detach(), together.image) < 1e-8


@pytest.mark.slow
def test_a_large_image_with_few_views_gets_more_graphs_unless_its_model_is_of_format_1():
    radon = Radon(ParallelBeam(448, 16))
    sinogram, truth, _ = pinned(2, radon, noise=0.04)
    four = AGTVReconstructor(radon, iterations=IterationOptions(outer=4))(sinogram)
    result = AGTVReconstructor(radon).solve(sinogram)
    assert len(result.history) == 6
    assert distance(result.image, truth) < 0.95 * distance(four, truth)
    old = AGTVReconstructor.from_state_dict(radon, migration.shipped_model("default", 1))
    assert len(old.solve(sinogram).history) == 4


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": IterationOptions(outer=1)},
        {"iterations": IterationOptions(outer=2)},
        {"graph": GraphOptions(rebuild=False)},
    ],
)
def test_a_run_of_few_graphs_is_as_good_as_with_the_constants_of_format_1(options):
    radon = Radon(ParallelBeam(80, 90))
    sinogram, truth, _ = pinned(2, radon, noise=0.05)
    new = AGTVReconstructor(radon, **options)
    old = AGTVReconstructor.from_state_dict(radon, migration.shipped_model("default", 1))
    old.graph, old.iterations = new.graph, new.iterations
    assert distance(new(sinogram), truth) < 1.05 * distance(old(sinogram), truth)
