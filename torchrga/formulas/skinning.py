"""Blends of J joints for N points, as matrix products, with nothing of size N × J × 8."""

from collections.abc import Callable

import torch
from torch import Tensor

from .eigenvector import scatter
from .motors import canonical
from .vectors import concat, dot


def mix_motors(
    mean_rotation: Callable[[Tensor], Tensor], weights: Tensor, motors: Tensor
) -> Tensor:
    """``motors.blend`` before it unitizes, ``(..., N, 8)``, for motors that all points share."""
    motors = canonical(motors)
    turns = motors.detach()[..., :4]
    each = scatter(turns[..., None, :], torch.ones_like(turns[..., :1]))
    # The points go last in each product: BLAS is twice as slow where that side is short.
    weights = weights.mT.contiguous()
    mean = mean_rotation((each.mT @ weights.detach().abs()).mT)
    # A motor at right angles to the mean keeps its sign. This array is the largest, so in place.
    sides = (turns @ mean.mT).add_(torch.finfo(turns.dtype).tiny).sign_()
    return (motors.mT @ sides.mul_(weights)).mT


def affine(rows: Tensor, point: Tensor) -> Tensor:
    """Move points ``(..., 3)`` by 3×4 matrices, given row by row as ``(..., 12)``."""
    return concat(*(dot(row[..., :3], point) + row[..., 3:] for row in rows.chunk(3, -1)))
