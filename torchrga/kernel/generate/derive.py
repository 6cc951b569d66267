"""Transforms programs: joins them, differentiates them, and lowers them to the targets' steps."""

import itertools
import math
from collections.abc import Callable, Sequence

from .program import Builder, Entry, Program, Step, read, tangent_name, width

SLOW = {"div": 12, "sqrt": 15, "sin": 60, "cos": 60}  # with their approximate latencies in cycles


def entries() -> dict[str, Entry]:
    """The stored entries of the table, followed by the tangent entries that they ask for."""
    stored = read()
    return stored | {
        tangent_name(name): Entry(
            {dtype: tangent(program) for dtype, program in entry.programs.items()},
            matrix=entry.matrix and tangent_name(entry.matrix),
            is_tangent=True,
        )
        for name, entry in stored.items()
        if entry.has_tangent
    }


def _replay(
    program: Program,
    build: Builder,
    inputs: Sequence[int],
    rewrite: Callable[..., int] | None = None,
) -> list[int]:
    """Add the program's steps to ``build``, and return the nodes of its results."""
    nodes: list[int] = []
    for step in program.steps:
        if step.op == "input":
            nodes.append(inputs[int(step.number)])
        elif step.op == "const":
            nodes.append(build.const(step.number))
        else:
            nodes.append((rewrite or build)(step.op, *(nodes[a] for a in step.args)))
    return [nodes[result] for result in program.results]


def join(first: Program, second: Program) -> Program:
    """``second``, with the outputs of ``first`` as its first inputs."""
    build = Builder()
    fed = len(first.outputs)
    shapes = first.inputs + second.inputs[fed:]
    inputs = [build.input(index) for index in range(width(shapes))]
    middle = _replay(first, build, inputs)
    results = _replay(second, build, middle + inputs[width(first.inputs) :])
    return build.finish(
        shapes, first.differentiable + second.differentiable[fed:], second.outputs, results
    )


def tangent(program: Program) -> Program:
    """Forward mode: from the inputs x₁, dx₁, x₂, dx₂, … to the outputs y, dy.

    The output is paired like the inputs, so tangent programs are joined as their originals are.
    The backward pass of a tangent program gives the original's second derivatives.
    """
    build = Builder()
    primals: list[int] = []
    seeds: list[int] = []
    for shape in program.inputs:
        for nodes in (primals, seeds):
            start = len(primals) + len(seeds)
            nodes += [build.input(start + index) for index in range(width([shape]))]
    results = _replay(program, build, primals)
    tangents = dict(zip(primals, seeds))
    for node in sorted(_varying(build.steps, primals, results) - set(primals)):
        tangents[node] = _push_forward(build, node, tangents)
    results += [tangents.get(result, build.const(0)) for result in results]
    (output,) = program.outputs
    inputs = [shape for shape in program.inputs for _ in range(2)]
    differentiable = [on for on in program.differentiable for _ in range(2)]
    return build.finish(inputs, differentiable, [output, output], results)


def last_output(program: Program) -> Program:
    """The program without its other outputs, and without the steps that only those need."""
    build = Builder()
    results = _replay(program, build, [build.input(at) for at in range(width(program.inputs))])
    outputs = program.outputs[-1:]
    return build.finish(program.inputs, program.differentiable, outputs, results[-width(outputs) :])


def backward(program: Program, wanted: Sequence[bool]) -> Program:
    """Reverse mode: from the inputs and the outputs' gradients to those of the wanted inputs."""
    build = Builder()
    shapes = program.inputs + program.outputs
    inputs = [build.input(index) for index in range(width(shapes))]
    results = _replay(program, build, inputs)
    zero = build.const(0)
    starts = [width(program.inputs[:index]) for index in range(len(program.inputs) + 1)]
    chosen = [index for index, on in enumerate(wanted) if on]
    sources = [node for index in chosen for node in inputs[starts[index] : starts[index + 1]]]
    gradients = [zero] * len(build.steps)
    varying = _varying(build.steps, sources, results)
    chains = _chains(build, varying)
    for result, upstream in zip(results, inputs[starts[-1] :]):
        gradients[result] = build("add", gradients[result], upstream)
    for node in sorted(varying, reverse=True):
        if gradients[node] == zero:
            continue
        origin, derivative = chains[node]
        if origin == node:
            parts = _pull_back(build, build.steps[node], node, gradients[node])
        else:
            parts = [(origin, build("mul", gradients[node], derivative))]
        for arg, part in parts:
            gradients[arg] = build("add", gradients[arg], part)
    outputs = [program.inputs[index] for index in chosen]
    return build.finish(shapes, [False] * len(shapes), outputs, [gradients[at] for at in sources])


def through_matrix(matrix_program: Program, wanted: Sequence[bool] | None) -> Program:
    """An action, or its backward pass, for elements that share the inputs of ``matrix_program``.

    Those inputs come first, and the element follows. The matrix's gradient is summed over the
    elements by ``total`` steps, so that the backward pass of ``matrix_program`` runs only once.
    """
    (shape,) = matrix_program.outputs
    product = _product(*shape)
    if wanted is None:
        return join(matrix_program, product)
    build = Builder()
    shapes = matrix_program.inputs + product.outputs * 2
    inputs = [build.input(index) for index in range(width(shapes))]
    shared, each = inputs[: width(matrix_program.inputs)], inputs[width(matrix_program.inputs) :]
    matrix = _replay(matrix_program, build, shared)
    gradients = _replay(backward(product, [True, wanted[-1]]), build, matrix + each)
    totals = [build("total", node) for node in gradients[: len(matrix)]]
    of_shared = _replay(backward(matrix_program, wanted[:-1]), build, shared + totals)
    outputs = [shape for shape, on in zip(shapes, wanted) if on]
    return build.finish(
        shapes, [False] * len(shapes), outputs, of_shared + gradients[len(matrix) :]
    )


def _product(rows: int, size: int) -> Program:
    """A row vector times a matrix. A row beyond the vector's size is a translation."""
    build = Builder()
    vector = [*(build.input(rows * size + row) for row in range(size)), build.const(1)]
    results = [build.const(0)] * size
    for row, column in itertools.product(range(rows), range(size)):
        term = build("mul", vector[row], build.input(row * size + column))
        results[column] = build("add", results[column], term)
    return build.finish([(rows, size), (size,)], [True, True], [(size,)], results)


def _varying(steps: Sequence[Step], sources: Sequence[int], results: Sequence[int]) -> set[int]:
    """The nodes that a gradient passes through on its way from the results to the sources."""
    passes = [step.op not in ("detach", "vanish", "less", "equal") for step in steps]
    after, before = set(sources), set(results)
    for node, step in enumerate(steps):
        if passes[node] and after & set(step.args):
            after.add(node)
    for node in reversed(range(len(steps))):
        if passes[node] and node in before:
            before.update(steps[node].args)
    return after & before


def _chains(build: Builder, varying: set[int]) -> dict[int, tuple[int, int]]:
    """For each node, the earliest node that it depends on alone, and the derivative by that.

    A series is thus differentiated in forward mode, and its partial sums need no registers.
    """
    chains: dict[int, tuple[int, int]] = {}
    for node in sorted(varying):
        moving = [arg for arg in build.steps[node].args if arg in varying]
        origins = {chains[arg][0] for arg in moving}
        # Where a select replaces an input or a singular value, it must discard the gradient. A
        # chain would multiply the gradient by 0 instead, and so keep a NaN.
        replaces = build.steps[node].op == "select" and any(
            build.steps[arg].op in ("input", "equal") for arg in build.steps[node].args
        )
        if len(origins) == 1 and not replaces:
            derivatives = {arg: chains[arg][1] for arg in moving}
            chains[node] = origins.pop(), _push_forward(build, node, derivatives)
        else:
            chains[node] = node, build.const(1)
    return chains


def _push_forward(build: Builder, node: int, tangents: dict[int, int]) -> int:
    """The tangent of a step's result. Arguments that are not in ``tangents`` are constant."""
    step, total = build.steps[node], build.const(0)
    # A scalar step multiplies by the same partial derivative in both modes.
    for arg in dict.fromkeys(step.args):
        if arg in tangents:
            for other, part in _pull_back(build, step, node, tangents[arg]):
                if other == arg:
                    total = build("add", total, part)
    return total


def _pull_back(build: Builder, step: Step, y: int, g: int) -> list[tuple[int, int]]:
    """What the gradient ``g`` of the step's result ``y`` adds to each argument's."""
    zero, one = build.const(0), build.const(1)
    match step.op, step.args:
        case "add", [a, b]:
            return [(a, g), (b, g)]
        case "sub", [a, b]:
            return [(a, g), (b, build("neg", g))]
        case "neg", [a]:
            return [(a, build("neg", g))]
        case "mul", [a, b] if a == b:
            return [(a, build("mul", build("add", g, g), a))]
        case "mul", [a, b]:
            return [(a, build("mul", g, b)), (b, build("mul", g, a))]
        case "div", [a, b]:
            share = build("mul", g, build("div", one, b))
            return [(a, share), (b, build("neg", build("mul", share, y)))]
        case "sqrt", [a]:
            return [(a, build("mul", build("mul", g, build.const(0.5)), build("div", one, y)))]
        case "sin", [a]:
            return [(a, build("mul", g, build("cos", a)))]
        case "cos", [a]:
            return [(a, build("neg", build("mul", g, build("sin", a))))]
        case "atan2", [a, b]:
            share = build("div", g, build("add", build("mul", a, a), build("mul", b, b)))
            return [(a, build("mul", share, b)), (b, build("neg", build("mul", share, a)))]
        case "select", [mask, a, b]:
            return [(a, build("select", mask, g, zero)), (b, build("select", mask, zero, g))]
        case "input", []:
            return []
    raise NotImplementedError(f"derive.py has no derivative of {step.op}. Detach its argument.")


def lower(program: Program, dtype: str) -> Program:
    """The same results without ``detach`` and ``atan2``, and with fewer divisions."""
    build = Builder()

    def rewrite(op: str, *args: int) -> int:
        if op == "detach":
            return args[0]
        if op == "atan2":
            return _arctangent(build, args[0], args[1], dtype)
        # Divisions by a square root share its reciprocal, which cannot overflow as other
        # reciprocals can.
        if op == "div" and build.steps[args[1]].op == "sqrt":
            return build("mul", args[0], build("div", build.const(1), args[1]))
        return build(op, *args)

    inputs = [build.input(index) for index in range(width(program.inputs))]
    results = _replay(program, build, inputs, rewrite)
    return build.finish(program.inputs, program.differentiable, program.outputs, results)


def share(forward: Program, derivative: Program) -> tuple[Program, Program]:
    """Both programs with a tape, which is a last output of ``forward`` and an input of the other.

    The tape holds the results of the slow steps, so that the derivative does not repeat them.
    """
    build = Builder()
    inputs = [build.input(index) for index in range(width(derivative.inputs))]
    results = _replay(forward, build, inputs)
    computed = len(build.steps)
    gradients = _replay(derivative, build, inputs)
    # The steps that the derivative needs. A slow step of ``forward`` needs nothing but the tape.
    needed = set(gradients)
    slow: list[int] = []
    for node in reversed(range(len(build.steps))):
        if node in needed and node < computed and build.steps[node].op in SLOW:
            slow.insert(0, node)
        elif node in needed:
            needed.update(build.steps[node].args)
    tape = ((len(slow),),)
    recording = build.finish(
        forward.inputs, forward.differentiable, forward.outputs + tape, results + slow
    )
    for index, node in enumerate(slow, len(inputs)):
        build.steps[node] = Step("input", number=index)
    differentiable = (*derivative.differentiable, False)
    return recording, build.finish(
        derivative.inputs + tape, differentiable, derivative.outputs, gradients
    )


def _arctangent(build: Builder, y: int, x: int, dtype: str) -> int:
    """atan2 as a Taylor series, since neither SIMD nor Triton's interpreter has it."""
    const = build.const
    up, along = build("abs", y), build("abs", x)
    steep = build("less", along, up)
    low, high = build("select", steep, along, up), build("select", steep, up, along)
    # Above π/8, π/4 is subtracted from the angle. The ratio r is then at most tan(π/8) = 0.414.
    past = build("less", build("mul", high, const(math.tan(math.pi / 8))), low)
    top = build("select", past, build("sub", low, high), low)
    bottom = build("select", past, build("add", low, high), high)
    r = build("div", top, build("select", build("equal", bottom, const(0)), const(1), bottom))
    square, series = build("mul", r, r), const(0)
    terms = 9 if dtype == "float32" else 20  # the next term is below the rounding error
    for k in reversed(range(1, terms)):
        series = build("mul", build("add", series, const((-1) ** k / (2 * k + 1))), square)
    angle = build("add", r, build("mul", r, series))
    angle = build("add", angle, build("select", past, const(math.pi / 4), const(0)))
    angle = build("select", steep, build("sub", const(math.pi / 2), angle), angle)
    angle = build("select", build("less", x, const(0)), build("sub", const(math.pi), angle), angle)
    return build("select", build("less", y, const(0)), build("neg", angle), angle)
