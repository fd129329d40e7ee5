"""Calibration: simulated flaws, measured scans, and what it costs.

python -m scripts.benchmarks.calibration --data data
"""

import warnings

import numpy as np
import pydicom
import scipy.io
import torch
from torch.nn import functional

from scripts.benchmarks.common import run_parts, table
from scripts.benchmarks.cone import WALNUT, scan_of
from scripts.benchmarks.measured_scans import NEEDLE_BACKGROUND, aligned_needle, dendrites
from scripts.benchmarks.timing import in_new_process, race
from torch_agtv import (
    AGTVReconstructor,
    ConeBeam,
    FanBeam,
    ParallelBeam,
    Radon,
    VectorRadon,
    calibrate,
    metrics,
    plots,
    simulate,
    terms,
)
from torch_agtv.scans import Settings, open_scan, reconstruct

FLAWS = "shifts", "angles", "hardening", "rings", "flicker", "outliers"
SPECTRUM = torch.tensor([[0.3, 2.4], [0.45, 1.0], [0.25, 0.55]])  # shares and attenuations


def hardened(rays):
    depth = 2.5 / rays.max()
    return -sum(share * (-depth * rate * rays).exp() for share, rate in SPECTRUM).log() / depth


def _without(values, *patterns):
    patterns = torch.stack(patterns, 1)
    return values - patterns @ patterns.pinverse() @ values


def flawed(fine, geometry, flaws, seed):
    """A slice's views, from twice its resolution. No flaw merely moves or turns the object."""
    torch.manual_seed(seed)
    (views, bins), angles = geometry.sinogram_size, torch.tensor(geometry.angles).float()
    shifts = _without(0.7 * torch.randn(views), angles.cos(), angles.sin())
    turns = _without(np.radians(0.7) * torch.randn(views), torch.ones(views))
    added = {
        "rings": 0.015 * torch.randn(bins) * (torch.rand(bins) < 0.3),
        "flicker": 0.01 * torch.randn(views, 1),
        "outliers": 0.5 * torch.randn(views, bins).sign() * (torch.rand(views, bins) < 0.003),
    }
    vectors = ParallelBeam(len(fine), angles + turns * ("angles" in flaws)).vectors()
    vectors[:, 2:4] -= 2 * ("shifts" in flaws) * shifts[:, None] * vectors[:, 4:]
    rays = VectorRadon(len(fine), vectors, det_count=2 * bins, beam="parallel")(fine)
    rays = rays.view(views, bins, 2).mean(2) / 2
    rays = hardened(rays) if "hardening" in flaws else rays
    extra = sum(each for name, each in added.items() if name in flaws)
    return simulate.gaussian_noise(rays, 0.01, seed=seed) + rays.max() * extra


def _scaled(image, truth):
    return image * (image * truth).sum() / image.square().sum()


def _chests(data):
    for path in sorted(data.glob("clinical_ct/A0[67]*.dcm")):
        file = pydicom.dcmread(path)
        units = file.pixel_array * float(file.RescaleSlope) + float(file.RescaleIntercept)
        yield functional.avg_pool2d(torch.tensor(units).float().clamp(min=-1000)[None] + 1000, 2)[0]


def slices(data, out):
    geometry, losses, times = ParallelBeam(128, 60, det_count=183), {}, {}
    model = AGTVReconstructor(Radon(geometry))
    for seed, fine in enumerate(_chests(data)):
        truth = functional.avg_pool2d(fine[None], 2)[0]
        best = metrics.psnr(_scaled(model(flawed(fine, geometry, (), seed)), truth), truth)
        for name, flaws in {"none": (), **{each: (each,) for each in FLAWS}, "all": FLAWS}.items():
            views = flawed(fine, geometry, flaws, seed)
            runs = {"plain": lambda v=views: model(v), "ours": lambda v=views: calibrate(model, v)}
            images = model(views), calibrate(model, views).image
            scores = [float(metrics.psnr(_scaled(each, truth), truth) - best) for each in images]
            losses.setdefault(name, []).append(scores)
            if not seed:
                seconds = race(runs, 2)
                times[name] = seconds["ours"] / seconds["plain"]
    means = np.array([np.mean(each, 0) for each in losses.values()]).T
    rows = [["Plain", *(f"{v:+.1f}" for v in means[0])]]
    rows += [["Calibrated", *(f"{v:+.2f}" for v in means[1])]]
    rows += [["Time, in plain solves", *(f"{v:.0f}" for v in times.values())]]
    table("dB against the flawless scan", ["Flaw", *map(str.title, losses)], rows)


def cone(data, out):
    """Drift both ways, a roll of 1.5°, rings and hardening, at two sizes of the coarse copy."""
    rows = []
    for side in (64, 128):
        torch.manual_seed(0)
        distances = {"source_distance": 3.0 * side, "det_distance": 1.5 * side}
        geometry, fine = ConeBeam(side, 90, det_count=side, **distances), simulate.torso(2 * side)
        heights = torch.linspace(-1.5, 1.5, 2 * side)[:, None, None]
        fine = fine * (heights.abs() < 1 - 0.3 * fine) * (1 + 0.2 * (9 * heights).sin())
        truth, angles = functional.avg_pool3d(fine[None], 2)[0], torch.tensor(geometry.angles)
        shifts, roll = terms.Shifts(size := geometry.sinogram_size), terms.AxisTilt(size)
        drift = torch.linspace(-1, 1, 90).double()
        across = _without(2.5 * drift, angles.cos().double(), angles.sin().double())
        shifts.values.copy_(torch.stack([across, 1.5 * (2.5 * drift).sin()]).view(2, 90, 1, 1))
        roll.values += 1.5
        clean, moved = (
            VectorRadon(fine.shape, each, det_count=side, beam="cone", pixel_size=0.5)(fine)
            for each in (geometry.vectors(), shifts(roll(geometry.vectors())))
        )
        rings = 0.015 * torch.randn(side, side) * (torch.rand(side, side) < 0.3)
        noise, moved = 0.01 * clean.mean() * torch.randn(size), hardened(moved)
        errors = []
        for views, on in ((clean, False), *((moved + rings * moved.max(), on) for on in (0, 1))):
            scan = open_scan((views + noise).numpy(), angles=np.degrees(geometry.angles))
            settings = Settings(beam="cone", pixel_size=1.5, calibrate=bool(on), **distances)
            volume = torch.tensor(reconstruct(scan, None, settings).array)
            errors.append(float((_scaled(volume, truth) - truth).norm()))
        rows.append([f"{side}³", *(f"{each / errors[0]:.2f}" for each in errors[1:])])
    table("A cone from a file: error over the flawless scan's", ["", "Plain", "Calibrated"], rows)


def misfit(predicted, measured):
    """After one response curve, each view's shift, gain and level, and each pixel's level."""
    predicted, measured = predicted.double(), measured.double()
    powers = torch.stack([(predicted / predicted.max()) ** n for n in range(4)], -1)
    predicted = powers @ (powers.flatten(0, -2).pinverse() @ measured.flatten())
    left = []
    for view, guess in zip(measured, predicted, strict=True):
        patterns = torch.ones_like(guess), guess, *torch.gradient(guess)
        left.append(_without((view - guess).flatten(), *map(torch.flatten, patterns)))
    left = torch.stack(left)
    return float((left - left.mean(0)).norm() / measured.norm())


def _held_out(name, radon, views, period, rows=slice(None)):
    seen, unseen = (range(first, len(views), period) for first in (0, period // 2))
    model, given = AGTVReconstructor(radon.view_subset(seen)), views[seen].contiguous()
    found = calibrate(model, given)
    images, predict = (model(given), found.image), radon.view_subset(unseen)
    plain, ours = (misfit(predict(each)[:, rows], views[unseen][:, rows]) for each in images)
    return [name, len(seen), ", ".join(found.terms) or "none", f"{ours / plain:.2f}"]


def measured(data, out):
    scan = {"source_distance": 410.66, "det_distance": 143.08, "det_count": 280, "det_spacing": 0.4}
    radon = Radon(FanBeam(256, np.radians(np.arange(720) / 2), pixel_size=2 * 0.148322, **scan))
    rows = []
    for disc in "abc":
        file = scipy.io.loadmat(data / f"htc2022/htc2022_t{disc}_full.mat", simplify_cells=True)
        views = torch.tensor(file["CtDataFull"]["sinogram"][:720]).float().view(720, 280, 2).mean(2)
        rows.append(_held_out(f"Disc {disc}", radon, views, 12))
    file = np.load(data / "walnut/walnut_cone.npz")
    views = functional.avg_pool2d(torch.tensor(file["sinogram"][:240]).float(), 4)
    radon = Radon(scan_of(64, -file["angles"][:240].astype(float)))
    rows.append(_held_out("Walnut", radon, views, 6, slice(4, -4)))
    series = torch.tensor(aligned_needle(data) - NEEDLE_BACKGROUND)
    radon = Radon(ParallelBeam(256, np.radians(range(-76, 77, 2)), det_count=256, det_offset=0.5))
    for row in range(100, 200, 10):
        rows.append(_held_out(f"Needle, row {row}", radon, series[:, row], 4))
    header = ["Scan", "Views", "Terms kept", "Held-out error over the plain one"]
    table("Measured scans", header, rows)


def rings(data, out):
    scans = {
        "Dendrites": (dendrites(data), 2, slice(None)),
        "Tooth": (open_scan(data / "tooth/tooth.h5"), 1, slice(170, 510)),
    }
    figure = plots.Figure((10, 10), layout="constrained")
    for row, (name, (scan, binning, part)) in zip(
        figure.subplots(2, 2), scans.items(), strict=True
    ):
        runs = (Settings(binning=binning, calibrate=on) for on in (False, True))
        images = [reconstruct(scan, None, each).array[0, part, part] for each in runs]
        low, high = np.percentile(images[1], (1, 99.9))
        for axes, image, title in zip(row, images, ("plain", "--calibrate"), strict=True):
            axes.imshow(image, "gray", vmin=low, vmax=high)
            axes.set_title(f"{name}, {title}")
            axes.set_axis_off()
    figure.savefig(out / "calibration.png", dpi=80)


def cost(data, out):
    file, rows = np.load(data / "walnut/walnut_cone.npz"), []
    np.save(out / "walnut.npy", file["sinogram"][:240].astype("f4"))
    words = f"reconstruct {out}/walnut.npy -o {out}/nut.npy --angle-range 0 -358.5 --beam cone"
    words += " --source-distance {source_distance} --det-distance {det_distance}".format(**WALNUT)
    words += " --pixel-size 0.4 --every 4 --memory 4 --quiet --force"
    for flags in ([], ["--calibrate"]):
        code = f"from torch_agtv.cli import main\nwork = lambda: main({words.split() + flags})"
        run = in_new_process(code, 1)
        rows.append([" ".join(flags) or "Plain", f"{run.seconds[0]:.0f}", f"{run.peak:.0f}"])
    table("The walnut at 256³ from 60 views, with --memory 4", ["Run", "Seconds", "MB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, slices, cone, measured, rings, cost)
