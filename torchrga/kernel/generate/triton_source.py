"""Writes a program as a Triton kernel, for one layout of its arrays."""

import itertools
from typing import NamedTuple

from .program import Program, Shape, width

BLOCK = 128  # an element for each thread of four warps, which leaves it the most registers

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
# In float32 the plain ones are approximate.
_ROUNDED = {"div": "tl.div_rn({0}, {1})", "sqrt": "tl.sqrt_rn({0})"}


class Layout(NamedTuple):
    """What a kernel's text depends on. Sizes and strides are its arguments."""

    dims: int  # of the batch
    summed: tuple[bool, ...]  # for each output: one sum for a block, and not a value an element
    wide: bool  # offsets need 64 bits


def parameters(program: Program, layout: Layout) -> tuple[list[str], list[str]]:
    """The names of the kernel's pointers, and of its integers.

    The batch is cut into rows of ``length`` elements, and a row into ``blocks``. Inputs have a
    stride for each dimension. Outputs are contiguous.
    """
    pointers = [f"in{i}" for i in range(len(program.inputs))]
    pointers += [f"out{i}" for i in range(len(program.outputs))]
    integers = ["length", "blocks", *(f"size{d}" for d in range(1, layout.dims))]
    for i, shape in enumerate(program.inputs):
        integers += [f"stride{i}_{d}" for d in range(layout.dims + len(shape))]
    return pointers, integers


def source(name: str, program: Program, dtype: str, layout: Layout) -> str:
    """The text of a function for ``triton.jit``. The program has been lowered."""
    pointers, integers = parameters(program, layout)
    lines = _positions(program, layout)
    loads = [
        f"in{i} + start{i}" + "".join(_term(i, layout.dims + d, n) for d, n in enumerate(index))
        for i, shape in enumerate(program.inputs)
        for index in _components(shape)
    ]
    stores = [
        (i, width([shape]), component)
        for i, shape in enumerate(program.outputs)
        for component in range(width([shape]))
    ]
    expressions = _EXPRESSIONS | _ROUNDED if dtype == "float32" else _EXPRESSIONS
    for place in _inputs_late(program):
        op, args, number = program.steps[place]
        if op == "input":
            value = f"tl.load({loads[int(number)]}, inside, 1.0)"
        elif op == "const":  # a bare number could be rounded to float32
            value = f"tl.full([{BLOCK}], {number!r}, tl.{dtype})"
        else:
            value = expressions[op].format(*(f"t{arg}" for arg in args))
        lines.append(f"t{place} = {value}")
        for (i, size, component), result in zip(stores, program.results):
            if result == place and layout.summed[i]:
                total = f"tl.sum(tl.where(inside, t{place}, 0.0), 0)"
                lines.append(f"tl.store(out{i} + block * {size} + {component}, {total})")
            elif result == place:
                lines.append(f"tl.store(out{i} + element * {size} + {component}, t{place}, inside)")
    body = "".join(f"    {line}\n" for line in lines)
    return f"def {name}({', '.join(pointers + integers)}):\n{body}"


def _inputs_late(program: Program) -> list[int]:
    """The steps in an order that loads each input when it is first used, to spare registers."""
    order = []
    for place, step in enumerate(program.steps):
        if step.op != "input":
            order += [*step.args, place]
    return list(dict.fromkeys([*order, *program.results]))


def _positions(program: Program, layout: Layout) -> list[str]:
    """Lines that find each element's index in every dimension, and its start in every input."""
    widen = ".to(tl.int64)" if layout.wide else ""
    lines = [
        f"block = tl.program_id(0){widen}",
        f"column = block % blocks * {BLOCK} + tl.arange(0, {BLOCK})",
        "inside = column < length",
        "element = block // blocks * length + column",
        "index0 = element",
    ]
    for d in reversed(range(1, layout.dims)):
        lines += [f"index{d} = index0 % size{d}", f"index0 = index0 // size{d}"]
    for i, shape in enumerate(program.inputs):
        terms = [f"index{d} * stride{i}_{d}" for d in range(layout.dims)]
        lines.append(f"start{i} = {' + '.join(terms)}")
        for d in range(layout.dims, layout.dims + len(shape)):
            lines.append(f"step{i}_{d} = stride{i}_{d}{widen}")
    return lines


def _components(shape: Shape) -> list[tuple[int, ...]]:
    return list(itertools.product(*map(range, shape)))


def _term(array: int, dim: int, index: int) -> str:
    return f" + {index} * step{array}_{dim}" if index else ""
