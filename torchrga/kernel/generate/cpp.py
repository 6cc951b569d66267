"""Writes the programs as C++ over src/simd.h. setup.py calls this."""

import math

from .derive import backward, lower
from .program import DTYPES, Program, Shape, Step, checksum, read, width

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
    "sin": "circle_{0}.sine",
    "cos": "circle_{0}.cosine",
    "less": "{0} < {1}",
    "equal": "{0} == {1}",
    "select": "{0} ? {1} : {2}",
    "vanish": "0 * {0}",
}


def headers() -> dict[str, str]:
    """The text of each generated header, by its file's name."""
    programs = read()
    return {"signatures.h": _signatures(programs), "programs.h": _programs(programs)}


def _signatures(programs: dict[str, dict[str, Program]]) -> str:
    """What module.cpp must know to check a call."""
    names = list(programs)
    rows = []
    for name, by_dtype in programs.items():
        program = by_dtype["float32"]
        matrix = names.index(f"{name}_matrix") if f"{name}_matrix" in programs else -1
        learns = sum(on << index for index, on in enumerate(program.learns))
        shapes = f"{_shapes(program.inputs)}, {_shapes(program.outputs)}"
        rows.append(f'    {{"{name}", {shapes}, {learns}, {matrix}}},\n')
    return (
        f"{_MARK}constexpr long long kChecksum = {checksum()};\n"
        f"constexpr Signature kSignatures[] = {{\n{''.join(rows)}}};\n"
    )


def _shapes(shapes: tuple[Shape, ...]) -> str:
    items = [f"{{{len(s)}, {math.prod(s[:-1])}, {math.prod(s[-1:])}}}" for s in shapes]
    return f"{{{len(shapes)}, {width(shapes)}, {{{', '.join(items)}}}}}"


def _programs(programs: dict[str, dict[str, Program]]) -> str:
    text = _MARK
    for dtype in DTYPES:
        scalar, rows = _TYPES[dtype], []
        for name, by_dtype in programs.items():
            program = by_dtype[dtype]
            functions = ["nullptr"] * 4
            if dtype == "float64" or not name.endswith("_matrix"):  # tables are made in doubles
                functions[0] = f"{name}_{dtype}"
                text += _function(functions[0], lower(program, dtype), dtype, None)
                if any(program.learns):
                    functions[1] = f"{name}_backward_{dtype}"
                    derivative = lower(backward(program, program.learns), dtype)
                    text += _function(functions[1], derivative, dtype, program)
            if f"{name}_matrix" in programs:
                layout = _matrix_layout(programs[f"{name}_matrix"][dtype])
                functions[2:] = [f"multiply<{scalar}, {layout}, {on}>" for on in ("false", "true")]
            rows.append(f"    {{{', '.join(functions)}}},\n")
        text += f"constexpr Functions<{scalar}> k{dtype.title()}[] = {{\n{''.join(rows)}}};\n"
    return text


def _matrix_layout(matrix: Program) -> str:
    """Its rows and columns, and a bit for each entry that is not always 0."""
    ((rows, columns),) = matrix.outputs
    zero = Step("const", number=0)
    used = sum((matrix.steps[result] != zero) << at for at, result in enumerate(matrix.results))
    return f"{rows}, {columns}, {used}ull"


def _function(name: str, program: Program, dtype: str, primal: Program | None) -> str:
    """A loop over a block's packs. With ``primal``, the program is the derivative of that."""
    scalar = _TYPES[dtype]
    given = width((primal or program).inputs)
    rows = list(range(len(program.results)))
    if primal:  # a gradient's rows are those of its input
        learns = [on for on, s in zip(primal.learns, primal.inputs) for _ in range(math.prod(s))]
        rows = [row for row, on in enumerate(learns) if on]

    lines, circles = [], set()
    for place, (op, args, number) in enumerate(program.steps):
        if op in ("sin", "cos") and args not in circles:
            circles.add(args)
            lines.append(f"const auto circle_t{args[0]} = sine_cosine(t{args[0]});")
        if op == "input":
            value = f"in[{number}][p]" if number < given else f"upstream[{number - given}][p]"
        elif op == "const":
            value = f"splat<{scalar}>({number!r})"
        else:
            value = _EXPRESSIONS[op].format(*(f"t{arg}" for arg in args))
        lines.append(f"const auto t{place} = {value};")
        lines += [f"out[{r}][p] = t{place};" for r, at in zip(rows, program.results) if at == place]

    row = f"Row<{scalar}>* __restrict"
    upstream = f"const {row} upstream, " if primal else ""
    body = "".join(f"    {line}\n" for line in lines)
    return (
        f"void {name}(const {row} in, {upstream}{row} out, int packs) {{\n"
        f"  for (int p = 0; p < packs; p++) {{\n{body}  }}\n}}\n"
    )
