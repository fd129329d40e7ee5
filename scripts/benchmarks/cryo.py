"""Cryo-electron tomography: a real cell, simulated ribosomes, and alignment.

python -m scripts.benchmarks.cryo --data data
"""

import time
import warnings

import mrcfile
import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation

from scripts.benchmarks.common import climb, run_parts, table
from scripts.benchmarks.measured_scans import aligned_needle
from scripts.benchmarks.timing import in_new_process
from torch_agtv import (
    AGTVReconstructor,
    GraphOptions,
    IterationOptions,
    ParallelBeam3D,
    Radon,
    metrics,
)
from torch_agtv.scans import Settings, align, open_scan, reconstruct
from torch_agtv.scans.aligning.alignment import in_place
from torch_agtv.scans.images import rotation
from torch_agtv.scans.reading.alignment_files import load_alignment

TILTS = np.arange(-60, 61, 3.0)


def moved(views, transforms, size=None, order=3):
    """IMOD's transforms, applied by SciPy."""
    size, found = size or views.shape[1:], []
    for view, each in zip(views, transforms, strict=True):
        back = np.linalg.inv(each[:, :2])[::-1, ::-1]
        offset = np.subtract(view.shape, 1) / 2 - back @ (np.subtract(size, 1) / 2 + each[::-1, 2])
        found.append(
            ndimage.affine_transform(view, back, offset, size, order=order, mode="reflect")
        )
    return np.stack(found)


def slab(views, degrees, height, width=None):
    _, rows, bins = views.shape
    return Radon(ParallelBeam3D((rows, height, width or bins), np.radians(degrees), det_count=bins))


def tv(views, degrees, height, weight, step=0.1):
    """100 iterations of signed 3-D TV; `weight` is in units of the noise."""
    views, aside = torch.as_tensor(views, dtype=torch.float32), round(0.4 * height)
    model = AGTVReconstructor(
        slab(views, degrees, height, views.shape[2] + 2 * aside),
        0,
        weight * float(views.diff().std()) / 2**0.5,
        nonnegative=False,
        noise_weights=False,
        graph=GraphOptions(penalty="tv"),
        iterations=IterationOptions(outer=1, inner=100, step=step),
    )
    return model(views)[..., aside:-aside]


def best_tv(views, degrees, height, score):
    """The score with the best weight and step."""
    step = climb(lambda step: score(tv(views, degrees, height, 7, step)), 0.3, (3,))[0]
    return climb(lambda w: score(tv(views, degrees, height, w, step)), 7, (2**0.5, 2**0.25))[1]


def cell(data):
    views = mrcfile.open(data / "cryo/00254.stack.mrc", permissive=True).data
    return 1 - views / views.mean((1, 2), keepdims=True), np.loadtxt(data / "cryo/00254.tlt")


def strip(data, first):
    """(scan, score, views, tilts) for three of every four tilts of 24 rows of the cell."""
    views, degrees = cell(data)
    views = moved(views, load_alignment(data / "cryo/00254_warp.xf").transforms)
    views, seen = views.reshape(41, 315, 2, 326, 2).mean((2, 4)), np.arange(41) % 4 != 2
    given, unseen = (views[each, first : first + 24] for each in (seen, ~seen))

    def score(volume):
        both = slab(unseen, degrees[~seen], 150)(torch.as_tensor(volume)).numpy(), unseen
        details = [(v - ndimage.gaussian_filter(v, (0, 6, 6)))[:, 3:-3, 103:-103] for v in both]
        return np.corrcoef([each.ravel() for each in details])[0, 1] ** 2

    scan = open_scan(1 - given, angles=degrees[seen], signal="bright-field")
    return scan, score, given, degrees[seen]


def grain(volume):
    """The squared differences along the axis over those across it, one and two voxels apart."""
    core = volume[3:-3, 55:95, 103:-103]
    along, across = core.swapaxes(0, 2), core
    return [
        np.square(along[..., k:] - along[..., :-k]).mean()
        / np.square(across[..., k:] - across[..., :-k]).mean()
        for k in (1, 2)
    ]


def strips(data, out):
    rows = []
    for first in (52, 132, 205, 264):
        scan, score, views, degrees = strip(data, first)
        base = best_tv(views, degrees, 150, score)
        usual, fine = (
            reconstruct(scan, None, Settings(thickness=150, center=162.5, strength=each)).array
            for each in (None, 0.5)
        )
        ratios = score(usual) / base, *grain(usual), score(fine) / base
        rows.append([f"{first} to {first + 23}", f"{base:.3f}", *(f"{v:.2f}" for v in ratios)])
    header = ["Rows", "Best 3-D TV", "Ours, over that", "Grain at 1", "At 2", "--strength 0.5"]
    table("The cell: squared correlation with the tilts left out", header, rows)


def bead_tracks(views, angles, transforms):
    """(beads, views, 2) in the stored views, followed near where an alignment expects them."""
    upright, middle = moved(views, transforms), np.subtract(views.shape[:0:-1], 1) / 2
    spots = ndimage.gaussian_filter(upright, (0, 2, 2)) - ndimage.gaussian_filter(
        upright, (0, 8, 8)
    )
    small = torch.tensor(spots.reshape(len(spots), -1, 2, spots.shape[2] // 2, 2).mean((2, 4)))
    volume = slab(small, np.degrees(angles), 200).adjoint(small).numpy()
    peaks = (volume == ndimage.maximum_filter(volume, 9)) & (volume > 0.45 * volume.max())
    tracks = np.full((peaks.sum(), len(views), 2), np.nan)
    for track, (y, z, x) in zip(tracks, 2 * np.argwhere(peaks) + 0.5, strict=True):
        for i, angle in enumerate(angles):
            u = (x - middle[0]) * np.cos(angle) - (z - 199.5) * np.sin(angle) + middle[0]
            at = np.array([y, u]).astype(int)
            if at.min() < 12 or (at > np.subtract(views.shape[1:], 13)).any():
                continue
            near = spots[i, at[0] - 6 : at[0] + 7, at[1] - 6 : at[1] + 7]
            at += np.subtract(np.unravel_index(near.argmax(), near.shape), 6)
            near = spots[i, at[0] - 5 : at[0] + 6, at[1] - 5 : at[1] + 6]
            at = at - 5 + ndimage.center_of_mass((near - 0.4 * near.max()).clip(min=0))
            track[i] = np.linalg.solve(
                transforms[i, :, :2], at[::-1] - middle - transforms[i, :, 2]
            )
    return tracks


def beads(data, out):
    (views, degrees), files = cell(data), ("00254_warp.xf", "00254.xf")
    found = {name: load_alignment(data / "cryo" / name).transforms for name in files}
    tracks, rows = bead_tracks(views, angles := np.radians(degrees), found[files[0]]), []
    for guess in (-1.3, -4, -7.3):
        scan = open_scan(data / "cryo/00254.stack.mrc", signal="bright-field", tilt_axis=guess)
        ours = align(scan)
        found[f"Ours, from {guess}° to {ours.axis:.2f}°"] = ours.transforms
    for name, each in found.items():
        places = np.einsum("vij,bvj->bvi", each[:, :, :2], tracks) + each[:, :, 2]
        misses = [in_place(p[ok], angles[ok]) for p in places for ok in [np.isfinite(p[:, 0])]]
        rows.append([name, f"{np.hypot(*np.concatenate(misses).T).mean():.2f}"])
    table(f"The mean miss of {len(tracks)} gold beads", ["Alignment", "Pixels of 10 Å"], rows)


def ribosomes_in_ice(data, side, count, random, shape=(224, 72, 448)):
    particle = mrcfile.read(data / "volumes/ribosome.mrc")
    particle = ndimage.gaussian_filter(particle, 0.4 * len(particle) / side)
    volume, middle = np.zeros(shape, np.float32), np.full(3, (side - 1) / 2)
    for turn in Rotation.random(count, random).as_matrix() * len(particle) / side:
        corner = [
            random.integers(8 * (i == 1), n - side - 8 * (i == 1)) for i, n in enumerate(shape)
        ]
        offset = np.subtract(particle.shape, 1) / 2 - turn @ middle
        box = tuple(slice(at, at + side) for at in corner)
        volume[box] += ndimage.affine_transform(particle, turn, offset, (side,) * 3, order=1)
    ice = ndimage.gaussian_filter(random.normal(size=shape), 0.6).astype(np.float32)
    volume[:, 8:-8] += 0.05 * volume.max() * ice[:, 8:-8] / ice.std()
    return torch.tensor(volume)


def ribosomes(data, out):
    rows, angles = [], np.radians(TILTS)
    for seed, (side, count, ratio) in enumerate([(24, 300, 0.05), (24, 100, 0.2), (40, 80, 0.5)]):
        volume = ribosomes_in_ice(data, side, count, random := np.random.default_rng(seed))
        clean = Radon(ParallelBeam3D(volume.shape, angles, det_count=256))(volume).numpy()
        noise = random.normal(0, clean[20].std() / ratio**0.5, (len(angles), 192, 192))
        axis, shifts = random.uniform(-10, 10), random.normal(0, 4, (len(angles), 2))
        back = [np.c_[rotation(-axis), -each] for each in shifts]
        scan = open_scan(moved(clean, back, (192, 192)) + noise, angles=TILTS, tilt_axis=axis + 3)
        found = align(scan)
        misses = in_place(found.transforms[:, :, 2] - shifts @ rotation(axis).T, angles)
        views, truth = (clean[:, 16:-16, 32:-32] + noise)[:, 72:120], volume[88:136, :, 128:-128]
        views = torch.tensor(views - views.mean((1, 2), keepdims=True), dtype=torch.float32)

        def score(found, truth=truth):
            return metrics.fourier_shell_correlation(torch.as_tensor(found), truth)[1][1:].mean()

        scan = open_scan(-views, angles=TILTS, signal="bright-field")
        ours = reconstruct(scan, None, Settings(thickness=72, center=95.5)).array
        scores = score(slab(views, TILTS, 72).fbp(views)), best_tv(views, TILTS, 72, score)
        errors = np.sqrt(np.square(misses).sum(1).mean()), abs(found.axis - axis)
        rows.append([count, side, ratio, *(f"{v:.2f}" for v in errors)])
        rows[-1] += [f"{v:.3f}" for v in (*scores, score(ours))]
    header = ["Ribosomes", "Box", "SNR", "Shifts, px", "Axis, °", "FBP", "Best 3-D TV", "Ours"]
    table("Simulated: errors of the alignment, and mean shell correlation", header, rows)


def needle(data, out):
    scan = open_scan(data / "et_needle/HAADF.mrc", tilt_axis=-90)
    raw, found = scan.stack.read(0, 256), align(scan)
    seen, degrees, rows = np.arange(77) % 4 == 0, np.degrees(scan.angles), []
    for name, views, center in (
        ("Published", aligned_needle(data), 128),
        (f"Ours, with the axis at {found.axis:.2f}°", moved(raw, found.transforms), 127.5),
        ("Ours, resampled linearly", moved(raw, found.transforms, order=1), 127.5),
    ):
        totals = (views := views - np.median(views)).sum((0, 2))
        first = np.argmax(totals > 0.8 * totals.max())  # the same rows of the needle in both
        views = views[:, first + 16 : first + 40]
        volume = reconstruct(
            open_scan(views[seen], angles=degrees[seen]),
            None,
            Settings(center=center, thickness=128),
        )
        geometry = ParallelBeam3D(
            (24, 128, 256), scan.angles[~seen], det_count=256, det_offset=center - 127.5
        )
        miss = Radon(geometry)(torch.tensor(volume.array)).numpy() - views[~seen]
        rows.append([name, f"{np.linalg.norm(miss) / np.linalg.norm(views[~seen]):.4f}"])
    table("The raw needle", ["Alignment", "Relative error on the tilts left out"], rows)


def command(data, out):
    flags = "--signal bright-field --align --tilt-axis -4 --bin 2 --layout xy --preview"
    words = ["reconstruct", f"{data}/cryo/00254.stack.mrc", "-o", f"{out}/cell.mrc", "--force"]
    words += [*flags.split(), "--quiet"]
    run = in_new_process(f"from torch_agtv.cli import main\nwork = lambda: main({words})", 1)
    views, degrees = cell(data)
    views, began = views.reshape(41, 315, 2, 326, 2).mean((2, 4)), time.perf_counter()
    tv(views, degrees, len(mrcfile.read(out / "cell.mrc")), 7)
    ratio = run.seconds[0] / (time.perf_counter() - began)
    row = [f"{run.seconds[0]:.0f}", f"{ratio:.2f}", f"{run.peak / 1024:.1f}"]
    table("The whole command", ["Seconds", "Over 100 iterations of TV", "GB"], [row])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(Map ID|machine stamp|irregular header)")
    run_parts(__doc__, strips, beads, ribosomes, needle, command)
