"""The strategy for a very low dose: when it applies, and how held-out views choose its prior."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_agtv.geometry import Geometry, ParallelBeam, stacked
from torch_agtv.operators.radon import Radon
from torch_agtv.scans import images
from torch_agtv.scans.aligning import resampling
from torch_agtv.scans.choices import Choices
from torch_agtv.scans.correcting.preparation import Preparation, Sample
from torch_agtv.scans.solving import grid, slabs
from torch_agtv.scans.solving.low_dose import measuring
from torch_agtv.scans.solving.low_dose.measuring import Layer
from torch_agtv.scans.solving.low_dose.priors import Priors, first_image
from torch_agtv.scans.solving.strategy import Rows, Strategy, Survey
from torch_agtv.solver.automatic.budget import WEDGE
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.warnings import SettingWarning, warn

_FEWEST_VIEWS = 8  # so that two can be held out
_OVERLAP, _MOST_ROWS = 5, 80  # of a slab; its filters reach further along the axis than a graph
_SLAB_BYTES = 1.6e9  # for the rows that a slab keeps
_FURTHER_MEMORY = 1.2  # over the model's, for the weights of each voxel
_PIECE_ROWS, _PIECE_BINS, _PLACES = 14, 144, 8  # a trial takes seconds; picked from these places
_PEAK_BLUR = (2, 2)  # pixels; leaves a fiducial standing above the noise
_CORE = 0.9  # of the layer's peak, above which the particles' contrast is measured
_OUTLIER = 8  # times the median contrast; more is a fiducial's
_SHARES = (0.0, 0.5, 1.0)  # of the sparse prior, that are tried
_STRENGTHS, _QUICK_STRENGTHS = (0.5, 0.7, 1.0, 1.4, 2.0), (0.5, 1.0)


class _Piece(NamedTuple):
    """The arguments of `Priors.solve`."""

    plane: Geometry
    views: Tensor
    seen: Tensor
    layer: Tensor


def applies(preparation: Preparation, choices: Choices, sample: Sample) -> bool:
    settings = preparation.settings
    size = (side // settings.binning for side in preparation.size)
    able = measuring.is_big_enough(*size) and len(preparation.views) >= _FEWEST_VIEWS
    if settings.low_dose and not able:
        raise ValueError(
            "low_dose needs 8 views of 8 rows and 32 bins; lower --bin, or leave it out"
        )
    if settings.low_dose is not None or settings.model == "fbp" or settings.channels:
        return bool(settings.low_dose)
    signed = preparation.signal == "bright-field" or settings.nonnegative is False
    sampling = Radon(grid.geometry_of(preparation, choices.outline)[0]).sampling()
    has_wedge = sampling is not None and sampling.missing > WEDGE
    if not (able and signed and has_wedge and measuring.is_mostly_noise(sample.sinograms)):
        return False
    if not settings.allows_low_dose:
        warn(
            "the views are nearly all noise, and the choices for that need the default model and "
            "weights in three dimensions; leave those flags out, or pass --no-low-dose",
            SettingWarning,
        )
    return settings.allows_low_dose


@dataclasses.dataclass(frozen=True, eq=False)
class LowDose(Strategy):
    """`layer` is where the specimen lies."""

    layer: Layer

    @classmethod
    def filtered(cls, preparation: Preparation) -> Preparation:
        preparation, series = resampling.whole(preparation)
        measuring.flatten(series)
        return dataclasses.replace(preparation, offset=0.0)

    @classmethod
    def of(cls, preparation: Preparation, choices: Choices) -> Self:
        """The layer is sought in the given thickness, or else in a volume as high as it is wide."""
        settings, series = preparation.settings, resampling.whole(preparation)[1]
        noise = choices.low_dose["noise"] if choices.low_dose else measuring.noises(series)
        height = max(2, (settings.thickness or preparation.size[1]) // settings.binning)
        sought = grid.geometry_of(preparation, choices.outline, height)[0].in_pixels()
        layer = Layer.of(series, sought, noise)
        if (priors := choices.low_dose) is None:
            given = settings.thickness and max(1, settings.thickness // settings.binning)
            coherence = measuring.coherence(series, preparation.angles, noise)
            priors = vars(Priors(noise, coherence, given or layer.height(series.shape[2])))
        plane, kept = grid.geometry_of(preparation, choices.outline, priors["height"])
        made = cls(stacked(plane, preparation.slice_count), kept, choices, layer)
        return made.with_choices(low_dose=priors)

    @property
    def priors(self) -> Priors:
        return Priors(**self.choices.low_dose or {})

    def of_views(self, views: np.ndarray) -> Self:
        return super().of_views(views).with_choices(low_dose=vars(self.priors.of_views(views)))

    def reconstruct(self, rows: Rows, device: str) -> Tensor:
        return self.priors.solve(*self._piece(rows, device))

    def facts(self) -> dict[str, str]:
        names = {0.0: "a crowded specimen", 1.0: "particles in clear ice"}
        content = names.get(self.priors.sparse, "particles in rough ice")
        return {"prior": f"for a very low dose, and {content}"}

    def choose(self, survey: Survey) -> Self:
        settings, model = survey.preparation.settings, AGTVReconstructor(self.operator(range(2)))
        per_row = _FURTHER_MEMORY * slabs.per_slice(model)
        usual = min(_MOST_ROWS, max(round(_SLAB_BYTES / per_row), 4 * _OVERLAP))
        size, wanted = self.geometry.image_size, len(survey.slices)
        cut = slabs.joined(size, wanted, _OVERLAP, settings.memory, survey.device, per_row, usual)
        piece = self._trial_piece(survey.preparation)
        priors = _best_blend(
            dataclasses.replace(self.priors, contrast=self._contrast(piece)), piece
        )
        is_auto, strength, tuning = settings.strength == "auto", settings.strength, []
        # A crowded specimen is left smoother than predicts best: its fine grain hides particles.
        if is_auto or (strength is None and priors.sparse):
            for each in _STRENGTHS if is_auto else _QUICK_STRENGTHS:
                tuning.append(
                    (each, _miss(dataclasses.replace(priors, strength=each).predicted(*piece)))
                )
            strength = min(tuning, key=lambda tried: tried[1])[0]
        priors = dataclasses.replace(priors, strength=1.0 if strength is None else float(strength))
        return self.with_choices(cut=cut, low_dose=vars(priors), tuning=tuning if is_auto else [])

    def _piece(self, rows: Rows, device: str = "cpu") -> _Piece:
        plane = self.geometry.plane
        seen = np.ones_like(rows.sinograms) if rows.weights is None else rows.weights
        views, weights = (torch.from_numpy(each).transpose(0, 1) for each in (rows.sinograms, seen))
        layer = self.layer.within(rows.slices, plane.image_size).voxels()
        return _Piece(plane, views.to(device), weights.to(device), layer.to(device))

    def _trial_piece(self, preparation: Preparation) -> _Piece:
        """One dense fiducial would decide alone, so a piece is taken that has no high peak."""
        length = min(preparation.slice_count, _PIECE_ROWS)
        places = np.linspace(0, preparation.slice_count - length, _PLACES + 2)[1:-1]
        runs = (range(first, first + length) for first in np.unique(places.astype(int)).tolist())
        pieces = [_near_the_axis(self._piece(self.read(preparation, run))) for run in runs]
        pieces.sort(key=lambda piece: float(images.blurred(piece.views, _PEAK_BLUR).abs().max()))
        return pieces[len(pieces) // 4]

    def _contrast(self, piece: _Piece) -> float:
        radon = Radon(stacked(piece.plane, len(piece.layer)))
        unit = float(np.median(self.priors.noise))
        particles = first_image(radon, piece.views / unit)[1]
        core = particles[piece.layer >= _CORE * piece.layer.max()].abs()
        return float(core.clamp(max=_OUTLIER * core.median()).square().mean().sqrt()) + 1e-9


def _best_blend(priors: Priors, piece: _Piece) -> Priors:
    crowded, sparse = (dataclasses.replace(priors, sparse=s).predicted(*piece) for s in (0, 1))
    share = min(_SHARES, key=lambda share: _miss(crowded.lerp(sparse, share)))
    return dataclasses.replace(priors, sparse=share)


def _miss(pair: Tensor) -> float:
    """The relative error of a prediction at its best scale."""
    return (1 - float(torch.cosine_similarity(pair[0], pair[1], 0, 1e-30).relu()) ** 2) ** 0.5


def _near_the_axis(piece: _Piece) -> _Piece:
    """The bins there, and the voxels that they see most of."""
    (plane, views, seen, layer), (height, width) = piece, piece.plane.image_size
    count = min(plane.det_count, _PIECE_BINS)
    first = int(np.clip(round(plane.center - count / 2), 0, plane.det_count - count))
    aside, bins = (plane.det_count - count) // 2, slice(first, first + count)
    offset = plane.center - first - (count - 1) / 2
    small = ParallelBeam(
        (height, width - 2 * aside), plane.angles, det_count=count, det_offset=offset
    )
    return _Piece(small, views[..., bins], seen[..., bins], layer[..., aside : width - aside])
