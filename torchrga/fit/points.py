"""Points onto points, which has a closed form (Horn 1987)."""

import torch
from torch import Tensor

from ..formulas.matrices import alignment
from ..formulas.motors import canonical
from ..formulas.registration import eigensystem, misfits, moments
from ..formulas.vectors import concat, cross, dot, identity, unit
from ..kernel import dispatch, operations
from . import pose, solver, trust
from .data import size_of
from .results import Solution


def register(source: Tensor, target: Tensor, weights: Tensor, dtype: torch.dtype) -> Solution:
    """The pose between points ``(B, N, 3)``, float32 or float64, for weights that sum to 1."""
    sums = dispatch.statistic(moments, source, target, weights[..., None])
    centers, outer, square, count = sums[:, 0].split_with_sizes((6, 9, 1, 1), -1)
    reach = torch.linalg.vector_norm(centers.detach(), dim=1)
    size, rounding = size_of(square.detach()[:, 0], reach, dtype)
    # The small push towards the identity decides where the data do not.
    matrix = alignment((outer / size[:, None] ** 2).view(-1, 3, 3) + 1e-15 * identity(3, outer))
    found = dispatch.statistic(eigensystem, matrix.detach().reshape(-1, 1, 16))
    values, others, turn = found.view(-1, 5, 4).split_with_sizes((1, 3, 1), 1)
    # Turning towards another eigenvector costs half the gap between the eigenvalues.
    stiffness = (values[:, 0, 3:] - values[:, 0, :3]) / 2
    floor = (rounding / size) ** 2 + trust.ROUNDING
    axes = turn[..., 3:] * others[..., :3] - others[..., 3:] * turn[..., :3]
    axes = axes + cross(turn[..., :3], others[..., :3])

    if solver.is_differentiated(matrix):
        regular = stiffness[:, 2:] > trust.SINGULAR + 100 * floor[:, None]
        inverse = others.mT @ (torch.where(regular, 0.5 / stiffness, 0.0)[..., None] * others)
        turn = solver.attach(
            turn,
            lambda x: x @ matrix - dot(x @ matrix, x) * x,
            lambda x, slope: unit(x + slope @ inverse),
        )
    turn = pose.make(canonical(turn[:, 0]), outer.new_zeros(3))
    motion = concat(centers, pose.matrix(turn)[:, :3, :3].flatten(1))
    errors = dispatch.statistic(misfits, source, target, motion[:, None])
    square = (weights[:, None] @ errors)[:, 0, 0]
    start, end = centers.chunk(2, -1)
    motor = pose.make(turn[:, :4], end - dispatch.run(operations.XYZ, turn, start))

    cost, dof = square.detach() / size**2, 3 * count.detach()[:, 0] - 6
    variance = torch.where(dof > 0, cost / dof, trust.UNKNOWN)[:, None]
    turning = torch.where(stiffness > floor[:, None], variance / stiffness, trust.UNKNOWN)
    twists = concat(axes, cross(end.detach()[:, None], axes))
    covariance = twists.mT @ (turning[..., None] * twists)
    covariance.diagonal(0, -2, -1)[:, 3:] += variance * size[:, None] ** 2
    determined = trust.is_firm(stiffness[:, 2], cost.maximum(floor), dof)
    return Solution(motor, errors[..., 0], square, covariance, determined)
