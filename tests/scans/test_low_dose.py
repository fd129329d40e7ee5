"""Reconstruction at a very low dose, halves and the layout."""

import json
from unittest import mock

import mrcfile
import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.scans.cases import quietly, save_mrc
from tests.scans.tilt_series import (
    TILTS,
    bright_field,
    jitter,
    likeness,
    particles,
    views_of,
    volume_of,
    xf_rows,
)
from torch_agtv import ParallelBeam3D, Radon, metrics
from torch_agtv.cli import main
from torch_agtv.scans import Settings, dry_run, open_scan, reconstruct
from torch_agtv.scans.planning.stages import planned
from torch_agtv.scans.running.store import Store
from torch_agtv.scans.solving.low_dose.measuring import Layer
from torch_agtv.scans.solving.low_dose.priors import Priors

SIZE = (24, 96)
SPARSE, CROWDED = particles(30, (110, 14, 10)), particles(9000, (110, 14, 12))


def solved(views, **options):
    scan = open_scan(views, angles=TILTS, signal="bright-field")
    return reconstruct(scan, None, Settings(center=47.5, layout="xy", **options))


def crowded_views(seed=0, **options):
    return bright_field(views_of(CROWDED, SIZE, width=0.7, **options), 0.4, seed)


def detail(volume):
    return volume - ndimage.gaussian_filter(volume, 4)


@pytest.mark.slow
def test_particles_in_ice_are_found_with_their_layer():
    views = bright_field(views_of(SPARSE, SIZE), 0.1)
    volume = solved(views)
    height = len(volume.array)
    assert volume.record["low_dose"]["sparse"] > 0 and 24 <= height <= 56
    truth = volume_of(SPARSE, (height, *SIZE))
    radon = Radon(ParallelBeam3D((24, height, 96), np.radians(TILTS), det_count=96))
    fbp = radon.fbp(torch.tensor(100 - views)).numpy()[:, ::-1].swapaxes(0, 1)
    best = max(likeness(ndimage.gaussian_filter(fbp, width), truth) for width in (1, 1.5, 2, 3))
    assert likeness(-volume.array, truth) > max(0.85, best + 0.1)


@pytest.mark.slow
def test_a_crowded_layer_stays_out_of_the_ice_and_its_slabs_leave_no_seam():
    volume = solved(crowded_views(), thickness=64)
    assert volume.record["low_dose"]["sparse"] == 0
    assert volume.array[:10].std() < 0.3 * volume.array[24:40].std()
    truth = volume_of(CROWDED, (64, *SIZE), 0.7)
    assert likeness(detail(-volume.array)[24:40], detail(truth)[24:40]) > 0.3
    with mock.patch("torch_agtv.scans.solving.low_dose.strategy._MOST_ROWS", 8):
        cut = solved(crowded_views(), thickness=64)
    assert cut.record["slab_rows"] == 8
    assert min(map(likeness, *(each.array.swapaxes(0, 1) for each in (cut, volume)))) > 0.98


@pytest.mark.slow
def test_gold_does_not_streak_through_the_specimen():
    bead, views = np.array([[5.0, 0, 14]]), crowded_views()
    plain, gold = (solved(views - each * views_of(bead, SIZE), thickness=48) for each in (0, 12))
    far = volume_of(bead, (48, *SIZE), 8) < 0.3
    leak = (gold.array - plain.array)[:, 10:14][far[:, 10:14]]
    assert leak.std() < 0.6 * plain.array[14:34].std()
    assert np.unravel_index(gold.array.argmin(), far.shape) == pytest.approx(
        (37.5, 11.5, 52.5), abs=1
    )


def test_the_choices_hold_in_any_unit_and_only_where_they_suit():
    views = crowded_views()
    volume, other = solved(views), solved(views * 1000, pixel_size=2.0)
    assert likeness(volume.array, other.array) > 0.99
    assert other.array.std() == pytest.approx(volume.array.std() / 2, rel=0.02)
    clear = open_scan(bright_field(views_of(SPARSE, SIZE), 50), angles=TILTS, signal="bright-field")
    assert "low dose" not in quietly(dry_run, clear)[0]
    scan = open_scan(views, angles=TILTS, signal="bright-field")
    assert "low dose" not in quietly(dry_run, scan, None, Settings(low_dose=False))[0]
    assert "nearly all noise" in quietly(dry_run, scan, None, Settings(gamma=1))[1]


@pytest.mark.slow
def test_a_higher_strength_is_smoother_and_auto_picks_one():
    rough, smooth, tuned = (solved(crowded_views(), strength=each) for each in (1, 3, "auto"))
    assert (
        np.diff(smooth.array).std() / smooth.array.std()
        < 0.9 * np.diff(rough.array).std() / rough.array.std()
    )
    assert (
        tuned.record["low_dose"]["strength"] == min(tuned.record["tuning"], key=lambda t: t[1])[0]
    )


def test_sections_are_imods():
    point = np.array([[7.0, -3, 5]])
    scan = open_scan(views_of(point, (13, 33)), angles=TILTS)
    found = reconstruct(
        scan, None, Settings(center=16, thickness=21, layout="xy", axis_tilt=0)
    ).array
    assert np.unravel_index(found.argmax(), found.shape) == (10 + 5, 6 - 3, 16 + 7)


def test_halves_are_the_volumes_of_alternate_views():
    views, given = (
        views_of(SPARSE[:, :] * [0.2, 0.2, 1], (6, 64)),
        {"center": 31.5, "lam": 0, "gamma": 0.1},
    )
    views[1::2] *= 2
    order = np.random.default_rng(0).permutation(31)
    scan = open_scan(views[order], angles=TILTS[order])
    even, odd = quietly(
        reconstruct, scan, None, Settings(halves=True, check_frames=False, **given)
    )[0].halves
    assert odd.sum() / even.sum() == pytest.approx(2, rel=0.02) and likeness(even, odd) > 0.9


@pytest.fixture
def stacks(tmp_path):
    np.savetxt(tmp_path / "a.xf", rows := xf_rows(3, jitter(spread=1)))
    even, odd = (crowded_views(seed, rows=rows) for seed in (1, 2))
    for name, views in {
        "all": even + odd,
        "e": even,
        "o": odd,
        "blank": 0 * odd,
        "flipped": odd[:, ::-1],
    }.items():
        save_mrc(tmp_path / f"{name}.mrc", views, TILTS, angstroms=10)
    flags = "--signal bright-field --alignment {0}/a.xf --layout xy --thickness 40 --dose 3 --quiet"
    return lambda output, *halves: main(
        f"reconstruct {{0}}/all.mrc -o {{0}}/{output} {flags} --preview --halves".format(
            tmp_path
        ).split()
        + [str(tmp_path / f"{each}.mrc") for each in halves]
    )


@pytest.mark.slow
def test_halves_of_two_stacks_are_written_with_their_correlation(stacks, tmp_path, capsys):
    with mock.patch.object(Layer, "of", wraps=Layer.of) as mapped:
        assert stacks("v.mrc", "e", "o") == 0 and "flatters" in capsys.readouterr().out
    assert mapped.call_count == 1  # the halves share the whole's layer
    whole, even, odd = (mrcfile.read(tmp_path / f"v{end}.mrc") for end in ("", "_even", "_odd"))
    assert 0.2 < likeness(even, odd) < 0.9 < likeness(even + odd, whole)
    frequencies, values = np.loadtxt(tmp_path / "v_fsc.txt").T
    assert frequencies[-1] == pytest.approx(0.05) and values[2] > values[-1]
    assert "flatters" in json.loads((tmp_path / "v.mrc.json").read_text())["fsc"]["note"]


@pytest.mark.parametrize(
    ("half", "message"), [("blank", "is blank"), ("flipped", "not halves"), ("e", "the same")]
)
@pytest.mark.slow
def test_a_wrong_half_is_refused(half, message, stacks, capsys):
    assert stacks("v.mrc", "e", half) == 1 and message in capsys.readouterr().err


@pytest.mark.slow
def test_an_interrupted_run_with_halves_resumes_to_the_same_volumes(stacks, tmp_path):
    put = Store.put

    def fail_at_the_last(store, index, *rest):
        if index == 2:
            raise KeyboardInterrupt
        put(store, index, *rest)

    with mock.patch.object(Store, "put", fail_at_the_last):
        assert stacks("resumed.mrc") == 130
    with mock.patch.object(Priors, "predicted", side_effect=AssertionError):
        assert stacks("resumed.mrc") == 0
    assert stacks("v.mrc") == 0
    for end in ("", "_even", "_odd"):
        assert (
            mrcfile.read(tmp_path / f"v{end}.mrc") == mrcfile.read(tmp_path / f"resumed{end}.mrc")
        ).all()


@pytest.mark.slow
def test_workers_give_the_same_volume():
    scan, settings = (
        open_scan(crowded_views(), angles=TILTS, signal="bright-field"),
        Settings(center=47.5),
    )
    assert (
        reconstruct(scan, None, settings, workers=2).array
        == reconstruct(scan, None, settings).array
    ).all()


def test_shell_correlation_is_the_signals_share():
    signal, *noises = torch.randn(3, 40, 48, 56, generator=torch.Generator().manual_seed(0))
    frequencies, values = metrics.fourier_shell_correlation(*(signal + 2 * each for each in noises))
    assert frequencies[-1] == 0.5 and (values[8:] - 0.2).abs().max() < 0.07


@pytest.mark.slow
def test_the_real_cell_predicts_held_out_tilts_better_than_fbp(data):
    path, alignment = data / "cryo/00254.stack.mrc", data / "cryo/00254_warp.xf"
    scan, hidden = quietly(open_scan, path, signal="bright-field")[0], np.arange(2, 41, 4)
    options = {"alignment": alignment, "binning": 2, "rows": (280, 312)}
    volume = reconstruct(scan, None, Settings(exclude_views=hidden + 1, **options))
    assert volume.record["low_dose"]["sparse"] == 0 and 100 < volume.array.shape[1] < 180
    views = planned(scan, Settings(low_dose=False, **options), dry=True).preparation.sinograms(
        280, 312
    )[0]
    views = torch.tensor(views).transpose(0, 1)
    seen, unseen = (
        Radon(ParallelBeam3D(volume.array.shape, a, det_count=326))
        for a in (np.delete(scan.angles, hidden), scan.angles[hidden])
    )

    def score(found):
        both = (
            each - ndimage.gaussian_filter(each, (0, 6, 6))
            for each in (unseen(found).numpy(), views[hidden].numpy())
        )
        return likeness(*(each[..., 100:-100] for each in both)) ** 2

    fbp = seen.fbp(views[np.setdiff1d(range(41), hidden)], "hann")
    assert score(torch.tensor(volume.array)) > 1.5 * score(fbp)
