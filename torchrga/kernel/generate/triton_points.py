"""Writes a Triton kernel that reduces over a model's points, with one block for each element."""

import itertools
import math
from typing import NamedTuple

from . import derive
from .program import Program, width
from .triton_source import BLOCK, Arrays, Layout, Writer, indented

_POINT = ["x", "y", "z"]


class Reduction(NamedTuple):
    """``first`` runs once, and ``each`` on its result and one point."""

    first: Program
    each: Program
    is_search: bool  # the result is the index of the largest value, and not the mean value
    wanted: tuple[bool, ...] | None  # the inputs that get gradients; None for forward

    def arrays(self) -> Arrays:
        inputs = *self.first.inputs, (-1, 3)
        if self.wanted is None:
            return Arrays(inputs, ((),))
        return Arrays((*inputs, ()), tuple(itertools.compress(inputs, self.wanted)))


class OverPoints(Writer):
    """Each thread repeats the first program, and then takes every ``BLOCK``-th point."""

    def __init__(self, reduction: Reduction, dtype: str, layout: Layout) -> None:
        super().__init__(reduction.arrays(), dtype, layout)
        self.reduction, self.model = reduction, len(reduction.first.inputs)

    def body(self) -> list[str]:
        first, lines, inputs = self.reduction.first, self.row(), []
        for array, shape in enumerate(first.inputs):
            names = [f"input{array}_{c}" for c in range(math.prod(shape))]
            lines += self.load(array, f"start{array}", 0, names, "")
            inputs += names
        steps, shared = self.run(first, inputs, "f")
        if self.reduction.wanted is not None:
            return lines + steps + self.gradients(inputs, shared, self.reduction.wanted)
        return lines + steps + (self.search if self.reduction.is_search else self.mean)(shared)

    def run(self, program: Program, inputs: list[str], prefix: str) -> tuple[list[str], list[str]]:
        return self.inline(derive.lower(program, self.dtype), inputs, prefix)

    def for_each_point(self, lines: list[str]) -> list[str]:
        loads = self.load(self.model, self.row_of(self.model, "point"), 0, _POINT, "inside")
        head = ["point = done + lane", "inside = point < count", *loads]
        loop = indented([*head, *lines, f"done += {BLOCK}"])
        return ["done = 0 * count", "while done < count:", *loop]

    def means(self, lines: list[str], terms: list[str]) -> tuple[list[str], list[str]]:
        """Lines that give every thread the mean of each term over the points, and their names."""
        sums = [f"sum{c}" for c in range(len(terms))]
        adds = [f"{total} += tl.where(inside, {term}, 0.0)" for total, term in zip(sums, terms)]
        lines = [f"{x} = {self.constant(0.0)}" for x in sums] + self.for_each_point(lines + adds)
        divisor = f"({self.constant(0.0)} + count)"
        lines.append(f"share = {self.expressions['div'].format(self.constant(1.0), divisor)}")
        lines += [f"mean{x} = tl.sum({x}, 0) * share" for x in sums]
        return lines, [f"mean{x}" for x in sums]

    def mean(self, shared: list[str]) -> list[str]:
        lines, means = self.means(*self.run(self.reduction.each, shared + _POINT, "e"))
        return lines + self.write(0, means, "lane == 0")

    def gradients(
        self, inputs: list[str], shared: list[str], wanted: tuple[bool, ...]
    ) -> list[str]:
        first, each = self.reduction.first, derive.backward(self.reduction.each, [True, False])
        upstream = self.load(self.model + 1, f"start{self.model + 1}", 0, ["upstream"], "")
        lines, means = self.means(*self.run(each, [*shared, *_POINT, "upstream"], "e"))
        steps, found = self.run(derive.backward(first, wanted[:-1]), inputs + means, "g")
        for array, shape in enumerate(self.arrays.outputs):
            start = width(self.arrays.outputs[:array])
            steps += self.write(array, found[start : start + math.prod(shape)], "lane == 0")
        return upstream + lines + steps

    def search(self, shared: list[str]) -> list[str]:
        steps, (score,) = self.run(self.reduction.each, shared + _POINT, "e")
        steps += [
            f"is_better = inside & ({score} > top)",
            f"top = tl.where(is_better, {score}, top)",
            f"found = tl.where(is_better, point.to(tl.{self.dtype}), found)",
        ]
        lowest = f"tl.full([{BLOCK}], -float('inf'), tl.{self.dtype})"
        lines = [f"top = {lowest}", f"found = {self.constant(0.0)}", *self.for_each_point(steps)]
        # Of the threads that hold the best score, the one with the least index counts.
        lines.append(f"least = -tl.max(tl.where(top == tl.max(top, 0), -found, {lowest}), 0)")
        return lines + self.write(0, ["least"], "lane == 0")

    def write(self, array: int, values: list[str], mask: str) -> list[str]:
        start = f"out{array} + block * {len(values)} + 0 * lane"
        return [f"tl.store({start} + {c}, {value}, {mask})" for c, value in enumerate(values)]
