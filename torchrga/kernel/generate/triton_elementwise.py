"""Writes a program as a Triton kernel that runs it on each element of a batch."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from .program import Program, Shape, width
from .triton_source import BLOCK, Arrays, Layout, Writer, indented, vector_size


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


class Elementwise(Writer):
    """Names the result of step n ``t{n}``, and input component n ``x{n}``."""

    def __init__(self, program: Program, dtype: str, layout: Layout) -> None:
        """The program has been lowered."""
        super().__init__(Arrays(program.inputs, program.outputs), dtype, layout)
        self.program = program
        sizes = [self.load_size(array) for array in range(len(program.inputs))]
        self.loads = _accesses(program.inputs, sizes)
        outputs = zip(program.outputs, layout.summed)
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
        lines += indented([*loop, f"first += {BLOCK}"])
        sums = [store for store in self.stores if layout.summed[store.array]]
        return lines + self.steps((node for node in order if node in after), sums)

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
                    lines += self.write(store)
        return lines

    def step(self, node: int) -> list[str]:
        op, args, number = step = self.program.steps[node]
        if op == "input":
            loads = [load for load in self.loads if number in load.numbers]
            self.loads = [load for load in self.loads if load not in loads]
            return [*(line for load in loads for line in self.read(load)), f"t{node} = x{number}"]
        if op == "total":
            return [f"t{node} += t{args[0]}"]
        return [f"t{node} = {self.expression(step, 't')}"]

    def read(self, access: _Access) -> list[str]:
        array, first, numbers = access
        # In a loop, a thread past the end of its row adds products of zeros to its totals.
        mask = "" if array < self.layout.shared else "inside"
        return self.load(array, f"start{array}", first, [f"x{n}" for n in numbers], mask)

    def write(self, access: _Access) -> list[str]:
        array, first, numbers = access
        names = [f"t{self.program.results[number]}" for number in numbers]
        size = math.prod(self.program.outputs[array])
        if self.layout.summed[array]:
            terms = names[0] if self.layout.shared else f"tl.where(inside, {names[0]}, 0.0)"
            return [f"tl.store(out{array} + block * {size} + {first}, tl.sum({terms}, 0))"]
        return self.store(f"out{array} + element * {size}", first, names, "inside")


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
