"""Differentiates a formula with torch's autograd, where no kernel gives the derivative."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from .._torch_internals import in_torch_func

Gradients: TypeAlias = tuple[Tensor | None, ...]


def vjp(
    formula: Callable[..., Tensor | tuple[Tensor, ...]],
    inputs: Sequence[Tensor | None],
    upstream: Sequence[Tensor | None],
    needed: Sequence[bool],
) -> Gradients:
    """The gradient of each needed input, and None for the others. They are differentiable.

    An upstream gradient of None stands for zeros.
    """
    seeds = present(upstream)

    def restricted(*varied: Tensor) -> tuple[Tensor, ...]:
        rest = iter(varied)
        result = formula(*(next(rest) if need else x for x, need in zip(inputs, needed)))
        outputs = result if isinstance(result, tuple) else (result,)
        return tuple(y for y, seed in zip(outputs, upstream) if seed is not None)

    varied = [x for x, need in zip(inputs, needed) if need and x is not None]
    if in_torch_func():
        found = torch.func.vjp(restricted, *varied)[1](seeds)
    else:
        found = _eager_vjp(restricted, varied, seeds)
    return expand(found, needed)


def _eager_vjp(
    formula: Callable[..., tuple[Tensor, ...]],
    inputs: Sequence[Tensor],
    upstream: Sequence[Tensor],
) -> Sequence[Tensor]:
    """``torch.func.vjp`` is not used here, since it refuses to run inside a checkpoint."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each input becomes a new node, which separates inputs that depend on each other.
        nodes = [
            x.view_as(x) if x.requires_grad else x + x.new_zeros((), requires_grad=True)
            for x in inputs
        ]
        pairs = [(y, seed) for y, seed in zip(formula(*nodes), upstream) if y.requires_grad]
    if not pairs:
        return [torch.zeros_like(x) for x in inputs]
    outputs, seeds = zip(*pairs)
    return torch.autograd.grad(
        outputs, nodes, seeds, create_graph=create_graph, materialize_grads=True
    )


def jvp(
    formula: Callable[..., Tensor], inputs: Sequence[Tensor], tangents: Sequence[Tensor | None]
) -> Tensor:
    """The tangent of the formula's result. A tangent of None stands for zeros.

    torch turns forward mode off inside the rules that call this. A vector-Jacobian product Jᵀu is
    linear in u, so its own vector-Jacobian product with v is the wanted J v.
    """
    needed = [tangent is not None for tangent in tangents]
    # Under vmap, only one of an input and its tangent may have the mapped dimension.
    pairs = [
        (x, dx) if dx is None else torch.broadcast_tensors(x, dx) for x, dx in zip(inputs, tangents)
    ]
    inputs, tangents = zip(*pairs)

    def transposed(upstream: Tensor) -> tuple[Tensor, ...]:
        return present(vjp(formula, inputs, [upstream], needed))

    with torch.no_grad():
        anywhere = torch.zeros_like(formula(*inputs))
    # Inside torch.func, requires_grad says nothing about the outer levels.
    is_recorded = in_torch_func() or any(x.requires_grad for x in present([*inputs, *tangents]))
    with torch.set_grad_enabled(torch.is_grad_enabled() and is_recorded):
        return present(vjp(transposed, [anywhere], present(tangents), [True]))[0]


def present(tensors: Sequence[Tensor | None]) -> tuple[Tensor, ...]:
    """The tensors without the entries that are None."""
    return tuple(x for x in tensors if x is not None)


def expand(gradients: Sequence[Tensor | None], needed: Sequence[bool]) -> Gradients:
    """The gradients of the needed inputs, with None in the places of the other inputs."""
    rest = iter(gradients)
    return tuple(next(rest) if need else None for need in needed)
