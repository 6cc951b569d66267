"""Moves tensors between the levels of ``torch.func``, and holds the rule for ``vmap``.

The kernels broadcast, so the rule only moves the mapped dimension to the front of the batch.
"""

from typing import TypeAlias

from torch import Tensor

from .._torch_internals import Level, alive
from .operation import Operation, Tensors

Optionals: TypeAlias = tuple[Tensor | None, ...]
Dims: TypeAlias = tuple[int | None, ...]


def unwrap(level: Level, tensors: Optionals) -> tuple[Optionals, Dims]:
    """The tensors one level down, and the dimension of each that the level maps over."""
    lower, dims = zip(*[(None, None) if x is None else level.unwrap(x) for x in tensors])
    return lower, dims


def unwrap_finished(tensors: Optionals) -> Optionals:
    """The tensors without the wrappers of levels that have ended, as after ``torch.func.vjp``."""
    return tuple([None if x is None else alive(x) for x in tensors])


def wrap(level: Level, result: Tensors) -> Tensors:
    return level.wrap(result) if isinstance(result, Tensor) else tuple(map(level.wrap, result))


def lift(level: Level, tensors: Optionals) -> Optionals:
    return tuple([None if x is None else level.lift(x) for x in tensors])


def align(
    operation: Operation[Tensors], tensors: Optionals, dims: Dims, needed: tuple[bool, ...] = ()
) -> Optionals:
    """The tensors with the mapped dimension as the first one of a common batch shape.

    For a backward pass, upstream gradients follow the inputs. Those and the ``needed`` inputs are
    expanded if they are not mapped, since each mapped item has gradients of its own.
    """
    size = next(x.shape[dim] for x, dim in zip(tensors, dims) if x is not None and dim is not None)
    ranks = [
        0 if x is None else x.dim() - (dim is not None) - len(element)
        for x, dim, element in zip(tensors, dims, operation.inputs.values())
    ]
    widest = max(ranks)
    aligned = []
    for index, (x, dim) in enumerate(zip(tensors, dims)):
        is_upstream = index >= len(ranks)
        if x is not None and dim is None and (is_upstream or (needed and needed[index])):
            x, dim = x.expand(size, *x.shape), 0
        if x is not None and dim is not None:
            x = x.movedim(dim, 0) if dim else x
            for _ in range(0 if is_upstream else widest - ranks[index]):
                x = x.unsqueeze(1)
        aligned.append(x)
    return tuple(aligned)


def shape_like(gradients: Optionals, inputs: Optionals) -> Optionals:
    """The gradients of aligned inputs, without the dimensions that ``align`` inserted."""
    return tuple(
        g if g is None or x is None or g.dim() == x.dim() + 1 else g.reshape(g.shape[0], *x.shape)
        for g, x in zip(gradients, inputs)
    )
