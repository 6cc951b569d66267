"""Points onto points, with or without a scale, which has a closed form.

With a scale the model is q ≈ R (s p) + t (Umeyama 1991). The best rotation does not depend on s.
So s is found first, and what remains is the rigid problem of the scaled source.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Point
from ...formulas.vectors import concat, cross, identity, norm
from ...kernel import composites, dispatch, operations
from .. import solve, spatial, tensors
from ..robust import Sampler
from ..solve import Linear
from ..spatial import Flat
from ..uncertainty import Noise, Verdict, count_copies, grid_variance
from .pose import Frame, Group, Pose, judge_pose, towards_init

# A smaller cost, relative to the data's size, loses too many digits when it comes from the moments.
_LOSES_DIGITS = 1e-5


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
        newton = solve.dense_newton(hessian, floor)
        return solve.attach(lambda x: self.linearize(x).gradient, spatial.move, newton, state)


class Points(NamedTuple):
    """One group of points ``(B, N, 3)``. Without a scale they may be in float32."""

    groups: tuple[Group[Tensor], ...]
    frame: Frame  # the coordinates of the states that are passed to ``errors`` and ``fit``
    init: Tensor | None  # the user's guess, (B, 8)
    search: bool
    eps: tuple[float, float]  # the relative rounding of the sources and of the targets
    has_scale: bool

    @property
    def minimal(self) -> int:
        return 3

    def keys(self) -> tuple[Tensor, Tensor]:
        return self.groups[0].source, self.groups[0].target

    def fit(self, weights: Tensor, start: Tensor | None = None) -> Pose:
        """The least-squares pose, which needs no ``start``."""
        (source, target), weights = self.keys(), tensors.share(weights)
        counted, copies = count_copies((source, target), weights)
        if self.has_scale:
            scale = _best_scale(source, target, weights, self.eps)
            source = scale[:, None, None] * source
        attached, frame, floor = _moments(source, target, weights, self.eps)
        cost, fixed, source, target, w = tensors.detach((attached, frame, source, target, weights))

        state, area = spatial.best_rotation(cost.outer), frame.size**2
        misfit, _, hessian = cost.linearize(state)
        if (misfit < _LOSES_DIGITS).any():
            misfit = torch.linalg.vecdot(_misfits(source, target, fixed, state), w) / area

        def noise(distinct: Tensor, factors: Tensor | None) -> list[Noise]:
            redundancy = 3 * distinct.sum(-1) - int(self.has_scale)
            if factors is None:
                return [Noise(misfit, redundancy, hessian)]
            total = (w * factors * _misfits(source, target, fixed, state)).sum(-1) / area
            return [Noise(total, redundancy, _point_hessian(source, fixed, w * factors))]

        verdict = judge_pose(noise, copies, floor)
        state = towards_init(cost, state, fixed.enter(self.init), verdict)
        if tensors.is_differentiated(attached):
            state = attached.attach(state, hessian, floor)
            value = attached.linearize(state).cost
            misfit = misfit + (value - value.detach())
        if self.has_scale:
            state, verdict = concat(state, scale[:, None]), _with_scale(verdict, source, w, fixed)
        return Pose(frame, state, misfit * area, verdict, counted, {})

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame of the hypotheses, which is the user's own, and ``Sample.floor``."""
        source, target = self.keys()
        near = spatial.nearer_half([[Flat(Point, x, None)] for x in (source, target)], weights)
        if self.has_scale:
            source = _best_scale(source, target, near, self.eps)[:, None, None] * source
        _, frame, floor = _moments(source, target, near, self.eps)
        first, second = (grid_variance(x, weights > 0, frame.size) for x in (source, target))
        return self.frame, floor * frame.size**2 + first + second

    def guess(self, usable: Tensor) -> Tensor | None:
        """The user's guess has no scale, so it gets the median of those that the points propose."""
        if self.init is None or not self.has_scale:
            return self.init
        source, target = self.keys()
        ratios = norm(target - spatial.translation(self.init)[:, None]) / norm(source)
        return concat(self.init, tensors.median(ratios[..., 0], usable))

    def hypotheses(self, usable: Tensor, sampler: Sampler, count: int) -> Tensor:
        drawn = sampler.draw(usable, count, self.minimal)
        source, target = (tensors.take(x, drawn) for x in self.keys())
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
    source: Tensor, target: Tensor, weights: Tensor, eps: tuple[float, float]
) -> tuple[Moments, Frame, Tensor]:
    """The cost with its derivatives, its frame, and the cost of rounding."""
    p, q, w = tensors.detach((source, target, weights))
    sums = dispatch.run(operations.MOMENTS, p, q, w[..., None])[:, 0]
    centers, outer, square = sums.split_with_sizes((6, 9, 1), -1)
    reach = torch.linalg.vector_norm(centers.view(-1, 2, 3), dim=-1)
    reach = reach @ reach.new_tensor([x / max(eps) for x in eps])
    size, rounding = spatial.size_of(square[:, 0] / 2, reach, max(eps))
    if tensors.is_differentiated((source, target, weights)):
        # The derivatives are those of sums about centres that are held constant.
        inputs = source, target, weights.to(p.dtype), centers[:, None].to(p.dtype)
        total = torch.nn.functional.pad(sums[:, 6:], (6, 0))
        total = composites.attach_sum(operations.MOMENT_TERMS, total, *inputs)
        shifts, outer, square = total.split([6, 9, 1], -1)
        outer = outer - (shifts[:, 3:, None] * shifts[:, None, :3]).flatten(1)
        centers, square = centers + shifts, square - shifts.square().sum(-1, keepdim=True)
    area, frame = size**2, Frame(centers[:, :3], centers[:, 3:], size)
    return Moments(outer / area[:, None], square[:, 0] / area), frame, rounding**2 / area


def _misfits(source: Tensor, target: Tensor, frame: Frame, state: Tensor) -> Tensor:
    """The errors ``(B, N)`` after a rotation about both centres."""
    motion = concat(frame.source, frame.target, spatial.matrix(state)[:, :3, :3].flatten(1))
    return dispatch.run(operations.MISFITS, source, target, motion[:, None])[..., 0]


def _point_hessian(source: Tensor, frame: Frame, weights: Tensor) -> Tensor:
    """JᵀWJ. A twist (ω, v) moves a point p by ω × p + v, so its Jacobian is (−[p], I)."""
    p = (source - frame.source[:, None]) / frame.size[:, None, None]
    whole = identity(3, p).expand(*p.shape, 3)
    jacobian = concat(cross(p[..., None, :], whole), whole)
    return (jacobian * weights[..., None, None]).flatten(1, 2).mT @ jacobian.flatten(1, 2)


def _best_scale(
    source: Tensor, target: Tensor, weights: Tensor, eps: tuple[float, float]
) -> Tensor:
    """s = Σ w (q − q̄) · R (p − p̄) / Σ w |p − p̄|², or 1 if the p coincide."""
    cost, frame, floor = _moments(source, target, weights, eps)
    state = spatial.best_rotation(cost.outer.detach())
    if tensors.is_differentiated(cost):
        state = cost.attach(state, cost.linearize(state).hessian.detach(), floor)
    alignment = (spatial.matrix(state)[:, :3, :3].flatten(1) * cost.outer).sum(1) * frame.size**2
    spread = _spread(source, weights)
    has_size = spread > (eps[0] * norm(frame.source)[:, 0]) ** 2
    return torch.where(has_size, alignment / torch.where(has_size, spread, 1.0), 1.0)


def _with_scale(verdict: Verdict, source: Tensor, weights: Tensor, frame: Frame) -> Verdict:
    """Add the scale's error to the covariance.

    A relative error ε of the scale shifts the motor by −ε R p̄, where p̄ is the scaled source's
    centre. ε is independent of the step, and its variance is the centre's over the spread.
    """
    variance = (verdict.covariance[:, 3, 3] / _spread(source, weights)).nan_to_num(0, 0)
    lever = torch.nn.functional.pad(frame.source, (3, 0))
    added = variance[:, None, None] * lever[:, :, None] * lever[:, None]
    return verdict._replace(covariance=verdict.covariance + added)


def _spread(points: Tensor, weights: Tensor) -> Tensor:
    """Σ w |p − p̄|² ``(B,)``, for weights ``(B, N)`` that sum to 1."""
    away = points - weights[:, None] @ points
    return (weights * away.square().sum(-1)).sum(-1)
