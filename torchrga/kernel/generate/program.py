"""A program is a list of scalar steps for one element. programs.txt holds one for each formula."""

import json
import math
import operator
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

TABLE = Path(__file__).with_name("programs.txt")
DTYPES = ("float32", "float64")
_OPTIONS = ("matrix", "shortcut", "unfused", "has_tangent")
_MARK = """\
# Generated from formulas/ by `make programs`. Do not edit.
# name | dtypes | inputs, with * for those that get a gradient | outputs | options | results | steps
"""

Shape = tuple[int, ...]


class Step(NamedTuple):
    """An operation on the results of earlier steps. A node is the index of a step in the list.

    input, const    have a ``number``: which component of all inputs, or the value
    add sub mul div neg abs max sqrt sin cos atan2
    less equal      give a mask, for ``select(mask, a, b)``
    detach          passes no gradient
    vanish          is 0 · x: zero, but NaN where x is not finite
    total           sums over the elements that one thread of a Triton kernel computes
    """

    op: str
    args: tuple[int, ...] = ()
    number: float = 0


class Program(NamedTuple):
    """The components of all inputs are numbered consecutively, row by row. So are the outputs'."""

    inputs: tuple[Shape, ...]
    differentiable: tuple[bool, ...]
    outputs: tuple[Shape, ...]
    results: tuple[int, ...]
    steps: tuple[Step, ...]


class Entry(NamedTuple):
    """One formula in the table: its program for each dtype, and how to generate its kernels."""

    programs: dict[str, Program]
    matrix: str | None = None  # for an action, the entry that turns its motor into a matrix
    shortcut: str | None = None  # the entry that gives the same results for nearly unit inputs
    unfused: bool = False  # products are rounded before they are added
    has_tangent: bool = False  # a tangent program is derived from this one
    is_tangent: bool = False  # this entry was derived so, and is not stored


def tangent_name(name: str) -> str:
    return f"{name}_tangent"


def width(shapes: Iterable[Shape]) -> int:
    return sum(math.prod(shape) for shape in shapes)


_ON_CONSTANTS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "max": max,
    "less": operator.lt,
    "equal": operator.eq,
    "detach": float,
}


class Builder:
    """Collects steps, with common subexpressions eliminated and constants folded."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._nodes: dict[Step, int] = {}

    def input(self, index: int) -> int:
        return self._keep(Step("input", number=index))

    def const(self, value: float) -> int:
        return self._keep(Step("const", number=float(value) + 0.0))  # −0 becomes 0

    def __call__(self, op: str, *args: int) -> int:
        known = [self.steps[a].number if self.steps[a].op == "const" else None for a in args]
        if op in _ON_CONSTANTS and None not in known:
            return self.const(_ON_CONSTANTS[op](*known))
        if op == "detach" and self.steps[args[0]].op == "detach":  # torch 2.9 calls it twice
            return args[0]
        if op == "select" and (known[0] is not None or args[1] == args[2]):
            return args[1] if known[0] else args[2]
        if op in ("add", "mul"):
            for value, other in zip(known, reversed(args)):
                if value == (0 if op == "add" else 1):
                    return other
                if value == 0:
                    return self.const(0)
            args = tuple(sorted(args))
        if (op, known[-1]) in (("sub", 0), ("div", 1)):
            return args[0]
        if op == "sub" and args[0] == args[1]:
            return self.const(0)
        if op == "sub" and known[0] == 0:
            return self("neg", args[1])
        if op == "div" and known[1] and math.frexp(known[1])[0] == 0.5:  # a power of two: exact
            return self("mul", args[0], self.const(1 / known[1]))
        return self._keep(Step(op, args))

    def _keep(self, step: Step) -> int:
        if step not in self._nodes:
            self._nodes[step] = len(self.steps)
            self.steps.append(step)
        return self._nodes[step]

    def finish(
        self,
        inputs: Sequence[Shape],
        differentiable: Sequence[bool],
        outputs: Sequence[Shape],
        results: Sequence[int],
    ) -> Program:
        """The program of the steps that the results need."""
        needed = set(results)
        for node in reversed(range(len(self.steps))):
            if node in needed:
                needed.update(self.steps[node].args)
        moved = {old: new for new, old in enumerate(sorted(needed))}
        kept = [self.steps[old] for old in moved]
        steps = tuple(step._replace(args=tuple(moved[a] for a in step.args)) for step in kept)
        results = tuple(moved[result] for result in results)
        return Program(tuple(inputs), tuple(differentiable), tuple(outputs), results, steps)


def write(entries: dict[str, Entry]) -> str:
    """The table's text, from an entry for each name."""
    lines = []
    for name, entry in entries.items():
        by_dtype = entry.programs
        for program in dict.fromkeys(by_dtype.values()):
            dtypes = [dtype for dtype in DTYPES if by_dtype[dtype] == program]
            inputs = [
                _shape_text(s) + "*" * on for s, on in zip(program.inputs, program.differentiable)
            ]
            fields = [
                name,
                " ".join(dtypes),
                " ".join(inputs),
                " ".join(map(_shape_text, program.outputs)),
                json.dumps({key: value for key in _OPTIONS if (value := getattr(entry, key))}),
                " ".join(map(str, program.results)),
                ",".join(
                    " ".join(map(str, (s.op, *(s.args or [s.number])))) for s in program.steps
                ),
            ]
            lines.append(" | ".join(fields) + "\n")
    return _MARK + "".join(lines)


def read() -> dict[str, Entry]:
    """The table's entries, by name."""
    entries: dict[str, Entry] = {}
    for line in TABLE.read_text(encoding="ascii").splitlines():
        if line.startswith("#"):
            continue
        name, dtypes, inputs, outputs, options, results, steps = line.split(" | ")
        program = Program(
            tuple(map(_parse_shape, inputs.split())),
            tuple(text.endswith("*") for text in inputs.split()),
            tuple(map(_parse_shape, outputs.split())),
            tuple(map(int, results.split())),
            tuple(map(_parse_step, steps.split(","))),
        )
        entry = entries.setdefault(name, Entry({}, **json.loads(options)))
        entry.programs.update(dict.fromkeys(dtypes.split(), program))
    return entries


def checksum() -> int:
    """The table's checksum, which detects a kernel that was built from an older table."""
    return zlib.crc32(TABLE.read_bytes())


def _shape_text(shape: Shape) -> str:
    return "(" + ",".join(map(str, shape)) + ")"


def _parse_shape(text: str) -> Shape:
    return tuple(int(size) for size in text.strip("()*").split(",") if size)


def _parse_step(text: str) -> Step:
    op, *words = text.split()
    if op in ("input", "const"):
        return Step(op, number=int(words[0]) if op == "input" else float(words[0]))
    return Step(op, tuple(map(int, words)))
