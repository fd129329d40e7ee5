"""A scan's channels, which share its corrections, its alignment and its calibration."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from torch_agtv.scans.aligning.stage import aligned_as
from torch_agtv.scans.choices import Choices
from torch_agtv.scans.correcting import repair
from torch_agtv.scans.correcting.preparation import Preparation
from torch_agtv.scans.correcting.stage import corrected
from torch_agtv.scans.planning.plan import Part, Plan
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.solving.channels import Joint
from torch_agtv.scans.solving.parallel import Parallel
from torch_agtv.scans.solving.strategy import Slab, Survey

_FOR_EACH_VIEW = ("align", "alignment", "calibrate", "dose", "vectors", "exclude_views")


def check(scan: Scan, settings: Settings) -> None:
    if scan.channels and not settings.channels:
        raise ValueError(
            f"the input has {len(scan.channels)} channels; pass --channels to solve them "
            "together, or give one stack of (views, rows, bins)"
        )
    if not settings.channels or scan.angles is None:
        return
    if len(scan.channels) == 1:
        raise ValueError(
            "the input has one channel; save it as (views, rows, bins), or add a guide"
        )
    if scan.channels and settings.channels is not True:
        raise ValueError("only one stack can be cut into frames; pass --channels without a number")
    if any(each.angles is None for each in scan.channels):
        raise ValueError("some channels have no angles; pass --angles FILE for all of them")
    if scan.channels and all(scan.shares_views(each) for each in scan.channels):
        return
    wrong = ["--strength auto"] * (settings.strength == "auto") + ["--pitch"] * bool(settings.pitch)
    if scan.channels:
        wrong += [
            f"--{name.replace('_', '-')}" for name in _FOR_EACH_VIEW if getattr(settings, name)
        ]
        wrong += ["--tilt-axis"] * (scan.turn.axis is not None)
    if wrong:
        raise ValueError(
            f"each channel has its own views, so they cannot share {', '.join(wrong)}; "
            "leave that out"
        )


def frames(preparation: Preparation) -> list[Part]:
    """Runs of consecutive views; by default each a half turn, or a whole one of a fan or a cone."""
    scan, settings, count = preparation.scan, preparation.settings, preparation.settings.channels
    views = scan.stack.shape[0]
    if count is True:
        assert scan.angles is not None
        turn = math.pi if settings.source_distance is None else 2 * math.pi
        arc = np.abs(np.diff(np.unwrap(scan.angles))).mean() * views
        if (count := round(arc / turn)) < 2:
            raise ValueError(
                f"--channels needs a 4-D array, several stacks, or a long rotation, but this one "
                f"stack spans {math.degrees(arc):.0f} degrees; to cut it, give the number of frames"
            )
    places = preparation.views * count // views
    if count > views or np.bincount(places, minlength=count).min() < 2:
        raise ValueError(
            f"{count} frames of {views} views leave some with fewer than 2; ask for fewer"
        )
    return [Part(preparation, np.flatnonzero(places == frame)) for frame in range(count)]


def prepared_like(whole: Preparation, channel: Preparation, choices: Choices) -> Preparation:
    """One stack, corrected and aligned as the `whole` scan is."""
    known = None
    if whole.scan.shares_views(channel.scan):
        usual = repair.usual_range(channel.stored_sample(channel.scan.stack))
        known = dataclasses.replace(whole.frames, usual=usual)
    return aligned_as(corrected(channel, known), choices)


def calibrated_like(whole: Preparation, channel: Preparation) -> Preparation:
    """Only a gain, which adds to every line integral alike, is a flaw of values that they share."""
    flaws, has_gain = whole.flaws, whole.signal in ("counts", "transmission")
    if flaws is not None:
        terms = [term for term in flaws.terms if term.is_additive and has_gain]
        flaws = dataclasses.replace(flaws, terms=terms)
    return dataclasses.replace(channel, flaws=flaws, settings=whole.settings)


def surveys(whole: Survey, channels: list[Part]) -> list[Survey]:
    sampled = functools.cache(Preparation.sample)  # frames share theirs
    return [whole._replace(preparation=own, sample=sampled(own)) for own, _ in channels]


class JointPlan(Plan):
    """Each channel is a part, and one job solves a slab of them all. A guide is not kept."""

    def __init__(self, joint: Joint, channels: list[Part], *others: Any) -> None:
        super().__init__(*others)
        self._joint, self._sources = joint, channels
        self.parts = channels[: len(channels) - self.scan.has_guide]
        names = [each.name for each in self.scan.channels]
        self.channels = tuple(names or map(str, range(1, len(channels) + 1)))[: len(self.parts)]

    def jobs(self, slabs: list[int]) -> list[int]:
        return sorted({slab % len(self.slabs) for slab in slabs})

    def results(self, job: int, found: Any) -> list[tuple[int, Slab]]:
        return [(self.slabs_of(part)[job], found[part]) for part in range(len(self.parts))]

    def fbp(self, slices: slice, calibrated: bool = True) -> np.ndarray:
        """Of the first channel."""
        channel, preparation = self._joint.channels[0], self.parts[0].preparation
        if not calibrated:
            channel = channel._replace(strategy=cast(Parallel, self._uncalibrated[0]))
            preparation = dataclasses.replace(preparation, flaws=None)
        rows = channel.strategy.read(preparation, self._slices[slices], self._offset)
        return channel.own.fbp(channel.taken(rows))

    def _read(self, job: int) -> Callable[[str], Any]:
        wanted, pairs = self.slabs[job], zip(self._joint.channels, self._sources, strict=True)
        read = functools.cache(lambda by, source: self._rows(by, source, wanted))  # frames share it
        rows = [read(channel.strategy, part.preparation) for channel, part in pairs]
        solve = self._joint.backproject if self.settings.model == "fbp" else self._joint.solve
        return functools.partial(solve, rows, wanted)
