"""The rotation that best puts points onto points (Kabsch 1976), as an eigenvector (Horn 1987)."""

import torch
from torch import Tensor

from ...kernel import dispatch, operations
from ..solver import motors


def rotation(outer: Tensor) -> Tensor:
    """The motors ``(..., 8)`` of the rotations R with the greatest ⟨R, Σ w q pᵀ⟩ ``(..., 9)``."""
    matrix = dispatch.run(operations.HORN_MATRIX, outer).nan_to_num_(0, 0, 0)
    found = dispatch.run(operations.EIGENSYSTEM, matrix.reshape(-1, 1, 16))
    return torch.nn.functional.pad(found[:, 0, -4:], (0, 4)).view(*outer.shape[:-1], 8)


def align(source: Tensor, target: Tensor, weights: Tensor | None = None) -> Tensor:
    """The motors ``(...)`` that best put points ``(..., n, 3)`` onto others. Weights sum to 1."""
    batch, count = source.shape[:-2], source.shape[-2]
    if weights is None:
        weights = source.new_full((), 1 / count)
    flat = [x.reshape(-1, count, x.shape[-1]) for x in (source, target)]
    shares = weights.expand(*batch, count).reshape(-1, count, 1)
    sums = dispatch.run(operations.MOMENTS, *flat, shares)[:, 0]
    start, end, outer, _ = sums.split([3, 3, 9, 1], -1)
    rotor = rotation(outer)
    return motors.make(rotor[:, :4], end - motors.apply(rotor, start)).view(*batch, 8)
