import pytest
import torch

from tests.helpers import blob, brief, distance, small_case
from torch_agtv import (
    AGTVReconstructor,
    GraphOptions,
    IterationOptions,
    ParallelBeam,
    Radon,
    simulate,
    tune_strength,
)
from torch_agtv.solver.automatic.noise import ray_variances


@pytest.mark.parametrize("factor", [1e-12, 3.7, 1e12])
def test_scaling_the_data_scales_the_image(factor, device):
    radon, sinogram, _ = small_case(device=device)
    model = AGTVReconstructor(radon)
    assert distance(model(factor * sinogram) / factor, model(sinogram)) < 2e-3


def test_the_reported_weights_give_the_same_image():
    radon, sinogram, _ = small_case(dtype=torch.float64)
    result = brief(radon, strength=2).solve(sinogram)
    assert (
        distance(brief(radon, float(result.lam), float(result.gamma))(sinogram), result.image)
        < 1e-9
    )
    assert float(result.gamma / brief(radon).solve(sinogram).gamma) == pytest.approx(2)


def test_the_plain_back_end_gives_the_same_image(device):
    radon, sinogram, _ = small_case(dtype=torch.float64, device=device)
    assert distance(brief(Radon(radon.geometry, "torch"))(sinogram), brief(radon)(sinogram)) < 1e-4


@pytest.mark.parametrize(
    "iterations",
    [
        IterationOptions(),
        IterationOptions(outer=9, tolerance=2e-4),
        IterationOptions.paper(outer=4, inner=25, tolerance=1e-3),
    ],
)
def test_a_batch_equals_single_runs_stopping_included(iterations, device):
    radon = Radon(ParallelBeam(24, 30))
    clean = radon(blob(24).double().to(device))
    batch = torch.stack([simulate.gaussian_noise(clean, n) for n in (0, 0.01, 0.05, 0.3)])
    model = AGTVReconstructor(radon, nonnegative=False, iterations=iterations)
    together = model.solve(batch)
    taken = torch.stack([record.iterations for record in together.history], 1)
    assert len(taken.sum(1).unique()) > 1
    for i, sinogram in enumerate(batch):
        alone = model.solve(sinogram)
        assert distance(together.image[i], alone.image) < 1e-8
        assert [int(r.iterations) for r in alone.history] == [n for n in taken[i].tolist() if n]
        assert together.converged[i] == alone.converged


def test_the_history_the_callback_and_the_bar(capsys):
    radon, sinogram, _ = small_case()
    seen = []
    result = brief(radon).solve(sinogram, callback=lambda *both: seen.append(both), progress=True)
    assert [record for _, record in seen] == list(result.history) and len(seen) == 2
    assert torch.equal(seen[-1][0], result.image) and torch.equal(
        result.image, brief(radon)(sinogram)
    )
    assert float(result.history[-1].residual) == pytest.approx(
        distance(radon(result.image), sinogram), rel=1e-3
    )
    assert float(result.history[-1].change) == pytest.approx(
        distance(seen[0][0], result.image) ** 2, rel=1e-3
    )
    assert "2/2" in capsys.readouterr().err


def test_a_masked_ray_has_no_influence(device):
    radon, sinogram, truth = small_case(32, 24, device=device)
    weights = torch.ones_like(sinogram)
    weights[:, 20], weights[5] = 0, 0
    model = AGTVReconstructor(radon)
    images = [
        model(sinogram.masked_fill(weights == 0, v), ray_weights=weights) for v in (1e6, torch.nan)
    ]
    assert torch.equal(*images) and distance(images[0], truth) < 1.15 * distance(
        model(sinogram), truth
    )


def test_the_image_is_zero_outside_the_support():
    radon, sinogram, truth = small_case()
    image = brief(radon)(sinogram, support=truth > 0)
    assert (image[truth == 0] == 0).all() and distance(image, truth) < distance(
        brief(radon)(sinogram), truth
    )


def test_signed_data_name_the_switch():
    radon, sinogram, truth = small_case()
    with pytest.warns(UserWarning, match="nonnegative=False"):
        assert brief(radon)(-sinogram).min() >= 0
    assert distance(brief(radon, nonnegative=False)(-sinogram), -truth) < 0.2


def test_the_noise_fit_follows_the_true_variance():
    clean = small_case(128, 120, noise=0)[1][None]
    sigma = 0.5 + 0.03 * clean
    fitted = ray_variances(clean + sigma * torch.randn_like(clean), None).sqrt()
    assert (fitted / sigma)[clean > 0].median() == pytest.approx(1, abs=0.06) and distance(
        fitted, sigma
    ) < 0.15


@pytest.mark.parametrize("gamma", [0, 1e-6, 1e6])
@pytest.mark.parametrize("build", [AGTVReconstructor, AGTVReconstructor.paper])
def test_no_weight_makes_it_diverge(build, gamma):
    radon, sinogram, truth = small_case(16, 6)
    method = "preconditioned" if build is AGTVReconstructor else "paper"
    model = build(
        radon, gamma, gamma, iterations=IterationOptions(method=method, outer=2, inner=150)
    )
    assert distance(model(sinogram), truth) < 1.1


def test_results_repeat_whatever_the_threads_and_leave_the_random_state(threads):
    radon, sinogram, _ = small_case(200, 190)
    images, state = [], torch.get_rng_state()
    for count in (1, 2, 2):
        threads(count)
        images.append(brief(radon)(sinogram))
    assert torch.equal(images[0], images[1]) and torch.equal(images[1], images[2])
    AGTVReconstructor.pretrained(radon)
    assert torch.equal(state, torch.get_rng_state())


def test_held_out_views_pick_a_strength_near_the_best():
    radon = Radon(ParallelBeam(48, 48))
    clean, truth = simulate.project_finely(radon.geometry, simulate.torso(96))
    sinogram, strengths = simulate.gaussian_noise(clean, 0.05), (0.05, 1, 20)
    errors = {s: distance(AGTVReconstructor(radon, strength=s)(sinogram), truth) for s in strengths}
    tuning = tune_strength(AGTVReconstructor(radon), sinogram, strengths, folds=2)
    assert tuning.strength == min(errors, key=errors.get)
    assert tuning.errors[tuning.strength] == pytest.approx(0.05, abs=0.015)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, y: brief(r)(y * torch.inf), "NaN or infinite"),
        (lambda r, y: brief(r)(y.mT), r"sinogram\.mT"),
        (lambda r, y: brief(r)(y.numpy()), "torch.as_tensor"),
        (lambda r, y: brief(r, lam=-1), "lam must be non-negative"),
        (lambda r, y: brief(r)(y, gamma=torch.tensor(-1.0)), "gamma must be non-negative"),
        (lambda r, y: brief(r)(y, gamma=torch.ones(3)), "one for each sample"),
        (lambda r, y: brief(r)(y, ray_weights=-y.abs()), "negative"),
        (lambda r, y: brief(r)(y, ray_weights=0 * y), "masks every ray"),
        (lambda r, y: brief(r)(y, initial=torch.ones(3, 3)), "initial has shape"),
        (lambda r, y: brief(r)(y, gama=1), "choose from"),
        (lambda r, y: brief(r)(y, neighbours=torch.full((2, 24, 24), -1)), "pixels 0 to"),
        (lambda r, y: brief(r, graph=GraphOptions(k=600)), "lower k"),
        (lambda r, y: brief(r.geometry), r"Radon\(geometry\)"),
        (lambda r, y: AGTVReconstructor.paper(r, nonnegative=True), "no constraints"),
        (lambda r, y: brief(Radon(ParallelBeam(40_000, 12, det_count=34)))(y), "GB of memory"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        call(*small_case()[:2])
