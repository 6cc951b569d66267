"""Distances of moved points from fixed planes, whose sum is quadratic in the pose's matrix."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, cross, dot, identity
from ..solver import batches, matrices, motors
from ..solver.least_squares import Linear
from ..solver.levenberg_marquardt import minimise
from .problem import PoseCost

_EXPLORING_STEPS = 10
_EXPLORING_TOLERANCE = 1e-4
# After those steps, a start whose cost exceeds 30 times the best plus 0.001 does not catch up.
_HOPELESS = 30
_STILL_FALLING = 1e-3
_SAME = math.cos(0.02)  # two quaternions within about two degrees have found the same minimum
_SEEDS = 12  # the starting orientations for a minimal sample
_MOST_SAMPLES = 4096  # that are solved at once
_CHUNK = 2**13  # data whose products are summed at once, so that they stay in the cache


class Rows(NamedTuple):
    """Residuals g · M x: a homogeneous point or direction x, moved by M, against R planes g.

    One plane gives the distance from a plane, and three give the offset from a point or a line.
    """

    points: Tensor  # (B, N, 4)
    planes: Tensor  # (B, N, R, 4)
    inverse: bool = False  # the points are on the target's side, and M is the inverse pose

    def errors(self, states: Tensor) -> Tensor:
        """``(B, K, N)``, for states ``(B, K, 8)``."""
        moves = motors.matrix(motors.inverse(states) if self.inverse else states)
        if states.shape[1] == 1:
            products = self.planes * (self.points @ moves[:, 0].mT)[:, :, None]
            return (products @ states.new_ones(4)).square().sum(-1)[:, None]
        features = (self.planes[..., None] * self.points[:, :, None, None]).flatten(-2)
        residuals = moves.flatten(-2)[:, None] @ features.permute(0, 2, 3, 1)
        return residuals.square().sum(1)

    def gram(self, weights: Tensor) -> Tensor:
        """G ``(B, 16, 16)``: the weighted cost is mᵀGm, for the 16 entries m of M."""
        total = weights.new_zeros(len(weights), 16, 16)
        for x, g, w in zip(
            *(part.split(_CHUNK, 1) for part in (self.points, self.planes, weights))
        ):
            # The data come last, so that the products run over contiguous memory.
            x, g = x.mT.contiguous(), g.permute(0, 2, 3, 1).contiguous()
            of_points = (x * w[:, None])[:, :, None] * x[:, None]
            of_planes = g[:, :, :, None] * g[:, :, None]
            of_planes = of_planes[:, 0] if g.shape[1] == 1 else of_planes.sum(1)
            total = torch.baddbmm(total, of_planes.flatten(1, 2), of_points.flatten(1, 2).mT)
        return total.view(-1, 4, 4, 4, 4).transpose(2, 3).reshape(-1, 16, 16)


Weighted = Sequence[tuple[Rows, Tensor]]


@dataclass(frozen=True)
class Quadratic(PoseCost):
    """The cost of rows, summed once, so that a step takes the same time for any number of them."""

    forward: Tensor | None  # the Gram matrix of the rows that the pose moves
    backward: Tensor | None  # the Gram matrix of the rows that its inverse moves

    @classmethod
    def of(cls, terms: Weighted) -> "Quadratic":
        return cls.summed([(rows, rows.gram(weights)) for rows, weights in terms])

    @classmethod
    def summed(cls, grams: Sequence[tuple[Rows, Tensor]]) -> "Quadratic":
        sides = [[gram for rows, gram in grams if rows.inverse == side] for side in (False, True)]
        return cls(*(sum(side[1:], side[0]) if side else None for side in sides))

    def linearize(self, state: Tensor) -> Linear:
        """For states ``(B, 8)`` or ``(B, K, 8)``.

        A step turns the matrix M into M (1 + Σ sᵢ Tᵢ), and its inverse into (1 − Σ sᵢ Tᵢ) M⁻¹,
        where the Tᵢ generate rotations and shifts. The Jacobian's columns are M Tᵢ, or −Tᵢ M⁻¹.
        """
        states = state if state.dim() == 3 else state[:, None]
        basis = identity(3, state)
        twists = state.new_zeros(6, 4, 4)
        twists[:3, :3, :3] = cross(basis, basis[:, None])
        twists[3:, :3, 3] = basis
        total = state.new_zeros(())
        for gram, inverse in ((self.forward, False), (self.backward, True)):
            if gram is None:
                continue
            m = motors.matrix(motors.inverse(states) if inverse else states)
            changes = torch.cat([identity(4, m)[None], -twists if inverse else twists])
            product = "sij,bkjl->bksil" if inverse else "sjl,bkij->bksil"
            x = torch.einsum(product, changes, m).flatten(-2)
            total = total + (x.flatten(1, 2) @ gram).view(x.shape) @ x.mT
        total = total.view(*state.shape[:-1], 7, 7)
        return Linear(total[..., 0, 0], total[..., 0, 1:], (total[..., 1:, 1:],))


def explore(
    problem: Quadratic, seeds: int, keep: int, penalty: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """The best ``keep`` distinct states after short descents from evenly spread orientations."""
    gram = next(batches.tensors(problem))
    state = motors.make(_spiral(seeds, gram), gram.new_zeros(len(gram), 1, 3))
    cost, gradient, (hessian,) = problem.linearize(state)
    shift = matrices.damped_step(hessian[..., 3:, 3:], gradient[..., 3:], cost.new_tensor(1e-6))
    state = motors.move(state, concat(torch.zeros_like(shift), shift))
    state, cost, _ = minimise(problem, state, _EXPLORING_STEPS, _EXPLORING_TOLERANCE)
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
