"""Writes the programs as C++ over src/simd.h. setup.py calls this."""

import functools
import itertools
import math

from .derive import SLOW, backward, entries, lower, share
from .program import DTYPES, Entry, Program, Shape, Step, checksum, width

_MARK = "// Generated from programs.txt by generate/cpp.py. Do not edit.\n#pragma once\n"
_TYPES = {"float32": "float", "float64": "double"}
_EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "magnitude({0})",
    "max": "larger({0}, {1})",
    "sqrt": "root({0})",
    "sin": "{0}.sine",
    "cos": "{0}.cosine",
    "less": "{0} < {1}",
    "equal": "{0} == {1}",
    "select": "{0} ? {1} : {2}",
    "vanish": "0 * {0}",
}
# The latency of other steps is about three cycles.
_CYCLES = SLOW | {"abs": 1, "neg": 1, "max": 1, "select": 1}
_LONGEST_WAIT = 70  # cycles, about the reach of a processor's out-of-order execution


def headers() -> dict[str, str]:
    """The text of each generated header, by its file's name."""
    table = entries()
    return {"signatures.h": _signatures(table), "programs.h": _programs(table)}


def _signatures(table: dict[str, Entry]) -> str:
    """What module.cpp must know to check a call."""
    names = list(table)
    rows = []
    for name, entry in table.items():
        program = entry.programs["float32"]
        matrix, shortcut = (names.index(x) if x else -1 for x in (entry.matrix, entry.shortcut))
        differentiable = sum(on << index for index, on in enumerate(program.differentiable))
        shapes = f"{_shapes(program.inputs)}, {_shapes(program.outputs)}"
        is_tangent = str(entry.is_tangent).lower()
        options = f"{differentiable}, {matrix}, {shortcut}, {is_tangent}"
        rows.append(f'    {{"{name}", {shapes}, {options}}},\n')
    return (
        f"{_MARK}constexpr long long kChecksum = {checksum()};\n"
        f"constexpr Signature kSignatures[] = {{\n{''.join(rows)}}};\n"
    )


def _shapes(shapes: tuple[Shape, ...]) -> str:
    items = [f"{{{len(s)}, {math.prod(s[:-1])}, {math.prod(s[-1:])}}}" for s in shapes]
    return f"{{{len(shapes)}, {width(shapes)}, {{{', '.join(items)}}}}}"


def _programs(table: dict[str, Entry]) -> str:
    text, longest_tape = _MARK, 0
    matrices = {entry.matrix for entry in table.values()}
    for dtype in DTYPES:
        scalar, rows = _TYPES[dtype], []
        for name, entry in table.items():
            functions, tape = ["nullptr"] * 4, 0
            if dtype == "float64" or name not in matrices:  # matrices are computed in doubles
                definitions, tape = _both_ways(name, entry, dtype)
                text += "".join(definitions.values())
                functions[: len(definitions)] = definitions
            if entry.matrix:
                layout = _matrix_layout(table[entry.matrix].programs[dtype])
                functions[2:] = [f"multiply<{scalar}, {layout}, {on}>" for on in ("false", "true")]
            rows.append(f"    {{{', '.join(functions)}, {tape}}},\n")
            longest_tape = max(longest_tape, tape)
        text += f"constexpr Functions<{scalar}> k{dtype.title()}[] = {{\n{''.join(rows)}}};\n"
    return text + f"constexpr int kLongestTape = {longest_tape};\n"


def _both_ways(name: str, entry: Entry, dtype: str) -> tuple[dict[str, str], int]:
    """The forward function and any backward one, by name, and the length of their tape."""
    scalar, program = _TYPES[dtype], entry.programs[dtype]
    rules = _EXPRESSIONS | {"mul": "rounded({0} * {1})"} if entry.unfused else _EXPRESSIONS
    body = functools.partial(_body, rules, scalar)
    forward = lower(program, dtype)
    inputs = _rows("in", width(program.inputs))
    outputs = _rows("out", width(program.outputs))
    definitions, tape = {}, []
    if any(program.differentiable):
        forward, derivative = share(
            forward, lower(backward(program, program.differentiable), dtype)
        )
        tape = _rows("tape", width(forward.outputs[-1:]))
    row = f"Row<{scalar}>* __restrict"
    parameters = f"const {row} in, {row} out, {row} tape, bool tape_only"
    definitions[f"{name}_{dtype}"] = parameters, body(forward, inputs, outputs + tape)
    if any(program.differentiable):
        differentiable = [
            on for on, s in zip(program.differentiable, program.inputs) for _ in range(width([s]))
        ]
        gradients = list(itertools.compress(_rows("gradient", len(inputs)), differentiable))
        reads = inputs + _rows("upstream", len(outputs)) + tape
        parameters = f"const {row} in, const {row} tape, const {row} upstream, {row} gradient"
        definitions[f"{name}_backward_{dtype}"] = parameters, body(derivative, reads, gradients)
    return {
        function: f"void {function}({parameters}, int packs) {{\n{loops}}}\n"
        for function, (parameters, loops) in definitions.items()
    }, len(tape)


def _rows(array: str, count: int) -> list[str]:
    return [f"{array}[{row}][p]" for row in range(count)]


def _matrix_layout(matrix: Program) -> str:
    """The matrix's rows and columns, and a bit for each entry that is not always 0."""
    rows, columns = matrix.outputs[0]
    results = matrix.results[: rows * columns]  # a tangent is 0 wherever its matrix is
    zero = Step("const", number=0)
    used = sum((matrix.steps[result] != zero) << at for at, result in enumerate(results))
    return f"{rows}, {columns}, {used}ull"


def _body(
    rules: dict[str, str], scalar: str, program: Program, inputs: list[str], outputs: list[str]
) -> str:
    """The loops over a block's packs. ``inputs`` and ``outputs`` are C++ expressions."""
    steps, stages = program.steps, _stages(program.steps)
    # These steps are read by a later loop, and so are kept for every pack.
    kept = {
        arg
        for node, step in enumerate(steps)
        for arg in step.args
        if steps[arg].args and stages[arg] < stages[node]
    }

    def read(node: int, stage: int) -> str:
        op, _, number = steps[node]
        if op == "input":
            return inputs[int(number)]
        if op == "const":
            return f"splat<{scalar}>({number!r})"
        return f"t{node}" if stages[node] == stage else f"kept{node}[p]"

    loops: list[list[str]] = [[] for _ in range(max(stages) + 1)]
    for node, ((op, args, _), stage) in enumerate(zip(steps, stages)):
        lines, values = loops[stage], [read(arg, stage) for arg in args]
        if op in ("sin", "cos"):
            circle = f"const auto circle{args[0]} = sine_cosine({values[0]});"
            if circle not in lines:
                lines.append(circle)
            values = [f"circle{args[0]}"]
        if args:
            lines.append(f"const auto t{node} = {rules[op].format(*values)};")
        if node in kept:
            lines.append(f"kept{node}[p] = t{node};")
        ends = [end for end, result in zip(outputs, program.results) if result == node]
        lines += [f"{end} = {read(node, stage)};" for end in ends]

    text = ""
    for node in sorted(kept):
        kind = "Masks" if steps[node].op in ("less", "equal") else "Row"
        text += f"  {kind}<{scalar}> kept{node};\n"
    taped = [stages[node] for end, node in zip(outputs, program.results) if end.startswith("tape")]
    for stage, lines in enumerate(loops):
        if taped and stage == max(taped) + 1:
            text += "  if (tape_only) return;\n"
        statements = "".join(f"    {line}\n" for line in lines)
        text += f"  for (int p = 0; p < packs; p++) {{\n{statements}  }}\n"
    return text


def _stages(steps: tuple[Step, ...]) -> list[int]:
    """Assign each step to one of several consecutive loops.

    In one long loop the processor would stall, since each step waits for the one before. In a short
    loop it overlaps the steps of several packs. A program without slow steps has enough independent
    work for one loop, and the rows that several loops would exchange can overflow the L1 cache.
    """
    if not any(step.op in SLOW for step in steps):
        return [0] * len(steps)
    stages: list[int] = []
    ready: dict[int, int] = {}  # the cycles from the start of the present loop to each result
    circles: dict[int, int] = {}  # for each angle, the step that computes its sine and cosine
    stage = 0
    for node, (op, args, _) in enumerate(steps):
        if op in ("sin", "cos") and (first := circles.setdefault(args[0], node)) != node:
            ready[node] = ready.get(first, 0)
            stages.append(stages[first])
            continue
        start = max((ready.get(arg, 0) for arg in args), default=0)
        if start > _LONGEST_WAIT:
            stage, ready, start = stage + 1, {}, 0
        ready[node] = start + _CYCLES.get(op, 3) * bool(args)
        stages.append(stage)
    return stages
