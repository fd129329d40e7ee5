"""The manual's pages, and small files under the names that their commands make up."""

from pathlib import Path

import h5py
import mrcfile
import numpy as np
import tifffile
import torch

from tests.helpers import ROOT
from tests.scans import tilt_series
from torch_agtv import ConeBeam, ParallelBeam3D, Radon, VectorRadon, simulate, trajectories

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
NIKON = """[XTekCT]
Name=part
InputSeparator=_
SrcToObject=60
SrcToDetector=120
DetectorPixelsX=24
DetectorPixelsY=12
DetectorPixelSizeX=2
DetectorPixelSizeY=2
WhiteLevel=50000
Projections=20
InitialAngle=0
AngularStep=18
"""


def named(page):
    return page.relative_to(ROOT).as_posix()


def _views(radon):
    depth, *plane = radon.image_size
    return radon(0.1 * simulate.torso(plane).expand(depth, -1, -1)).numpy()


def _exchange(name, views, span):
    with h5py.File(name, "w") as file:
        file["exchange/data"] = views
        file["exchange/theta"] = np.linspace(0, span, views.shape[-3], endpoint=False)


def _mrc(name, views, degrees):
    mrcfile.write(name, np.float32(views))
    np.savetxt(Path(name).with_suffix(".tlt"), degrees)


def tilts(name="tilts.mrc"):
    beads = tilt_series.particles(40, (20, 20, 4))
    views = tilt_series.views_of(beads, (48, 48))
    _mrc(name, tilt_series.bright_field(views, 4.0), tilt_series.TILTS)


def cell():
    """The real one takes a minute to align."""
    Path("data/cryo").mkdir()
    tilts("data/cryo/00254.stack.mrc")


def nikon():
    Path("nikon_folder").mkdir()
    Path("nikon_folder/part.xtekct").write_text(NIKON)
    cone = ConeBeam((8, 20, 20), 20, source_distance=60, det_distance=60, det_count=(12, 24))
    for number, view in enumerate(_views(Radon(cone)), 1):
        tifffile.imwrite(f"nikon_folder/part_{number:04}.tif", np.uint16(5e4 * np.exp(-view)))


def paths():
    """With the numbers of the page on trajectories."""
    voxel, cone = 0.2 * 90 / 390, {"source_distance": 90, "det_distance": 300, "det_spacing": 0.2}
    helix = trajectories.helix(48, turns=2, pitch=0.3, **cone)
    rod = VectorRadon((12, 16, 16), helix, det_count=(10, 20), beam="cone", pixel_size=voxel)
    _exchange("helix.h5", _views(rod), 720)
    tilted = trajectories.laminography(24, tilt=torch.pi / 6)
    views = _views(VectorRadon((4, 16, 16), tilted, det_count=(16, 20), beam="parallel"))
    _exchange("plate.h5", views, 360)
    tifffile.imwrite("views.tif", views)
    np.savetxt("vectors.txt", tilted)


def channels():
    views = _views(Radon(ParallelBeam3D((2, 20, 20), 16, det_count=20)))
    _exchange("energies.h5", np.stack([views, views**0.8]), 180)
    _exchange("rotation.h5", np.concatenate([views, views[..., ::-1]] * 4), 8 * 180)
    for scale, name in enumerate(("Fe", "Mg", "Si", "haadf"), 1):
        counts = np.random.default_rng(scale).poisson(4**scale * views)
        _mrc(f"{name}.mrc", counts, np.arange(16) * 180 / 16)


MAKERS = {"tilts.mrc": tilts, "nikon_folder": nikon, "helix.h5": paths, "energies.h5": channels}
MAKERS["data/cryo/00254.stack.mrc"] = cell
