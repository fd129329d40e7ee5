"""Loads and stores. Arrays are C-ordered and indexed flat, with no bounds check.

Hardware gathers are slow. Where neighbouring lanes read neighbouring values, `take8` and `take16`
load a short run and permute it in registers; without that instruction they fall back on `take`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from torch_agtv.kernels.cpu.compiler import kernel
from torch_agtv.kernels.cpu.simd.vector import (
    I32,
    INDEX,
    LANES,
    WIDE,
    Vector,
    apart,
    as_vector,
    call,
    intrinsic,
    joined,
    sum_of_lanes,
)


@kernel
def aligned(size: int, zeroed: bool = True) -> np.ndarray:
    """Of float32, and beginning on a cache line: a load across 32 bytes takes twice as long."""
    room = np.zeros(size + WIDE, np.float32) if zeroed else np.empty(size + WIDE, np.float32)
    return room[-np.intp(room.ctypes.data) // 4 % WIDE :][:size]


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of `array[offset]`, for the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4)


def _places(context: Any, builder: Any, signature: Any, args: Any, kind: Vector) -> Iterator[Any]:
    """A pointer to each part of the vector at `array[offset]`."""
    address = _address(context, builder, signature, args)
    for part in kind.parts:
        yield builder.bitcast(address, context.get_value_type(part).as_pointer())
        address = builder.gep(address, [I32(part.lanes)])


def _loaded(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    places = _places(context, builder, signature, args, signature.return_type)
    return joined(builder, [builder.load(each, align=4) for each in places])


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    return Vector(array.dtype)(array, offset), _loaded


@intrinsic
def load_wide(typing: Any, array: Any, offset: Any) -> Any:
    return Vector(array.dtype, WIDE)(array, offset), _loaded


@intrinsic
def load_like(typing: Any, array: Any, offset: Any, like: Any) -> Any:
    return like.of(array.dtype)(array, offset, like), _loaded


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _places(context, builder, signature, args, value)
        for part, place in zip(apart(builder, args[2]), places, strict=True):
            builder.store(part, place, align=4)

    return types.none(array, offset, value.of(array.dtype)), emit


@intrinsic
def load_short(typing: Any, array: Any, offset: Any) -> Any:
    """A wide vector of int32, from 16-bit integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(array.dtype), WIDE)
        address = builder.bitcast(_address(context, builder, signature, args), kind.as_pointer())
        extend = builder.sext if array.dtype.signed else builder.zext
        return extend(builder.load(address, align=1), ir.VectorType(I32, WIDE))

    return Vector(types.int32, WIDE)(array, offset), emit


@intrinsic
def store_short(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """As many of each integer's low bits as the array holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.VectorType(context.get_value_type(array.dtype), value.lanes)
        address = builder.bitcast(_address(context, builder, signature, args), kind.as_pointer())
        builder.store(builder.trunc(args[2], kind), address, align=1)

    return types.none(array, offset, value), emit


@intrinsic
def broadcast(typing: Any, array: Any, offset: Any) -> Any:
    kind = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(_address(context, builder, signature, args))
        return as_vector(context, builder, value, array.dtype, kind)

    return kind(array, offset), emit


def _full(builder: Any, count: Any, kind: Any) -> Any:
    return builder.if_else(builder.icmp_signed(">=", count, count.type(kind.count)), likely=True)


def _some_loader(lanes: int) -> Any:
    """As `load`, but lanes from `count` on are zero, and their memory is not touched."""

    @intrinsic
    def apply(typing: Any, array: Any, offset: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            address = _address(context, builder, signature, args)
            result, spare = (cgutils.alloca_once(builder, kind) for _ in range(2))
            with _full(builder, args[2], kind) as (whole, part):
                with whole:
                    builder.store(_load(builder, address, kind), result)
                with part:
                    builder.store(kind(None), spare)
                    cgutils.raw_memcpy(builder, spare, address, args[2], array.dtype.bitwidth // 8)
                    builder.store(builder.load(spare), result)
            return builder.load(result)

        return Vector(array.dtype, lanes)(array, offset, types.intp), emit

    return apply


load_some, load_some_wide = _some_loader(LANES), _some_loader(WIDE)


@intrinsic
def store_some(typing: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, kind = _address(context, builder, signature, args), args[3].type
        spare = cgutils.alloca_once(builder, kind)
        with _full(builder, args[2], kind) as (whole, part):
            with whole:
                builder.store(args[3], builder.bitcast(address, kind.as_pointer()), align=4)
            with part:
                builder.store(args[3], spare)
                cgutils.raw_memcpy(builder, address, spare, args[2], array.dtype.bitwidth // 8)

    return types.none(array, offset, types.intp, value.of(array.dtype)), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """A hint, which may point past the array's end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, I32(0), I32(2), I32(1)])

    return types.none(array, offset), emit


@intrinsic
def add_pairs(typing: Any, array: Any, offset: Any, index: Any, left: Any, right: Any) -> Any:
    """Lane by lane, add `left` to `array[offset + index]` and `right` to the value after it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, signature, args)
        for i in range(LANES):
            pair = builder.shuffle_vector(args[3], args[4], ir.VectorType(I32, 2)([i, LANES + i]))
            address = builder.gep(start, [builder.extract_element(args[2], I32(i))])
            total = builder.fadd(_load(builder, address, pair.type), pair)
            builder.store(total, builder.bitcast(address, pair.type.as_pointer()), align=4)

    return types.none(array, offset, index, left, right), emit


def _lane_addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Of `array[offset + index]`. Indices go by the stack, which spares the shuffle units."""
    start, spare = _address(context, builder, signature, args), cgutils.alloca_once(builder, INDEX)
    builder.store(args[2], spare)
    lanes = builder.bitcast(spare, I32.as_pointer())
    loads = (builder.gep(lanes, [I32(i)]) for i in range(LANES))
    indices = (builder.load_atomic(each, "monotonic", 4) for each in loads)  # so LLVM keeps them
    return [builder.gep(start, [builder.zext(each, ir.IntType(64))]) for each in indices]


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Four vectors, as a 4 x 4 matrix in each half of their lanes."""

    def shuffled(pair: list[Any], *places: int) -> Any:
        return builder.shuffle_vector(*pair, INDEX([*places, *(each + 4 for each in places)]))

    halves = vectors[:2], vectors[2:]
    low, high = ([shuffled(pair, k, k + 8, k + 1, k + 9) for pair in halves] for k in (0, 2))
    return [shuffled(pair, k, k + 1, k + 8, k + 9) for pair in (low, high) for k in (0, 2)]


@intrinsic
def transpose(typing: Any, source: Any, at: Any, step: Any, out: Any, to: Any, stride: Any) -> Any:
    """Eight vectors that lie `step` apart become eight that lie `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = context.get_value_type(Vector(source.dtype))

        def addresses(first: int) -> list[Any]:
            data = context.make_array(signature.args[first])(context, builder, args[first]).data
            start, apart = args[first + 1 : first + 3]
            offsets = (builder.add(start, builder.mul(apart, apart.type(i))) for i in range(LANES))
            return [builder.bitcast(builder.gep(data, [i]), kind.as_pointer()) for i in offsets]

        rows = [builder.load(each, align=4) for each in addresses(0)]
        upper, lower = _transposed(builder, rows[:4]), _transposed(builder, rows[4:])
        for i, address in enumerate(addresses(3)):
            places = INDEX([i // 4 * 4 + k for k in (0, 1, 2, 3, 8, 9, 10, 11)])
            column = builder.shuffle_vector(upper[i % 4], lower[i % 4], places)
            builder.store(column, address, align=4)

    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), emit


def _coded_addresses(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[Any]:
    """Of `array[offset + lane + shifts[codes[at + lane]]]`."""
    start = _address(context, builder, signature, args)
    shifts, codes = (
        context.make_array(signature.args[i])(context, builder, args[i]) for i in (2, 3)
    )
    first = builder.gep(codes.data, [args[4]])
    for lane in map(I32, range(WIDE)):
        code = builder.zext(builder.load(builder.gep(first, [lane])), ir.IntType(64))
        shift = builder.load(builder.gep(shifts.data, [code]))
        yield builder.gep(builder.gep(start, [shift]), [lane])


@intrinsic
def take_coded(typing: Any, array: Any, offset: Any, shifts: Any, codes: Any, at: Any) -> Any:
    """A wide load, in which each lane's byte of `codes` says by which of `shifts` it is moved."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = context.get_value_type(signature.return_type)(ir.Undefined)
        for lane, address in enumerate(_coded_addresses(context, builder, signature, args)):
            result = builder.insert_element(result, builder.load(address), I32(lane))
        return result

    return Vector(array.dtype, WIDE)(array, offset, shifts, codes, types.intp), emit


@intrinsic
def add_coded(
    typing: Any, array: Any, offset: Any, shifts: Any, codes: Any, at: Any, values: Any, first: Any
) -> Any:
    """The transpose of `take_coded`, of `values[first:]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source = builder.gep(context.make_array(values)(context, builder, args[5]).data, [args[6]])
        for lane, address in enumerate(_coded_addresses(context, builder, signature, args)):
            value = builder.load(builder.gep(source, [I32(lane)]))
            builder.store(builder.fadd(builder.load(address), value), address)

    return types.none(array, offset, shifts, codes, types.intp, values, types.intp), emit


@intrinsic
def take_quads(typing: Any, array: Any, offset: Any, index: Any) -> Any:
    """`array[offset + index + k]` for k from 0 to 3, as four vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(array.dtype), 4)
        quads = [
            _load(builder, at, kind) for at in _lane_addresses(context, builder, signature, args)
        ]
        rows = [builder.shuffle_vector(*quads[i::4], INDEX(list(range(LANES)))) for i in range(4)]
        return context.make_tuple(builder, signature.return_type, _transposed(builder, rows))

    return types.UniTuple(Vector(array.dtype), 4)(array, offset, index), emit


@intrinsic
def add_quads(typing: Any, array: Any, offset: Any, index: Any, values: Any) -> Any:
    """The transpose of `take_quads`, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _transposed(builder, cgutils.unpack_tuple(builder, args[3]))
        for i, address in enumerate(_lane_addresses(context, builder, signature, args)):
            half = ir.VectorType(I32, 4)([i // 4 * 4 + k for k in range(4)])
            quad = builder.shuffle_vector(rows[i % 4], rows[i % 4], half)
            total = builder.fadd(_load(builder, address, quad.type), quad)
            builder.store(total, builder.bitcast(address, quad.type.as_pointer()), align=4)

    return types.none(array, offset, index, values), emit


def _putter(add: bool) -> Any:
    """Lane by lane, set or add to `array[offset + index]`."""

    @intrinsic
    def apply(typing: Any, array: Any, offset: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            start = _address(context, builder, signature, args)
            for i in map(I32, range(LANES)):
                address = builder.gep(start, [builder.extract_element(args[2], i)])
                new = builder.extract_element(args[3], i)
                builder.store(builder.fadd(builder.load(address), new) if add else new, address)

        return types.none(array, offset, index, value), emit

    return apply


put = _putter(add=False)
add_at = _putter(add=True)


def _taker(reach: int | None) -> Any:
    """`array[offset + index]` for lanes of `index` that lie in [0, reach)."""

    @intrinsic
    def apply(typing: Any, array: Any, offset: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            start = _address(context, builder, signature, args)
            if reach and array.dtype == types.float32 and "+avx2" in _features(context):
                runs = [builder.gep(start, [I32(i)]) for i in range(0, reach, LANES)]
                parts = [
                    call(builder, "llvm.x86.avx2.permps", _load(builder, run, kind), args[2])
                    for run in runs
                ]
                in_last = builder.icmp_signed(">", args[2], INDEX([LANES - 1] * LANES))
                return builder.select(in_last, parts[-1], parts[0])
            result = kind(ir.Undefined)
            for i in map(I32, range(index.lanes)):
                value = builder.load(builder.gep(start, [builder.extract_element(args[2], i)]))
                result = builder.insert_element(result, value, i)
            return result

        return index.of(array.dtype)(array, offset, index), emit

    return apply


def _features(context: Any) -> str:
    return context.codegen().magic_tuple()[2]


take = _taker(None)
take8 = _taker(8)
take16 = _taker(16)


@intrinsic
def squared_distance(typing: Any, points: Any, one: Any, other: Any) -> Any:
    """Between two rows, whose length is a multiple of eight. A call would double its cost."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = context.make_array(points)(context, builder, args[0])
        kind = context.get_value_type(Vector(points.dtype))
        length = builder.extract_value(table.shape, 1)
        rows = [context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2)]
        starts = [builder.gep(table.data, [builder.mul(row, length)]) for row in rows]
        total = cgutils.alloca_once(builder, kind)
        builder.store(kind(None), total)
        with cgutils.for_range_slice(builder, length.type(0), length, length.type(LANES)) as (
            at,
            _,
        ):
            change = builder.fsub(*(_load(builder, builder.gep(s, [at]), kind) for s in starts))
            square = builder.fmul(change, change, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), square, flags=["contract"]), total)
        return sum_of_lanes(builder, builder.load(total))

    return points.dtype(points, one, other), emit
