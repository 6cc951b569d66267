"""Distances of moved points from fixed elements, whose sum is quadratic in the pose's matrix."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, cross, dot, identity
from . import batches, poses
from .estimator import Linear
from .levenberg_marquardt import minimise

_EXPLORING_STEPS = 10
_ROUGHLY = 1e-4
# A start that is still above 30 times the best cost, and above this, will not catch up.
_HOPELESS = 30
_STILL_FALLING = 1e-3
_SAME = math.cos(0.02)  # quaternions that are turns of two degrees apart have found one minimum
_SEEDS = 12  # orientations for a minimal sample
_MOST_SAMPLES = 4096  # that are solved at once


class Rows(NamedTuple):
    """Residuals P x − foot, where x is a homogeneous point or direction after the motion."""

    points: Tensor  # (B, N, 4)
    projector: Tensor  # (B, N, 3, 3)
    foot: Tensor  # (B, N, 3)
    inverse: bool = False  # the points are the target's, and move back

    def errors(self, states: Tensor) -> Tensor:
        """``(B, K, N)``, for states ``(B, K, 8)``."""
        moves = poses.matrix(poses.inverse(states) if self.inverse else states)[..., :3, :]
        moved = (self.points @ moves.flatten(1, 2).mT).unflatten(-1, (states.shape[1], 3))
        return (moved @ self.projector - self.foot[:, :, None]).square().sum(-1).mT

    def gram(self, weights: Tensor) -> Tensor:
        """G ``(B, 16, 16)``: the weighted cost is xᵀGx, for the 16 numbers x of the 4×4 matrix."""
        corner = concat(-self.foot, dot(self.foot, self.foot))[..., None, :]
        quadric = torch.cat([concat(self.projector, -self.foot[..., None]), corner], -2)
        outer = (weights[..., None] * self.points)[..., :, None] * self.points[..., None, :]
        gram = (quadric.flatten(-2).mT @ outer.flatten(-2)).view(-1, 4, 4, 4, 4)
        return gram.transpose(2, 3).reshape(-1, 16, 16)


Weighted = Sequence[tuple[Rows, Tensor]]


class Quadratic(NamedTuple):
    """The cost of rows, summed once, so that a step takes the same time for any number of them."""

    forward: Tensor | None
    backward: Tensor | None

    @classmethod
    def of(cls, terms: Weighted) -> "Quadratic":
        sides = []
        for inverse in (False, True):
            grams = [rows.gram(weights) for rows, weights in terms if rows.inverse == inverse]
            sides.append(torch.stack(grams).sum(0) if grams else None)
        return cls(*sides)

    def linearize(self, state: Tensor) -> Linear:
        """For states ``(B, 8)`` or ``(B, K, 8)``.

        A step turns the matrix M into M (1 + Σ sᵢ Tᵢ), and its inverse into (1 − Σ sᵢ Tᵢ) M⁻¹,
        where the Tᵢ generate turns and shifts. The Jacobian's columns are M Tᵢ, or −Tᵢ M⁻¹.
        """
        states = state if state.dim() == 3 else state[:, None]
        basis = identity(3, state)
        twists = state.new_zeros(6, 4, 4)
        twists[:3, :3, :3] = cross(basis, basis[:, None])
        twists[3:, :3, 3] = basis
        total = state.new_zeros(())
        for gram, inverse in zip(self, (False, True)):
            if gram is None:
                continue
            m = poses.matrix(poses.inverse(states) if inverse else states)
            changes = torch.cat([identity(4, m)[None], -twists if inverse else twists])
            product = "sij,bkjl->bksil" if inverse else "sjl,bkij->bksil"
            x = torch.einsum(product, changes, m).flatten(-2)
            total = total + (x.flatten(1, 2) @ gram).view(x.shape) @ x.mT
        total = total.view(*state.shape[:-1], 7, 7)
        return Linear(total[..., 0, 0], total[..., 0, 1:], (total[..., 1:, 1:],))

    def solve(self, linear: Linear, damping: Tensor) -> Tensor:
        return poses.solve(linear, damping)

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return poses.move(state, step)


def explore(
    problem: Quadratic, seeds: int, keep: int, penalty: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """Descend a little from orientations all round. Returns the best that differ, or else NaN."""
    gram = next(gram for gram in problem if gram is not None)
    state = poses.make(_spiral(seeds, gram), gram.new_zeros(len(gram), 1, 3))
    cost, gradient, (hessian,) = problem.linearize(state)
    shift = poses.solve(
        Linear(cost, gradient[..., 3:], (hessian[..., 3:, 3:],)), cost.new_tensor(1e-6)
    )
    state = poses.move(state, concat(torch.zeros_like(shift), shift))
    state, cost, _ = minimise(problem, state, _EXPLORING_STEPS, _ROUGHLY)
    cost = cost if penalty is None else cost + penalty(state)
    least, index = cost.nan_to_num(torch.inf).min(1, keepdim=True)
    cost = torch.where(cost < _HOPELESS * least + _STILL_FALLING, cost, torch.inf)
    best = [batches.take(state, index)]
    while len(best) < keep:
        is_same = dot(state[..., :4], best[-1][..., :4])[..., 0].abs() > _SAME
        cost = cost.masked_fill(is_same, torch.inf)
        least, index = cost.min(1, keepdim=True)
        if least.isinf().all():
            break
        best.append(batches.take(state, index).masked_fill(least.isinf()[..., None], torch.nan))
    return torch.cat(best, 1)


def solve_samples(
    groups: Sequence[Sequence[Rows]],
    usable: Tensor,
    drawn: Tensor,
    penalty: Callable[[Weighted], Callable[[Tensor], Tensor]] | None = None,
) -> Tensor:
    """A pose ``(B, H, 8)`` for each sample ``(B, H, size)`` of the groups' data, end to end."""
    found = []
    for index in drawn.split(max(1, _MOST_SAMPLES // len(drawn)), 1):
        weights = batches.take(usable, index).double() / index.shape[-1]
        terms, start = [], 0
        for group in groups:
            count = group[0].points.shape[1]
            own = (index - start).clamp(0, count - 1)
            for rows in group:
                picked = batches.each(lambda x: batches.take(x, own).flatten(0, 1), rows)  # noqa: B023
                terms.append((picked, (weights * (own == index - start)).flatten(0, 1)))
            start += count
        best = explore(Quadratic.of(terms), _SEEDS, 1, penalty and penalty(terms))
        found.append(best.view(len(index), -1, 8))
    return torch.cat(found, 1)


def _spiral(count: int, like: Tensor) -> Tensor:
    """Quaternions spread evenly, on a super-Fibonacci spiral (Alexa 2022)."""
    s = torch.arange(count, dtype=like.dtype, device=like.device) + 0.5
    a = 2 * math.pi * s / math.sqrt(2)
    b = 2 * math.pi * s / 1.533751168755204  # the root of ψ⁴ = ψ + 4
    inner, outer = (s / count).sqrt(), (1 - s / count).sqrt()
    return torch.stack([inner * a.sin(), inner * a.cos(), outer * b.sin(), outer * b.cos()], -1)
