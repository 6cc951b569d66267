"""Operations that reduce over the points of a model ``(..., N, 3)``, and store no term.

Each joins two programs. The first runs once for each element of the batch, and the second gives a
number for each point.
"""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ..formulas import point_losses
from .operation import Operation, fuse

# Without a kernel, torch holds about 50 bytes for each term that it computes at once.
_MOST_TERMS = 2**19


def _over_points(
    name: str,
    first: Operation[Tensor],
    each: Operation[Tensor],
    traversal: Literal["point_mean", "point_search"],
) -> Operation[Tensor]:
    def definition(*tensors: Tensor) -> Tensor:
        *shared, model = tensors
        values = each.definition(first.definition(*shared)[..., None, :], model)
        return values.mean(-1) if traversal == "point_mean" else values.argmax(-1).to(model.dtype)

    operation: Operation[Tensor] = Operation(
        name,
        each.program,
        definition,
        lambda *tensors: _in_pieces(operation, definition, tensors),
        first.inputs | {"model": (-1, 3)},
        (*(on and each.differentiable[0] for on in first.differentiable), False),
        first=first.program,
        traversal=traversal,
    )
    return operation


def _in_pieces(
    operation: Operation[Tensor], definition: Callable[..., Tensor], tensors: tuple[Tensor, ...]
) -> Tensor:
    """The definition, for one piece of the last batch dimension at a time."""
    # A compiler fuses the reduction itself, and a trace must not depend on the shapes.
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return definition(*tensors)
    batch = operation.batch_shape(tensors)
    terms = math.prod(batch) * tensors[-1].shape[-2]
    if not batch or terms <= _MOST_TERMS:
        return definition(*tensors)
    length, dim = max(1, batch[-1] * _MOST_TERMS // terms), len(batch) - 1
    pieces = [
        x.expand(*batch, *x.shape[-len(element) :]).split(length, dim)
        for x, element in zip(tensors, operation.inputs.values())
    ]
    return torch.cat([definition(*piece) for piece in zip(*pieces)], dim)


def _search(
    name: str, first: Operation[Tensor], score: Callable[..., Tensor], width: int
) -> Operation[Tensor]:
    each = fuse(f"{name}_score", score, {"shared": width, "model": 3}, derivatives=0)
    return _over_points(name, first, each, "point_search")


_POSES = {"a": 8, "b": 8, "symmetry": 8}
# Both poses are rounded alike, so their difference is exactly 0 at the target.
_DIFFERENCE = fuse("pose_difference", point_losses.difference, _POSES, unfused=True)
_GAP = fuse("point_gap", point_losses.gap, {"rows": 12, "model": 3})
_PROJECTIONS = fuse(
    "projections", point_losses.projections, {**_POSES, "intrinsics": (3, 3)}, derivatives=0
)
_QUERY = fuse("query", point_losses.query, {**_POSES, "point": 3}, derivatives=0)

MEAN_GAP = _over_points("mean_gap", _DIFFERENCE, _GAP, "point_mean")
FARTHEST = _search("farthest", _DIFFERENCE, point_losses.gap_score, 12)
FARTHEST_IN_IMAGE = _search("farthest_in_image", _PROJECTIONS, point_losses.pixel_score, 24)
NEAREST = _search("nearest_point", _QUERY, point_losses.nearness_score, 3)
