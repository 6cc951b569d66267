"""Points onto points with an unknown scale: q ≈ R (s p) + t (Umeyama 1991).

The best rotation does not depend on the scale. So the scale is found first, and the rest is the
rigid problem of the scaled source.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, norm
from ...kernel import dispatch, operations
from ..core import batches, implicit, kabsch, poses, ransac
from ..core.estimator import Gate
from .points import PointProblem, Points, PointSample


def _spread(points: Tensor, weights: Tensor) -> Tensor:
    """Σ w |p − p̄|² ``(B,)``, for weights ``(B, N)`` that sum to 1."""
    away = points - weights[:, None] @ points
    return (weights * away.square().sum(-1)).sum(-1)


def _errors(hypotheses: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """``(B, H, N)``, for hypotheses ``(B, H, 9)``: a motor, and then a scale."""
    motors, scales = hypotheses[:, :, None].split([8, 1], -1)
    return dispatch.run(operations.POINT_ERROR, motors, scales * source[:, None], target[:, None])


class ScaledSample(PointSample):
    def hypotheses(self, sampler: ransac.Sampler, count: int) -> Tensor:
        drawn = sampler.draw(self.weights > 0, count, self.minimal)
        source, target = (batches.take(x, drawn) for x in (self.source, self.target))
        scales = (target.var(2).sum(-1) / source.var(2).sum(-1)).sqrt()[..., None]
        found = concat(kabsch.align(scales[..., None] * source, target), scales)
        return found if self.init is None else torch.cat([self.init[:, None], found], 1)

    def errors(self, hypotheses: Tensor) -> Tensor:
        return _errors(hypotheses, self.source, self.target)


class ScaledPoints(NamedTuple):
    """The estimator. The points of ``rigid`` are in float64."""

    rigid: Points

    @property
    def groups(self) -> Sequence[tuple[int, int]]:
        return self.rigid.groups

    def keys(self) -> tuple[Tensor, Tensor]:
        return self.rigid.keys()

    def normalise(self, weights: Tensor) -> PointProblem:
        """The scale is s = Σ w (q − q̄) · R (p − p̄) / Σ w |p − p̄|², or 1 if the p coincide."""
        unscaled = self.rigid.normalise(weights)
        state = unscaled.closed_form
        if batches.is_differentiated(unscaled):
            state = implicit.attach(unscaled, state)
        turn = poses.matrix(state)[:, :3, :3]
        alignment = (turn * unscaled.least_squares.outer).sum((1, 2)) * unscaled.frame.size**2
        spread = _spread(self.rigid.source, weights)
        rounding = self.rigid.eps[0] * norm(unscaled.frame.source)[:, 0]
        has_size = spread > rounding**2
        scale = torch.where(has_size, alignment / torch.where(has_size, spread, 1.0), 1.0)
        scaled = self.rigid._replace(source=scale[:, None, None] * self.rigid.source)
        return scaled.normalise(weights)._replace(scale=scale)

    def adjustments(self) -> Sequence[Callable[[PointProblem, Tensor], PointProblem | None]]:
        return ()

    def sample(self, weights: Tensor) -> ScaledSample:
        sample = ScaledSample(*self.rigid.sample(weights))
        # Errors are in the target's units, so the rounding of the source says nothing of them.
        floor = self.rigid._replace(source=self.rigid.target).sample(weights).floor
        init = sample.init
        if init is not None:  # a guess has no scale, so each point proposes one
            ratios = norm(sample.target - poses.translation(init)[:, None]) / norm(sample.source)
            init = concat(init, batches.median(ratios[..., 0], sample.weights > 0))
        return sample._replace(floor=floor, init=init)

    def agreement(
        self, sample: ScaledSample, hypothesis: Tensor, weights: Tensor, gate: Gate
    ) -> Tensor:
        errors = _errors(hypothesis[:, None], *self.keys())[:, 0]
        return gate(errors, torch.zeros_like(errors, dtype=torch.bool))

    def errors(self, problem: PointProblem, state: Tensor, weights: Tensor, gate: Gate) -> Tensor:
        assert problem.scale is not None
        hypothesis = concat(problem.frame.leave(state), problem.scale[:, None])
        return _errors(hypothesis[:, None], *self.keys())[:, 0]


def covariance_from_the_scale(problem: PointProblem, state: Tensor, of_a_step: Tensor) -> Tensor:
    """What the scale's error adds to the covariance ``(B, 6, 6)`` of the user's twist.

    A relative error ε of the scale shifts the motor by −ε R p̄, where p̄ is the scaled source's
    centre. ε is independent of the step, and its variance is that of the centre over the spread.
    """
    problem, state = batches.detach((problem, state))
    of_the_center = of_a_step[:, 3, 3] * problem.frame.size**2
    variance = (of_the_center / _spread(problem.source, problem.weights)).nan_to_num(0, 0)
    lever = dispatch.run(operations.DIRECTION, state, problem.frame.source)
    lever = torch.nn.functional.pad(lever, (3, 0))
    return variance[:, None, None] * lever[:, :, None] * lever[:, None]
