import numpy as np
import pytest
import torch

from tests.helpers import ELLIPSES, distance, ellipse_image, ellipse_sinogram
from torch_agtv import FanBeam, ParallelBeam, simulate
from torch_agtv.scans import Settings, open_scan, reconstruct
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.correcting.stage import corrected
from torch_agtv.scans.planning.stages import planned

GEOMETRY = ParallelBeam(48, 40, det_count=48)
CLEAN = np.stack([ellipse_sinogram(GEOMETRY).numpy() / 30] * 3, 1)


def opened(values, geometry=GEOMETRY, **options):
    return open_scan(values, angles=geometry.angles, radians=True, **options)


def prepared(scan, **settings):
    values, repaired = corrected(Preparation(scan, Settings(**settings))).sinograms(
        0, scan.stack.shape[1]
    )
    return values.transpose(1, 0, 2), repaired


def counts():
    flats, darks = (
        np.random.default_rng(0).uniform(900, 1100, (1, 3, 48)),
        np.full((2, 3, 48), 50.0),
    )
    return 50 + (flats - 50) * np.exp(-CLEAN), flats, darks


def test_each_signal_gives_the_line_integrals():
    values, flats, darks = counts()
    assert distance(prepared(opened(values, flats=flats, darks=darks))[0], CLEAN) < 1e-5
    assert distance(prepared(opened(np.exp(-CLEAN), signal="transmission"))[0], CLEAN) < 1e-5
    for background in (7, "auto"):
        assert distance(prepared(opened(CLEAN + 7), background=background)[0], CLEAN) < 1e-5
    dose = np.linspace(50, 90, 40)[:, None, None]
    contrast = prepared(opened(dose * (1 - CLEAN / 100), signal="bright-field"))[0]
    assert distance(100 * contrast, CLEAN - CLEAN.mean((1, 2), keepdims=True)) < 0.02
    with pytest.warns(UserWarning, match="no flats"):
        assert distance(prepared(opened(800 * np.exp(-CLEAN), signal="counts"))[0], CLEAN) < 1e-5


def test_bad_pixels_are_repaired_and_counted_in_one_warning():
    values, flats, darks = counts()
    values[3, 0, 20], values[4, 0, 21], values[5, 1, 22], flats[0, 2, 25] = 0, -3, np.nan, 50
    values[:, 1, 27] = 4000
    scan = opened(values, flats=flats, darks=darks)
    assert distance(prepared(scan)[0], CLEAN) < 5e-3
    with pytest.warns(UserWarning, match="repaired 83 ") as caught:
        volume = reconstruct(scan, settings=Settings(center=23.5)).array
    assert len(caught) == 1 and all(
        distance(30 * each, ellipse_image(GEOMETRY)) < 0.08 for each in volume
    )


def test_a_dead_row_borrows_from_its_neighbours_and_a_dead_scan_is_refused():
    values = CLEAN.copy()
    values[:, 1] = np.nan
    assert distance(prepared(opened(values))[0], CLEAN) < 1e-6
    with pytest.raises(ValueError, match="--signal"):
        prepared(opened(-CLEAN, signal="transmission"))


def test_stripes_and_spikes_are_removed():
    values = CLEAN.copy()
    values[..., 22] += 0.1
    assert distance(prepared(opened(values), stripes=2)[0], CLEAN) < 0.5 * distance(values, CLEAN)
    values = CLEAN.copy()
    values[7, 1, 24] += 5
    assert distance(prepared(opened(values), despike=True)[0], CLEAN) < 0.01


ARCS = {
    "half turn": np.arange(90) * np.pi / 90,
    "full turn": np.arange(91) * 2 * np.pi / 91,
    "wedge": np.radians(np.arange(-60, 61, 2)),
}


def noisy(geometry, ellipses=ELLIPSES, level=0.02):
    sinograms = simulate.gaussian_noise(
        ellipse_sinogram(geometry, ellipses).expand(4, -1, -1), level
    )
    return sinograms.transpose(0, 1).numpy()


@pytest.mark.parametrize("offset", [-7.3, 0, 4.6])
@pytest.mark.parametrize("arc", [*ARCS, "fan", "short scan"])
def test_the_centre_is_found_within_a_quarter_bin(arc, offset):
    detector, fan = {"det_count": 128, "det_offset": offset}, {}
    if arc in ARCS:
        geometry = ParallelBeam(128, ARCS[arc], **detector)
    else:
        fan = {"source_distance": 300, "det_distance": 100}
        geometry = FanBeam(
            128,
            120 if arc == "fan" else np.linspace(0, 3.8, 120),
            pixel_size=0.75,
            **detector,
            **fan,
        )
    plan = planned(opened(noisy(geometry), geometry), Settings(**fan))
    assert (
        plan.choices.center == pytest.approx(63.5 + offset, abs=0.25) and not plan.choices.truncated
    )


WIDE = [(1, 1.4, 1.3, 0, 0, 0), (0.5, 0.2, 0.3, -0.2, 0.05, -0.7), (-0.6, 0.15, 0.1, 0.4, -0.3, 0)]


def test_a_sample_wider_than_the_detector_gets_its_centre_and_no_rim():
    geometry = ParallelBeam(64, 120, det_count=64, det_offset=2.0)
    volume = reconstruct(
        opened(noisy(geometry, WIDE, 0.002), geometry), settings=Settings(rows=(0, 1))
    )
    assert volume.record["truncated"] and volume.record["center"] == pytest.approx(33.5, abs=0.5)
    radius = np.hypot(*np.indices((64, 64)) - 31.5)
    rim, inside = (volume.array[0][(radius > a) & (radius < b)] for a, b in ((27, 34), (19, 24)))
    assert rim.mean() == pytest.approx(np.median(inside), rel=0.15) and rim.max() < 1.4 * np.median(
        inside
    )


def test_an_unaligned_series_and_a_background_get_warnings():
    geometry = ParallelBeam(128, ARCS["wedge"], det_count=128)
    values = noisy(geometry)
    shifts = np.random.default_rng(0).integers(-8, 9, len(values))
    with pytest.warns(UserWarning, match="unaligned"):
        planned(
            opened(
                np.stack([np.roll(v, s, 1) for v, s in zip(values, shifts, strict=True)]), geometry
            ),
            Settings(),
        )
    with pytest.warns(UserWarning, match="--background auto"):
        assert planned(opened(values + 50, geometry), Settings()).choices.center == pytest.approx(
            63.5, abs=0.25
        )


def test_binning_thinning_thickness_and_a_fan_keep_the_values():
    geometry = FanBeam(
        64, 120, source_distance=15, det_distance=5, pixel_size=0.075, det_count=64, det_offset=1.5
    )
    settings = Settings(
        source_distance=15,
        det_distance=5,
        pixel_size=0.1,
        unit="mm",
        binning=2,
        every=2,
        thickness=48,
        center=33,
    )
    volume = reconstruct(opened(noisy(geometry, level=0.005), geometry), settings=settings)
    truth = torch.nn.functional.avg_pool2d(ellipse_image(geometry)[None], 2)[:, 4:-4]
    assert distance(volume.array, truth.expand(2, -1, -1)) < 0.06
    assert volume.record["voxel_size"] == pytest.approx((0.15,) * 3)


def test_the_dendrites_stay_truncated_after_wide_stripes_are_removed(data):
    import scipy.io

    file = scipy.io.loadmat(data / "dendrite/RealDataDend.mat")
    scan = open_scan(file["sinoRD"], axes="bins,views", angles=file["anglesRad"], radians=True)
    choices = planned(scan, Settings(binning=4, stripes=60)).choices
    assert choices.truncated and choices.center == pytest.approx(628, abs=2)


@pytest.mark.slow
def test_real_centres(data):
    assert planned(open_scan(data / "tooth/tooth.h5"), Settings()).choices.center == pytest.approx(
        295.5, abs=0.75
    )
    needle = open_scan(data / "et_needle/HAADF_Aligned.hspy", tilt_axis="horizontal")
    assert planned(needle, Settings()).choices.center == pytest.approx(128, abs=0.75)
    with pytest.warns(UserWarning) as caught:
        planned(
            open_scan(data / "et_needle/HAADF.mrc", tilt_axis="horizontal"),
            Settings(background="auto"),
        )
    assert any("unaligned" in str(each.message) for each in caught)
