"""Points onto points, with or without a scale and a translation, which has a closed form.

With a scale the model is q ≈ R (s p) + t (Umeyama 1991). The best rotation does not depend on s.
So s is found first, and what remains is the rigid problem of the scaled source.
"""

from typing import NamedTuple

import torch
from numpy.random import RandomState
from torch import Tensor
from torch.nn.functional import pad

from ..._arguments.constants import constant
from ...elements import Point
from ...formulas.vectors import concat, cross, identity, norm
from ...kernel import composites, dispatch, operations
from .. import spatial, tensors
from ..results import Cause
from ..robust import draw
from ..solve import Linear
from ..spatial import Flat
from ..uncertainty import Noise, Verdict, grid_variance, has_outliers, is_mirrored, is_peaked
from .pose import Evidence, Frame, Group, Pose, attach_pose, judge_pose, towards_init

# Among the rotations that align a single vector, this bias towards the identity selects the least.
_SHORTEST_ARC = 1e-8


class Moments(NamedTuple):
    """The cost of a rotation about the centres, from sums over the data."""

    outer: Tensor  # Σ w q pᵀ, (B, 9)
    square: Tensor  # Σ w (|p|² + |q|²)

    def linearize(self, state: Tensor) -> Linear[Tensor]:
        """The Hessian is the true one, with the curvature of the residuals."""
        found = dispatch.run(operations.POINT_TERMS, state, self.outer)
        cost, gradient, hessian = found.split_with_sizes((1, 6, 36), -1)
        return Linear(self.square + cost[:, 0], gradient, hessian.view(-1, 6, 6))

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return spatial.move(state, step)

    def attach(self, state: Tensor, hessian: Tensor, floor: Tensor) -> Tensor:
        return attach_pose(lambda x: self.linearize(x).gradient, state, floor, hessian)


class Points(NamedTuple):
    """One group of points ``(B, N, 3)``. Without a scale they may be in float32."""

    groups: tuple[Group[Tensor], ...]
    frame: Frame  # the coordinates of the states that are passed to ``errors`` and ``fit``
    init: Tensor | None  # the user's guess, (B, 8)
    search: bool
    eps: tuple[float, float]  # the relative rounding of the sources and of the targets
    has_scale: bool
    has_translation: bool

    @property
    def minimal(self) -> int:
        return 3 if self.has_translation else 2

    def keys(self) -> tuple[Tensor, Tensor]:
        return self.groups[0].source, self.groups[0].target

    def fit(self, weights: Tensor, copies: Tensor, start: Tensor | None = None) -> Pose:
        """The least-squares pose. A ``start`` only says that the outliers are already removed."""
        (source, target), weights = self.keys(), tensors.share(weights)
        if self.has_scale:
            scale = self._best_scale(source, target, weights)
            source = scale[:, None, None] * source
        attached, frame, floor = self._moments(source, target, weights)
        cost, fixed, source, target, w = tensors.detach((attached, frame, source, target, weights))

        bias = _SHORTEST_ARC * identity(3, w).flatten() if w.shape[1] == 1 else 0
        (state, eigenvalues), area = spatial.horn(cost.outer + bias), frame.size**2
        rough, _, hessian = cost.linearize(state)
        motion = dispatch.run(operations.POINT_MOTION, state, fixed.source, fixed.target)

        def sums_for(w: Tensor) -> Tensor:
            """The cost is summed directly, since the moments would lose it to rounding."""
            data = source, target, w[..., None], motion[:, None]
            return dispatch.run(operations.POINT_SUMS, *data)[:, 0]

        sums = sums_for(w)
        misfit = sums[:, 0] / area
        unknowns = self.has_scale - (0 if self.has_translation else 3)  # beyond a pose's six

        def noise(distinct: Tensor, factors: Tensor | None) -> list[Evidence]:
            redundancy = self.groups[0].rank * distinct.sum(-1) - unknowns
            if factors is None:
                return [(Noise.white(misfit, redundancy, hessian), sums)]
            own, matrix = sums_for(w * factors), _point_hessian(source, fixed, w * factors)
            return [(Noise.white(own[:, 0] / area, redundancy, matrix), own)]

        verdict = judge_pose(noise, copies, floor)
        causes, (least, _, _, most) = {}, (eigenvalues - 1).unbind(1)
        if (-least > most).any():  # the best reflection is the negative of the worst rotation
            reflected = cost.square + (cost.square - rough) * least / most
            causes[Cause.MIRRORED] = is_mirrored(verdict, reflected + floor)
        if start is None and (items := is_peaked(sums[:, 0], sums[:, 1], 3)).any():
            few = tensors.select((source, target, w, copies > 0, fixed, state, verdict), items)
            causes[Cause.OUTLIERS] = items.masked_scatter(items, self._has_outliers(*few))
        state = towards_init(cost, state, fixed.enter(self.init), verdict)
        if tensors.is_differentiated(attached):
            state = attached.attach(state, hessian, floor)
            value = attached.linearize(state).cost
            misfit = misfit + (value - value.detach())
        if not self.has_translation:
            verdict = verdict._replace(covariance=pad(verdict.covariance[:, :3, :3], (0, 3, 0, 3)))
        if self.has_scale:
            state, verdict = concat(state, scale[:, None]), _with_scale(verdict, source, w, fixed)
        return Pose(frame, state, misfit * area, verdict, causes)

    def _has_outliers(
        self,
        source: Tensor,
        target: Tensor,
        weights: Tensor,
        distinct: Tensor,
        frame: Frame,
        state: Tensor,
        verdict: Verdict,
    ) -> Tensor:
        def linearize(kept: Tensor) -> Linear[Tensor]:
            shares = tensors.share(kept)
            scale = self._best_scale(source, target, shares)[:, None, None] if self.has_scale else 1
            cost, own, _ = self._moments(scale * source, target, shares)
            factor = kept.sum(1) * (own.size / frame.size) ** 2
            return Moments(cost.outer * factor[:, None], cost.square * factor).linearize(state)

        data = frame.leave(state)[:, None], source.double(), target.double()
        errors = dispatch.run(operations.POINT_ERROR, *data) / frame.size[:, None] ** 2
        return has_outliers(errors, weights, distinct, verdict, linearize)

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame of the hypotheses, which is the user's own, and ``Sample.floor``."""
        source, target = self.keys()
        near = spatial.nearer_half([[Flat(Point, x, None)] for x in (source, target)], weights)
        if self.has_scale:
            source = self._best_scale(source, target, near)[:, None, None] * source
        _, frame, floor = self._moments(source, target, near)
        first, second = (grid_variance(x, weights > 0, frame.size) for x in (source, target))
        return self.frame, floor * frame.size**2 + first + second

    def guess(self, usable: Tensor) -> Tensor | None:
        """The user's guess has no scale, so it gets the median of those that the points propose."""
        if self.init is None or not self.has_scale:
            return self.init
        source, target = self.keys()
        ratios = norm(target - spatial.translation(self.init)[:, None]) / norm(source)
        return concat(self.init, tensors.median(ratios[..., 0], usable))

    def hypotheses(self, usable: Tensor, generator: RandomState, count: int) -> Tensor:
        drawn = draw(usable, count, self.minimal, generator)
        source, target = (tensors.take(x, drawn) for x in self.keys())
        if not self.has_translation:  # with their negatives, the points have the origin as centre
            source, target = (torch.cat([x, -x], 2) for x in (source, target))
        if not self.has_scale:
            return spatial.align(source, target)
        scales = (target.var(2).sum(-1) / source.var(2).sum(-1)).sqrt()[..., None]
        return concat(spatial.align(scales[..., None] * source, target), scales)

    def errors(self, states: Tensor) -> Tensor:
        source, target = (x.double()[:, None] for x in self.keys())
        if self.has_scale:
            source = states[:, :, None, 8:] * source
        motors = self.frame.leave(states[..., :8])[:, :, None]
        return dispatch.run(operations.POINT_ERROR, motors, source, target)

    def _moments(
        self, source: Tensor, target: Tensor, weights: Tensor
    ) -> tuple[Moments, Frame, Tensor]:
        """The cost with its derivatives, its frame, and the cost of rounding."""
        p, q, w = tensors.detach((source, target, weights))
        sums = dispatch.run(operations.MOMENTS, p, q, w[..., None])[:, 0]
        centers, outer, square = sums.split_with_sizes((6, 9, 1), -1)
        if tensors.is_differentiated((source, target, weights)):
            # The derivatives are those of sums about centres that are held constant.
            inputs = source, target, weights.to(p.dtype), centers[:, None].to(p.dtype)
            total = pad(sums[:, 6:], (6, 0))
            total = composites.attach_sum(operations.MOMENT_TERMS, total, *inputs)
            shifts, outer, square = total.split([6, 9, 1], -1)
            centers, (outer, square) = centers + shifts, _shifted(outer, square, shifts, -1)
        if not self.has_translation:
            outer, square = _shifted(outer, square, centers, 1)
            centers = torch.zeros_like(centers)
        inputs = centers, outer, square, constant(self.eps, outer.dtype, outer.device)
        outer, rest = dispatch.run(operations.UNIT_MOMENTS, *inputs).split_with_sizes((9, 3), -1)
        square, size, floor = rest.unbind(1)
        frame = Frame(centers[:, :3], centers[:, 3:], size.detach())
        return Moments(outer, square), frame, floor.detach()

    def _best_scale(self, source: Tensor, target: Tensor, weights: Tensor) -> Tensor:
        """s = Σ w (q − q̄) · R (p − p̄) / Σ w |p − p̄|², or 1 if the p coincide."""
        cost, frame, floor = self._moments(source, target, weights)
        state = spatial.best_rotation(cost.outer.detach())
        if tensors.is_differentiated(cost):
            state = cost.attach(state, cost.linearize(state).hessian.detach(), floor)
        rotation = spatial.matrix(state)[:, :3, :3].flatten(1)
        alignment = (rotation * cost.outer).sum(1) * frame.size**2
        spread = _spread(source, weights, frame)
        has_size = spread > (self.eps[0] * norm(frame.source)[:, 0]) ** 2
        return torch.where(has_size, alignment / torch.where(has_size, spread, 1.0), 1.0)


def _shifted(outer: Tensor, square: Tensor, centers: Tensor, sign: int) -> tuple[Tensor, Tensor]:
    """The parallel axis theorem: from the ``centers`` ``(B, 6)`` to the origin, or back for −1."""
    products = (centers[:, 3:, None] * centers[:, None, :3]).flatten(1)
    return outer + sign * products, square + sign * centers.square().sum(-1, keepdim=True)


def _point_hessian(source: Tensor, frame: Frame, weights: Tensor) -> Tensor:
    """JᵀWJ. A twist (ω, v) moves a point p by ω × p + v, so its Jacobian is (−[p], I)."""
    p = (source - frame.source[:, None]) / frame.size[:, None, None]
    whole = identity(3, p).expand(*p.shape, 3)
    jacobian = concat(cross(p[..., None, :], whole), whole)
    return (jacobian * weights[..., None, None]).flatten(1, 2).mT @ jacobian.flatten(1, 2)


def _with_scale(verdict: Verdict, source: Tensor, weights: Tensor, frame: Frame) -> Verdict:
    """Add the scale's error to the covariance.

    A relative error ε of the scale shifts the motor by −ε R p̄, where p̄ is the scaled source's
    centre. ε is independent of the step, and its variance is the centre's over the spread.
    """
    variance = (verdict.covariance[:, 3, 3] / _spread(source, weights, frame)).nan_to_num(0, 0)
    lever = pad(frame.source, (3, 0))
    added = variance[:, None, None] * lever[:, :, None] * lever[:, None]
    return verdict._replace(covariance=verdict.covariance + added)


def _spread(source: Tensor, weights: Tensor, frame: Frame) -> Tensor:
    """Σ w |p − p̄|² ``(B,)``, for weights ``(B, N)`` that sum to 1."""
    return (weights * spatial.squared_length(source - frame.source[:, None])).sum(-1)
