# mypy: disable-error-code="no-untyped-def"
"""The maps of a scan by vectors; see `kernels.lines`. Each ray, or each voxel, gathers."""

import functools

import triton
import triton.language as tl
from torch import Tensor

from torch_agtv.geometry import VectorGeometry
from torch_agtv.kernels import lines as facts
from torch_agtv.kernels.plain.vectors import tables
from torch_agtv.kernels.triton.launch import kernel, launch, packed, place

HALVINGS, TERMS, NEAREST = (tl.constexpr(v) for v in (facts.HALVINGS, facts.TERMS, facts.NEAREST))
DOUBLED = tl.constexpr(2**facts.HALVINGS)


@triton.jit
def _ordered(axis, x, y, z):
    """The major axis's value, and then those of the minor ones."""
    major = tl.where(axis == 0, x, tl.where(axis == 1, y, z))
    return major, tl.where(axis == 0, y, x), tl.where(axis == 2, y, z)


@triton.jit
def _triple(lines, bins, column, height):
    x = tl.fma(height, tl.load(lines + bins), tl.load(lines + column))
    y = tl.fma(height, tl.load(lines + 2 * bins + 1), tl.load(lines + bins + 1 + column))
    z = tl.fma(height, tl.load(lines + 3 * bins + 2), tl.load(lines + 2 * bins + 2 + column))
    return x, y, z


@triton.jit
def _ray(lines, favours, view, row, column, rows, bins):
    """Its major axis, and in that order its point and its direction."""
    lines += view * 6 * (bins + 1)
    height = (2 * row - rows + 1).to(lines.dtype.element_ty) / 2
    x, y, z = _triple(lines + 3 * (bins + 1), bins, column, height)
    on_x, on_y = tl.abs(x) * tl.load(favours), tl.abs(y) * tl.load(favours + 1)
    steep = tl.abs(z) * tl.load(favours + 2) > tl.maximum(on_x, on_y)
    axis = tl.where(steep, 2, tl.where(on_y > on_x, 1, 0))
    way, way_p, way_q = _ordered(axis, x, y, z)
    x, y, z = _triple(lines, bins, column, height)
    point, p, q = _ordered(axis, x, y, z)
    return axis, point, p, q, way, way_p, way_q


@triton.jit
def _tap(position, size, kink, TAP: tl.constexpr, SLOPES: tl.constexpr):
    """A cell near the position, whether it exists, its weight, and that weight's slope."""
    first = tl.floor(position - 0.5) if SLOPES else tl.floor(position)
    cell = first + TAP
    above = tl.minimum(tl.maximum((position - first - 1) / (2 * kink) + 0.5, 0), 1)
    slope = above - 1 if TAP == 0 else (1 - 2 * above if TAP == 1 else above)
    weight = tl.maximum(1 - tl.abs(position - cell), 0)
    return cell.to(tl.int64), (cell >= 0) & (cell < size), weight, slope


@kernel
def vector_project_kernel(
    out, items: tl.int64, volumes, lines, favours, numbers, rows: tl.int64, bins: tl.int64,
    slices: tl.int64, height: tl.int64, width: tl.int64, BLOCK: tl.constexpr, SLOPES: tl.constexpr,
):  # fmt: skip
    sample, item, real = place(items, BLOCK)
    ray = tl.minimum(item, items - 1)
    axis, point, p, q, way, way_p, way_q = _ray(
        lines, favours, ray // (rows * bins), ray // bins % rows, ray % bins, rows, bins
    )
    planes, size_p, size_q = _ordered(axis, width, height, slices)
    by_plane, stride_p, stride_q = _ordered(axis, 1 + 0 * width, width, width * height)
    volumes += sample * slices * height * width
    kink, start = tl.load(numbers + 1), (1 - planes).to(p.dtype) / 2 - point
    p, q = p + (size_p - 1).to(p.dtype) / 2, q + (size_q - 1).to(p.dtype) / 2
    total, sum_p, sum_q = tl.zeros_like(p), tl.zeros_like(p), tl.zeros_like(p)
    timed_p, timed_q, pace = tl.zeros_like(p), tl.zeros_like(p), 1 / way
    plane, most = 0, tl.max(planes)
    while plane < most:
        time = (start + plane) * pace
        for i in tl.static_range(3 if SLOPES else 2):
            cell_p, has_p, weight_p, slope_p = _tap(p + time * way_p, size_p, kink, i, SLOPES)
            for j in tl.static_range(3 if SLOPES else 2):
                cell_q, has_q, weight_q, slope_q = _tap(q + time * way_q, size_q, kink, j, SLOPES)
                voxel = volumes + plane * by_plane + cell_p * stride_p + cell_q * stride_q
                value = tl.load(voxel, has_p & has_q & (plane < planes), other=0)
                total += value * weight_p * weight_q
                if SLOPES:
                    by_p, by_q = value * slope_p * weight_q, value * weight_p * slope_q
                    sum_p, timed_p = sum_p + by_p, timed_p + time * by_p
                    sum_q, timed_q = sum_q + by_q, timed_q + time * by_q
        plane += 1
    squared = way * way + way_p * way_p + way_q * way_q
    length = tl.load(numbers) * tl.sqrt(squared) * tl.abs(pace)
    if SLOPES:
        out += sample * 6 * items + item
        axis, on_p, on_q = _ordered(axis, 0 * items, items, 2 * items)
        tl.store(out + axis, -length * pace * (way_p * sum_p + way_q * sum_q), real)
        tl.store(out + on_p, length * sum_p, real)
        tl.store(out + on_q, length * sum_q, real)
        out, stretch = out + 3 * items, total / squared
        timed = pace * (total + way_p * timed_p + way_q * timed_q)
        tl.store(out + axis, length * (stretch * way - timed), real)
        tl.store(out + on_p, length * (stretch * way_p + timed_p), real)
        tl.store(out + on_q, length * (stretch * way_q + timed_q), real)
    else:
        tl.store(out + sample * items + item, total * length, real)


@triton.jit
def _arctangent(tangent):
    for _ in tl.static_range(HALVINGS):
        tangent = tangent / (1 + tl.sqrt(1 + tangent * tangent))
    series = tl.zeros_like(tangent)
    for term in tl.static_range(TERMS):
        series = (
            tl.full((), 1, series.dtype) / (2 * (TERMS - term) - 1) - tangent * tangent * series
        )
    return series * tangent * DOUBLED


@triton.jit
def _applied(row, x, y, z):
    return tl.load(row) * x + tl.load(row + 1) * y + tl.load(row + 2) * z + tl.load(row + 3)


@triton.jit
def _reach(one, first, other, second):
    """The most that `one * first + other * second` changes within a cell of any plane."""
    x = tl.abs(one * tl.load(first) + other * tl.load(second))
    y = tl.abs(one * tl.load(first + 1) + other * tl.load(second + 1))
    z = tl.abs(one * tl.load(first + 2) + other * tl.load(second + 2))
    return x + y + z - tl.minimum(tl.minimum(x, y), z)


@triton.jit
def _covered(middle, reach, count):
    """The first of the detector's bins or rows within reach, and how many there are."""
    last = (count - 1).to(middle.dtype)
    first = tl.minimum(tl.maximum(tl.ceil(middle - reach), 0), last)
    stop = tl.maximum(tl.minimum(tl.floor(middle + reach), last), -1) + 1
    return first.to(tl.int64), tl.where(middle - reach > last, 0, stop - first).to(tl.int32)


@kernel
def vector_backproject_kernel(
    out, items: tl.int64, sinograms, lines, favours, landings, numbers,
    views: tl.int64, rows: tl.int64, bins: tl.int64, slices: tl.int64, height: tl.int64,
    width: tl.int64, BLOCK: tl.constexpr, CURVED: tl.constexpr, INTERPOLATE: tl.constexpr,
):  # fmt: skip
    """A voxel tries each ray that lands near it. `INTERPOLATE` gives FBP's weights."""
    sample, voxel, real = place(items, BLOCK)
    pixel_size = tl.load(numbers)
    x = (2 * (voxel % width) - width + 1).to(pixel_size.dtype) / 2
    y = (2 * (voxel // width % height) - height + 1).to(x.dtype) / 2
    z = (2 * (voxel // (height * width) % slices) - slices + 1).to(x.dtype) / 2
    total = tl.zeros_like(x)
    view = 0 * views
    while view < views:
        landing, sinogram = landings + 14 * view, sinograms + (sample * views + view) * rows * bins
        a, b, c = (
            _applied(landing, x, y, z),
            _applied(landing + 4, x, y, z),
            _applied(landing + 8, x, y, z),
        )
        c = tl.where(tl.abs(c) > NEAREST, c, NEAREST)
        step, across, depth = tl.load(landing + 12), a / c, c
        if CURVED:
            depth = c * tl.sqrt(1 + across * step * across * step)
            across = _arctangent(across * step) / step
        across += (bins - 1).to(x.dtype) / 2
        down = b / depth - tl.load(landing + 13) + (rows - 1).to(x.dtype) / 2
        wide, tall = 1, 1
        if not INTERPOLATE:  # by the landing's slopes, at the least depth within a cell
            nearer = _reach(step, landing, 0, landing) + _reach(1, landing + 8, 0, landing)
            least = tl.maximum(tl.abs(depth) - nearer, NEAREST)
            wide = 1.001 * _reach(c, landing, -a, landing + 8) / (least * least)
            tall = 1.001 * (_reach(1, landing + 4, 0, landing) + tl.abs(b / depth) * nearer) / least
        first_bin, columns = _covered(across, wide, bins)
        first_row, lifts = _covered(down, tall, rows)
        most_columns, lift = tl.max(columns), tl.max(lifts) - 1
        while lift >= 0:
            row, tap = tl.minimum(first_row + lift, rows - 1), 0
            while tap < most_columns:
                column = tl.minimum(first_bin + tap, bins - 1)
                if INTERPOLATE:
                    miss_p, miss_q = across - column, down - row
                    weight = tl.where(c > NEAREST, 1 / (depth * depth), 0)
                else:
                    axis, point, p, q, way, way_p, way_q = _ray(
                        lines, favours, view, row, column, rows, bins
                    )
                    own, own_p, own_q = _ordered(axis, x, y, z)
                    time = (own - point) / way
                    miss_p, miss_q = p + time * way_p - own_p, q + time * way_q - own_q
                    weight = (
                        pixel_size
                        * tl.sqrt(way * way + way_p * way_p + way_q * way_q)
                        / tl.abs(way)
                    )
                weight *= tl.maximum(1 - tl.abs(miss_p), 0) * tl.maximum(1 - tl.abs(miss_q), 0)
                hit = (lift < lifts) & (tap < columns)
                total += weight * tl.load(sinogram + row * bins + column, hit, other=0)
                tap += 1
            lift -= 1
        view += 1
    tl.store(out + sample * items + voxel, total, real)


def vector_project(geometry: VectorGeometry, volumes: Tensor, slopes: bool = False) -> Tensor:
    views, (rows, bins) = geometry.sinogram_size[0], geometry.pixels
    out = volumes.new_empty(len(volumes), 6 * views if slopes else views, rows, bins)
    lines, favours, _, numbers = tables(geometry, out.device, out.dtype)
    given = *packed(volumes), lines, favours, numbers, rows, bins, *geometry.volume
    launch(vector_project_kernel, out, views * rows * bins, *given, SLOPES=slopes)
    return out


def vector_backproject(
    geometry: VectorGeometry, sinograms: Tensor, interpolate: bool = False
) -> Tensor:
    out = sinograms.new_empty(len(sinograms), *geometry.volume)
    given = *packed(sinograms), *tables(geometry, out.device, out.dtype)
    sizes, items = (*sinograms.shape[1:], *geometry.volume), out.shape[1:].numel()
    kinds = {"CURVED": geometry.curved, "INTERPOLATE": interpolate}
    launch(vector_backproject_kernel, out, items, *given, *sizes, **kinds)
    return out


vector_slopes = functools.partial(vector_project, slopes=True)
vector_voxel_backproject = functools.partial(vector_backproject, interpolate=True)
