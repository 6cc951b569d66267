"""Describes a fused operation, and builds the kinds of operation that the table lists."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Literal, TypeAlias, TypeVar

import torch
from torch import Tensor

from . import by_formula
from .generate.program import Shape, tangent_name

Tensors: TypeAlias = Tensor | tuple[Tensor, ...]
Result = TypeVar("Result", bound=Tensors, covariant=True)
Sizes: TypeAlias = Mapping[str, int | Shape]  # of each input: a number of components, or a shape

# "elementwise" runs the program on each element of the broadcast batch. "sum" and "mean" then
# reduce the results to one number. "tree" composes each motor with those of its ancestors.
# "gather" is "elementwise", with a weighted sum of a table's rows for the program's first input.
# "average" is "gather", with the total of the weights for the program's second input.
# "blend" is "gather" of motors, each with the sign that is nearer to their mean.
# "point_mean" runs the program on each point of a model, and averages the results. "point_search"
# returns the index of the point with the largest result, in the inputs' dtype.
# A "statistic" has no program, but hand-written C++ in src/registration.h or src/copies.h.
Traversal: TypeAlias = Literal[
    "elementwise",
    "sum",
    "mean",
    "tree",
    "gather",
    "average",
    "blend",
    "point_mean",
    "point_search",
    "statistic",
]

# These inputs are usually constants. If one requires a gradient, the formulas compute it.
FRAME: dict[str, Shape] = {"center": (3,), "scale": ()}
CONSTANTS = {*FRAME, "offset", "convention", "model"}


@dataclass(frozen=True, slots=True, eq=False)
class Operation(Generic[Result]):
    """A formula, with what the kernels must know of it."""

    name: str  # identifies the computation to torch.compile, whose caches outlive an upgrade
    program: str  # the name of its program in generate/programs.txt
    definition: Callable[..., Result]  # what is traced
    formula: Callable[..., Result]  # what runs in torch: the definition, or a quicker equivalent
    inputs: dict[str, Shape]  # the shape of one element of each input
    differentiable: tuple[
        bool, ...
    ]  # for each input, whether the backward kernel gives its gradient
    first: str | None = None  # a program whose result is the first input of ``program``
    traversal: Traversal = "elementwise"
    linear: tuple[str, ...] = ()  # inputs whose gradient does not depend on their own value
    tangent: "Operation[Tensor] | None" = None  # maps x₁, dx₁, x₂, dx₂, … to the result's tangent
    is_tangent: bool = False
    matrix: str | None = None  # for an action, the program that turns its motor into a matrix
    unfused: bool = False  # the kernel rounds each product before it adds it
    shortcut: str | None = None  # an equivalent program for inputs that are nearly unit already

    def __post_init__(self) -> None:
        BY_NAME[self.name] = self

    def batch_shape(self, inputs: Sequence[Tensor]) -> torch.Size:
        """The shape to which the inputs broadcast, without the dimensions of their elements."""
        pairs = zip(inputs, self.inputs.values())
        return torch.broadcast_shapes(*[x.shape[: x.dim() - len(element)] for x, element in pairs])

    @property
    def broadcasts(self) -> bool:
        """Whether one more batch dimension in the inputs gives one more in the result."""
        return self.traversal not in ("sum", "mean", "statistic")

    @property
    def has_model(self) -> bool:
        """Whether the last input is a model ``(..., N, 3)``, over whose points it reduces."""
        return self.traversal in ("point_mean", "point_search")

    @property
    def gathers(self) -> bool:
        """Whether the first three inputs are a table, indices into it, and their weights."""
        return self.traversal in ("gather", "average", "blend")


BY_NAME: dict[str, Operation[Tensors]] = {}
TRACED: list[Operation[Tensors]] = []  # the operations that have a program of their own


def fuse(
    name: str,
    definition: Callable[..., Result],
    sizes: Sizes,
    *,
    derivatives: Literal[0, 1, 2] = 1,
    formula: Callable[..., Result] | None = None,
    linear: tuple[str, ...] = (),
    matrix: str | None = None,
    unfused: bool = False,
    has_shortcut: bool = False,
) -> Operation[Result]:
    """An operation with a program of its own.

    With ``derivatives=1`` it gets a backward kernel. With 2 it also gets kernels for forward mode
    and for second derivatives, which take several times as long to compile.

    With ``has_shortcut``, the definition is also traced with ``is_near=True``. The CPU runs that
    program on blocks in which each motor's quaternion, and each matrix's first row, is nearly unit.
    """
    shortcut = None
    if has_shortcut:
        shortcut = fuse(f"{name}_near_unit", partial(definition, is_near=True), sizes).program
    inputs = {key: size if isinstance(size, tuple) else (size,) for key, size in sizes.items()}
    differentiable = tuple(derivatives > 0 and key not in CONSTANTS for key in inputs)
    operation = Operation(
        name,
        name,
        definition,
        formula or definition,
        inputs,
        differentiable,
        linear=linear,
        matrix=matrix,
        unfused=unfused,
        shortcut=shortcut,
    )
    if derivatives == 2:
        operation = with_tangent(operation)
    TRACED.append(operation)
    return operation


def statistic(formula: Callable[..., Tensor], widths: Mapping[str, int]) -> Operation[Tensor]:
    """An operation on inputs ``(B, N, width)`` that has a C++ kernel and no derivative kernel."""
    name = formula.__name__
    inputs: dict[str, Shape] = {key: (width,) for key, width in widths.items()}
    differentiable = (False,) * len(inputs)
    return Operation(name, name, formula, formula, inputs, differentiable, traversal="statistic")


def join(first: Operation[Tensor], second: Operation[Tensor]) -> Operation[Tensor]:
    """``second``, with the result of ``first`` as its first input, in one pass over memory."""

    def feed(formula: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        count = len(first.inputs)
        return formula(first.formula(*tensors[:count]), *tensors[count:])

    rest = dict(list(second.inputs.items())[1:])
    operation = Operation(
        f"{first.name}_then_{second.name}",
        second.program,
        partial(feed, second.definition),
        partial(feed, second.formula),
        first.inputs | rest,
        tuple(on and second.differentiable[0] for on in first.differentiable)
        + second.differentiable[1:],
        first=first.program,
        linear=tuple(name for name in second.linear if name in rest),
    )
    return with_tangent(operation) if first.tangent and second.tangent else operation


def with_tangent(
    operation: Operation[Result], formula: Callable[..., Tensor] | None = None
) -> Operation[Result]:
    """The operation with its tangent. Without a ``formula`` for that, autograd derives one."""

    def push_forward(formula: Callable[..., Tensor], *duals: Tensor) -> Tensor:
        return by_formula.jvp(formula, duals[::2], duals[1::2])

    tangents = [(f"tangent of {name}", shape) for name, shape in operation.inputs.items()]
    tangent = Operation(
        tangent_name(operation.name),
        tangent_name(operation.program),
        partial(push_forward, operation.definition),  # type: ignore[arg-type]
        formula or partial(push_forward, operation.formula),  # type: ignore[arg-type]
        dict(interleave(list(operation.inputs.items()), tangents)),
        interleave(operation.differentiable, operation.differentiable),
        first=operation.first and tangent_name(operation.first),
        traversal=operation.traversal,
        is_tangent=True,
    )
    return replace(operation, tangent=tangent)


A = TypeVar("A")
B = TypeVar("B")


def interleave(primals: Sequence[A], tangents: Sequence[B]) -> tuple[A | B, ...]:
    """x₁, dx₁, x₂, dx₂, …, which is the order of a tangent operation's inputs."""
    return tuple(item for pair in zip(primals, tangents) for item in pair)
