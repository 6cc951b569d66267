"""A joint's model as a Problem for the driver: its search, its statistics and its Newton step."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...formulas.vectors import concat, cross, identity, norm, unit_or
from ..solver import batches, covariance, drift, implicit, matrices
from ..solver.covariance import Curvature, Noise
from ..solver.protocols import Problem
from ..solver.tolerances import ROUNDING, TINY
from . import initial, motion
from .model import KINDS, PIVOT, Model, frame
from .schur import Blocks

_SMALL_COST = 0.01  # a well-conditioned minimum that leaves this share of the motion is the best
_HOPELESS = 3  # times the least cost so far
# A marker at rest fits some axes well, by angles that rotate its noise into one direction. That
# absorbs this share of one marker's noise: a Rayleigh distribution's squared mean, by its power.
_ABSORBED = math.pi / 4
# The model of the noise counts as this many observations, beside what the residuals show.
_PRIOR_OBSERVATIONS = 10
_SIGNIFICANT = 2  # standard deviations, by which markers must err together for that to count


@dataclass(frozen=True, kw_only=True)
class JointProblem(Problem):
    least_squares: Model
    center: Tensor
    size: Tensor  # the length that counts as much as a radian
    stretch: Tensor  # a further factor on the directions
    ranks: tuple[int, ...]  # of an observation's position, and of its directions if it has any

    def costs(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The cost of the positions, and that of the directions."""
        model = self.least_squares
        each = (model.weights * model.errors(state)).sum((2, 3))
        return each[:, 0], each[:, 1:].sum(1)

    def starts(self, stage: int, best: Tensor | None) -> Tensor | None:
        model, plan = self.least_squares, initial.plan(self.least_squares)
        start = initial.state(model, plan[stage])
        if self.tolerance and best is not None:  # a rough fit skips the starts that are far behind
            is_behind = self.costs(start)[0] > _HOPELESS * self.costs(best)[0]
            start = start.masked_fill(is_behind[:, None], torch.nan)
        return start[:, None]

    def is_settled(self, stage: int, best: Tensor, cost: Tensor) -> Tensor:
        model = self.least_squares
        if stage + 1 == len(initial.plan(model)):
            return torch.ones_like(cost, dtype=torch.bool)
        is_small = cost < _SMALL_COST * matrices.trace(initial.scatter(model))
        if self.tolerance:
            return is_small
        if (model.known is not None and not stage) or not is_small.any():
            return torch.zeros_like(is_small)  # known angles need both signs of the direction
        scaled = self._in_units(best, Blocks(*model.linearize(best).hessian).complement()[1])
        least = cost + self.floor + ROUNDING * matrices.trace(scaled)
        return is_small & matrices.is_above(scaled, least / _SMALL_COST)

    def offset(self, state: Tensor, others: Tensor) -> Tensor:
        axes, (their_axes, their_pivots) = frame(state)[0], frame(others)
        direction, pivots = their_axes[..., 2] @ axes, their_pivots @ axes
        if self.least_squares.known is None:
            direction = direction * torch.where(direction[..., 2:] < 0, -1, 1)
        whole = identity(3, state)
        sine = cross(whole[2], direction)
        tilt = unit_or(sine, whole[0]) * torch.atan2(norm(sine), direction[..., 2:])
        rest = concat(pivots, others[..., 11:12]) - state[:, None, 8:12]
        return concat(tilt[..., :2], rest)[..., KINDS[self.least_squares.kind].parameters]

    def nuisance_data(self) -> Tensor:
        """One observation of each marker only fixes that marker's position in the shape."""
        return (self.least_squares.weights > 0).any(3).sum((1, 2))

    def _units(self, state: Tensor) -> Tensor:
        """A shift of the pivot by the data's size, or by its distance, counts as one radian."""
        reach = norm(state[:, PIVOT]).clamp_min(1)
        units = concat(torch.ones_like(reach).expand(-1, 2), reach.expand(-1, 4))
        return units[:, KINDS[self.least_squares.kind].parameters]

    def _in_units(self, state: Tensor, hessian: Tensor) -> Tensor:
        units = self._units(state)
        return hessian * units[:, None] * units[..., None]

    def curvature(self, state: Tensor, copies: Tensor) -> Curvature:
        model = self.least_squares
        found = model.rows(state)
        blocks = Blocks(*model.linear_of(found).hessian)
        sensitivities, hessian = blocks.complement()
        # The rounding of the complement is relative to the terms that have cancelled in it.
        hessian = hessian - ROUNDING * torch.diag_embed(blocks.joint.diagonal(0, 1, 2))
        # The Jacobian becomes the total derivative, with the frames' coordinates following.
        rows, sensitivities = (
            found.residuals,
            model.layout.at_observations(sensitivities.nan_to_num()),
        )
        for own, row in zip(found.own.split(1, -1), sensitivities.split(1, -2)):
            if model.freedoms:
                rows[..., KINDS[model.kind].moved, 1:] -= model.deviation(own * row)
        rows *= model.weights.sqrt()[..., None, None]
        leverage = (model.weights[..., None, None] * found.own.square()).sum((2, 3, 4, 5))
        copies = copies.view_as(model.layout.frames)
        markers = model.counts().sum(1) / model.counts().count_nonzero(1).clamp_min(1)
        at_rest = (1 - _ABSORBED / markers.clamp_min(1)) * matrices.trace(initial.scatter(model))
        return Curvature(
            hessian,
            self._units(state),
            lambda inverse: self._noise(state, rows, leverage, copies, inverse),
            at_rest if KINDS[model.kind].parameters else None,
        )

    def _noise(
        self, state: Tensor, rows: Tensor, leverage: Tensor, copies: Tensor, inverse: Tensor
    ) -> list[Noise]:
        """One group for the positions, and one for the directions if there are any."""
        residuals, jacobian = rows[..., 0], rows[..., 1:]
        model, is_seen = self.least_squares, copies > 0
        spare = is_seen.sum((1, 2)) - is_seen.any(2).sum(1)
        counts = model.layout.frame_sums(is_seen[:, None].double())
        unknowns = frame_unknowns(model.freedoms, counts)
        groups = []
        for rank, vectors in zip(self.ranks, (slice(1), slice(1, None))):
            # The groups share the frames' unknowns by how strongly each constrains them.
            share = (leverage[:, vectors].sum(1) + TINY) / (
                leverage.sum(1) + len(self.ranks) * TINY
            )
            free = rank - share * unknowns / spare.clamp_min(1)
            e, j = (x[:, vectors].movedim(1, 3).flatten(3, 4) for x in (residuals, jacobian))
            groups.append(drift.noise(e, j, copies, free, inverse))
        scores = (residuals[..., None] * jacobian).sum((1, 4)) * copies[..., None]
        if len(groups) > 1:
            # The noise of a position is correlated with that of its directions, and differs
            # between markers. With enough observations, the residuals show the covariance.
            dof = (groups[0].redundancy + groups[1].redundancy - 4).clamp_min(1)
            observed = scores.flatten(1, 2).mT @ scores.flatten(1, 2)
            observed = observed * (sum(self.ranks) * is_seen.sum((1, 2)) / dof)[:, None, None]
            if model.vectors.shape[1] == 2:
                # A line's or plane's noise grows with the pivot's distance, which biases the pivot.
                bias = state[:, 8:10] * (groups[1].cost / self.stretch**2)[:, None] / 2
                observed[:, 2:, 2:] += bias[:, None] * bias[..., None]
            trust = spare / (spare + _PRIOR_OBSERVATIONS)
            groups = covariance.corrected(groups, observed, trust, inverse)
        scatters = [covariance.scatter_of(group) for group in groups]
        scatters = self._with_common_noise(scatters, scores, inverse, (counts > 0).sum(1))
        if groups[0].drift is not None:  # a fit absorbs the misfit of a long rest, and so hides it
            dilution = motion.dilution(model.vectors[:, 0], is_seen)
            hidden = (groups[0].drift * dilution).clamp_max(1) * (dilution - 1)
            scatters = [x * (1 + hidden[:, None, None]) for x in scatters]
        return [group._replace(scatter=x) for group, x in zip(groups, scatters)]

    def _with_common_noise(
        self, scatters: list[Tensor], scores: Tensor, inverse: Tensor, frames: Tensor
    ) -> list[Tensor]:
        """Widen the gradient's covariances if markers err together (Liang and Zeger 1986).

        The noise of a tracker or of the base's pose moves all markers of a frame at once. The sum
        of their ``scores``, their terms of the gradient, then varies more than independent ones do.
        """

        def size(matrix: Tensor) -> Tensor:
            return (matrix * inverse).sum((1, 2), keepdim=True)

        sums, each = self.least_squares.layout.frame_sums(scores[:, None]), scores.flatten(1, 2)
        together, frames = sums.mT @ sums, frames[:, None, None]
        effect = size(together) / size(each.mT @ each)
        is_common = effect > 1 + _SIGNIFICANT * (2 / (frames * scores.shape[-1])).sqrt()
        trust = (frames / (frames + _PRIOR_OBSERVATIONS)).double()
        widened = [effect * x.lerp(together * size(x) / size(together), trust) for x in scatters]
        return [torch.where(is_common, new, old) for new, old in zip(widened, scatters)]

    def newton(self, state: Tensor) -> Callable[[Tensor], Tensor]:
        """The joint's rows of the true Hessian come from differences, and the rest is closed form.

        To second order, a rotation ω adds ω × (ω × y) / 2 to y. So with E = Σ w e yᵀ, a frame's
        block of rotations gains (E + Eᵀ) / 2 − tr E.
        """
        model, (parameters, basis, _) = self.least_squares, KINDS[self.least_squares.kind]
        found = model.rows(state)
        linear = model.linear_of(found)
        near, count = Blocks(*linear.hessian), len(parameters)
        rows = implicit.hessian_rows(model, state, linear.gradient.shape[1], count)
        weighted = model.weights[..., None, None] * found.residuals[..., :1]
        e = model.layout.frame_sums(weighted * found.back[..., None, :])
        e = (e + e.mT) / 2 - matrices.trace(e)[..., None, None] * identity(3, e)
        rotations = identity(6, e)[basis[: model.freedoms], :3]
        exact = Blocks(
            (rows[..., :count] + rows[..., :count].mT) / 2,
            rows[..., count:].mT.reshape(near.mixed.shape),
            near.own + rotations @ e @ rotations.mT,
            near.shared,
        )
        complement = self._in_units(state, exact.complement()[1])
        is_isolated = implicit.is_isolated(complement, self.floor, exact.joint)
        joint, own = (identity(x.shape[-1], x).expand_as(x) for x in (near.joint, near.own))
        harmless = Blocks(joint, torch.zeros_like(near.mixed), own, torch.zeros_like(near.shared))
        hessian, damping = batches.where(is_isolated, exact, harmless), torch.zeros_like(self.floor)
        return lambda x: torch.where(is_isolated[:, None], hessian.step(x, damping), 0.0)


def frame_unknowns(freedoms: int, counts: Tensor) -> Tensor:
    """The number of frame coordinates that ``counts`` ``(..., T)`` markers determine.

    Two markers do not show the rotation about their line, and one shows no rotation about itself.
    One frame's coordinates are absorbed by the shape.
    """
    of_a_pose = torch.where(counts > 0, (1 + 2 * counts).clamp_max(6), 0)  # 0, 3, 5, 6
    shown = (of_a_pose - int(freedoms == 3)).clamp(0, freedoms)
    return shown.sum(-1) - shown.amax(-1)
