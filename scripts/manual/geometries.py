"""A picture of each geometry with its axes, drawn from the package's own vectors."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from torch_agtv import ConeBeam, FanBeam, ParallelBeam, trajectories

SIDE, BINS, ROWS, DISTANCES = 16, 30, 20, {"source_distance": 30, "det_distance": 20}
ANGLE = 0.5
BEAM, DETECTOR = "C1", "C0"


def _arrow(axes, start, step, label, colour):
    look = {"arrowstyle": "<|-", "color": colour, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", start, start + step, arrowprops=look)
    beyond = start + step + 1.6 * step / np.linalg.norm(step)
    axes.text(*beyond, label, color=colour, ha="center", va="center", fontsize=11)


def _slice(axes, geometry):
    first, centre, step = geometry.vectors().numpy().reshape(3, 2)
    is_fan = geometry.beam == "cone"
    step = step / np.linalg.norm(step) * (1.2 if is_fan else 0.75)
    centre = centre if is_fan else centre + 20 * first
    for place in np.linspace(-BINS / 2, BINS / 2, 7):
        end = centre + place * step
        axes.plot(*np.stack([first if is_fan else end - 40 * first, end]).T, c=BEAM, lw=0.7)
    ends = centre + np.outer([-BINS / 2, BINS / 2], step)
    axes.plot(*ends.T, c=DETECTOR, lw=4)
    for end, label in zip(ends, ("bin 0", "last bin"), strict=True):
        axes.text(*end + 0.17 * centre, label, color=DETECTOR, ha="center", va="center")
    _arrow(axes, 1.15 * centre, 6 * step, "u", DETECTOR)
    half = SIDE / 2
    axes.fill([-half, half, half, -half], [-half, -half, half, half], c="0.88")
    axes.text(-half, -half, " pixel (0, 0)", va="top", fontsize=8)
    _arrow(axes, np.zeros(2), np.array([14, 0]), "x", "black")
    _arrow(axes, np.zeros(2), np.array([0, 14]), "y", "black")
    turn = np.linspace(0, ANGLE, 20)
    axes.plot(11 * np.sin(turn), 11 * np.cos(turn), c="C3")
    axes.plot(*np.outer(first / np.linalg.norm(first) * (1 if is_fan else -1), [0, 20]), "C3--")
    axes.text(3, 13.3, "t", color="C3", fontsize=12)
    if is_fan:
        axes.plot(*first, "o", c=BEAM)
        axes.text(*first + np.array([1.5, 0]), "source", color=BEAM)
        axes.text(*0.62 * first + np.array([1, 0]), "S", color="C3", fontsize=12)
        axes.plot(*np.outer(centre, [0, 1]), "C3:")
        axes.text(*0.7 * centre + np.array([1, 0]), "L", color="C3", fontsize=12)
    axes.set(aspect="equal", xlim=(-32, 26), ylim=(29, -31))


def _seen(points):
    """In an oblique view, with z upward."""
    return np.asarray(points) @ np.array([[0.55, -0.28], [0.85, 0.2], [0, 0.95]])


def _volume(axes, vectors, size=(SIDE, SIDE, SIDE), view=0):
    sources, centres, bins, rows = vectors.numpy().reshape(-1, 4, 3).transpose(1, 0, 2)
    corners = np.array(list(itertools.product((-0.5, 0.5), repeat=3))) * size
    for one, other in itertools.combinations(corners, 2):
        if np.count_nonzero(one - other) == 1:
            axes.plot(*_seen([one, other]).T, c="0.55", lw=1)
    axes.plot(*_seen(sources).T, ".", c=BEAM, ms=2)
    source, centre, across, up = sources[view], centres[view], bins[view], rows[view]
    frame = centre + np.outer([-1, 1, 1, -1], across) * BINS / 2
    frame += np.outer([-1, -1, 1, 1], up) * ROWS / 2
    axes.fill(*_seen(frame).T, c=DETECTOR, alpha=0.2)
    for corner in frame:
        axes.plot(*_seen([source, corner]).T, c=BEAM, lw=0.6)
    axes.plot(*_seen(source), "o", c=BEAM)
    _arrow(axes, _seen(frame[0]), _seen(14 * across), "", DETECTOR)
    _arrow(axes, _seen(frame[0]), _seen(14 * up), "", DETECTOR)
    axes.text(*_seen(frame[0] + 8 * across) - (0, 1), "bins", c=DETECTOR, ha="right", va="top")
    axes.text(*_seen(frame[0] + 8 * up) - (1, 0), "rows", c=DETECTOR, ha="right")
    for label, step in zip("xyz", 15 * np.eye(3), strict=True):
        _arrow(axes, np.zeros(2), _seen(step), label, "black")
    axes.set(aspect="equal", xlim=(-36, 34), ylim=(-27, 27))


def _figure(path, panels):
    figure = Figure((3.7 * len(panels), 3.7), layout="constrained")
    for axes, (title, draw) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        draw(axes)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)


def geometries(data, out):
    cone = ConeBeam(SIDE, 90, det_spacing=1, **DISTANCES).vectors()
    circles = {
        "ParallelBeam": lambda axes: _slice(axes, ParallelBeam(SIDE, [ANGLE])),
        "FanBeam": lambda axes: _slice(axes, FanBeam(SIDE, [ANGLE], **DISTANCES)),
        "ConeBeam, at t = 0": lambda axes: _volume(axes, cone),
    }
    _figure(out / "geometries.png", circles)
    helix = trajectories.helix(241, turns=2, pitch=14, **DISTANCES)
    tilted = trajectories.laminography(90, tilt=0.5, **DISTANCES)
    sweep = trajectories.tomosynthesis(25, arc=1.0, **DISTANCES)
    paths = {
        "helix": lambda axes: _volume(axes, helix, view=120),
        "laminography": lambda axes: _volume(axes, tilted, (SIDE, SIDE, 3)),
        "tomosynthesis": lambda axes: _volume(axes, sweep, (SIDE, 5, SIDE), view=12),
    }
    _figure(out / "paths.png", paths)
