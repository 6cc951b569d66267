"""Tests of a fitted joint that its covariance does not cover."""

import torch
from torch import Tensor

from ...formulas.vectors import concat
from ..solver import matrices
from ..solver.driver import Solution
from . import initial, motion
from .model import PITCH, Model, frame
from .problem import JointProblem

ROUGH = 1e-3  # the tolerance of a fit that is only compared with others, by factors
_SAME_JOINT = 0.02  # in radians, and as a share of the data's size: about one degree
_DEVIATIONS = 3
# Jumps as shares of a track's extent. Least squares can bend the joint through a large outlier and
# leave no trace of it. A smaller outlier stays visible in the residuals.
_LARGE_JUMP = 0.5
_SMALL_JUMP = 0.2
_VISIBLE_MISFIT = 0.03  # as a share of the motion


def is_linked(model: Model) -> Tensor:
    """Whether shared markers lead from every frame with data to every other."""
    is_seen, layout = model.weights > 0, model.layout
    has_data = model.counts() > 0
    if not model.freedoms:
        return has_data.any(1)
    first = has_data.byte().argmax(1, keepdim=True)
    is_reached = torch.zeros_like(has_data).scatter_(1, first, True)
    while not (is_done := (is_reached | ~has_data).all(1)).all():
        markers = (is_seen & layout.at_observations(is_reached)).any(3, keepdim=True)
        is_new = (layout.frame_sums((is_seen & markers).double()) > 0) & ~is_reached
        if not is_new.any():
            break
        is_reached |= is_new
    return is_done


def may_have_outliers(points: Tensor, usable: Tensor, plain: Solution[JointProblem]) -> Tensor:
    """Whether tracks ``(B, N, L, 3)`` jump by enough to have misled their least-squares fit."""
    jump = motion.largest_jump(points, usable)
    moved = matrices.trace(initial.scatter(plain.problem.least_squares))
    is_visible = plain.verdict.cost > _VISIBLE_MISFIT**2 * moved
    is_visible |= plain.problem.least_squares.freedoms > 1  # a ball may have absorbed the outliers
    return jump > torch.where(is_visible, _SMALL_JUMP, _LARGE_JUMP)


def agree(plain: Solution[JointProblem], robust: Solution[JointProblem]) -> Tensor:
    """Whether a plain fit found practically the same joint as a robust fit."""
    ours, theirs = plain.problem, robust.problem
    if ours.least_squares.kind != theirs.least_squares.kind:
        return torch.zeros_like(ours.floor, dtype=torch.bool)
    axes, pivot = frame(plain.state)
    pivot = (ours.center + ours.size[:, None] * pivot - theirs.center) / theirs.size[:, None]
    pitch = plain.state[:, PITCH] * ours.size / theirs.size
    state = concat(plain.state[:, :8], (pivot[:, None] @ axes)[:, 0], pitch[:, None])
    offset = theirs.offset(robust.state, state[:, None])[:, 0]
    variances = robust.verdict.covariance.diagonal(0, 1, 2)
    return (offset**2 <= _SAME_JOINT**2 + _DEVIATIONS**2 * variances).all(1)
