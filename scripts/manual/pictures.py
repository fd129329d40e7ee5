"""Draws the manual's pictures of the method, the geometries, the artefacts and the scans.

python -m scripts.manual.pictures [PART ...] --data DATA --out docs/images
"""

import contextlib
import itertools
import shutil
import tempfile

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch

from scripts.benchmarks.common import run_parts
from scripts.benchmarks.measured_scans import dendrites
from scripts.manual.artefacts import artefacts, chest
from scripts.manual.geometries import geometries
from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, cli, knn_graph, simulate
from torch_agtv.scans import Settings, reconstruct

SIZE, WINDOW = 256, {"cmap": "gray", "vmin": 0, "vmax": 1.7}
CROP = np.s_[80:144, 72:136]
CELL = "cryo/00254.stack.mrc --signal bright-field --tilt-axis -4"
SCANS = {  # with the flags that the how-tos show
    "tooth": "tooth/tooth.h5",
    "needle": "et_needle/HAADF_Aligned.hspy --tilt-axis horizontal --background auto "
    "--thickness 128 --rows 110:190 --strength auto",
    "cell": f"{CELL} --align --bin 2 --layout xy",
}


def _scan(data):
    radon = Radon(ParallelBeam(SIZE, 60))
    clean, _ = simulate.project_finely(radon.geometry, chest(data, 2 * SIZE))
    return radon, simulate.gaussian_noise(clean, 0.015)


def _edges(axes, pixel, ends, colour):
    for end in ends:
        axes.plot([pixel % SIZE, end % SIZE], [pixel // SIZE, end // SIZE], ".-", c=colour, lw=1)
    axes.plot(pixel % SIZE, pixel // SIZE, "o", c=colour, mec="black", ms=6)


def _on_edges(image, count):
    """The pixel of the steepest slope in each of count x count cells of the crop."""
    slopes, pixels = np.hypot(*np.gradient(image.numpy())), []
    side = (CROP[0].stop - CROP[0].start) // count
    for row, column in itertools.product(*(range(s.start + 4, s.stop, side) for s in CROP)):
        cell = slopes[row : row + side - 8, column : column + side - 8]
        down, across = np.unravel_index(cell.argmax(), cell.shape)
        pixels.append((row + down) * SIZE + column + across)
    return pixels


def _zoom(axes, rows, columns):
    axes.set(xlim=(columns.start, columns.stop), ylim=(rows.stop, rows.start))


def loop(data, out):
    (radon, sinogram), images = _scan(data), []
    result = AGTVReconstructor(radon).solve(sinogram, callback=lambda x, _: images.append(x))
    panels = {
        "sinogram": sinogram,
        "1. start from FBP": radon.fbp(sinogram),
        "2. join similar pixels": images[0],
        "3. solve on that graph": images[0],
        f"after {len(images)} graphs": result.image,
    }
    figure = Figure((12, 3))
    grid = figure.subplots(1, 5, gridspec_kw={"wspace": 0.22, "left": 0.01, "right": 0.99})
    figure.subplots_adjust(top=0.95, bottom=0.2)
    for axes, (title, image) in zip(grid, panels.items(), strict=True):
        axes.set(title=title, xticks=[], yticks=[])
        if image is sinogram:
            axes.imshow(image, cmap="gray", aspect=image.shape[1] / len(image))
        else:
            axes.imshow(image, **WINDOW)
            _zoom(axes, *CROP)
    for pixel in _on_edges(result.image, 4):
        for end in result.neighbours.flatten(1)[:, pixel].tolist():
            grid[2].plot([pixel % SIZE, end % SIZE], [pixel // SIZE, end // SIZE], c="C1", lw=1.5)

    def arrow(start, stop, first, second, **look):
        ends = start, stop, first.transAxes, second.transAxes
        figure.add_artist(ConnectionPatch(*ends, arrowstyle="-|>", mutation_scale=18, **look))

    for first, second in itertools.pairwise(grid):
        arrow((1.02, 0.5), (-0.02, 0.5), first, second, color="black")
    back = {"connectionstyle": "arc3,rad=-0.25", "color": "C3", "lw": 2}
    arrow((0.5, -0.03), (0.5, -0.03), grid[3], grid[2], **back)
    figure.text(0.6, 0.04, "4. rebuild the graph from the better image", ha="center", color="C3")
    figure.savefig(out / "loop.png", dpi=85)


def neighbours(data, out):
    radon, sinogram = _scan(data)
    result = AGTVReconstructor(radon).solve(sinogram)
    pixels, paper = _on_edges(result.image, 2), knn_graph(result.image, k=8).edges
    graphs = {
        "total variation: the adjacent pixels": lambda p: [p - 1, p + 1, p - SIZE, p + SIZE],
        "the default: similar and near": lambda p: result.neighbours.flatten(1)[:, p].tolist(),
        "the paper: similar, anywhere": lambda p: paper.flip(0)[paper == p].tolist(),
    }
    figure = Figure((12, 4.3), layout="constrained")
    for axes, (title, ends) in zip(figure.subplots(1, 3), graphs.items(), strict=True):
        axes.imshow(result.image, **WINDOW)
        for colour, pixel in zip(("C1", "C2", "C3", "C9"), pixels, strict=True):
            _edges(axes, pixel, ends(pixel), colour)
        axes.set(title=title, xticks=[], yticks=[])
        if "paper" not in title:
            _zoom(axes, *CROP)
    figure.savefig(out / "neighbours.png", dpi=85)


def first_scan(data, out):
    out = out.resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cli.main(["demo"])
        for name, flags in (("demo", []), ("demo_calibrated", ["--calibrate"])):
            preview = ["--preview", str(out / f"{name}.png"), "--force"]
            cli.main(["reconstruct", "agtv-demo.h5", "-o", "volume.tif", *preview, *flags])


def real_scans(data, out):
    data, out = data.resolve(), out.resolve()

    def run(command, words, *more):
        path, *flags = words.split()
        cli.main([command, str(data / path), *flags, *more])

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, words in SCANS.items():
            run("reconstruct", words, "-o", f"{name}.mrc", "--preview", f"{name}.png")
        run("align", CELL, "-o", "cell_alignment.xf")
        settings = Settings(binning=4, stripes=60)
        reconstruct(dendrites(data), settings=settings, preview="dendrite.png")
        for name in (*SCANS, "cell_alignment", "dendrite"):
            shutil.copy(f"{name}.png", out)


if __name__ == "__main__":
    run_parts(__doc__, loop, neighbours, geometries, artefacts, first_scan, real_scans)
