"""Chooses a Triton kernel and its integer arguments, from the shapes and strides of a call."""

import functools
import math
from typing import NamedTuple, TypeAlias

import torch

from .generate import derive, triton_source
from .generate.program import Program, Shape
from .generate.triton_source import BLOCK, REPEATS, Layout
from .operation import Operation, Tensors

Wanted: TypeAlias = tuple[bool, ...] | None  # the inputs that get gradients; None for forward
# An array's shape, its strides, and the remainder of its address by ``ALIGNMENT`` in items.
Geometry: TypeAlias = tuple[Shape, Shape, int]

ALIGNMENT = 4  # items, the most that one instruction loads
# A shorter row would leave most of a block idle, so torch sums the elements' gradients instead.
_SHORTEST_SUMMED_ROW = BLOCK // 4
# A longer program in doubles is bound by arithmetic. Vector loads would not speed it up, and they
# hold registers that it needs.
_MOST_STEPS_FOR_VECTORS = 1000
_LARGEST_NARROW_OFFSET = 2**31 - 1 - BLOCK * REPEATS


class Variant(NamedTuple):
    """One kernel: all that its text depends on."""

    operation: Operation[Tensors]
    dtype: str
    wanted: Wanted
    layout: Layout

    @property
    def program(self) -> Program:
        return _program(self.operation, self.dtype, self.wanted, self.layout.shared > 0)


class Plan(NamedTuple):
    """How a kernel runs on arrays of a given geometry."""

    variant: Variant
    grid: tuple[int, int, int]
    integers: tuple[int, ...]
    shapes: tuple[Shape, ...]  # of the buffers that the kernel fills
    extents: tuple[int, ...]  # of each input, from its first item to its last, in items


_entries = functools.cache(derive.entries)


@functools.cache
def _program(operation: Operation[Tensors], dtype: str, wanted: Wanted, by_matrix: bool) -> Program:
    entry = _entries()[operation.program]
    program = (_entries()[entry.matrix] if by_matrix and entry.matrix else entry).programs[dtype]
    if operation.first:
        program = derive.join(_entries()[operation.first].programs[dtype], program)
    if entry.is_tangent:
        program = derive.last_output(program)
    if by_matrix:
        program = derive.through_matrix(program, wanted)
    elif wanted is not None:
        program = derive.backward(program, wanted)
    return derive.lower(program, dtype)


@functools.lru_cache(maxsize=512)
def plan(
    operation: Operation[Tensors], dtype: str, wanted: Wanted, arrays: tuple[Geometry, ...]
) -> Plan:
    """The plan for arrays that are not empty: the inputs, and then any upstream gradients."""
    program = _program(operation, dtype, wanted, False)
    batches = [shape[: len(shape) - len(own)] for (shape, *_), own in zip(arrays, program.inputs)]
    batch = tuple(torch.broadcast_shapes(*batches))
    cut, shared, summed = _rows(operation, wanted, batch, batches[: len(operation.inputs)])
    summed = summed or (False,) * len(program.outputs)

    strides = [
        [0] * (len(batch) - len(own)) + [step * (size > 1) for size, step in zip(own, given)]
        for own, (_, given, _) in zip(batches, arrays)
    ]
    by_dimension = list(zip(batch, zip(*strides)))
    rows = _coalesce(by_dimension[:cut])
    columns = _coalesce(by_dimension[cut:]) or [(1, (0,) * len(arrays))]
    sizes, by_array = [size for size, _ in rows + columns], zip(*(s for _, s in rows + columns))
    strides = [[*outer, *x[1][len(own) :]] for outer, own, x in zip(by_array, batches, arrays)]

    by_vectors = dtype == "float32" or len(program.steps) <= _MOST_STEPS_FOR_VECTORS
    packed = tuple(
        by_vectors and i >= shared and _is_packed(element, dtype, strides[i], arrays[i][2])
        for i, element in enumerate(program.inputs)
    )
    extents = tuple(_extent(shape, steps) for shape, steps, _ in arrays)
    largest = max(*extents, math.prod(batch) * max(map(math.prod, program.outputs)))
    wide = largest > _LARGEST_NARROW_OFFSET
    layout = Layout(len(rows), len(columns), packed, summed, shared, wide)

    grid, integers = launch_arguments(layout, sizes, strides)
    sums = (*batch[:cut], grid[0] // math.prod(batch[:cut]), *[1] * (len(batch) - cut - 1))
    shapes = tuple((*(sums if on else batch), *s) for on, s in zip(summed, program.outputs))
    return Plan(Variant(operation, dtype, wanted, layout), grid, integers, shapes, extents)


def launch_arguments(
    layout: Layout, sizes: list[int], strides: list[list[int]]
) -> tuple[tuple[int, int, int], tuple[int, ...]]:
    """The grid, and the integers in the order of ``triton_source.parameters``."""
    length = math.prod(sizes[layout.row_dims :])
    blocks = -(-length // layout.span)
    integers = length, blocks, *sizes, *(step for steps in strides for step in steps)
    return (math.prod(sizes[: layout.row_dims]) * blocks, 1, 1), integers


def _rows(
    operation: Operation[Tensors], wanted: Wanted, batch: Shape, inputs: list[Shape]
) -> tuple[int, int, tuple[bool, ...]]:
    """The dimension at which the rows begin, and the layout's ``shared`` and ``summed``."""
    starts = [_broadcast_from(own, len(batch)) for own in inputs]
    if _entries()[operation.program].matrix and not operation.is_tangent:
        cut, shared = max(starts[:-1]), len(inputs) - 1
        if math.prod(batch[cut:]) > BLOCK:
            return cut, shared, tuple(i < shared for i, on in enumerate(wanted or ()) if on)
    starts = [start for start, on in zip(starts, wanted or ()) if on]
    summed = tuple(math.prod(batch[start:]) >= _SHORTEST_SUMMED_ROW for start in starts)
    return max((start for start, on in zip(starts, summed) if on), default=0), 0, summed


def _broadcast_from(own: Shape, dims: int) -> int:
    """The first of ``dims`` batch dimensions from which an input has only sizes of 1."""
    return max((d + 1 for d, size in enumerate(own, dims - len(own)) if size > 1), default=0)


def _coalesce(dimensions: list[tuple[int, Shape]]) -> list[tuple[int, Shape]]:
    """Drop dimensions of size 1, and join neighbours that every array steps through as one."""
    joined: list[tuple[int, Shape]] = []
    for size, strides in dimensions:
        if joined and joined[-1][1] == tuple(size * stride for stride in strides):
            joined[-1] = joined[-1][0] * size, strides
        elif size > 1:
            joined.append((size, strides))
    return joined


def _is_packed(element: Shape, dtype: str, strides: list[int], misalignment: int) -> bool:
    size, dims = triton_source.vector_size(element, dtype), len(strides) - len(element)
    contiguous = [math.prod(element[d + 1 :]) for d in range(len(element))]
    is_aligned = all(offset % size == 0 for offset in (misalignment, *strides[:dims]))
    return size > 1 and is_aligned and strides[dims:] == contiguous


def _extent(shape: Shape, strides: Shape) -> int:
    return 1 + sum((size - 1) * stride for size, stride in zip(shape, strides))
