"""Bad views, flats and darks."""

import numpy as np
import pytest

from tests.helpers import distance, ellipse_sinogram
from tests.scans.cases import (
    CLEAN,
    DEGREES,
    GEOMETRY,
    darks,
    flats,
    photons,
    prepared,
    quietly,
    save_h5,
    save_tiffs,
    views,
)
from torch_agtv import ParallelBeam
from torch_agtv.scans import Settings, open_scan, reconstruct

NOISE = 0.016  # the healthy scan's relative error is 0.011


def opened(frames=None, white=None, black=None):
    given = zip((frames, white, black), (views, flats, darks), strict=True)
    frames, white, black = (make() if each is None else each for each, make in given)
    return open_scan(frames, angles=DEGREES, flats=white, darks=black)


@pytest.mark.parametrize("bad", [[0], [7, 30], list(range(33, 45))])
@pytest.mark.parametrize(
    ("fault", "frame"),
    [
        ("dark", darks(1)),
        ("dark", photons(0.08 * np.exp(-CLEAN[:1]))),
        ("blank", 0),
        ("blank", np.nan),
        ("blank", views()[:1] * np.array([1, 0, 0])[:, None]),
        ("saturated", 65535),
        ("saturated", photons(3.5 * np.exp(-CLEAN[:1]))),
        ("empty", flats(1)),
    ],
)
def test_bad_views_are_left_out_and_named(fault, frame, bad):
    frames = views().astype(np.float32)
    frames[bad] = frame
    found, plan, said = prepared(opened(frames))
    assert plan.preparation.frames.left_out == {"views": {fault: bad}}
    assert f"left out {len(bad)} view" in said and f"({bad[0]}" in said
    assert distance(found, np.delete(CLEAN, bad, 0)) < NOISE
    assert np.degrees(plan.geometry.angles) == pytest.approx(np.delete(DEGREES, bad))


def test_a_half_exposed_view_is_left_out_also_from_every_second_and_is_in_the_record():
    frames = views()
    frames[8] //= 2
    volume, said = quietly(reconstruct, opened(frames), settings=Settings(every=2))
    assert volume.record["left_out"] == {"views": {"exposure": [8]}} and "dimmer" in said
    assert volume.record["degrees"] == np.delete(DEGREES[::2], 4).tolist()
    assert len(prepared(opened(frames), check_frames=False)[0]) == len(DEGREES)


@pytest.mark.parametrize("signal", ["integrals", "bright-field"])
def test_a_tilt_without_beam_is_found_in_electron_images(signal):
    rng = np.random.default_rng(0)
    frames = rng.poisson(5 + 200 * CLEAN if signal == "integrals" else 40 * np.exp(-CLEAN / 3))
    frames[[1, 44]] = rng.poisson(5 if signal == "integrals" else 0.5, frames[:2].shape)
    plan = prepared(open_scan(frames, angles=DEGREES, signal=signal), background=0.0)[1]
    assert plan.preparation.views.tolist() == [0, *range(2, 44)]


@pytest.mark.parametrize("count", [8, 19, 90])
@pytest.mark.parametrize("beam", [30, 30000])
@pytest.mark.parametrize(
    "shape", [(6, 0.8, 0.03, 0, 0, 0), (2, 3, 0.1, 0, 0, 0), (9, 0.1, 0.1, 0.7, 0, 0)]
)
def test_plates_seen_edge_on_and_beads_lose_no_view(shape, beam, count):
    geometry = ParallelBeam(64, count, det_count=64)
    rays = ellipse_sinogram(geometry, [shape]).numpy()[:, None] / 64
    frames = photons(np.exp(-rays), beam=beam)
    white = photons(np.ones((6, 1, 1)), 1, beam)
    scan = open_scan(frames, angles=geometry.angles, radians=True, flats=white, darks=darks())
    _, plan, said = prepared(scan, center=31.5)
    assert not plan.preparation.frames.left_out and "zinger" not in said


@pytest.mark.parametrize(
    ("role", "fault", "frame"),
    [
        ("flats", "no beam", darks(1)),
        ("flats", "blank", 0),
        ("flats", "saturated", flats(1, 2.3)),
        ("flats", "unlike", flats(1, 0.5)),
        ("flats", "unlike", views()[:1]),
        ("darks", "lit", flats(1)),
        ("darks", "blank", 0),
    ],
)
def test_bad_flats_and_darks_are_left_out(role, fault, frame):
    fields = {"flats": flats(), "darks": darks()}
    fields[role][[0, 3]] = frame
    found, plan, said = prepared(opened(None, *fields.values()))
    assert plan.preparation.frames.left_out == {role: {fault: [0, 3]}}
    assert f"2 {role}" in said and distance(found, CLEAN) < NOISE


def test_flats_that_all_lack_beam_give_way_to_the_views_own_level():
    found, _, said = prepared(opened(white=darks(3)))
    assert "3 flats as without beam" in said and distance(found, CLEAN) < 0.2


@pytest.mark.parametrize("count", [1, 2, 5])
def test_zingers_in_flats_and_darks_draw_no_ring(count):
    white, black = flats(count), darks(count)
    white[0, 1, 20], white[-1, 2, 40:42], black[0, 0, 30] = 60000, 50000, 9000
    found, plan, said = prepared(opened(None, white, black))
    # One flat cannot tell a zinger from its pixel's gain, which is up to 10% here.
    assert np.abs((found - CLEAN).mean(0)).max() < (0.2 if count == 1 else 0.04)
    assert plan.preparation.frames.zingers == sorted({0, count - 1}) and "zingers" in said
    assert plan.preparation.sinograms(0, 3)[1][:, 0].tolist() == [1, 1, 2]


FADING = photons(np.exp(-CLEAN) * np.linspace(1, 0.6, 45)[:, None, None])
BOTH = np.concatenate([flats(), flats(level=0.6)])
SHARED = {"exchange/data": FADING, "exchange/data_dark": darks()}


def fading_nexus(folder):
    frames = np.concatenate(
        [darks(), flats(), FADING[:20], flats(level=0.823), FADING[20:], BOTH[5:]]
    )
    keys = np.repeat([2, 1, 0, 1, 0, 1], [5, 5, 20, 5, 25, 5])
    return save_h5(folder / "a.nx", {"entry/data": frames, "entry/image_key": keys})


def fading_folder(folder, flat_names, first=0):
    save_tiffs(folder, darks(), [f"dark_{i + 900}" for i in range(5)])
    save_tiffs(folder, BOTH, flat_names)
    return save_tiffs(folder, FADING, [f"p_{i + first}" for i in range(45)])


@pytest.mark.parametrize(
    "save",
    [
        fading_nexus,
        lambda f: save_h5(f / "a.h5", SHARED | {"exchange/data_white": BOTH}),
        lambda f: save_h5(
            f / "a.h5",
            SHARED | {"exchange/data_white_pre": BOTH[:5], "exchange/data_white_post": BOTH[5:]},
        ),
        lambda f: save_h5(
            f / "a.h5",
            SHARED
            | {"exchange/data_white": BOTH[::-1], "exchange/theta": DEGREES}
            | {"exchange/theta_white": [180] * 5 + [0] * 5},
        ),
        lambda f: fading_folder(
            f, [f"flat_{w}_{i}" for w in ("before", "after") for i in range(5)]
        ),
        lambda f: fading_folder(f, [f"ref_{i}" for i in (*range(5), *range(50, 55))], first=5),
    ],
)
def test_flats_from_before_and_after_are_interpolated(save, tmp_path):
    found, _, said = prepared(open_scan(save(tmp_path), angles=DEGREES))
    assert distance(found, CLEAN) < 1.3 * NOISE and not said


def test_flats_of_a_steady_beam_are_pooled(tmp_path):
    frames, keys = (
        np.concatenate([flats(10)[:5], views(), flats(10)[5:]]),
        np.repeat([1, 0, 1], [5, 45, 5]),
    )
    scan = open_scan(
        save_h5(tmp_path / "a.nx", {"data": frames, "image_key": keys}), angles=DEGREES
    )
    assert prepared(scan)[1].preparation.frames.flat_places is None


def test_a_beam_that_jumps_between_the_flats_is_followed_by_the_air():
    jumping = photons(np.exp(-CLEAN) * np.where(np.arange(45) < 20, 0.9, 1.2)[:, None, None])
    found, _, said = prepared(opened(jumping))
    assert distance(found, CLEAN) < NOISE and "the beam changes by 3" in said


def test_a_zinger_far_above_the_beam_is_repaired_unasked():
    frames = views()
    frames[7, 1, 30] = 65535
    assert distance(prepared(opened(frames))[0], CLEAN) < NOISE


def test_flats_and_darks_in_each_others_place_are_refused():
    with pytest.raises(ValueError, match="check --darks and --flats"):
        prepared(opened(None, darks(), flats()))


def test_a_clipped_beam_is_named():
    assert (
        "saturated at 21000"
        in prepared(opened(views().clip(max=21000), flats().clip(max=21000)))[2]
    )
    scan = opened(photons(2.6 * np.exp(-CLEAN)), flats(level=2.6))
    assert "flats' values are saturated at 65535" in prepared(scan)[2]


@pytest.mark.parametrize("frames", [np.rint(9000 * np.exp(-CLEAN)), np.exp(-CLEAN)])
def test_raw_counts_are_recognised_unless_the_signal_is_given(frames):
    found, plan, said = prepared(open_scan(frames, angles=DEGREES))
    assert distance(found, CLEAN) < 1e-3 and "--flats" in said and "--background" not in said
    assert plan.preparation.signal == "counts"
    assert (
        distance(prepared(open_scan(frames, angles=DEGREES, signal="integrals"))[0], frames) < 1e-6
    )


def test_a_tube_wider_than_the_detector_is_not_taken_for_counts():
    tube = ellipse_sinogram(GEOMETRY, [(1, 1.4, 1.4, 0, 0, 0), (-1, 1.1, 1.1, 0, 0, 0)])
    assert prepared(open_scan(tube.numpy(), angles=DEGREES))[1].preparation.signal == "integrals"


def test_alignment_frames_are_left_out_and_recorded(tmp_path):
    items = {"data": CLEAN[[*range(45), 22, 0]], "image_key": [0] * 47}
    items |= {"image_key_control": [0] * 45 + [-1] * 2, "rotation_angle": [*DEGREES, 88, 0]}
    with pytest.warns(UserWarning, match="frames 45-46.*alignment"):
        record = reconstruct(open_scan(save_h5(tmp_path / "a.nx", items))).record
    assert record["degrees"] == DEGREES.tolist() and "45-46" in record["notes"][0]
