import copy

import pytest
import torch
from torch import nn

from tests.helpers import brief, small_case, small_volume
from torch_agtv import (
    AGTVDenoiser,
    AGTVReconstructor,
    Operator,
    ParallelBeam,
    Radon,
    metrics,
    plots,
    simulate,
)
from torch_agtv import fit as fit_with_bar
from torch_agtv.fitting.held_out import HeldOutLoss


def fit(*arguments, **options):
    return fit_with_bar(*arguments, progress=False, **options)


@torch.no_grad()
def psnr(model, data, truth):
    return float(metrics.psnr(model(data), truth).mean())


@pytest.mark.parametrize("off", [30, 1 / 30])
@pytest.mark.slow
def test_held_out_views_teach_what_truths_do(off):
    radon, truth = Radon(ParallelBeam(32, 32)), simulate.torso(32)
    sinogram = simulate.gaussian_noise(radon(truth), 0.03)
    automatic, scores = AGTVReconstructor(radon).solve(sinogram), []
    for truths in (truth, None):
        model = AGTVReconstructor(radon, automatic.lam * off, automatic.gamma * off, learnable=True)
        fit(model, sinogram, truths, steps=20)
        scores.append(psnr(model, sinogram, truth))
    assert scores[1] > scores[0] - 0.5 and scores[0] > metrics.psnr(automatic.image, truth)


class Recorder(nn.Module):
    """A network that holds an operator but no reconstructor."""

    def __init__(self, radon):
        super().__init__()
        self.radon, self.gain = radon, nn.Parameter(torch.tensor(0.5))

    def forward(self, sinogram, **given):
        CALLS.append((sinogram, given))
        return self.gain * self.radon.fbp(sinogram, "hann")


CALLS = []


def test_the_loss_is_that_of_views_which_the_model_never_saw():
    radon, sinogram, _ = small_case(24, 16)
    model, weights = Recorder(radon), torch.rand_like(sinogram)
    found = HeldOutLoss(model, sinogram, weights)(model, 3)
    kept, out = [v for v in range(16) if v % 8 != 3], [3, 11]
    image = 0.5 * Radon(radon.geometry.with_views(kept)).fbp(sinogram[kept], "hann")
    expected = (weights * (radon(image) - sinogram).square())[out].sum()
    assert torch.equal(CALLS[-1][0], sinogram[kept]) and torch.isclose(found.error, expected)


def test_the_ramp_weighs_each_frequency_by_itself():
    radon = Radon(ParallelBeam(16, 8, det_count=200))
    model, waves = Recorder(radon), torch.tensor([0.1, 0.3]).view(2, 1, 1)
    data = (2 * torch.pi * waves * torch.arange(200)).sin().expand(2, 8, 200)
    plain, ramp = (HeldOutLoss(model, data, None, each)(model, 0).energy for each in (False, True))
    assert (ramp / plain).tolist() == pytest.approx([0.1, 0.3], rel=0.03)


@pytest.mark.parametrize("with_truths", [True, False])
def test_any_network_that_holds_the_operator_learns(with_truths):
    radon, sinogram, truth = small_case(24, 32)
    model = Recorder(radon)
    fit(model, sinogram, truth if with_truths else None, steps=60, learning_rate=0.05)
    assert model.gain.item() == pytest.approx(1, abs=0.05) and model.radon is radon


def test_batches_take_each_sample_once_with_its_own_keywords():
    radon, sinogram, truth = small_case()
    numbers = torch.arange(1.0, 7)
    data, truths = (numbers.view(-1, 1, 1) * each for each in (sinogram, truth))
    CALLS.clear()
    fit(Recorder(radon), data, truths, steps=3, batch_size=2, upper=numbers, support=truth)
    assert sorted(torch.cat([given["upper"] for _, given in CALLS]).tolist()) == numbers.tolist()
    for seen, given in CALLS:
        assert torch.equal(seen, given["upper"].view(-1, 1, 1) * sinogram)
        assert given["support"] is truth


def test_a_seed_fixes_the_run_and_the_process_is_left_as_it_was():
    radon, sinogram, _ = small_case()
    first = nn.Sequential(brief(radon, learnable=True), nn.Dropout(0.1)).eval()
    state = torch.get_rng_state()
    with torch.no_grad():
        runs = [fit(model := copy.deepcopy(first), sinogram, steps=3, seed=s) for s in (0, 0, 1)]
    assert runs[0] == runs[1] != runs[2] and torch.equal(torch.get_rng_state(), state)
    assert not model[1].training and all(p.grad is None for p in model.parameters())
    assert runs[2].weights["0.weights.log_gamma"][-1] == model[0].weights.log_gamma.exp().item()


def test_the_bar_shows_and_the_history_is_drawn(capsys):
    radon, sinogram, truth = small_case()
    model = brief(radon, learnable=True)
    first = 10 * ((model(sinogram) - truth).norm() / truth.norm()).square().log10().item()
    history = fit_with_bar(model, sinogram, truth, steps=3)
    assert "3/3" in capsys.readouterr().err and history.loss[0] == pytest.approx(first, abs=1e-3)
    loss, weights = plots.fit_history(history).axes
    assert list(loss.lines[0].get_ydata()) == history.loss and len(weights.lines) == 2


@pytest.mark.parametrize("kind", ["parameter", "volume", "denoiser", "own loss", "geometries"])
def test_a_far_too_strong_model_improves(kind):
    radon, data, truth = small_volume() if kind == "volume" else small_case(24, 24)
    model, options = brief(radon, learnable=True, strength=15, gradient="implicit"), {}
    if kind == "parameter":
        model = brief(radon, 0, nn.Parameter(torch.tensor(100.0)))
    elif kind == "denoiser":
        model, data = AGTVDenoiser(learnable=True, strength=15), truth + torch.randn(24, 24) / 20
    elif kind == "geometries":
        radon = Radon([ParallelBeam(24, 24), ParallelBeam(24, torch.linspace(1, 4, 24))])
        truth = truth.expand(2, -1, -1)
        model, data = model.on(radon), simulate.gaussian_noise(radon(truth), 0.03)
    if kind in ("denoiser", "own loss"):
        options = {"truths": truth}
    if kind == "own loss":
        options["loss"] = nn.L1Loss()
    before = psnr(model, data, truth)
    fit(model, data, steps=8, batch_size=1, **options)
    assert psnr(model, data, truth) > before + 2


def test_what_cannot_be_trained_is_refused():
    radon, sinogram, truth = small_case()
    model, blind = brief(radon, learnable=True), Operator(lambda x: x, image_size=24)
    for arguments, message in [
        ((brief(radon), sinogram), "nothing to learn.*learnable=True"),
        ((AGTVReconstructor.pretrained(radon), sinogram, truth), "requires_grad_"),
        ((brief(blind, 1, 1, learnable=True), truth), "geometry.*or train on truths"),
        ((model, sinogram, truth[:12]), "one truth for each sinogram"),
        ((model, sinogram.expand(3, -1, -1), truth.expand(2, -1, -1)), "3 sinograms and 2 truths"),
        ((model, sinogram, truth / 0), "truths holds"),
        ((model, sinogram.mT), "pass sinogram.mT"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(*arguments, steps=1)
    with pytest.raises(FloatingPointError, match="keeps its last values"):
        fit(model, sinogram, truth, steps=1, loss=lambda a, b: (a - 9).sqrt())
    assert model.weights.log_gamma == 0
