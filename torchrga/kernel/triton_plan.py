"""Chooses a Triton kernel and its integer arguments, from the shapes and strides of a call."""

import functools
import math
from typing import NamedTuple, TypeAlias

import torch

from . import operations
from .generate import derive, triton_source, triton_tree
from .generate.program import Program, Shape
from .generate.triton_elementwise import Elementwise
from .generate.triton_gather import Alignment, Gather, Gathering
from .generate.triton_points import OverPoints, Reduction
from .generate.triton_source import BLOCK, REPEATS, Arrays, Layout, Writer, fixed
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
# A tree's kernel takes one step after another for each joint. The formula takes log₂ J launches,
# and so suits longer chains.
_MOST_JOINTS = 512


def adds_to_table(operation: Operation[Tensors], wanted: Wanted) -> bool:
    """Whether the kernel's last input is the gradient of a table, which it adds into."""
    return operation.gathers and wanted is not None and wanted[0]


class Variant(NamedTuple):
    """One kernel: all that its text depends on."""

    operation: Operation[Tensors]
    dtype: str
    wanted: Wanted
    layout: Layout

    @property
    def arrays(self) -> Arrays:
        return _arrays(self.operation, self.dtype, self.wanted, self.layout.ordered)

    def writer(self) -> Writer:
        operation, dtype, wanted, layout = self
        if operation.gathers:
            return Gather(_gathering(operation, dtype, wanted), dtype, layout)
        if operation.has_model:
            return OverPoints(_reduction(operation, dtype, wanted), dtype, layout)
        if operation.traversal == "tree":
            return triton_tree.Tree(_stored(operation, dtype), wanted is not None, dtype, layout)
        return Elementwise(_program(operation, dtype, wanted, layout.shared > 0), dtype, layout)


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


def _stored(operation: Operation[Tensors], dtype: str) -> Program:
    return _entries()[operation.program].programs[dtype]


def _gathering(operation: Operation[Tensors], dtype: str, wanted: Wanted) -> Gathering:
    steps = operations.SCATTER_ROW, operations.MEAN_OF_ROW, operations.SIDE
    is_blend = operation.traversal == "blend"
    alignment = Alignment(*(_stored(step, dtype) for step in steps)) if is_blend else None
    return Gathering(_stored(operation, dtype), operation.traversal == "average", alignment, wanted)


def _reduction(operation: Operation[Tensors], dtype: str, wanted: Wanted) -> Reduction:
    first = _entries()[str(operation.first)].programs[dtype]
    return Reduction(
        first, _stored(operation, dtype), operation.traversal == "point_search", wanted
    )


def _arrays(operation: Operation[Tensors], dtype: str, wanted: Wanted, ordered: bool) -> Arrays:
    if operation.gathers:
        return _gathering(operation, dtype, wanted).arrays(ordered)
    if operation.has_model:
        return _reduction(operation, dtype, wanted).arrays()
    if operation.traversal == "tree":
        return triton_tree.arrays(wanted is not None)
    program = _program(operation, dtype, wanted, False)
    return Arrays(program.inputs, program.outputs)


@functools.lru_cache(maxsize=512)
def plan(
    operation: Operation[Tensors],
    dtype: str,
    wanted: Wanted,
    geometry: tuple[Geometry, ...],
    ordered: bool,
) -> Plan | None:
    """The plan for a kernel's inputs, which are not empty, or None if no kernel suits them."""
    if operation.is_tangent and operation.traversal != "elementwise":
        return None
    arrays = _arrays(operation, dtype, wanted, ordered)
    shapes, steps, misalignments = zip(*geometry)
    counts: tuple[int, ...] = (shapes[0][-2], shapes[1][-1]) if arrays.is_indexed else ()
    if operation.has_model:
        counts = (shapes[len(operation.inputs) - 1][-2],) * 2
    joints = 0
    if operation.traversal == "tree":
        if len(shapes[1]) > 1 or counts[0] != counts[1] or counts[0] > _MOST_JOINTS:
            return None
        joints = max(BLOCK, 1 << (counts[0] - 1).bit_length())

    batches = [shape[: len(shape) - len(own)] for shape, own in zip(shapes, arrays.inputs)]
    batch = tuple(torch.broadcast_shapes(*batches))
    cut, shared, summed = _rows(operation, wanted, batch, batches[: len(operation.inputs)])
    summed = summed or (False,) * len(arrays.outputs)

    strides = [
        [0] * (len(batch) - len(own)) + [step * (size > 1) for size, step in zip(own, given)]
        for own, given in zip(batches, steps)
    ]
    by_dimension = list(zip(batch, zip(*strides)))
    rows = _coalesce(by_dimension[:cut])
    columns = _coalesce(by_dimension[cut:]) or [(1, (0,) * len(geometry))]
    sizes, by_array = [size for size, _ in rows + columns], zip(*(s for _, s in rows + columns))
    strides = [[*outer, *x[len(own) :]] for outer, own, x in zip(by_array, batches, steps)]

    by_vectors = dtype == "float32" or not _is_long(operation, dtype, wanted)
    packed = tuple(
        by_vectors and i >= shared and _is_packed(fixed(own), dtype, strides[i], misalignments[i])
        for i, own in enumerate(arrays.inputs)
    )
    extents = tuple(map(_extent, shapes, steps))
    outputs = [sized(element, counts[1:]) for element in arrays.outputs]
    largest = max(*extents, math.prod(batch) * max(map(math.prod, outputs), default=1))
    wide = largest > _LARGEST_NARROW_OFFSET
    layout = Layout(len(rows), len(columns), packed, summed, shared, wide, joints, ordered)

    grid, integers = launch_arguments(layout, sizes, strides, counts)
    sums = (*batch[:cut], grid[0] // math.prod(batch[:cut]), *[1] * (len(batch) - cut - 1))
    buffers = tuple((*(sums if on else batch), *s) for on, s in zip(summed, outputs))
    return Plan(Variant(operation, dtype, wanted, layout), grid, integers, buffers, extents)


def sized(element: Shape, count: Shape) -> Shape:
    """The element's shape, with ``count`` in place of a first size of −1."""
    return (*count, *element[1:]) if -1 in element else element


def launch_arguments(
    layout: Layout, sizes: list[int], strides: list[list[int]], counts: Shape
) -> tuple[tuple[int, int, int], tuple[int, ...]]:
    """The grid, and the integers in the order of ``Writer.parameters``."""
    length = math.prod(sizes[layout.row_dims :])
    blocks = -(-length // layout.span)
    integers = length, blocks, *sizes, *(step for steps in strides for step in steps), *counts
    return (math.prod(sizes[: layout.row_dims]) * blocks, 1, 1), integers


def _is_long(operation: Operation[Tensors], dtype: str, wanted: Wanted) -> bool:
    if operation.traversal != "elementwise":
        return False
    return len(_program(operation, dtype, wanted, False).steps) > _MOST_STEPS_FOR_VECTORS


def _rows(
    operation: Operation[Tensors], wanted: Wanted, batch: Shape, inputs: list[Shape]
) -> tuple[int, int, tuple[bool, ...]]:
    """The dimension at which the rows begin, and the layout's ``shared`` and ``summed``."""
    if operation.has_model:  # each element is a row, whose block reads every input
        return len(batch), len(inputs) + (wanted is not None), ()
    if operation.traversal != "elementwise":
        return 0, 0, ()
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
