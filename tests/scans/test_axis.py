"""Half acquisitions, a tilted axis, and handedness."""

import numpy as np
import pytest
import tifffile

from tests.helpers import distance, ellipse_image, ellipse_sinogram
from tests.scans.cases import prepared, quietly, save_mrc, values
from torch_agtv import FanBeam, ParallelBeam, simulate
from torch_agtv.scans import Settings, open_scan, reconstruct

BODY = [
    (1, 0.85, 0.8, 0.03, 0, 0.3),
    (0.7, 0.1, 0.2, -0.6, 0.1, 0),
    (-0.5, 0.1, 0.06, 0.05, 0.08, 1),
]


@pytest.mark.parametrize(
    ("axis", "views", "fan"),
    [
        (52.3, 120, {}),
        (4.4, 121, {}),
        (59.5, 180, {}),
        (9.2, 140, {"source_distance": 200, "det_distance": 0}),
    ],
)
def test_a_half_acquisition_gets_its_centre_and_its_full_width(axis, views, fan):
    width = 64 + 2 * round(abs(axis - 31.5))
    angles = np.arange(views) * 2 * np.pi / views
    geometry = (FanBeam if fan else ParallelBeam)(
        width, angles, det_count=64, det_offset=axis - 31.5, **fan
    )
    rows = simulate.gaussian_noise(ellipse_sinogram(geometry, BODY).expand(2, -1, -1), 0.01)
    scan = open_scan(rows.numpy(), axes="rows,views,bins", angles=angles, radians=True)
    volume = reconstruct(scan, settings=Settings(**fan))
    assert volume.record["center"] == pytest.approx(axis, abs=0.25)
    assert volume.record["half_acquisition"] and not volume.record["truncated"]
    assert distance(volume.array[0], ellipse_image(geometry, BODY)) < 0.05
    assert prepared(scan, half_acquisition=False, **fan)[1].shape == (2, 64, 64)


def test_an_offset_sample_that_fits_keeps_the_detectors_width():
    geometry = ParallelBeam(32, np.arange(90) * np.pi / 45, det_count=64, det_offset=12)
    scan = open_scan(ellipse_sinogram(geometry).numpy(), angles=geometry.angles, radians=True)
    assert prepared(scan)[1].shape == (1, 64, 64)


def balls(degrees, tilt=0.0, turned=True, rows=48, bins=64):
    """Images of Gaussian balls in a rod, by a camera that is turned, or with rows that drift."""
    y, x = np.indices((rows, bins)) - np.array([rows - 1, bins - 1])[:, None, None] / 2
    c, s, t = np.cos(np.radians(tilt)), np.sin(np.radians(tilt)), np.radians(degrees)[:, None, None]
    x, y = (c * x - s * y, s * x + c * y) if turned else (x - s / c * y, y)
    x, rng = x - 1.5, np.random.default_rng(0)
    found = 2 * np.exp(-((x - 3 * np.cos(t)) ** 2) / 150)
    for a, b, z in rng.uniform(-1, 1, (40, 3)) * (14, 14, rows / 3):
        found += np.exp(-((x - a * np.cos(t) - b * np.sin(t)) ** 2 + (y - z) ** 2) / 8)
    return found


@pytest.mark.parametrize("turned", [True, False])
@pytest.mark.parametrize(
    ("degrees", "tilt"),
    [(np.arange(60) * 3.0, -4), (np.arange(72) * 5.0, 1.5), (np.arange(-70, 71, 2.0), -4)],
)
def test_a_tilted_axis_is_measured_and_set_upright(degrees, tilt, turned):
    images, upright = balls(degrees, tilt, turned), balls(degrees)
    noise = np.random.default_rng(0).normal(0, 0.02, images.shape)
    found, plan, said = prepared(open_scan(images + noise, angles=degrees))
    assert plan.preparation.axis_tilt.degrees == pytest.approx(tilt, abs=0.3) and not said
    assert plan.choices.center == pytest.approx(33, abs=0.15)
    assert (
        distance(found, upright)
        < 1.25 * distance(upright + noise, upright)
        < distance(images + noise, upright)
    )
    assert np.array_equal(plan.preparation.sinograms(20, 23)[0], found[:, 20:23].transpose(1, 0, 2))


@pytest.mark.parametrize("noise", [0, 0.05, 0.6])
def test_an_upright_axis_is_left_alone(noise):
    degrees = np.arange(-60, 61, 3.0)
    images = balls(degrees) + np.random.default_rng(0).normal(0, noise, (41, 48, 64))
    assert prepared(open_scan(images, angles=degrees))[1].preparation.axis_tilt.slope == 0


@pytest.mark.parametrize("count", [2, 3])
def test_a_axis_tilt_shows_in_very_few_rows(count):
    geometries = [ParallelBeam(48, 40, det_count=64, det_offset=1.5 * i) for i in range(count)]
    rows = np.stack([ellipse_sinogram(each) for each in geometries], 1)
    plan = prepared(open_scan(rows, angles=np.arange(40) * 4.5))[1]
    assert plan.preparation.axis_tilt.slope == pytest.approx(1.5, abs=0.05)


def test_rows_with_centres_of_their_own_are_named():
    rows = [ellipse_sinogram(ParallelBeam(48, 40, det_count=64, det_offset=d)) for d in (-2, 2)]
    assert "own --center" in prepared(open_scan(np.stack(rows, 1), angles=np.arange(40) * 4.5))[2]


TILTS = np.arange(-60, 61, 3.0)


@pytest.mark.parametrize(
    ("stored", "told", "message"),
    [
        (np.argsort(np.abs(TILTS), kind="stable"), slice(None), "order in which they were taken"),
        (np.r_[20:41, 19:-1:-1], slice(None), "order in which they were taken"),
        (slice(None), np.argsort(np.abs(TILTS), kind="stable"), "was sorted"),
    ],
)
def test_views_in_another_order_than_their_angles_are_named(stored, told, message):
    images = balls(TILTS[stored]) + np.random.default_rng(0).normal(0, 0.1, (41, 48, 64))
    assert message in prepared(open_scan(images, angles=TILTS[told]))[2]
    assert not prepared(open_scan(images, angles=TILTS[stored]))[2]


def test_an_unsaid_horizontal_axis_is_named():
    images = balls(TILTS, rows=64).transpose(0, 2, 1)
    assert "--tilt-axis" in prepared(open_scan(images, angles=TILTS))[2]
    assert not prepared(open_scan(images, angles=TILTS, tilt_axis="horizontal"))[2]


def test_a_given_centre_holds_for_all_rows_unless_the_axis_tilt_is_given_too():
    degrees = np.arange(60) * 3.0
    scan = open_scan(balls(degrees, 3), angles=degrees)
    found, _, said = prepared(scan, center=33)
    assert "--axis-tilt" in said and distance(found, balls(degrees, 3)) < 1e-6
    assert distance(prepared(scan, center=33, axis_tilt=3)[0], balls(degrees)) < 0.01


@pytest.mark.slow
def test_the_raw_needle_is_tilted_as_much_as_its_owners_found(data):
    """Their aligned file keeps the turn that they applied."""
    import h5py

    with h5py.File(data / "et_needle/HAADF_Aligned.hspy") as file:
        theirs = file["Experiments/__unnamed__/metadata/Tomography"].attrs["tiltaxis"]
    scan = quietly(open_scan, data / "et_needle/HAADF.mrc", tilt_axis="horizontal")[0]
    plan = prepared(scan, background="auto", binning=2)[1]
    assert abs(plan.preparation.axis_tilt.degrees) == pytest.approx(abs(theirs), abs=0.3)


IMAGES = np.random.default_rng(0).random((6, 8, 10), np.float32)
BY_FEI, BY_IMOD = (104, "<4si", b"FEI2", 20140), (152, "<2i", 1146047817, 0)


@pytest.mark.parametrize(
    ("patches", "reversed_"),
    [
        ([BY_FEI], True),
        ([(68, "<i", -2)], True),
        ([BY_FEI, BY_IMOD], False),
        ([BY_FEI, (108, "<i", 20141)], False),
    ],
)
def test_rows_stored_top_down_are_read_as_imod_reads_them(patches, reversed_, tmp_path):
    path = save_mrc(tmp_path / "a.mrc", IMAGES, patches=patches)
    expected = IMAGES[:, ::-1] if reversed_ else IMAGES
    assert np.array_equal(open_scan(path).stack.read(1, 4), expected[:, 1:4])
    assert np.array_equal(values(open_scan(path, mirror=True).stack), expected[:, ::-1])
    assert np.array_equal(
        values(open_scan(path, tilt_axis="horizontal").stack), expected.transpose(0, 2, 1)
    )


@pytest.mark.parametrize("angle", [85.3, -94.7, 270])
@pytest.mark.parametrize("where", ["title", "mdoc"])
def test_a_horizontal_axis_is_turned_and_never_mirrored(angle, where, tmp_path):
    title = f"Tilt axis angle = {angle}, binning = 1"
    # Rows run upward, so NumPy's clockwise quarter turn is anticlockwise here.
    stored = np.rot90(IMAGES, -round(angle / 90), (1, 2))
    path = save_mrc(tmp_path / "a.mrc", stored, title=title if where == "title" else None)
    if where == "mdoc":
        sections = "".join(f"[ZValue = {z}]\nTiltAngle = {9 * z}\n" for z in range(6))
        (tmp_path / "a.mrc.mdoc").write_text(f"[T = {title}]\n{sections}")
    found = values(open_scan(path, tilt_axis="horizontal").stack)
    # Reversed bins show the same specimen from behind.
    assert np.array_equal(found, IMAGES if angle == 85.3 else IMAGES[..., ::-1])
    with pytest.warns(UserWarning, match="--tilt-axis horizontal"):
        open_scan(path)


def test_a_tiff_that_becomes_an_mrc_is_called_mirrored_unless_a_flag_settles_it(tmp_path):
    degrees = np.arange(20) * 9.0
    tifffile.imwrite(tmp_path / "a.tif", balls(degrees, rows=5).astype(np.float32))
    with pytest.warns(UserWarning, match="--mirror"):
        reconstruct(open_scan(tmp_path / "a.tif", angles=degrees), tmp_path / "v.mrc")
    assert not quietly(
        reconstruct, open_scan(tmp_path / "a.tif", angles=degrees, mirror=True), tmp_path / "w.mrc"
    )[1]
