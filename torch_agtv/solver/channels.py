"""How the channels of one object are joined: energies, elements or frames.

The data term stays with each channel. The penalties act on components: orthonormal mixtures of the
channels, in units of their noise, whose gradients are as sparse as possible. Channels that are
alike give one strong component and others that are nearly empty; unrelated ones stay as they are.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv.graph.patches import blurred
from torch_agtv.operators import probing
from torch_agtv.solver.automatic.levels import MODEL_ERROR, Levels, Measured
from torch_agtv.solver.samples import total
from torch_agtv.solver.system import System
from torch_agtv.torch_internals import tree_map

_MOST_PIXELS = 2**14  # that the mixtures are estimated from
_ROTATIONS = 25
_STREAKY = 14  # further passes of a 3 x 3 mean, which hide streaks that channels do not share
_MOST_LEARNED = 16  # channels; training saw up to twelve
# Simulated channels gained nothing together where mixing shortened their gradients by less than
# this, as a logarithm; unless noise made up this share of those, and so hid the relation.
_LEAST_GAIN, _HIDDEN = 0.3, 0.25
_SPARSE_COUNTS = 15.0  # in a ray; the weights cost a fifth of a count, which here is about 1%
_TINY = 1e-12


class Channels(NamedTuple):
    """Samples are laid out as (objects, channels), and so are the components."""

    mixtures: Tensor  # (objects, components, channels)

    def mixed(self, images: Tensor) -> Tensor:
        return (self.mixtures @ images.reshape(*self.mixtures.shape[:2], -1)).view(images.shape)

    def unmixed(self, components: Tensor) -> Tensor:
        return Channels(self.mixtures.mT).mixed(components)

    def pooled(self, values: Tensor, pool: Callable[..., Tensor] = torch.mean) -> Tensor:
        return pooled(values, self.mixtures.shape[1], pool)


def pooled(values: Tensor, count: int, pool: Callable[..., Tensor] = torch.mean) -> Tensor:
    """Each sample gets the mean, or the like, of its object's."""
    if count == 1:
        return values
    return pool(values.unflatten(0, (-1, count)), 1).repeat_interleave(count, 0)


def equalised(levels: Levels, count: int) -> Levels:
    """Levels in whose units an object's channels all have the same noise, and the same settings."""
    noise = (levels.noise.square() + (MODEL_ERROR * levels.contrast).square()).sqrt()
    # The levels of a channel without noise, or without any detail, say nothing of the others.
    weights = (levels.noise / noise * levels.detail.clamp(max=1)).square() + 1e-4

    def mean(values: Tensor) -> Tensor:
        return (pooled(weights * values.log(), count) / pooled(weights, count)).exp()

    ratio, shared = mean(levels.contrast / noise), {n: mean(v) for n, v in levels.named().items()}
    own = noise * (1 - (MODEL_ERROR * ratio).square()).clamp(min=1e-4).sqrt()
    return Levels.of(shared | {"contrast": noise * ratio, "noise": own})


def trust_in_weights(measured: Measured) -> Tensor:
    """From 0 to 1. Among sparse counts a ray that is low by chance looks quiet, and weighs more.

    That darkens a channel by its own factor, which the others would then inherit.
    """
    ratio = total(measured.data.square()) / total(measured.variances.expand_as(measured.data))
    return 1 - 1 / (1 + (ratio / _SPARSE_COUNTS).clamp(max=1e4).square())


def _sparsest(slopes: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The rotation nearest to `start` that is likeliest for Laplace's law, and its cost.

    `slopes` are (objects, channels, pixels, 2). Each step is one of reweighted least squares.
    """
    mixtures, flat = start, slopes.flatten(2)
    floor = 1e-3 * flat.abs().mean((1, 2), keepdim=True) + _TINY
    for _ in range(_ROTATIONS):
        parts = (mixtures @ flat).view_as(slopes)
        squares = parts[..., 0].square() + parts[..., 1].square()
        lengths = squares.sqrt() + floor
        weights = 1 / (lengths * (means := lengths.mean(2, keepdim=True)))
        pull = (parts * weights[..., None]).flatten(2) @ parts.flatten(2).mT
        stiffness = weights @ squares.mT
        angles = (pull.mT - pull) / (stiffness + stiffness.mT + _TINY)
        mixtures = torch.linalg.matrix_exp(angles) @ mixtures
    return mixtures, means.log().sum((1, 2))


def _apart(system: System, like: Tensor, count: int) -> Tensor:
    """From 0 if an object's channels see the same of it, to 1 if they share nothing."""
    probe = probing.noise((1, *like.shape[1:]), like).expand_as(like)
    seen = system.fbp(system.project(probe.contiguous()), "hann")
    own, whole = (each.square().flatten(1).mean(1) for each in (seen - pooled(seen, count), seen))
    return (pooled(own / (whole + _TINY), count) * count / (count - 1)).clamp(max=1)


class Relation(NamedTuple):
    """How the channels of each object are related; from `AGTVReconstructor.relation`.

    None of its values has a unit.

    Attributes:
        mixtures: (objects, components, channels), of the channels in units of their noise.
        descriptors: What parameter selection knows of each component: (objects, components).
        joined: (objects,): False where the channels are unrelated, and so are solved alone.

    Examples:
        >>> import torch
        >>> from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, simulate
        >>> radon, body = Radon(ParallelBeam(32, 20)), simulate.torso(32)
        >>> sinograms = simulate.gaussian_noise(radon(torch.stack([body, body**1.3])), 0.02)
        >>> relation = AGTVReconstructor(radon, channels=True).relation(sinograms)
        >>> relation.mixtures.shape, relation.joined
        (torch.Size([1, 2, 2]), tensor([True]))
    """

    mixtures: Tensor
    descriptors: dict[str, Tensor]
    joined: Tensor

    def described(self) -> dict[str, Any]:
        """As JSON holds it."""
        return tree_map(Tensor.tolist, self._asdict())

    @classmethod
    def of(cls, described: dict[str, Any]) -> "Relation":
        descriptors = {name: torch.tensor(v) for name, v in described["descriptors"].items()}
        mixtures, joined = (torch.tensor(described[name]) for name in ("mixtures", "joined"))
        return cls(mixtures, descriptors, joined)


class Related(NamedTuple):
    """A relation, with the channels' first images and the smoothed ones that it is measured on."""

    relation: Relation
    fbp: Tensor
    pilot: Tensor

    @property
    def channels(self) -> Channels:
        return Channels(self.relation.mixtures)

    def start(self, smoothing: Tensor) -> Tensor:
        """A weak component's fine detail is noise and streaks, so it is left out."""
        detail = self.channels.mixed(self.fbp - self.pilot) / (1 + smoothing)
        return self.pilot + self.channels.unmixed(detail)


def _by_chance(system: System, measured: Measured, count: int) -> Tensor:
    """How the first images would differ if all channels were their mean: by streaks and noise."""
    streaked = system.fbp(system.project(blurred(pooled(measured.fbp, count))), "hann")
    noise = probing.noise(measured.data.shape[1:], measured.data) * measured.variances.sqrt()
    return streaked - pooled(streaked, count) + system.fbp(noise, "hann")


def _slopes(images: Tensor, count: int) -> Tensor:
    """(objects, channels, some pixels, 2), on the CPU."""
    slopes = [images.diff(dim=-1)[..., 1:, :], images.diff(dim=-2)[..., 1:]]
    step = math.ceil(slopes[0][0].numel() / _MOST_PIXELS) | 1
    some = torch.stack([each.flatten(1)[:, ::step] for each in slopes], 2)
    return some.detach().cpu().double().unflatten(0, (-1, count))


def related(
    system: System, measured: Measured, count: int, given: Relation | None = None
) -> Related:
    """Like the choice of neighbours, the relation has no gradient."""
    fbp = measured.fbp
    wanted = (len(fbp) // count, count, count)
    if given is not None and not (isinstance(given, Relation) and given.mixtures.shape == wanted):
        raise ValueError(
            f"relation must be that of {wanted[0]} objects with {count} channels; "
            "take it from model.relation(sinogram)"
        )
    with torch.no_grad():
        apart = _apart(system, fbp, count) if given is None else given.descriptors["apart"].to(fbp)
    passes = 2 + (_STREAKY * apart.square()).round().view_as(measured.noise)

    def smoothed(images: Tensor) -> Tensor:
        for done in range(int(passes.max())):
            images = blurred(images).where(done < passes, images)
        return images

    pilot = smoothed(fbp)
    if given is None:
        with torch.no_grad():
            chance = smoothed(_by_chance(system, measured, count))
        given = _relation(_slopes(pilot, count), _slopes(chance, count), apart.view(-1, count))
    mixtures, descriptors = tree_map(lambda each: each.to(fbp.dtype).to(fbp.device), given[:2])
    return Related(Relation(mixtures, descriptors, given.joined), fbp, pilot)


def _relation(slopes: Tensor, chance: Tensor, apart: Tensor) -> Relation:
    count, flat = slopes.shape[1], slopes.flatten(2)
    principal = torch.linalg.eigh(flat @ flat.mT).eigenvectors.mT
    unmixed = torch.eye(count).to(principal).expand_as(principal)
    (first, cost), (second, other) = (_sparsest(slopes, each) for each in (principal, unmixed))
    mixtures = torch.where((cost < other)[:, None, None], first, second)
    mixtures = mixtures.where(mixtures.sum(2, keepdim=True) >= 0, -mixtures)  # as images are

    lengths = (mixtures @ flat).view_as(slopes).norm(dim=3)
    found = _described(lengths, mixtures, chance.square().sum(3).mean((1, 2))[:, None] + _TINY)
    gain = ((slopes.norm(dim=3).mean(2) + _TINY) / (lengths.mean(2) + _TINY)).log().mean(1)
    joined = (gain > _LEAST_GAIN) | (found["empty"].mean(1) > _HIDDEN)
    return Relation(mixtures, found | {"apart": apart}, joined)


def _described(lengths: Tensor, mixtures: Tensor, noise: Tensor) -> dict[str, Tensor]:
    """From the lengths of the components' gradients, (objects, components, pixels).

    `noise` is the mean square that an empty component's would have. Each descriptor varies by about
    one, and is clamped to the range that the rule was learned on.
    """
    count, energy = lengths.shape[1], lengths.square().mean(2) + _TINY
    lead, centred = energy / energy.sum(1, keepdim=True), lengths - lengths.mean(2, keepdim=True)
    centred = centred / (centred.norm(dim=2, keepdim=True) + _TINY)
    shared_edges = centred @ centred.mT * (1 - torch.eye(count))
    return {
        "lead": lead,
        "share": (energy / energy.amax(1, keepdim=True)).log().clamp(min=-8) / 4,
        "empty": (noise / energy).clamp(max=1),
        "strength": (energy / noise).log().clamp(0, 9) / 3,
        "quiet": (noise / energy.amin(1, keepdim=True)).log().clamp(0, 3).expand_as(lead) / 2,
        "mixedness": 1 - mixtures.pow(4).sum(2),
        "overlap": 2 * (shared_edges * lead[:, None]).sum(2) / (1 - lead + _TINY),
        "peakedness": (energy / (lengths.mean(2).square() + _TINY)).log().clamp(max=2),
        "count": torch.full_like(lead, math.log(min(count, _MOST_LEARNED) / 4)),
    }
