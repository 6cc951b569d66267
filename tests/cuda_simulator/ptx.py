"""Parses the PTX that Triton's compiler writes."""

import re
from typing import NamedTuple

import numpy as np

TYPES = {"pred": np.dtype(bool), "f32": np.dtype("f4"), "f64": np.dtype("f8")} | {
    f"{kind}{8 * size}": np.dtype(f"{'i' if kind == 's' else 'u'}{size}")
    for kind in "bus"
    for size in (1, 2, 4, 8)
}


class Instruction(NamedTuple):
    """``@guard opcode.modifier.modifier operand, operand;``, where a type is a modifier too."""

    guard: str | None
    opcode: str
    modifiers: tuple[str, ...]
    operands: tuple[str, ...]


class Function(NamedTuple):
    parameters: dict[str, str]  # the type of each
    instructions: list[Instruction]
    labels: dict[str, int]


class Module(NamedTuple):
    name: str  # of the kernel, which is one of the functions
    functions: dict[str, Function]
    tables: dict[str, np.ndarray]  # constants in global memory
    frames: dict[str, int]  # the size of each stack frame in local memory


_TABLE = re.compile(r"\.global \.align \d+ \.(\w+) (\S+)\[(\d+)\] = \{(.*?)\}")
_FRAME = re.compile(r"\.local [^;]*(__local_depot\d+)\[(\d+)\]")
_FUNCTION = re.compile(
    r"\.(entry|func)\s+(?:\([^)]*\))?\s*(\w+)\s*\(([^)]*)\)[^{;]*\{(.*?)\$L__func_end", re.S
)
_STATEMENT = re.compile(r"[\s{}]*(?:([$\w]+):(?!:)|([^;]+);)")
_INSTRUCTION = re.compile(r"(?:@(\S+)\s+)?(\S+)\s*(.*)", re.S)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|\[[^\]]*\]|[^,\s]+")


def parse(text):
    text = re.sub(r"//.*|^\s*\.(loc|file|pragma)\b.*", "", text.split(".section")[0], flags=re.M)
    tables = {}
    for kind, name, size, values in _TABLE.findall(text):
        numbers = [int(value) % 2 ** int(kind[1:]) for value in values.split(",")]
        tables[name] = np.array(numbers + [0] * (int(size) - len(numbers)), TYPES[kind])
    frames = {name: int(size) for name, size in _FRAME.findall(text)}
    found = _FUNCTION.findall(text)
    (kernel,) = (name for kind, name, *_ in found if kind == "entry")
    functions = {name: _function(parameters, body) for _, name, parameters, body in found}
    return Module(kernel, functions, tables, frames)


def _function(parameters, body):
    declarations = [declaration.split() for declaration in parameters.split(",")]
    function = Function({words[-1]: words[1][1:] for words in declarations}, [], {})
    for label, statement in _STATEMENT.findall(body):
        if label:
            function.labels[label] = len(function.instructions)
        elif not statement.startswith("."):  # registers and call arguments need no declaration
            guard, name, operands = _INSTRUCTION.match(statement).groups()
            opcode, *modifiers = name.split(".")
            operands = tuple(_OPERAND.findall(operands))
            function.instructions.append(Instruction(guard, opcode, tuple(modifiers), operands))
    return function


def items(operand):
    """The names in ``{a, b}`` or ``(a, b)``, or the one name that stands alone."""
    return operand.strip("{}()").replace(",", " ").split()


def address(operand):
    """The base and the offset of ``[base+offset]``."""
    base, _, offset = operand.strip("[]").replace(" ", "").partition("+")
    return base, int(offset or 0)


def literal(operand):
    """The bits of a number, or None for the name of a register or a variable."""
    if operand[:2] in ("0f", "0d"):
        return int(operand[2:], 16)
    return int(operand.rstrip("U"), 0) if operand[0] in "-0123456789" else None
