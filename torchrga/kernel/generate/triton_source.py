"""Writes a program as a Triton kernel, for one layout of its arrays.

The batch is cut into rows of ``length`` elements, and each row into ``blocks``. A thread computes
whole elements. Inputs have a stride for each dimension, and outputs are contiguous.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from .program import Program, Shape, width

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


class Layout(NamedTuple):
    """What a kernel's text depends on. Sizes and strides are its arguments."""

    row_dims: int  # the batch dimensions that count the rows
    column_dims: int  # the batch dimensions within a row
    packed: tuple[bool, ...]  # for each input: an element is contiguous, and aligned for vectors
    summed: tuple[bool, ...]  # for each output: it holds a sum for each block, and no elements
    shared: int  # how many leading inputs are read once, before a loop over ``REPEATS`` elements
    wide: bool  # offsets need 64 bits

    @property
    def span(self) -> int:
        """The elements of one block."""
        return BLOCK * REPEATS if self.shared else BLOCK


def vector_size(shape: Shape, dtype: str) -> int:
    """How many components of a packed element one instruction loads or stores."""
    return math.gcd(math.prod(shape), _WIDEST_ACCESS // _ITEM_SIZES[dtype])


def parameters(program: Program, layout: Layout) -> tuple[list[str], list[str]]:
    """The names of the kernel's pointers, and of its integers."""
    pointers = [f"in{i}" for i in range(len(program.inputs))]
    pointers += [f"out{i}" for i in range(len(program.outputs))]
    dims = layout.row_dims + layout.column_dims
    integers = ["length", "blocks", *(f"size{d}" for d in range(dims))]
    for i, shape in enumerate(program.inputs):
        integers += [f"stride{i}_{d}" for d in range(dims + len(shape))]
    return pointers, integers


def source(name: str, program: Program, dtype: str, layout: Layout) -> str:
    """The text of a function for ``triton.jit``. The program has been lowered."""
    pointers, integers = parameters(program, layout)
    integer = "tl.int64" if layout.wide else "tl.int32"
    signature = ", ".join([*pointers, *(f"{name}: {integer}" for name in integers)])
    lines = _Writer(program, dtype, layout).body()
    return f"def {name}({signature}):\n" + "".join(f"    {line}\n" for line in lines)


class _Access(NamedTuple):
    """The components that one instruction loads or stores."""

    array: int
    first: int  # among the components of that array
    numbers: range  # among the components of all inputs, or of all outputs


def _accesses(shapes: tuple[Shape, ...], sizes: list[int]) -> list[_Access]:
    found = []
    for array, (shape, size) in enumerate(zip(shapes, sizes)):
        before = width(shapes[:array])
        for first in range(0, math.prod(shape), size):
            found.append(_Access(array, first, range(before + first, before + first + size)))
    return found


class _Writer:
    """Names the result of step n ``t{n}``, and input component n ``x{n}``."""

    def __init__(self, program: Program, dtype: str, layout: Layout) -> None:
        self.program, self.dtype, self.layout = program, dtype, layout
        self.expressions = _EXPRESSIONS | _ROUNDED if dtype == "float32" else _EXPRESSIONS
        self.widen = ".to(tl.int64)" if layout.wide else ""
        inputs, outputs = zip(program.inputs, layout.packed), zip(program.outputs, layout.summed)
        self.loads = _accesses(
            program.inputs, [vector_size(s, dtype) if p else 1 for s, p in inputs]
        )
        sizes = [1 if summed else vector_size(shape, dtype) for shape, summed in outputs]
        self.stores = _accesses(program.outputs, sizes)
        self.written: set[int] = set()

    def body(self) -> list[str]:
        steps, layout = self.program.steps, self.layout
        order = _inputs_late(self.program)
        if not layout.shared:
            return [*self.row(), *self.columns(), *self.steps(order, self.stores)]

        before, during, after = _phases(self.program, width(self.program.inputs[: layout.shared]))
        totals = [node for node in order if steps[node].op == "total"]
        lines = [*self.row(), *self.steps((node for node in order if node in before), [])]
        lines += [f"t{node} = tl.zeros([{BLOCK}], tl.{self.dtype})" for node in totals]
        lines += [f"end = first + tl.minimum(length - first, {layout.span})", "while first < end:"]
        each = [store for store in self.stores if not layout.summed[store.array]]
        loop = self.columns() + self.steps((at for at in order if at in during), each)
        lines += [f"    {line}" for line in [*loop, f"first += {BLOCK}"]]
        sums = [store for store in self.stores if layout.summed[store.array]]
        return lines + self.steps((node for node in order if node in after), sums)

    def row(self) -> list[str]:
        """Lines that find the block's row, and where that row starts in each input."""
        dims, span = range(self.layout.row_dims), self.layout.span
        lines = [f"block = tl.program_id(0){self.widen}", f"lane = tl.arange(0, {BLOCK})"]
        if dims:
            lines += ["row = block // blocks", f"first = block % blocks * {span}"]
        else:
            lines += ["row = 0", f"first = block * {span}"]
        lines += _unravel("row", dims)
        for i in range(len(self.program.inputs)):
            lines.append(f"row{i} = in{i}{_offset(i, dims)}")
            if i < self.layout.shared:
                lines.append(f"start{i} = row{i} + 0 * lane")
        return lines

    def columns(self) -> list[str]:
        """Lines that find each thread's element, and where it starts in each input."""
        dims = range(self.layout.row_dims, self.layout.row_dims + self.layout.column_dims)
        lines = ["column = first + lane", "inside = column < length"]
        lines += ["element = row * length + column", *_unravel("column", dims)]
        inputs = range(self.layout.shared, len(self.program.inputs))
        return lines + [f"start{i} = row{i}{_offset(i, dims)}" for i in inputs]

    def steps(self, nodes: Iterable[int], stores: list[_Access]) -> list[str]:
        """The steps, with each load just before its first use and each store as early as can be."""
        lines = []
        for node in [None, *nodes]:
            if node is not None:
                lines += self.step(node)
                self.written.add(node)
            for store in list(stores):
                if all(self.program.results[n] in self.written for n in store.numbers):
                    stores.remove(store)
                    lines.append(self.store(store))
        return lines

    def step(self, node: int) -> list[str]:
        op, args, number = self.program.steps[node]
        if op == "input":
            loads = [load for load in self.loads if number in load.numbers]
            self.loads = [load for load in self.loads if load not in loads]
            return [*itertools.chain(*map(self.load, loads)), f"t{node} = x{number}"]
        if op == "const":  # Triton could round a bare number to float32
            return [f"t{node} = tl.full([{BLOCK}], {number!r}, tl.{self.dtype})"]
        if op == "total":
            return [f"t{node} += t{args[0]}"]
        return [f"t{node} = " + self.expressions[op].format(*(f"t{arg}" for arg in args))]

    def load(self, access: _Access) -> list[str]:
        array, first, numbers = access
        names = [f"x{number}" for number in numbers]
        # In a loop, a thread past the end of its row adds products of zeros to its totals.
        mask = "" if array < self.layout.shared else ", inside{}, 0.0"
        if len(names) == 1:
            return [f"{names[0]} = tl.load({self.component(array, first)}{mask.format('')})"]
        pointers = self.vector(f"start{array}", first, len(names))
        value = f"tl.load({pointers}{mask.format('[:, None]')})"
        if len(names) == 2:
            return [f"{', '.join(names)} = tl.split({value})"]
        halves = f"even{numbers[0]}", f"odd{numbers[0]}"
        return [
            f"{', '.join(halves)} = tl.split(tl.reshape({value}, [{BLOCK}, 2, 2]))",
            *(f"{', '.join(names[i::2])} = tl.split({half})" for i, half in enumerate(halves)),
        ]

    def component(self, array: int, number: int) -> str:
        """The pointers to one component of an input with any strides."""
        index = list(itertools.product(*map(range, self.program.inputs[array])))[number]
        dims = self.layout.row_dims + self.layout.column_dims
        terms = [f"{n} * stride{array}_{d}{self.widen}" for d, n in enumerate(index, dims) if n]
        return " + ".join([f"start{array}", *terms])

    def vector(self, start: str, first: int, size: int) -> str:
        """Pointers ``(BLOCK, size)`` whose stated alignment lets Triton use one instruction."""
        alignment = size * _ITEM_SIZES[self.dtype]
        aligned = f"tl.multiple_of({start}, {alignment})"
        return f"{aligned}[:, None] + tl.arange({first}, {first + size})[None, :]"

    def store(self, access: _Access) -> str:
        array, first, numbers = access
        names = [f"t{self.program.results[number]}" for number in numbers]
        size = math.prod(self.program.outputs[array])
        if self.layout.summed[array]:
            terms = names[0] if self.layout.shared else f"tl.where(inside, {names[0]}, 0.0)"
            return f"tl.store(out{array} + block * {size} + {first}, tl.sum({terms}, 0))"
        start = f"out{array} + element * {size}"
        if len(names) == 1:
            return f"tl.store({start} + {first}, {names[0]}, inside)"
        value = "tl.join({0}, {1})"
        if len(names) == 4:
            value = (
                f"tl.reshape(tl.join(tl.join({{0}}, {{2}}), tl.join({{1}}, {{3}})), [{BLOCK}, 4])"
            )
        pointers = self.vector(start, first, len(names))
        return f"tl.store({pointers}, {value.format(*names)}, inside[:, None])"


def _inputs_late(program: Program) -> list[int]:
    """The steps in an order that loads each input when it is first used, to spare registers."""
    order = []
    for node, step in enumerate(program.steps):
        if step.op != "input":
            order += [*step.args, node]
    return list(dict.fromkeys([*order, *program.results]))


def _phases(program: Program, shared_components: int) -> tuple[set[int], set[int], set[int]]:
    """The steps that run before the loop over a thread's elements, in it, and after it."""
    before: set[int] = set()
    during: set[int] = set()
    after: set[int] = set()
    for node, (op, args, number) in enumerate(program.steps):
        if any(arg in after or program.steps[arg].op == "total" for arg in args):
            after.add(node)
        elif during.intersection(args) or (op == "input" and number >= shared_components):
            during.add(node)
        else:
            before.add(node)
    return before, during, after


def _unravel(position: str, dims: range) -> list[str]:
    """Lines that turn a position, counted through the dimensions, into an index in each."""
    lines = [f"index{d} = {position}" for d in dims[:1]]
    for d in reversed(dims[1:]):
        rest = f"index{dims[0]}"
        lines += [f"index{d} = {rest} % size{d}", f"{rest} = {rest} // size{d}"]
    return lines


def _offset(array: int, dims: range) -> str:
    return "".join(f" + index{d} * stride{array}_{d}" for d in dims)
