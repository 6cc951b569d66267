"""How far a fitted joint can be trusted, by the judge of all fits."""

import torch
from torch import Tensor

from ...formulas.vectors import norm
from ..core import drift, uncertainty
from ..core.estimator import Curvature, Noise
from ..core.tolerances import SINGULAR, TINY
from ..core.uncertainty import Verdict
from .kinds import Candidate
from .mechanism import OF_A_FRAME, State, schur_complement

# With so many frames, their residuals show how the markers err together. With fewer, each marker's
# noise is taken to be its own.
_ENOUGH_FRAMES = 10


def judge(candidate: Candidate, floor: float) -> Verdict:
    """The base's noise, or a tracker's, moves a part as a whole. So a frame is one observation.

    Its residual is the twist that would fit it best, in units in which that costs its square.
    """
    mechanism, state = candidate.mechanism, State.of(candidate.state)
    linear = mechanism.linearize(candidate.state)
    inverse, hessian = schur_complement(linear)
    cost, slopes = mechanism.slopes(state)
    following = slopes.own @ inverse @ linear.hessian[1][0]
    held = slopes.inertia @ (slopes.joint - following) - slopes.shared
    values, vectors = torch.linalg.eigh(slopes.inertia)
    is_shown = values > SINGULAR * values[:, -1:] + TINY
    whiten = (vectors * torch.where(is_shown, values.rsqrt(), 0.0)[:, None]).mT
    residuals, rows = (whiten @ slopes.wrench[..., None])[..., 0], whiten @ held
    is_seen = is_shown.any(1)
    count = is_seen.sum()[None]

    def noise(inverse: Tensor) -> list[Noise]:
        if count < _ENOUGH_FRAMES:
            redundancy = cost.new_tensor([candidate.dof + mechanism.unknowns])
            return [Noise(cost[None], redundancy, hessian[None])]
        rank = is_shown.sum() / count - len(OF_A_FRAME[mechanism.kind])
        series = (x[is_seen][None, None] for x in (residuals, rows, is_seen.double()))
        e, j, copies = series
        group = drift.noise(e, j, copies, rank.double(), inverse)
        pulls = (residuals[..., None] * rows).sum(1)
        trust = count / (count + _ENOUGH_FRAMES)
        return uncertainty.corrected([group], (pulls.mT @ pulls)[None], trust.double(), inverse)

    units = torch.ones_like(hessian[:1])
    if mechanism.kind != "prismatic":  # as for a hinge: a shift by the size, or by the distance
        _, shape = mechanism.residuals(state)
        radius = shape if mechanism.kind == "ball" else shape[:, :2]
        reach = norm(radius)[(mechanism.weights > 0).any(0)].mean().clamp_min(1)
        units[:, 0 if mechanism.kind == "ball" else 2 :] = reach
    return uncertainty.judge(Curvature(hessian[None], units, noise), cost.new_tensor([floor]))
