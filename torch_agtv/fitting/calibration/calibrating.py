"""`calibrate`: each sample's terms, and the model's image with them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.fitting.calibration.estimate import Estimate, estimate
from torch_agtv.fitting.terms import GeometryTerm, SinogramTerm, applied, kinds_of
from torch_agtv.geometry import each_of
from torch_agtv.operators.protocol import BaseOperator, as_operator
from torch_agtv.solver.inputs import Batch, Keywords
from torch_agtv.solver.module import AGTVReconstructor


class Calibration(NamedTuple):
    """What `calibrate` returns. `model.on(radon)(sinogram)` gives its `image`.

    The image and the sinogram have the shapes and units of the model's own call.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, calibrate, simulate
        >>> radon = Radon(ParallelBeam(32, 24))
        >>> sinogram = simulate.gaussian_noise(radon(simulate.torso(32)), 0.02)
        >>> found = calibrate(AGTVReconstructor(radon), sinogram, ["flicker"])
        >>> found.terms, found.gain  # a sound scan is left alone
        ({}, 0.0)
    """

    image: Tensor
    sinogram: Tensor
    """Without the flaws of the detector and the beam."""
    radon: Any
    """With the geometry that was fitted; the model's own if that stays as it is."""
    terms: Any
    """Those that were kept, as a dict of modules by name; for a batch, a flat list of dicts."""
    gain: Any
    """The share of the held-out views' rms error that they remove; for a batch, a flat list."""


def calibrate(
    model: AGTVReconstructor, sinogram: Tensor, terms: Any = None, **given: Any
) -> Calibration:
    """Fit the scanner's flaws along with the image, and reconstruct without them.

    `sinogram` holds line integrals, (..., views, bins) or (..., views, rows, bins).

    A term is kept only if it lowers the error on held-out views. Each sample of a batch is fitted
    alone, and `model` is not changed. `docs/how-to/calibration.md` has the terms and their limits.

    Args:
        terms: The candidates, as names or subclasses of `terms.Term`; by default all that the scan
            can have.
        given: Keywords of the model's call. The fit heeds `ray_weights`.

    Examples:
        >>> import torch
        >>> from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, calibrate, simulate
        >>> radon = Radon(ParallelBeam(32, 24))
        >>> sinogram = radon(simulate.torso(32)) + torch.randn(24, 1)  # the source flickers
        >>> found = calibrate(AGTVReconstructor(radon), sinogram, ["flicker"])
        >>> list(found.terms), found.image.shape
        (['flicker'], torch.Size([32, 32]))
    """
    if not isinstance(model, AGTVReconstructor):
        raise TypeError(f"model is a {type(model).__name__}; pass an AGTVReconstructor")
    for name in given:
        checks.one_of("a keyword", name, Keywords._fields)
    kinds, whole = kinds_of(terms), as_operator(model.radon)
    if (sampling := whole.sampling()) is None or sampling.view_ranks is None:
        raise ValueError(
            "calibration holds out views, so it needs an operator with a geometry; give it the one "
            "that it resembles"
        )
    batch, found = Batch(whole, sinogram, given.get("ray_weights")), list[Estimate]()
    for index in range(batch.count):
        weights = None if batch.ray_weights is None else batch.ray_weights[index].detach()
        one = Batch(_of_sample(batch.operator, index), batch.sinograms[index].detach(), weights)
        one.pad_long_objects()
        weights = None if one.ray_weights is None else one.ray_weights[0]
        with torch.autocast(one.sinograms.device.type, enabled=False):
            own = estimate(
                one.operator,
                one.sinograms[0],
                weights,
                kinds,
                has_air=model.nonnegative,
                required=terms is not None,
            )
        found.append(own.settled())
    radon, corrected = _moved(whole, batch, found) or model.radon, _corrected(batch, found)
    if corrected is None:
        corrected = sinogram
    elif model.data_term == "poisson":
        corrected = corrected.relu()
    image = (model if radon is model.radon else model.on(radon))(corrected, **given)
    kept, gains = [each.terms for each in found], [each.gain for each in found]
    if batch.shape:
        return Calibration(image, corrected, radon, kept, gains)
    return Calibration(image, corrected, radon, kept[0], gains[0])


def _vectors(operator: BaseOperator, index: int) -> Tensor:
    geometries = each_of(operator.geometry)
    return geometries[index % len(geometries)].vectors()


def _of_sample(operator: BaseOperator, index: int) -> BaseOperator:
    if not operator.batch_shape:
        return operator
    if (own := operator.with_vectors(_vectors(operator, index))) is None:
        raise ValueError(
            "an operator of your own with a geometry for each sample cannot be taken apart; "
            "calibrate the samples one by one"
        )
    return own


def _has(found: list[Estimate], kind: type) -> bool:
    return any(isinstance(term, kind) for each in found for term in each.terms.values())


def _moved(operator: BaseOperator, batch: Batch, found: list[Estimate]) -> BaseOperator | None:
    if not _has(found, GeometryTerm):
        return None
    vectors = [
        applied(each.terms.values(), GeometryTerm, _vectors(operator, index))
        for index, each in enumerate(found)
    ]
    return operator.with_vectors(batch.restore(torch.stack(vectors)))


def _corrected(batch: Batch, found: list[Estimate]) -> Tensor | None:
    if not _has(found, SinogramTerm):
        return None
    pairs = zip(found, batch.sinograms, strict=True)
    sinograms = [applied(each.terms.values(), SinogramTerm, own) for each, own in pairs]
    return batch.restore_rays(torch.stack(sinograms)).to(batch.dtype)
