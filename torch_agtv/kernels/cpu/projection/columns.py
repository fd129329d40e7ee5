"""Columns along the axis, laid out one after another, and their stretching onto each other."""

import math
from typing import Any

import numpy as np
import torch

from torch_agtv.kernels import threads, workspace
from torch_agtv.kernels.cpu import simd
from torch_agtv.kernels.cpu.compiler import inlined, kernel
from torch_agtv.kernels.cpu.simd import LANES

BEFORE, _AFTER = 24, 32  # zeros around each column, which a run may read
_BITS = 44  # of a fraction; the rest can count to the longest column


@inlined
def _add(total: Any, out: Any, to: Any, j: Any) -> None:
    simd.store(out, to[0] + j, simd.load(out, to[0] + j) + to[2] * total)
    if to[1]:
        simd.store(out, to[1] + j, simd.load(out, to[1] + j) + to[3] * total)


def _slider(taps: int) -> Any:
    """`stretch` for a step near one: the lanes drift by under a place, so plain loads serve."""

    @inlined
    def case(source: Any, at: Any, hat: Any, ramp: Any, out: Any, to: Any, span: Any) -> None:
        origin, step, sharp, reach = hat
        back = min(0.0, (LANES - 1) * (step - 1))
        slope, unit = simd.splat(out, sharp), simd.splat(out, sharp * 2.0**-_BITS)
        drifts = (simd.load(ramp, 0) * (step - 1) - back) * slope
        lines = to[0], to[1], simd.splat(out, to[2]), simd.splat(out, to[3])
        # In fixed point, which splits into its whole and its fraction without a conversion.
        low = int((origin - reach + BEFORE + span[0] * step + back) * 2.0**_BITS)
        stride = int(LANES * step * 2.0**_BITS)
        for j in range(span[0], span[1], LANES):
            past = drifts + simd.splat(out, low & (2**_BITS - 1)) * unit
            if taps == 0:  # linear interpolation
                one, three = simd.maximum(1 - past, 0), simd.maximum(past - 1, 0)
                two = 1 - one - three
            else:
                one, two = slope - past, simd.minimum(2 * slope - past, past + (2 - 2 * slope))
                three = past + (2 - 3 * slope)
                if taps == 3:  # so the slope is above one
                    one, two = simd.minimum(one, 2 - one), simd.maximum(two, 0)
                else:
                    three = simd.minimum(three, 2 - three)
                one, three = simd.maximum(one, 0), simd.maximum(three, 0)
            four = simd.maximum(past + (2 - 4 * slope), 0)
            for copy in range(len(at[0])):
                run = at[0][copy] + (low >> _BITS)
                total = simd.load(source, run + 1) * one + simd.load(source, run + 2) * two
                total += simd.load(source, run + 3) * three
                if taps == 4:
                    total += simd.load(source, run + 4) * four
                _add(total, out, lines, at[1][copy] + j)
            low += stride

    return case


def _permuter(taps: int) -> Any:
    """`stretch` for a step of up to two, and a hat of so many taps."""

    @inlined
    def case(source: Any, at: Any, hat: Any, ramp: Any, out: Any, to: Any, span: Any) -> None:
        origin, step, sharp, reach = hat
        steps, slope = simd.load(ramp, 0) * step, simd.splat(out, sharp)
        lines = to[0], to[1], simd.splat(out, to[2]), simd.splat(out, to[3])
        for j in range(span[0], span[1], LANES):
            low = origin - reach + BEFORE + j * step
            ahead = steps + (low - int(low))
            whole = simd.floor(ahead)
            for copy in range(len(at[0])):
                total = simd.splat(out, 0)
                for tap in range(1, taps + 1):
                    rise = (whole - ahead + tap) * slope
                    value = simd.take16(source, at[0][copy] + int(low) + tap, simd.to_index(whole))
                    total += value * simd.maximum(simd.minimum(rise, 2 - rise), 0)
                _add(total, out, lines, at[1][copy] + j)

    return case


_slide_linear, _slide_3, _slide_4 = map(_slider, (0, 3, 4))
_permute_2, _permute_4 = map(_permuter, (2, 4))


@inlined
def stretch(
    source: Any, at: Any, count: Any, hat: Any, ramp: Any, out: Any, to: Any, span: Any
) -> None:
    """For each j of `span`, Σ source[k] hat((k - origin - j * step) * sharp) over `count` k.

    It is added to one or two lines of `out`; `to` has their starts and their weights. Several
    copies share the hat: `at` has the offset of each in `source`, and that of each in `out`.
    """
    origin, step, sharp, reach = hat  # the last is 1 / sharp
    gentle = abs(step - 1) < 0.1428 and sharp > 0.8
    if gentle and sharp == 1:
        _slide_linear(source, at, hat, ramp, out, to, span)
    elif gentle and 1 < sharp < 1.2:
        _slide_3(source, at, hat, ramp, out, to, span)
    elif gentle and sharp < 1:
        _slide_4(source, at, hat, ramp, out, to, span)
    elif sharp >= 1 and step < 2.14:
        _permute_2(source, at, hat, ramp, out, to, span)
    elif sharp >= 0.5 and step < 2.14:
        _permute_4(source, at, hat, ramp, out, to, span)
    else:
        for copy in range(len(at[0])):
            for j in range(span[0], span[1]):
                middle, total = origin + j * step, 0.0
                low, high = math.ceil(middle - reach), math.floor(middle + reach)
                for k in range(max(0, low), min(count, high + 1)):
                    total += source.flat[at[0][copy] + BEFORE + k] * (1 - abs(k - middle) * sharp)
                out.flat[at[1][copy] + to[0] + j] += to[2] * total
                if to[1]:
                    out.flat[at[1][copy] + to[1] + j] += to[3] * total


@kernel
def _weave(flat: np.ndarray, back: bool, start: int, stop: int, columns: np.ndarray) -> None:
    """Copy (count, length, places) to (count, places, length) with zeros around; or `back`."""
    (_, length, places), spans = flat.shape, -(-flat.shape[2] // 16)
    for ticket in range(start, stop):
        plane, lines, left = flat[ticket // spans], columns[ticket // spans], ticket % spans * 16
        for top in range(0, length, LANES):
            for first in range(left, min(left + 16, places), LANES):
                here, there = top * places + first, first * lines.shape[1] + BEFORE + top
                if top + LANES > length or first + LANES > places:
                    for place in range(first, min(first + LANES, places)):
                        for k in range(top, min(top + LANES, length)):
                            if back:
                                plane[k, place] = lines[place, BEFORE + k]
                            else:
                                lines[place, BEFORE + k] = plane[k, place]
                elif back:
                    simd.transpose(lines, there, lines.shape[1], plane, here, places)
                else:
                    simd.transpose(plane, here, places, lines, there, lines.shape[1])


class Woven:
    """The columns of a volume, as (H, W, slices), and of a sinogram, as (views, bins, rows)."""

    def __init__(
        self, volume: np.ndarray, sinogram: np.ndarray, factors: np.ndarray | None
    ) -> None:
        """`factors`, (rows, bins), are applied to the views on their way in and out."""
        (slices, height, width), (views, rows, bins) = volume.shape, sinogram.shape
        self.voxels, self.pixels = (
            workspace.empty((*size, BEFORE + length + -length % LANES + _AFTER), volume.dtype)
            for *size, length in ((height, width, slices), (views, bins, rows))
        )
        for each in (self.voxels, self.pixels):
            torch.from_numpy(each).zero_()
        self._ends = (
            (volume.reshape(1, slices, -1), self.voxels.reshape(1, height * width, -1)),
            (sinogram, self.pixels),
        )
        self._factors = (
            None if factors is None else torch.from_numpy(factors.T.astype(volume.dtype, "C"))
        )

    def copy(self, views: bool, out: bool) -> None:
        """The views or the volume, into their columns or `out` of them."""
        flat, woven = self._ends[views]
        tickets = len(flat) * -(-flat.shape[2] // 16)
        if views and out:
            self._weigh()
        threads.run_blocks(lambda a, b: _weave(flat, out, a, b, woven), tickets, 2 * flat.size)
        if views and not out:
            self._weigh()

    def _weigh(self) -> None:
        if self._factors is not None:
            torch.from_numpy(self.pixels).narrow(2, BEFORE, self._factors.shape[1]).mul_(
                self._factors
            )

    def spare(self, copies: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """A further column for each copy, and the `ramp` of `stretch`."""
        length, kind = max(self.voxels.shape[2], self.pixels.shape[2]), self.voxels.dtype
        (columns := workspace.empty((copies, length), kind)).fill(0)
        return columns, np.arange(LANES, dtype=kind)
