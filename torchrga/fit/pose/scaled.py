"""Points onto points with an unknown scale: q ≈ R (s p) + t (Umeyama 1991).

The best rotation does not depend on the scale. So the scale is found first, and what remains is
the rigid problem of the scaled source. A hypothesis ``(..., 9)`` is a motor followed by a scale.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...formulas.vectors import concat, norm
from ...kernel import dispatch, operations
from ..solver import batches, motors
from ..solver.covariance import Curvature
from ..solver.gating import Gate
from ..solver.sampler import Sampler
from . import kabsch
from .correspondences import PoseSample
from .points import PointProblem, Points
from .problem import Frame, PoseProblem


@dataclass(frozen=True, kw_only=True)
class ScaledProblem(PointProblem):
    scale: Tensor  # by which the source has been multiplied

    def curvature(self, state: Tensor, copies: Tensor) -> Curvature:
        """The scale takes one more degree of freedom."""
        rigid = super().curvature(state, copies)
        return rigid._replace(
            noise=lambda x: [g._replace(redundancy=g.redundancy - 1) for g in rigid.noise(x)]
        )

    def added_covariance(self, state: Tensor, of_a_step: Tensor) -> Tensor:
        """What the scale's error adds to the covariance ``(B, 6, 6)`` of the user's twist.

        A relative error ε of the scale shifts the motor by −ε R p̄, where p̄ is the scaled source's
        centre. ε is independent of the step, and its variance is the centre's over the spread.
        """
        frame, state = batches.detach((self.frame, state))
        of_the_center = of_a_step[:, 3, 3] * frame.size**2
        variance = (of_the_center / _spread(self.source, self.weights)).nan_to_num(0, 0)
        lever = dispatch.run(operations.DIRECTION, state, frame.source)
        lever = torch.nn.functional.pad(lever, (3, 0))
        return variance[:, None, None] * lever[:, :, None] * lever[:, None]


@dataclass(frozen=True)
class ScaledPoints(Points):
    """The points must be in float64."""

    def normalise(self, weights: Tensor) -> ScaledProblem:
        """The scale is s = Σ w (q − q̄) · R (p − p̄) / Σ w |p − p̄|², or 1 if the p coincide."""
        unscaled, (group,) = super().normalise(weights), self.data
        state = unscaled.closed_form
        if batches.is_differentiated(unscaled):
            state = unscaled.attach(state)
        rotation = motors.matrix(state)[:, :3, :3].flatten(1)
        alignment = (rotation * unscaled.least_squares.outer).sum(1) * unscaled.frame.size**2
        spread = _spread(group.source, weights)
        has_size = spread > (self.eps[0] * norm(unscaled.frame.source)[:, 0]) ** 2
        scale = torch.where(has_size, alignment / torch.where(has_size, spread, 1.0), 1.0)
        scaled = replace(self, data=(group._replace(source=scale[:, None, None] * group.source),))
        return ScaledProblem(**vars(Points.normalise(scaled, weights)), scale=scale)

    def guess(self, frame: Frame, usable: Tensor) -> Tensor | None:
        """The user's guess has no scale, so it gets the median of those that the points propose."""
        if self.init is None:
            return None
        source, target = self.keys()
        ratios = norm(target - motors.translation(self.init)[:, None]) / norm(source)
        return concat(self.init, batches.median(ratios[..., 0], usable))

    def hypotheses(self, frame: Frame, usable: Tensor, sampler: Sampler, count: int) -> Tensor:
        drawn = sampler.draw(usable, count, self.minimal)
        source, target = (batches.take(x, drawn) for x in self.keys())
        scales = (target.var(2).sum(-1) / source.var(2).sum(-1)).sqrt()[..., None]
        return concat(kabsch.align(scales[..., None] * source, target), scales)

    def errors_in(self, frame: Frame, states: Tensor) -> Tensor:
        source, target = (x[:, None] for x in self.keys())
        poses, scales = frame.leave(states[..., :8])[:, :, None], states[:, :, None, 8:]
        return dispatch.run(operations.POINT_ERROR, poses, scales * source, target)

    def errors(self, owner: PoseProblem | PoseSample, state: Tensor, gate: Gate) -> Tensor:
        if isinstance(owner, ScaledProblem):
            state = concat(state, owner.scale[:, None])
        return super().errors(owner, state, gate)


def _spread(points: Tensor, weights: Tensor) -> Tensor:
    """Σ w |p − p̄|² ``(B,)``, for weights ``(B, N)`` that sum to 1."""
    away = points - weights[:, None] @ points
    return (weights * away.square().sum(-1)).sum(-1)
