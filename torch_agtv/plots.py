"""Pictures. Most take named (H, W) images; the curves draw on the axes given, or on new ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_agtv import metrics
from torch_agtv.fitting.terms import Term
from torch_agtv.geometry import Geometry, VectorGeometry, each_of
from torch_agtv.geometry.outline import Outline, outline_of
from torch_agtv.geometry.vector_arguments import as_vectors, kind_of

__all__ = [
    "comparison",
    "fit_history",
    "profiles",
    "ring_correlations",
    "show_geometry",
    "show_images",
    "spectra",
]

Images = Mapping[str, Tensor]


def _host(image: Tensor) -> Tensor:
    return image.detach().float().cpu()


def _limits(image: Tensor) -> tuple[float, float]:
    values = _host(image).flatten().sort().values
    return float(values[len(values) // 500]), float(values[-1 - len(values) // 500])


def _draw(figure: Any, images: Images, columns: int, limits: tuple[float, float]) -> None:
    grid = figure.subplots(-(-len(images) // columns), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for axes, (name, image) in zip(grid.flat, images.items(), strict=False):
        axes.imshow(_host(image).numpy(), cmap="gray", vmin=limits[0], vmax=limits[1])
        axes.set_title(name, fontsize=10)


def show_images(
    images: Images, *, columns: int | None = None, limits: tuple[float, float] | None = None
) -> Figure:
    """Side by side on one grey scale: `limits`, or by default that of the first image.

    Each image is (H, W), and `limits` are in their unit.

    Examples:
        >>> from torch_agtv import plots, simulate
        >>> figure = plots.show_images({"a": simulate.shepp_logan(32), "b": simulate.torso(32)})
        >>> figure.savefig("phantoms.png")
    """
    columns = columns or len(images)
    figure = Figure((3 * columns, 3.3 * -(-len(images) // columns)), layout="constrained")
    _draw(figure, images, columns, limits or _limits(next(iter(images.values()))))
    return figure


def _curves(
    images: Images, curve: Callable[[Tensor], tuple[Tensor, Tensor]], axes: Axes | None, **look: str
) -> Axes:
    axes = axes or Figure((6, 3.5), layout="constrained").subplots()
    for name, image in images.items():
        axes.plot(*(each.numpy() for each in curve(_host(image))), label=name, linewidth=1)
    axes.set(**look)
    axes.legend(fontsize=8)
    return axes


def profiles(images: Images, axes: Axes | None = None, **line: tuple[float, float]) -> Axes:
    """`metrics.intensity_profile` of each image, along the same `start` and `end`.

    Each image is (H, W), and both ends are (row, column) in pixels.

    Examples:
        >>> from torch_agtv import plots, simulate
        >>> axes = plots.profiles({"chest": simulate.torso(32)}, start=(0, 16), end=(31, 16))
        >>> axes.figure.savefig("profile.png")
    """

    def curve(image: Tensor) -> tuple[Tensor, Tensor]:
        values = metrics.intensity_profile(image, **line)
        return torch.arange(len(values)), values

    return _curves(images, curve, axes, xlabel="pixels along the line", ylabel="value")


def spectra(images: Images, axes: Axes | None = None) -> Axes:
    """The radially averaged power spectrum of each image.

    Each image is (H, W), and the abscissa is in cycles per pixel.

    Examples:
        >>> from torch_agtv import plots, simulate
        >>> plots.spectra({"chest": simulate.torso(32)}).figure.savefig("spectrum.png")
    """
    look = {"xlabel": "cycles per pixel", "ylabel": "power", "yscale": "log"}
    return _curves(images, metrics.radial_power_spectrum, axes, **look)


def ring_correlations(images: Images, reference: Tensor, axes: Axes | None = None) -> Axes:
    """The Fourier ring correlation of each image with `reference`.

    All are (H, W), and the abscissa is in cycles per pixel.

    Examples:
        >>> import torch
        >>> from torch_agtv import plots, simulate
        >>> truth = simulate.torso(32)
        >>> axes = plots.ring_correlations({"noisy": truth + 0.1 * torch.randn(32, 32)}, truth)
        >>> axes.figure.savefig("correlation.png")
    """

    def curve(image: Tensor) -> tuple[Tensor, Tensor]:
        return metrics.fourier_ring_correlation(image, _host(reference))

    return _curves(images, curve, axes, xlabel="cycles per pixel", ylabel="ring correlation")


def fit_history(history: Any) -> Figure:
    """The loss and the weights at each step of `fit`.

    It takes a `FitHistory`, whose loss is in dB.

    Examples:
        >>> from torch_agtv import FitHistory, plots
        >>> history = FitHistory(loss=[-10.0, -14.0], weights={"gamma": [5.0, 3.0]})
        >>> plots.fit_history(history).savefig("history.png")
    """
    figure = Figure((9 if history.weights else 5, 3), layout="constrained")
    loss, *others = figure.subplots(1, 1 + bool(history.weights), squeeze=False)[0]
    loss.plot(history.loss, linewidth=1)
    loss.set(xlabel="step", ylabel="loss")
    for axes in others:
        for name, values in history.weights.items():
            axes.plot(values, label=name.replace("log_", "factor on ").replace("weights.", ""))
        axes.set(xlabel="step", yscale="log")
        axes.legend(fontsize=8)
    return figure


def _tuning(errors: Mapping[float, float], axes: Axes) -> None:
    strengths, best = sorted(errors), min(errors, key=errors.__getitem__)
    axes.plot(strengths, [errors[each] for each in strengths], ".-", linewidth=1)
    axes.plot(best, errors[best], "o", label=f"chosen: {best:g}")
    axes.set(xlabel="regularisation strength", ylabel="error on held-out views", xscale="log")
    axes.set_xticks(strengths, [f"{each:.2g}" for each in strengths])
    axes.set_xticks([], minor=True)
    axes.legend(fontsize=8)


def _terms(terms: Mapping[str, Term], figure: Any) -> None:
    curves = {name: found for name, term in terms.items() if (found := term.curves())}
    numbers = [f"{name}: {term.summary()}" for name, term in terms.items() if name not in curves]
    figure.suptitle("; ".join(numbers), fontsize=9)
    for place, (name, (label, abscissa, lines)) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(1, len(curves), place, xlabel=label)
        axes.plot(abscissa.cpu(), lines.cpu().T, linewidth=1)
        axes.set_title(f"{name}\n{terms[name].summary()}", fontsize=8)
        if len(lines) == 2:
            axes.legend(["bins", "rows"], fontsize=8)


def comparison(
    images: Images,
    sections: Images | None = None,
    *,
    errors: Mapping[float, float] | None = None,
    terms: Mapping[str, Term] | None = None,
) -> Figure:
    """The images on the last one's grey scale, above their middle rows and their spectra.

    All images and sections have two axes, and share one unit.

    `sections` through the same volume go in between, and `tune_strength`'s `errors` beside the
    spectra. A calibration's `terms` go last.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, plots, simulate
        >>> radon, truth = Radon(ParallelBeam(32, 20)), simulate.torso(32)
        >>> plots.comparison({"FBP": radon.fbp(radon(truth)), "truth": truth}).savefig("both.png")
    """
    shown = [list(images.values())[-1], *(sections or {}).values()]
    limits = _limits(torch.cat([each.flatten() for each in shown]))
    rows = [images, sections] if sections else [images]
    heights = [0.6 + 4 * min(1, max(len(v) / v.shape[1] for v in row.values())) for row in rows]
    heights += [3, 2.6] if terms else [3]
    figure = Figure((max(9, 4 * len(images)), sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), height_ratios=heights)
    for i, row in enumerate(rows):
        _draw(figure.add_subfigure(grid[i]), row, len(row), limits)
    if terms:
        _terms(terms, figure.add_subfigure(grid[-1]))
    curves = figure.add_subfigure(grid[len(rows)]).subplots(1, 3 if errors else 2)
    profiles(images, curves[0])
    spectra(images, curves[1])
    if errors:
        _tuning(errors, curves[2])
    return figure


def show_geometry(scan: Any, *, views: Sequence[int] | None = None, **described: Any) -> Figure:
    """The volume, the source's and the detector's paths, and some views' detectors and beams.

    The axes are in the unit of the geometry's lengths.

    A dot marks each detector's first pixel, and its first row is drawn bold.

    Args:
        scan: An operator or a geometry; of a batch, the first sample's is drawn. Or vectors, even
            those that `VectorRadon` refuses.
        views: Those to draw in full; by default the first and two more.
        described: With vectors, `VectorRadon`'s other arguments, by name.

    Examples:
        >>> from torch_agtv import FanBeam, plots
        >>> fan = FanBeam(32, 20, source_distance=60.0, det_distance=40.0)
        >>> plots.show_geometry(fan).savefig("fan.png")
    """
    geometry = _by_vectors(scan, described)
    outline, count = outline_of(geometry), geometry.sinogram_size[0]
    views = sorted({0, count // 5, count // 2}) if views is None else views
    panels = [(0, 1)] if len(geometry.image_size) == 2 else [(0, 1, 2), (0, 1), (0, 2), (1, 2)]
    figure = Figure((6, 5.5) if len(panels) == 1 else (10, 9), layout="constrained")
    for place, shown in enumerate(panels, 1):
        side = 1 + (len(panels) > 1)
        axes = figure.add_subplot(side, side, place, projection="3d" if len(shown) == 3 else None)
        _draw_scan(axes, outline, views, list(shown))
        names = ["x (columns)", "y (rows)", "z (slices)"]
        axes.set(**{f"{own}label": names[axis] for own, axis in zip("xyz", shown, strict=False)})
        axes.set_aspect("equal", "datalim")
        axes.locator_params(nbins=5)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _by_vectors(scan: Any, described: dict[str, Any]) -> VectorGeometry:
    if isinstance(scan, Tensor | np.ndarray):
        if not {"image_size", "det_count", "beam"} <= described.keys():
            raise TypeError("vectors alone are no scan; also give image_size, det_count and beam")
        vectors = as_vectors(scan).detach().cpu().double()
        kind = kind_of(vectors=vectors, **described)
        return kind.at(vectors.reshape(-1, *vectors.shape[-2:])[0].numpy())
    scan = scan.as_radon() if hasattr(scan, "as_radon") else scan
    geometry = each_of(getattr(scan, "geometry", scan))[0]
    if isinstance(geometry, Geometry):
        sizes = geometry.image_size, geometry.sinogram_size[1:]
        kind = VectorGeometry(*sizes, geometry.beam, geometry.pixel_size, False)
        return kind.at(geometry.vectors().numpy())
    if not isinstance(geometry, VectorGeometry):
        raise TypeError(f"scan is a {type(scan).__name__}; pass an operator that has a geometry")
    return geometry


def _draw_scan(axes: Any, outline: Outline, views: Sequence[int], shown: list[int]) -> None:
    def line(points: np.ndarray, *style: str, **look: Any) -> None:
        axes.plot(*points[..., shown].T, *style, **look)

    for index, edge in enumerate(outline.edges):
        line(edge, color="black", linewidth=1, label=None if index else "volume")
    line(outline.sources, ".-", color="0.35", linewidth=0.5, markersize=2, label="source")
    line(outline.centres, ":", color="0.6", linewidth=1, label="detector's centre")
    for index, view in enumerate(views):
        frame, colour = outline.frames[view], f"C{index}"
        half = len(frame) // 2
        line(frame, color=colour, linewidth=1, label=f"view {view}")
        line(frame[:half], color=colour, linewidth=2.5)
        line(frame[:1], "o", color=colour)
        for corner in (0, half - 1, half, 2 * half - 1):
            line(
                np.stack([outline.starts[view, corner], frame[corner]]), color=colour, linewidth=0.4
            )
