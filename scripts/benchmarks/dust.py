"""How well element maps from half of a measured particle's counts predict the other half.

python -m scripts.benchmarks.dust [PART ...] --data DATA
"""

import itertools

import numpy as np
import torch

from scripts.benchmarks.common import climb, run_parts, table
from scripts.benchmarks.joint_tv import joint_tv
from torch_agtv import ParallelBeam3D, Radon, plots
from torch_agtv.scans import Settings, open_scan, reconstruct

ROWS, COLUMNS = slice(96, 160), slice(20, 236)  # the particle, without the columns that wrap around
THICKNESS, WIDE = 32, 172  # in pixels that are binned by 2; the second holds all rays
SCORED = slice(24, 84)  # the bins whose rays stay within the volume that is kept
METHODS = [("alone", "poisson"), *itertools.product(("together", "guided"), ("poisson", "l2"))]
HELD_OUT = np.arange(16) % 4 == 2


def halves(data):
    """Two draws of (elements, tilts, rows, bins), the HAADF series, and the file."""
    with np.load(data / "channels/dust_edx.npz") as file:
        dust = dict(file)
    series = np.concatenate([dust["counts"], dust["haadf"][None]]).astype(np.int64)
    moved = [np.roll(series[:, i], by, (1, 2)) for i, by in enumerate(dust["roll_rows_columns"])]
    part = np.stack(moved, 1)[..., ROWS, COLUMNS]
    part = part.reshape(*part.shape[:2], part.shape[2] // 2, 2, -1, 2).sum((3, 5))
    first = np.random.default_rng(0).binomial(part[:-1], 0.5)
    return *(np.float32(each) for each in (first, part[:-1] - first, part[-1])), dust


def radon_for(size, degrees, bins):
    return Radon(ParallelBeam3D(size, np.radians(degrees), det_count=bins))


def projected(volumes, degrees, bins):
    return radon_for(volumes.shape[1:], degrees, bins)(torch.as_tensor(volumes)).numpy()


def excess(volumes, other, degrees):
    """The squared error beyond the counts' own variance, in units of that: seen, and held out."""
    predicted = projected(volumes, degrees, other.shape[-1])
    squares, counts = np.square(predicted - other)[..., SCORED], other[..., SCORED]
    return [
        float(np.mean(squares[:, some].mean((1, 2, 3)) / counts[:, some].mean((1, 2, 3)) - 1))
        for some in (~HELD_OUT, HELD_OUT)
    ]


def faintest(volumes, other, degrees):
    """The least share of an element's counts that its map predicts."""
    predicted = projected(volumes, degrees, other.shape[-1])
    return (predicted[..., SCORED].sum((1, 2, 3)) / other[..., SCORED].sum((1, 2, 3))).min()


def by_tv(counts, degrees, weight, poisson):
    """Each element is in units of its noise."""
    noise = (counts := torch.as_tensor(counts)).mean((1, 2, 3), keepdim=True).sqrt()
    radon = radon_for((counts.shape[2], THICKNESS, WIDE), degrees, counts.shape[-1])
    return noise * joint_tv(radon, counts / noise, weight, 0.02, gain=noise if poisson else None)


def ours(counts, degrees, guide=None, **settings):
    middle, scan = (counts.shape[-1] - 1) / 2, open_scan(counts, angles=degrees, guide=guide)
    known = {"center": middle, "truncated": True, "thickness": THICKNESS}
    return reconstruct(scan, settings=Settings(**known | settings))


def step_at(volumes, slab):
    """The change between the first two slabs, over that between the slices beside them."""
    if slab >= volumes.shape[1]:
        return "One slab"
    steps = np.abs(np.diff(volumes, axis=1)).mean((0, 2, 3))
    return f"{steps[slab - 1] / np.r_[steps[slab - 3 : slab - 1], steps[slab:][:2]].mean():.2f}"


def agtv(data, out):
    first, second, haadf, dust = halves(data)
    counts, degrees, rows, maps = first[:, ~HELD_OUT], dust["degrees"][~HELD_OUT], [], {}
    for name, term in METHODS:
        if name == "alone":
            found = [ours(each, degrees, data_term=term) for each in counts]
            volumes, slab = np.stack([v.array for v in found]), found[0].record["slab_rows"]
        else:
            guide = haadf[~HELD_OUT] if name == "guided" else None
            found = ours(counts, degrees, guide, data_term=term, channels=True)
            volumes, slab = found.array, found.record["slab_rows"]
        scores = (f"{each:.3f}" for each in excess(volumes, second, dust["degrees"]))
        kept = faintest(volumes, second, dust["degrees"])
        rows.append([f"{term}, {name}", *scores, f"{kept:.0%}", step_at(volumes, slab)])
        for index in (2, 5, 7):
            image = torch.as_tensor(volumes[index].sum(1))
            maps[f"{dust['elements'][index]}, {term}, {name}"] = image / image.max()
    header = ["Method", "Seen tilts", "Held out", "Faintest element", "Step at the slabs' border"]
    table("The excess error in predicting the other half", header, rows)
    plots.show_images(maps, columns=3).savefig(out / "dust.png", dpi=90)


def tv(data, out):
    first, second, _, dust = halves(data)
    counts, degrees, rows = first[:, ~HELD_OUT], dust["degrees"], []
    for poisson in (False, True):
        tried = {}

        def score(weight, poisson=poisson, tried=tried):
            volumes = by_tv(counts, degrees[~HELD_OUT], weight, poisson)
            tried[weight] = excess(volumes, second, degrees)
            return -sum(tried[weight])

        weight, _ = climb(score, 8.0)
        best = np.min(list(tried.values()), 0)
        rows.append(["poisson" if poisson else "l2", *(f"{v:.3f}" for v in best), f"{weight:.3g}"])
    table("Joint TV, at the best weight for each", ["Term", "Seen", "Held out", "Weight"], rows)


if __name__ == "__main__":
    run_parts(__doc__, agtv, tv)
