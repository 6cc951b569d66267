"""The rotation that best puts points onto points (Kabsch 1976), as an eigenvector (Horn 1987)."""

import functools

import torch
from torch import Tensor

from ...formulas.matrices import alignment
from ...formulas.vectors import identity
from ...kernel import dispatch, operations
from . import poses
from .tolerances import ROUNDING, TINY


def rotation(outer: Tensor) -> Tensor:
    """The quaternions ``(B, 4)`` with the greatest ⟨R, outer⟩, for Σ w q pᵀ ``(B, 9)``."""
    outer = outer.nan_to_num(0, 0, 0)
    scaled = outer / (outer.abs().amax(-1, keepdim=True) + TINY)
    constant, table = _alignment_table(outer.device)
    found = dispatch.run(operations.EIGENSYSTEM, torch.addmm(constant, scaled, table)[:, None])
    return found[:, 0, -4:]


def align(source: Tensor, target: Tensor, weights: Tensor | None = None) -> Tensor:
    """The motors ``(...)`` that best put points ``(..., n, 3)`` onto others. Weights sum to 1."""
    batch, count = source.shape[:-2], source.shape[-2]
    if weights is None:
        weights = source.new_full((), 1 / count)
    flat = [x.reshape(-1, count, x.shape[-1]) for x in (source, target)]
    shares = weights.expand(*batch, count).reshape(-1, count, 1)
    sums = dispatch.run(operations.MOMENTS, *flat, shares)[:, 0]
    start, end, outer, _ = sums.split([3, 3, 9, 1], -1)
    turn = torch.nn.functional.pad(rotation(outer), (0, 4))
    motor = poses.make(turn[:, :4], end - dispatch.run(operations.XYZ, turn, start))
    return motor.view(*batch, 8)


@functools.cache
@torch.inference_mode(False)
def _alignment_table(device: torch.device) -> tuple[Tensor, Tensor]:
    """``alignment`` is affine. Its constant here is a push towards no turn, which breaks ties."""
    basis = torch.eye(9, dtype=torch.float64, device=device).view(9, 3, 3)
    table = (alignment(basis) - identity(4, basis)).flatten(1)
    return ROUNDING / 10 * table[::4].sum(0), table
