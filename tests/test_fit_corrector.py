"""`fit` trains a corrector alone from stored solves, with truths or without."""

from unittest import mock

import numpy as np
import pytest
import torch

from tests.helpers import brief, distance, small_case, small_volume
from torch_agtv import Corrector, ParallelBeam, Radon, fit, simulate
from torch_agtv.fitting import lessons
from torch_agtv.fitting.held_out import HeldOutLoss
from torch_agtv.solver.correction import CONDITIONS
from torch_agtv.solver.loop import Solver

QUICK = {"progress": False, "learning_rate": 0.01}


def grainy(count, seed):
    """Discs with a texture, which too strong a γ wipes out."""
    radon, places = Radon(ParallelBeam(32, 64)), torch.arange(32) - 15.5
    grain = torch.randn(count, 1, 16, 16, generator=torch.Generator().manual_seed(seed))
    grain = torch.nn.functional.interpolate(grain, 32, mode="bilinear")[:, 0]
    truths = (1 + 0.3 * grain) * (torch.hypot(places, places[:, None]) < 14)
    return radon, simulate.gaussian_noise(radon(truths), 0.01, seed=seed), truths


@pytest.mark.parametrize(("has_truths", "solves"), [(True, 1), (False, 8)])
def test_it_restores_texture_in_other_scans_and_solves_each_only_once(has_truths, solves):
    (radon, sinograms, truths), (_, others, their_truths) = grainy(4, 0), grainy(4, 1)
    model = brief(radon, strength=30, corrector=Corrector((8,), 1))
    before = distance(model(others), their_truths)
    with mock.patch.object(Solver, "solve", autospec=True, side_effect=Solver.solve) as solve:
        history = fit(model, sinograms, truths if has_truths else None, steps=40, **QUICK)
    assert solve.call_count == solves and len(history.loss) == 40
    assert distance(model(others), their_truths) < 0.75 * before


def test_without_truths_it_keeps_its_first_weights_unless_others_do_better():
    radon, sinogram, _ = small_volume()
    model = brief(radon, corrector=Corrector((8,), 1))
    before = model(sinogram)
    fit(model, sinogram, steps=4, learning_rate=3.0, progress=False)
    assert torch.equal(model(sinogram), before)


def test_the_stand_ins_for_the_truth_point_to_it_on_average():
    radon, sinograms, truths = grainy(1, 0)
    model = brief(radon, strength=30, corrector=Corrector((4,), 1))
    loss = HeldOutLoss(model, sinograms, None)
    folds = [lessons.from_held_out(model, loss, index)[0] for index in range(loss.folds)]
    (true,) = lessons.from_truths(model, sinograms, truths)
    mean, wanted = sum(each.pixels[..., -3] for each in folds) / 8, true.pixels[..., -3]
    assert torch.cosine_similarity(mean[truths > 0], wanted[truths > 0], 0) > 0.8


def test_a_held_out_view_does_not_reach_the_corrector():
    radon, sinogram, _ = small_case(views=16)
    model, other = brief(radon, corrector=Corrector((4,), 1)), sinogram.clone()
    other[3] += 1
    first, second = (
        lessons.from_held_out(model, HeldOutLoss(model, each, None), 3)[0].pixels
        for each in (sinogram, other)
    )
    assert torch.equal(first[..., :-3], second[..., :-3]) and not torch.equal(first, second)


def test_a_crop_turns_its_wedge_with_its_pixels():
    places, turn = torch.arange(40.0), 0.4
    conditions, direction = torch.zeros(1, len(CONDITIONS)), slice(0, 2)
    assert CONDITIONS[direction] == ("wedge_cos", "wedge_sin")
    conditions[0, direction] = torch.tensor([np.cos(2 * turn), np.sin(2 * turn)])
    slope = np.cos(turn) * places + np.sin(turn) * places[:, None]
    crops = lessons.Crops([lessons.Lesson(slope[None, ..., None], conditions, None)])
    ((batch, _),) = crops.batches(np.random.default_rng(0), 40 * slope.numel())
    down, across = (batch.pixels.diff(dim=axis).mean((1, 2, 3)) for axis in (1, 2))
    expected = torch.stack([across**2 - down**2, 2 * across * down], 1)
    assert distance(batch.conditions[:, direction], expected) < 1e-4
    assert len(batch.conditions.unique(dim=0)) == 4


def test_a_seed_repeats_and_wrong_truths_are_refused():
    radon, sinograms, truths = grainy(2, 0)
    state, found = Corrector((4,), 1).state_dict(), []
    for seed in (0, 0, 1):
        model = brief(radon, corrector=Corrector((4,), 1))
        model.corrector.load_state_dict(state)
        found.append(fit(model, sinograms, truths, steps=3, seed=seed, **QUICK).loss)
    assert found[0] == found[1] != found[2]
    with pytest.raises(ValueError, match="on the model's grid"):
        fit(model, sinograms, truths[:, :1], steps=1, **QUICK)
