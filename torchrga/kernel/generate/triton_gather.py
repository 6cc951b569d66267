"""Writes a program as a Triton kernel whose first input is a weighted sum of a table's rows.

The inputs are the table, the indices, the weights and the rest of the program's inputs. A backward
kernel also takes the upstream gradient, and then the table's gradient, filled with zeros. It adds
into that atomically. Atomic sums have no fixed order, so an ``ordered`` kernel instead stores each
term and the number of its row, for torch's deterministic ``index_add_``.
"""

import itertools
import math
from typing import NamedTuple

from .derive import backward, lower
from .program import Program, width
from .triton_source import Arrays, Layout, Writer, offset

_TABLE, _INDEX, _WEIGHTS, _REST = range(4)


class Alignment(NamedTuple):
    """The programs that give each gathered motor its sign, as ``motors.mix`` does."""

    scatter: Program  # from a motor to its term of the scatter matrix
    mean: Program  # from the scatter matrix to the mean quaternion
    side: Program  # from a motor and the mean to ±1


class Gathering(NamedTuple):
    """What a gather computes."""

    program: Program
    totals: bool  # the program's second input is the total of the weights
    alignment: Alignment | None
    wanted: tuple[bool, ...] | None  # the inputs that get gradients; None for forward

    def arrays(self, ordered: bool) -> Arrays:
        table = (-1, *self.program.inputs[0])
        inputs = table, (-1,), (-1,), *self.program.inputs[1 + self.totals :]
        if self.wanted is None:
            return Arrays(inputs, self.program.outputs)
        gradients = itertools.compress(inputs[_INDEX:], self.wanted[_INDEX:])
        of_table = [table] if self.wanted[_TABLE] else []
        terms = [table, (-1,)] if ordered else []
        return Arrays((*inputs, *self.program.outputs, *of_table), (*gradients, *terms))


class Gather(Writer):
    """An element with an index out of range is NaN, and gives no gradient to table or weights."""

    def __init__(self, gathering: Gathering, dtype: str, layout: Layout) -> None:
        super().__init__(gathering.arrays(layout.ordered), dtype, layout)
        self.program, self.totals, self.alignment, self.wanted = gathering
        self.entries = [f"entry{n}" for n in range(width(self.program.inputs[:1]))]
        self.mean: list[str] = []

    def body(self) -> list[str]:
        lines = [*self.row(), *self.columns()]
        if self.alignment:
            lines += self.find_mean(self.alignment)
        sums, inputs = self.weighted_sum()
        lines += sums
        # The table's gradient is the last input, and is only written.
        end = len(self.arrays.inputs) - bool(self.wanted and self.wanted[_TABLE])
        for array in range(_REST, end):
            names = [f"x{array}_{n}" for n in range(math.prod(self.arrays.inputs[array]))]
            lines += self.load(array, f"start{array}", 0, names, "inside")
            inputs += names
        if self.wanted is not None:
            return lines + self.gradients(inputs, self.wanted)
        steps, results = self.inline(lower(self.program, self.dtype), inputs, "t")
        return lines + steps + self.store_elements(results, 0)

    def term(self) -> list[str]:
        """Load one term's ``index``, its ``weight`` and its row of the table."""
        return [
            *self.load(_INDEX, self.row_of(_INDEX, "term"), 0, ["index"], "inside"),
            *self.load(_WEIGHTS, self.row_of(_WEIGHTS, "term"), 0, ["weight"], "inside"),
            "found = inside & (index >= 0) & (index < table_rows)",
            *self.load(_TABLE, self.row_of(_TABLE, "index"), 0, self.entries, "found"),
        ]

    def signed_term(self) -> list[str]:
        """``term``, and the ``sign`` that its row takes in the sum."""
        if self.alignment is None:
            return [*self.term(), "sign = 1"]
        program = lower(self.alignment.side, self.dtype)
        steps, (side,) = self.inline(program, self.entries + self.mean, "side")
        return [*self.term(), *steps, f"sign = {side}"]

    def accumulate(self, lines: list[str], terms: dict[str, str]) -> list[str]:
        """A loop over the terms that runs the lines, and adds each expression into its name."""
        zeros = [f"{name} = {self.constant(0.0)}" for name in terms]
        return zeros + self.repeat("term", lines + [f"{a} += {b}" for a, b in terms.items()])

    def find_mean(self, alignment: Alignment) -> list[str]:
        steps, products = self.inline(lower(alignment.scatter, self.dtype), self.entries, "outer")
        terms = {f"scatter{n}": f"tl.abs(weight) * {x}" for n, x in enumerate(products)}
        mean, self.mean = self.inline(lower(alignment.mean, self.dtype), list(terms), "mean")
        return self.accumulate(self.term() + steps, terms) + mean

    def weighted_sum(self) -> tuple[list[str], list[str]]:
        """The lines, and the names of the inputs that they give to the program."""
        terms = {f"sum{n}": f"sign * weight * {x}" for n, x in enumerate(self.entries)}
        undefined = [f"{name} = tl.where(valid, {name}, float('nan'))" for name in terms]
        if self.totals:
            terms["total"] = "weight"
        loop = self.accumulate([*self.signed_term(), "valid = valid & found"], terms)
        return ["valid = inside", *loop, *undefined], list(terms)

    def store_elements(self, values: list[str], first: int) -> list[str]:
        """Store the values in the outputs from ``first`` on, as far as they reach."""
        lines = []
        for array in itertools.count(first):
            if not values:
                break
            size = math.prod(self.arrays.outputs[array])
            lines += self.store(f"out{array} + element * {size}", 0, values[:size], "inside")
            values = values[size:]
        return lines

    def gradients(self, inputs: list[str], wanted: tuple[bool, ...]) -> list[str]:
        of_table, _, of_weights, *of_rest = wanted
        of_fed = [of_table or of_weights, *[of_weights] * self.totals]
        program = lower(backward(self.program, of_fed + of_rest), self.dtype)
        lines, results = self.inline(program, inputs, "t")
        fed = width(itertools.compress(self.program.inputs, of_fed))
        lines += self.store_elements(results[fed:], int(of_weights))
        of_sum, of_total = results[: len(self.entries)], results[len(self.entries) : fed]
        each_term = []
        if of_weights:
            dot = " + ".join(f"{a} * {b}" for a, b in zip(of_sum, self.entries))
            gradient = " + ".join([f"sign * ({dot})", *of_total])
            value = f"tl.where(valid, {gradient}, 0.0)"
            each_term += self.store("out0 + element * count + term", 0, [value], "inside")
        if of_table:
            each_term += self.add_to_table([f"sign * weight * {x}" for x in of_sum])
        return lines + self.repeat("term", self.signed_term() + each_term) if each_term else lines

    def add_to_table(self, values: list[str]) -> list[str]:
        array, size = len(self.arrays.inputs) - 1, len(values)
        if not self.layout.ordered:
            return self.store(self.row_of(array, "index"), 0, values, "valid", adds=True)
        terms, rows = range(len(self.arrays.outputs))[-2:]
        values = [f"tl.where(valid, {value}, 0.0)" for value in values]
        row = f"tl.where(valid, index + (0{offset(array, range(self.dims))}) // {size}, 0)"
        return [
            *self.store(f"out{terms} + (element * count + term) * {size}", 0, values, "inside"),
            *self.store(f"out{rows} + element * count + term", 0, [row], "inside"),
        ]
