"""A hinge as the driver sees it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, cross, dot, identity, norm, unit_or
from ..core import batches, drift, implicit, matrices, uncertainty
from ..core.estimator import Curvature, Linear, Noise
from ..core.tolerances import ROUNDING, TINY
from . import starts
from .hinge import Blocks, Hinge, frame
from .layout import at_sightings

_PLAIN = 0.01  # a firm answer that leaves this share of the motion needs no further start
# A line at rest fits some axes firmly, by angles that turn its noise into one direction. That
# leaves this share of the noise: the variance of a Rayleigh distribution, over its mean square.
_LEFT_OF_NOISE = 1 - math.pi / 4
# The model of the noise counts for this many sightings, beside what they show themselves.
_TRUST_IN_THE_MODEL = 10


class HingeProblem(NamedTuple):
    least_squares: Hinge
    center: Tensor
    size: Tensor  # the length that counts as much as a radian
    stretch: Tensor  # a further factor on the directions
    ranks: tuple[int, ...]  # of a marker's place, and of its directions if it has any
    floor: Tensor
    init: None = None
    closed_form: None = None

    def starts(self, stage: int, best: Tensor | None) -> Tensor | None:
        plan = starts.plan(self.least_squares)
        return starts.begin(self.least_squares, plan[stage])[:, None] if stage < len(plan) else None

    def is_settled(self, stage: int, best: Tensor, cost: Tensor) -> Tensor:
        hinge = self.least_squares
        is_plain = cost < _PLAIN * starts.scatter(hinge).diagonal(0, 1, 2).sum(-1)
        if (hinge.known is not None and not stage) or not is_plain.any():
            return torch.zeros_like(is_plain)  # known angles need both senses of the direction
        units = _units(best)
        left = Blocks(*hinge.linearize(best).hessian).complement()[1]
        scaled = left * units[:, None] * units[..., None]
        least = cost + self.floor + ROUNDING * scaled.diagonal(0, 1, 2).sum(-1)
        return is_plain & matrices.is_above(scaled, least / _PLAIN)

    def offset(self, state: Tensor, others: Tensor) -> Tensor:
        basis = frame(state)[0]
        their_basis, their_point = frame(others)
        direction, point = their_basis[..., 2] @ basis, their_point @ basis
        if self.least_squares.known is None:
            direction = direction * torch.where(direction[..., 2:] < 0, -1, 1)
        whole = identity(3, state)
        sine = cross(whole[2], direction)
        tilt = unit_or(sine, whole[0]) * torch.atan2(norm(sine), direction[..., 2:])
        return concat(tilt[..., :2], point[..., :2] - state[:, None, 8:10])

    def turn(self, states: Tensor) -> Tensor:
        return torch.zeros_like(states[..., 0])

    def curvature(self, state: Tensor, copies: Tensor) -> Curvature:
        hinge = self.least_squares
        rows, swing = hinge.residuals(state)
        blocks = Blocks(*hinge.linear_of(rows, swing).hessian)
        answer, left = blocks.complement()
        # Rounding is relative to the terms that have cancelled.
        left = left - ROUNDING * torch.diag_embed(blocks.axis.diagonal(0, 1, 2))
        copies = copies.view_as(hinge.weights)
        # The slopes of the residuals along the axis's steps, with the angles following.
        following = swing[..., None] * at_sightings(answer.nan_to_num(), hinge.frames)[..., None, :]
        rows[..., :2, 1:] -= hinge.deviation(following)
        rows *= hinge.weights.sqrt()[..., None, None]
        swings = (hinge.weights * dot(swing, swing)[..., 0]).sum((2, 3))
        return Curvature(
            left,
            _units(state),
            lambda inverse: self._noise(state, rows, swings, copies[:, 0], inverse),
            at_rest=_LEFT_OF_NOISE * starts.scatter(hinge).diagonal(0, 1, 2).sum(-1),
        )

    def _noise(
        self, state: Tensor, rows: Tensor, swings: Tensor, copies: Tensor, inverse: Tensor
    ) -> list[Noise]:
        """One for the places, and one for the directions."""
        residuals, slopes = rows[..., 0], rows[..., 1:]
        hinge, is_seen = self.least_squares, copies > 0
        spare = is_seen.sum((1, 2)) - is_seen.any(2).sum(1)
        frames = (hinge.by_frame(is_seen[:, None].double()) > 0).sum((1, 2))
        angles = (frames - 1).clamp_min(0) * (hinge.known is None)
        groups = []
        for rank, parts in zip(self.ranks, (slice(1), slice(1, None))):
            # Each angle takes one number, from the groups as they hold it.
            held = (swings[:, parts].sum(1) + TINY) / (swings.sum(1) + len(self.ranks) * TINY)
            free = rank - held * angles / spare.clamp_min(1)
            e, j = (x[:, parts].movedim(1, 3).flatten(3, 4) for x in (residuals, slopes))
            groups.append(drift.noise(e, j, copies, free, inverse))
        if len(groups) == 1:
            return groups
        # The noise of a place and of its directions is correlated, and differs from marker to
        # marker. Given enough sightings, each speaks for itself (White 1980).
        pulls = ((residuals[..., None] * slopes).sum((1, 4)) * copies[..., None]).flatten(1, 2)
        dof = (groups[0].redundancy + groups[1].redundancy - 4).clamp_min(1)
        shown = pulls.mT @ pulls * (sum(self.ranks) * is_seen.sum((1, 2)) / dof)[:, None, None]
        if hinge.vectors.shape[1] == 2:
            # The noise of a line or plane grows with the distance of c, which draws the axis near.
            draw = state[:, 8:10] * (groups[1].cost / self.stretch**2)[:, None] / 2
            shown[:, 2:, 2:] += draw[:, None] * draw[..., None]
        return uncertainty.corrected(groups, shown, spare / (spare + _TRUST_IN_THE_MODEL), inverse)

    def slope(self, state: Tensor) -> Tensor:
        return self.least_squares.linearize(state).gradient

    def newton(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        """The axis's rows come from differences. The angles' block has a closed form."""
        hinge = self.least_squares
        rows = implicit.hessian_rows(self, state, 4 + hinge.length, 4)
        residuals, swing = hinge.residuals(state)
        near = Blocks(*hinge.linear_of(residuals, swing).hessian)
        turning = hinge.weights * dot(hinge.mean(swing), swing)[..., 0]
        own = hinge.by_frame(turning.sum(1, keepdim=True))[:, 0].abs()
        exact = Blocks((rows[..., :4] + rows[..., :4].mT) / 2, rows[..., 4:].mT, own, near.shared)
        units = _units(state)
        scaled = exact.complement()[1] * units[:, None] * units[..., None]
        is_isolated = implicit.is_isolated(scaled, self.floor, exact.axis)
        whole = identity(4, own).expand_as(near.axis)
        harmless = Blocks(
            whole, torch.zeros_like(exact.mixed), torch.ones_like(own), near.shared * 0
        )
        hessian = batches.where(is_isolated, exact, harmless)

        def step(slope: Tensor) -> Tensor:
            found = hinge.solve(Linear(self.floor, slope, hessian), torch.zeros_like(self.floor))
            return torch.where(is_isolated[:, None], found, 0.0)

        return step


def _units(state: Tensor) -> Tensor:
    """A radian, and a shift by the data's size or else by the axis's distance."""
    reach = norm(state[:, 8:10]).clamp_min(1).expand(-1, 2)
    return concat(torch.ones_like(reach), reach)
