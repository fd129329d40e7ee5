"""Guards on the headline claims, on cases small enough for every run."""

import pytest
import torch

from tests.helpers import distance
from torch_agtv import (
    AGTVReconstructor,
    GraphOptions,
    IterationOptions,
    ParallelBeam,
    Radon,
    metrics,
    simulate,
)


@pytest.mark.parametrize("build", [AGTVReconstructor, AGTVReconstructor.pretrained])
def test_the_papers_case_needs_no_tuning(build):
    radon, truth = Radon(ParallelBeam(64, 36)), simulate.shepp_logan(64)
    for seed in range(3):
        assert (
            distance(build(radon)(simulate.poisson_noise(radon(truth), 0.1, seed=seed)), truth)
            < 0.28
        )


@pytest.mark.slow
def test_a_real_slice_beats_tv_at_any_weight_and_gains_from_rebuilding():
    import pydicom.data

    stored = pydicom.dcmread(pydicom.data.get_testdata_file("CT_small.dcm")).pixel_array
    fine = torch.nn.functional.pad(torch.tensor(stored / 1000).float(), (8,) * 4)
    radon = Radon(ParallelBeam(72, 30))
    clean, truth = simulate.project_finely(radon.geometry, fine)
    sinogram = simulate.gaussian_noise(clean, 0.02)

    def score(**options):
        return metrics.psnr(AGTVReconstructor(radon, **options)(sinogram), truth)

    tv = {
        "lam": 0,
        "graph": GraphOptions(penalty="tv"),
        "iterations": IterationOptions(outer=1, inner=200),
    }
    by_weight = [score(gamma=2 ** (n / 2), noise_weights=False, **tv) for n in range(2, 11)]
    assert score() > max(by_weight) > max(by_weight[0], by_weight[-1])
    assert score() > score(graph=GraphOptions(rebuild=False))
    assert score(iterations=IterationOptions(outer=16)) > score() - 0.2


def test_the_default_graph_can_join_distant_patches():
    radon, image = Radon(ParallelBeam(96, 96)), torch.zeros(96, 96)
    image[20:23, 20:23] = image[70:73, 66:69] = 1
    sinogram, loose = radon(image), GraphOptions(locality=0.05)
    ends = AGTVReconstructor(radon, graph=loose).solve(sinogram).neighbours
    assert 71 * 96 + 67 in ends[:, 21, 21]
    ends = AGTVReconstructor(radon).solve(radon(simulate.torso(96))).neighbours
    assert (ends // 96 - torch.arange(96)[:, None]).abs().max() > 15


def test_the_pretrained_model_keeps_a_faint_lesion_and_fits_the_views_as_the_default_does():
    radon, places = Radon(ParallelBeam(64, 60)), torch.arange(64) - 31.5
    body, lesion = (
        torch.hypot(places[:, None], places) < 28,
        torch.hypot(places[:, None] - 9, places) < 4,
    )
    sinogram = simulate.gaussian_noise(radon(body.float()), 0.01)
    pair = torch.stack([sinogram, sinogram + radon(0.1 * lesion)])
    default, (plain, marked) = (
        AGTVReconstructor(radon)(sinogram),
        AGTVReconstructor.pretrained(radon)(pair),
    )
    assert 0.07 < (marked - plain)[lesion].mean() < 0.11
    assert (plain[20:44, 20:44] - 1).abs().max() < 0.05
    assert distance(radon(plain), sinogram) < 1.02 * distance(radon(default), sinogram)
