"""Cone-beam scans from files: Nikon's folders, the direction, the centre and slabs."""

from unittest import mock

import numpy as np
import pytest
import tifffile
import torch

from tests.cones import cylinder_views, gaussian, gaussian_views
from tests.helpers import distance
from tests.scans.cases import quietly
from torch_agtv import ConeBeam
from torch_agtv.cli import main
from torch_agtv.scans import Settings, dry_run, open_scan, reconstruct
from torch_agtv.scans.running.store import Store

DEGREES = 7 + np.arange(48) * 7.5
SCANNER = {"source_distance": 12.0, "det_distance": 36.0}
BLOBS = [((1.2, 0.0, -0.9), 0.35), ((0.0, 1.3, 0.1), 0.35), ((-1.0, -0.5, 1.0), 0.45)]
KEYS = """[XTekCT]
Name=nut 1
InputSeparator=_
InputFolderName=
SrcToObject=12
SrcToDetector=48
DetectorPixelsX=36
DetectorPixelsY=24
DetectorPixelSizeX=0.8
DetectorPixelSizeY=0.8
WhiteLevel=50000.0
Projections=48
InitialAngle=7
AngularStep=7.5
Units=mm
[CTPro]
Name=other
"""


def scene(way=1, degrees=DEGREES, bins=36, **options):
    """Line integrals and the volume, with voxels of 0.2."""
    cone = ConeBeam(
        (24, 36, 36),
        way * np.radians(degrees),
        det_count=(24, bins),
        det_spacing=0.8,
        pixel_size=0.2,
        **SCANNER,
        **options,
    )
    return [sum(each(cone, *blob) for blob in BLOBS) for each in (gaussian_views, gaussian)]


def nikon(folder, views, keys=KEYS):
    (folder / "nut.xtekct").write_text(keys, newline="\r\n")
    for number, view in enumerate(views.numpy(), 1):
        tifffile.imwrite(
            folder / f"nut 1_{number:04}.tif", np.uint16(np.rint(50000 * np.exp(-view)))
        )
    return folder


def solved(views, degrees=DEGREES, **options):
    scan = open_scan(views.numpy(), angles=degrees)
    return reconstruct(scan, None, Settings(beam="cone", pixel_size=0.8, **SCANNER, **options))


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.slow
def test_a_nikon_folder_needs_no_flags(way, tmp_path):
    views, truth = scene(way, det_offset=1.6)
    nikon(tmp_path, torch.cat([views, views[:1]]))
    tifffile.imwrite(tmp_path / "nut 1_Flat.tif", np.zeros((24, 36), np.uint16))
    volume = reconstruct(open_scan(tmp_path))
    assert volume.record["center"] == pytest.approx(19.1, abs=0.1)
    assert volume.record["reverse"] == (way < 0) and volume.record["unit"] == "mm"
    assert volume.record["voxel_size"] == pytest.approx((0.2,) * 3)
    assert distance(torch.tensor(volume.array), truth) < 0.1


@pytest.mark.parametrize(
    ("name", "head", "row"),
    [
        (
            "nut_ctdata.txt",
            "Projections\tFrames\n48\t1\nProjection\tAngle(deg)\tTime(s)\n",
            "{}\t{:.3f}\t1.5\n",
        ),
        ("nut.ang", "Proj\tAngle(deg)\n", "{}:  {:.3f}\n"),
        ("nut.ang", "Proj\tAngle(deg)\r", "{}:  {:.3f}\r"),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_logged_angles_outrank_the_even_step(name, head, row, way, tmp_path):
    real = DEGREES + np.r_[0, np.random.default_rng(0).uniform(-1, 1, 47)]
    lines = (row.format(i, each) for i, each in enumerate(way * (real - 7) % 360, 1))
    (nikon(tmp_path, scene()[0]) / name).write_text(head + "".join(lines))
    assert np.allclose(np.degrees(open_scan(tmp_path / "nut.xtekct").angles), real, atol=1e-3)


def test_a_missing_view_takes_its_angle_with_it(tmp_path):
    (nikon(tmp_path, scene()[0]) / "nut 1_0005.tif").unlink()
    scan, said = quietly(open_scan, tmp_path)
    assert "1 of 48 views are missing" in said
    assert np.allclose(np.degrees(scan.angles), np.delete(DEGREES, 4))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Projections=48", "Projections=40", "numbered 1 to 48"),
        ("SrcToObject=12", "SrcToObject=", "no positive SrcToObject"),
        ("SrcToObject=12", "SrcToObject=far", "'far' where SrcToObject"),
        ("SrcToDetector=48", "SrcToDetector=0.048", "must exceed"),
        ("PixelsX=36", "PixelsX=72", r"\(24, 36\), but nut.xtekct says \(24, 72\)"),
        ("Name=nut 1", "Name=bolt", "no views like bolt_0001"),
    ],
)
def test_a_wrong_description_is_refused(old, new, message, tmp_path):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        open_scan(nikon(tmp_path, scene()[0], KEYS.replace(old, new)))


def test_real_descriptions_are_read(data):
    for path in data.glob("nikon/*.xtekct"):
        with pytest.raises(FileNotFoundError, match="no views like SNO2016"):
            open_scan(path)
    assert path


def test_the_switch_overrules_the_data_with_a_warning():
    volume, said = quietly(solved, scene(-1)[0], reverse=False, rows=(11, 13))
    assert not volume.record["reverse"] and "other direction" in said


@pytest.mark.parametrize("case", ["orbit", "binned", "short", "half"])
@pytest.mark.slow
def test_other_scans_give_the_same_volume(case):
    degrees = np.arange(0, 230, 5) if case == "short" else DEGREES
    made = {"orbit": {"det_offset": (2, 0)}, "half": {"det_offset": 7, "bins": 22}}.get(case, {})
    views, truth = scene(1, degrees, **made)
    options = {"orbit": {"center_row": 13.5}, "binned": {"binning": 2}}.get(case, {})
    found = torch.tensor(solved(views, degrees, **options).array)
    if case == "orbit":
        found, truth = found[2:], truth[:-2]
    if case == "binned":
        truth = torch.nn.functional.avg_pool3d(truth[None], 2)[0]
    assert distance(found, truth) < (0.25 if case == "binned" else 0.12)


@pytest.mark.slow
def test_slabs_of_a_tall_object_match_the_whole_and_resume(tmp_path):
    cone = ConeBeam(
        36, np.radians(DEGREES), det_count=(24, 36), det_spacing=0.8, pixel_size=0.2, **SCANNER
    )
    views = scene()[0] + 0.2 * cylinder_views(cone, 2.6)
    np.savez_compressed(
        tmp_path / "s.npz", views=views + 0.02 * torch.randn_like(views), angles=DEGREES
    )
    flags = "--beam cone --source-distance 12 --det-distance 36 --pixel-size 0.8 --quiet"

    def run(name, more=""):
        return main(f"reconstruct {tmp_path}/s.npz -o {tmp_path}/{name}.npy {flags} {more}".split())

    put = Store.put

    def stop_at_the_second(store, index, *rest):
        if index:
            raise KeyboardInterrupt
        put(store, index, *rest)

    assert run("whole", "--preview") == 0
    with mock.patch("torch_agtv.scans.solving.cone._USUAL_SLICES", 8):
        assert run("slabs") == 0
        with mock.patch.object(Store, "put", stop_at_the_second):
            assert run("resumed") == 130
    assert run("resumed", "--workers 2") == 0
    whole, slabs, resumed = (
        torch.tensor(np.load(tmp_path / f"{n}.npy")) for n in ("whole", "slabs", "resumed")
    )
    assert torch.equal(slabs, resumed) and not torch.equal(slabs, whole)
    assert max(map(distance, slabs, whole)) < 0.08
    assert (slabs[[0, -1], 12:24, 12:24].mean((1, 2)) - 0.2).abs().max() < 0.015


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beam": "cone"}, "needs --source-distance"),
        ({"beam": "cone", "dims": 2, **SCANNER}, "--beam fan"),
        ({"beam": "cone", "pixel_size": 800, **SCANNER}, "12 puts the source inside"),
        ({"beam": "cone", "pixel_size": 0.8, "memory": 0.6001, **SCANNER}, "--memory is 0.6001"),
        ({"reverse": True}, "--beam cone"),
    ],
)
def test_wrong_settings_are_refused(options, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        quietly(
            reconstruct, open_scan(scene()[0].numpy(), angles=DEGREES), None, Settings(**options)
        )


def test_the_walnut_is_centred_and_turns_against_its_angles(data):
    scan = open_scan(data / "walnut/walnut_cone.npz", radians=True)
    distances = {"source_distance": 210.66, "det_distance": 343.08, "pixel_size": 0.4}
    facts = dry_run(scan, None, Settings(beam="cone", **distances))
    assert "centre 127.4" in facts and "turns against" in facts
