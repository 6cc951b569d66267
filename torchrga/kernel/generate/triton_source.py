"""Writes the parts that all Triton kernels have: addresses, loads, stores and scalar steps.

The batch is cut into rows of ``length`` elements, and each row into ``blocks``. A thread computes
whole elements. Inputs have a stride for each dimension, and outputs are contiguous.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .program import Program, Shape, Step

BLOCK = 128  # the threads of a block. Four warps leave each thread the most registers.
# Where a row shares a motor, each thread makes the matrix once and applies it to this many
# elements. Making the matrix then costs less than applying it.
REPEATS = 16
_WIDEST_ACCESS = 16  # bytes
_ITEM_SIZES = {"float32": 4, "float64": 8}

_EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "tl.abs({0})",
    "max": "tl.maximum({0}, {1})",
    "sqrt": "tl.sqrt({0})",
    "sin": "tl.sin({0})",
    "cos": "tl.cos({0})",
    "less": "{0} < {1}",
    "equal": "{0} == {1}",
    "select": "tl.where({0}, {1}, {2})",
    "vanish": "{0} * 0.0",
}
# Triton's plain division and square root are approximate in float32.
_ROUNDED = {"div": "tl.div_rn({0}, {1})", "sqrt": "tl.sqrt_rn({0})"}
_JOINS = {
    1: "{0}",
    2: "tl.join({0}, {1})",
    4: f"tl.reshape(tl.join(tl.join({{0}}, {{2}}), tl.join({{1}}, {{3}})), [{BLOCK}, 4])",
}


class Layout(NamedTuple):
    """What a kernel's text depends on. Sizes and strides are its arguments."""

    row_dims: int  # the batch dimensions that count the rows
    column_dims: int  # the batch dimensions within a row
    packed: tuple[bool, ...]  # for each input: an element is contiguous, and aligned for vectors
    summed: tuple[bool, ...]  # for each output: it holds a sum for each block, and no elements
    shared: int  # how many leading inputs are read once, before a loop over ``REPEATS`` elements
    wide: bool  # offsets need 64 bits
    joints: int = 0  # for a tree, a power of two that is at least the number of its joints
    ordered: bool = False  # a gather leaves the sum of its table's gradient to torch

    @property
    def span(self) -> int:
        """The elements of one block."""
        return BLOCK * REPEATS if self.shared else BLOCK


class Arrays(NamedTuple):
    """The shape of one element of each array. A size of −1 is an argument of the kernel.

    It is ``count``, the number of joints, terms or points, except that a table has ``table_rows``.
    """

    inputs: tuple[Shape, ...]
    outputs: tuple[Shape, ...]

    @property
    def is_indexed(self) -> bool:
        """Whether the second input holds integers: a tree's parents, or a gather's indices."""
        return -1 in self.inputs[0]

    @property
    def is_counted(self) -> bool:
        return any(-1 in shape for shape in self.inputs)


def fixed(shape: Shape) -> Shape:
    """The dimensions whose sizes are known when the kernel is written."""
    return tuple(size for size in shape if size >= 0)


def vector_size(shape: Shape, dtype: str) -> int:
    """How many components of a packed element one instruction loads or stores."""
    return math.gcd(math.prod(fixed(shape)), _WIDEST_ACCESS // _ITEM_SIZES[dtype])


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


class Writer:
    """Each method returns lines of a kernel. A name in them holds a number for each thread."""

    def __init__(self, arrays: Arrays, dtype: str, layout: Layout) -> None:
        self.arrays, self.dtype, self.layout = arrays, dtype, layout
        self.expressions = _EXPRESSIONS | _ROUNDED if dtype == "float32" else _EXPRESSIONS
        self.widen = ".to(tl.int64)" if layout.wide else ""
        self.dims = layout.row_dims + layout.column_dims

    def body(self) -> list[str]:
        raise NotImplementedError

    def parameters(self) -> tuple[list[str], list[str]]:
        """The names of the kernel's pointers, and of its integers."""
        pointers = [f"in{i}" for i in range(len(self.arrays.inputs))]
        pointers += [f"out{i}" for i in range(len(self.arrays.outputs))]
        integers = ["length", "blocks", *(f"size{d}" for d in range(self.dims))]
        for i, shape in enumerate(self.arrays.inputs):
            integers += [f"stride{i}_{d}" for d in range(self.dims + len(shape))]
        return pointers, integers + ["table_rows", "count"] * self.arrays.is_counted

    def source(self, name: str) -> str:
        """The text of a function for ``triton.jit``."""
        pointers, integers = self.parameters()
        integer = "tl.int64" if self.layout.wide else "tl.int32"
        signature = ", ".join([*pointers, *(f"{name}: {integer}" for name in integers)])
        return "\n".join([f"def {name}({signature}):", *indented(self.body()), ""])

    def row(self) -> list[str]:
        """Lines that find the block's row, and where that row starts in each input."""
        dims, span = range(self.layout.row_dims), self.layout.span
        lines = [f"block = tl.program_id(0){self.widen}", f"lane = tl.arange(0, {BLOCK})"]
        if dims:
            lines += ["row = block // blocks", f"first = block % blocks * {span}"]
        else:
            lines += ["row = 0", f"first = block * {span}"]
        lines += _unravel("row", dims)
        for i in range(len(self.arrays.inputs)):
            lines.append(f"row{i} = in{i}{offset(i, dims)}")
            if i < self.layout.shared:
                lines.append(f"start{i} = row{i} + 0 * lane")
        return lines

    def columns(self) -> list[str]:
        """Lines that find each thread's element, and where it starts in each input."""
        dims = range(self.layout.row_dims, self.dims)
        lines = ["column = first + lane", "inside = column < length"]
        lines += ["element = row * length + column", *_unravel("column", dims)]
        inputs = range(self.layout.shared, len(self.arrays.inputs))
        return lines + [f"start{i} = row{i}{offset(i, dims)}" for i in inputs]

    def repeat(self, counter: str, lines: Iterable[str]) -> list[str]:
        """A loop of ``count`` rounds."""
        head = [f"{counter} = 0 * count", f"while {counter} < count:"]
        return head + indented([*lines, f"{counter} += 1"])

    def constant(self, number: float) -> str:
        # Triton could round a bare number to float32.
        return f"tl.full([{BLOCK}], {number!r}, tl.{self.dtype})"

    def expression(self, step: Step, prefix: str) -> str:
        """A step that is no input. The result of step n has the name ``{prefix}{n}``."""
        if step.op == "const":
            return self.constant(step.number)
        return self.expressions[step.op].format(*(f"{prefix}{arg}" for arg in step.args))

    def inline(
        self, program: Program, inputs: Sequence[str], prefix: str
    ) -> tuple[list[str], list[str]]:
        """The lines of a lowered program, and the names of its results."""
        lines = [
            f"{prefix}{node} = "
            + (inputs[int(step.number)] if step.op == "input" else self.expression(step, prefix))
            for node, step in enumerate(program.steps)
        ]
        return lines, [f"{prefix}{node}" for node in program.results]

    def row_of(self, array: int, index: str) -> str:
        """The pointers to one row of an input's element, along its dimension of size −1."""
        return f"start{array} + {index} * stride{array}_{self.dims}{self.widen}"

    def load_size(self, array: int) -> int:
        """How many components of an input one instruction loads."""
        is_packed = self.layout.packed[array]
        return vector_size(self.arrays.inputs[array], self.dtype) if is_packed else 1

    def load(self, array: int, start: str, first: int, names: list[str], mask: str) -> list[str]:
        """Load consecutive components of an input, from ``first`` on. Masked threads get 0."""
        size, lines = self.load_size(array), []
        if size > 1:
            return self.load_contiguous(start, first, names, size, mask)
        places = list(itertools.product(*(range(abs(n)) for n in self.arrays.inputs[array])))
        for name, place in zip(names, places[first:]):
            steps = [(n, f"stride{array}_{d}") for d, n in enumerate(place, self.dims) if n]
            pointers = start + "".join(f" + {n} * {stride}{self.widen}" for n, stride in steps)
            lines.append(f"{name} = tl.load({pointers}{mask and f', {mask}, 0'})")
        return lines

    def load_contiguous(
        self, start: str, first: int, names: list[str], size: int, mask: str
    ) -> list[str]:
        """Load aligned vectors of ``size`` numbers, which is 2 or 4."""
        lines = []
        for at in range(0, len(names), size):
            own, pointers = names[at : at + size], self.vector(start, first + at, size)
            value = f"tl.load({pointers}{mask and f', {mask}[:, None], 0'})"
            if size == 2:
                lines.append(f"{', '.join(own)} = tl.split({value})")
                continue
            halves = f"even_{own[0]}", f"odd_{own[0]}"
            lines.append(f"{', '.join(halves)} = tl.split(tl.reshape({value}, [{BLOCK}, 2, 2]))")
            lines += [f"{', '.join(own[i::2])} = tl.split({half})" for i, half in enumerate(halves)]
        return lines

    def store(
        self, start: str, first: int, values: list[str], mask: str, adds: bool = False
    ) -> list[str]:
        """Store consecutive components, from ``first`` on. With ``adds``, add them atomically."""
        size, lines = vector_size((len(values),), self.dtype), []
        for at in range(0, len(values), size):
            value = _JOINS[size].format(*values[at : at + size])
            arguments = f"{start} + {first + at}, {value}, {mask}"
            if size > 1:
                arguments = f"{self.vector(start, first + at, size)}, {value}, {mask}[:, None]"
            lines.append(
                f"tl.atomic_add({arguments}, sem='relaxed')" if adds else f"tl.store({arguments})"
            )
        return lines

    def vector(self, start: str, first: int, size: int) -> str:
        """Pointers ``(BLOCK, size)`` whose stated alignment lets Triton use one instruction."""
        alignment = size * _ITEM_SIZES[self.dtype]
        aligned = f"tl.multiple_of({start}, {alignment})"
        return f"{aligned}[:, None] + tl.arange({first}, {first + size})[None, :]"


def _unravel(position: str, dims: range) -> list[str]:
    """Lines that turn a position, counted through the dimensions, into an index in each."""
    lines = [f"index{d} = {position}" for d in dims[:1]]
    for d in reversed(dims[1:]):
        rest = f"index{dims[0]}"
        lines += [f"index{d} = {rest} % size{d}", f"{rest} = {rest} // size{d}"]
    return lines


def offset(array: int, dims: range) -> str:
    """The terms that lead from the start of an input to an element, through these dimensions."""
    return "".join(f" + index{d} * stride{array}_{d}" for d in dims)
