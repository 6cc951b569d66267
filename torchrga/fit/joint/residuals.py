"""Tests whether a joint explains its residuals, by more general models that are linearised there.

Each test is a regression of the residuals on further columns of the Jacobian, and needs no fit.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ...formulas.vectors import concat, cross, identity
from .. import tensors
from ..residuals import has_outliers, is_exact
from ..results import Cause
from ..robust import student
from ..tensors import TINY
from ..uncertainty import MODEL_RATIO
from .bodies import PLAY
from .estimate import Joint
from .model import PIVOT, PRISMATIC, REVOLUTE, SCREW, Model, whole_turns

_CHANGES_OF_HINGE = 1 / 3, 1 / 2, 2 / 3  # the shares of the motion after which a change is tried
_BY_CHANCE = 16  # the variances that a second hinge gains by chance and by a weak drift
_PITCH_SIGMAS = 4.5  # standard deviations, by which a pitch must differ from 0
_WHITE_SIGMAS = 3  # standard deviations, by which the cost of white noise may exceed its estimate
# No more residuals than this count as independent. With more, every real hinge would be rejected.
_MOST_INDEPENDENT = 1000
# The share of a slide's motion that may be rotation. A door's share is the size of its markers'
# cloud over their distance from the axis, however little it opens. Real drawers have under 0.01.
_MOST_ROTATION = 0.03
# That share for a single marker. The path of a hand that pulls a drawer bends by up to 0.04.
_MOST_BEND = 0.05
_ROTATION_SIGMAS = 2  # standard deviations, by which the rotation must be below that share


def residual_doubts(joint: Joint, moves: Tensor, robust: bool) -> dict[Cause, Tensor]:
    """The fit's own causes, with those for which a more general model explains the residuals.

    ``moves`` ``(B, N, L)`` marks the observations in motion.
    """
    model, state, verdict, inliers, errors, _ = tensors.detach(joint)
    model = model.weighted(model.weights.flatten(1) * tensors.is_counted(model.weights.flatten(1)))
    causes = {**joint.causes, Cause.UNLINKED: ~_is_linked(joint.model)}
    if not robust:
        data = errors / model.size[:, None] ** 2, model.weights.flatten(1), inliers, verdict
        causes[Cause.OUTLIERS] = has_outliers(*data, lambda x: model.weighted(x).linearize(state))
    if model.kind is PRISMATIC:
        variance = verdict.cost / verdict.dof.clamp_min(1)
        causes[Cause.OTHER_KIND] = _may_rotate(model, state, variance)
    if model.kind is REVOLUTE:
        is_beaten = _is_no_single_hinge(model, state, moves, verdict.misfit > 1)
        causes[Cause.OTHER_MODEL] = is_beaten & ~is_exact(verdict, model.floor)
    return causes


def _is_linked(model: Model) -> Tensor:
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


def _may_rotate(model: Model, state: Tensor, variance: Tensor) -> Tensor:
    """Whether a slide may be a hinge with a distant axis.

    A rotation by κ for each unit of the travel q moves a marker s by κ × (q s + q² z / 2).
    """
    (back, rows, _), whole = model.rows(state), identity(3, state)
    travel = model.layout.at_observations(model.coordinates(state))
    travel, back = (x - (x * model.weights[..., None]).sum((2, 3), True) for x in (travel, back))
    bends = cross(whole[:2], (travel * (back + travel / 2 * whole[2]))[..., None, :]).mT
    gram = _grams(model, concat(rows, bends)).sum(1)
    gain = (_unexplained(gram[:, :3, :3]) - _unexplained(gram)).clamp_min(0)
    rotation = gain.sqrt() + _ROTATION_SIGMAS * variance.sqrt()
    most = _MOST_ROTATION if model.weights.shape[2] > 1 else _MOST_BEND
    return rotation > most * model.cost_at_rest().sqrt()


def _is_no_single_hinge(model: Model, state: Tensor, moves: Tensor, drifts: Tensor) -> Tensor:
    """Whether a free body, a screw or two hinges explain the drift of the residuals.

    Real hinges have a drift too. Those models leave much of it, whereas the right one leaves noise.
    """
    rows, layout = _rows_of_a_screw(model, state), model.layout
    of_a_screw, residuals = _grams(model, rows), rows[..., 0] * model.weights[..., None]
    each, (noise, count) = of_a_screw[..., :-1, :-1], _white_noise(model, rows[..., 0])
    cost, markers = _unexplained(each.sum(1)), each.shape[1]

    def is_beaten_by(other: Tensor, chance: float) -> Tensor:
        misfit = (other - noise).clamp_min(0) + noise * chance / count
        return cost - other + misfit > MODEL_RATIO**2 * misfit

    # A pitch that is too small to show as a drift may still tilt the axis beyond its stated errors.
    as_a_screw = _unexplained(of_a_screw.sum(1))
    dof = (count - len(SCREW.parameters)).clamp_min(0)
    is_significant = cost - as_a_screw > _PITCH_SIGMAS**2 * student(dof) * as_a_screw / dof
    is_white = as_a_screw < noise * (1 + _WHITE_SIGMAS / count.sqrt())
    is_screw = is_significant & is_white | drifts & is_beaten_by(as_a_screw, _BY_CHANCE / 2)
    if not drifts.any():
        return is_screw

    # A free body explains what all markers of a frame share.
    shared, totals = layout.frame_sums(residuals).square().sum(2), layout.frame_sums(model.weights)
    is_beaten = (shared / (totals + TINY)).sum(1) > PLAY**2 * model.cost_at_rest()

    # The markers of two hinges side by side leave residuals of opposite signs.
    is_worst = one_hot(each[..., 0, 0].argmax(1), markers)
    worst = layout.at_observations(layout.frame_sums(residuals * is_worst[:, None, :, None, None]))
    first = (each * ((residuals * worst).sum((1, 3, 4)) > 0)[..., None, None]).sum(1)
    is_beaten |= is_beaten_by(_unexplained(first) + _unexplained(each.sum(1) - first), _BY_CHANCE)

    # Frames at rest count a little, so that a motion without steady stretches is split too.
    progress = layout.frame_sums(moves[:, None] * layout.length + 1).cumsum(1)
    for share in _CHANGES_OF_HINGE:
        is_early = layout.at_observations(progress < share * progress[:, -1:])
        parts = (model.weighted(model.weights * x) for x in (is_early, ~is_early))
        early, late = (_unexplained(_grams(x, rows[..., :-1]).sum(1)) for x in parts)
        is_beaten |= is_beaten_by(early + late, _BY_CHANCE + 4 * markers)
    return is_screw | is_beaten & drifts


def _rows_of_a_screw(model: Model, state: Tensor) -> Tensor:
    """A hinge's residuals and Jacobian ``(B, V, N, L, 3, 6)``, with a column for the pitch.

    Unless the angles are known, each observation gets an angle of its own, which removes its
    component along its circle. Any subset of the observations can then have a hinge of its own.
    """
    (back, rows, own), angles = model.rows(state), model.coordinates(state)
    if model.known is None:
        angles = angles - whole_turns(angles[..., 0], model.counts() > 0)[..., None]
    lifted = state.clone()
    lifted[:, PIVOT.stop - 1] += 1  # the pivot moves along the axis
    slide = model.taken_back(model.local(lifted), state, angles) - back
    rows = concat(rows, (slide * model.layout.at_observations(angles))[..., None])
    if not model.freedoms:
        return rows
    tangent = pad(own, (0, 0, 0, 1))
    along = (tangent * rows).sum((1, 4), True) / (tangent.square().sum((1, 4), True) + TINY)
    return rows - tangent * along


def _white_noise(model: Model, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The part of the cost that changes from frame to frame, and its independent components."""
    weights = pad(model.weights[..., 1:].minimum(model.weights[..., :-1]), (1, 0))
    steps = (residuals - residuals.roll(1, 3)) * weights.sqrt()[..., None]
    total = steps.square().sum((1, 2, 3, 4))
    # Markers that err together count as one.
    together = (model.layout.frame_sums(steps).square().sum((1, 2)) / total).clamp_min(1)
    rank = residuals.shape[1] + 1  # without the angle: 2 for a point, 3 for a line, 5 for a pose
    count = (rank * weights.count_nonzero((1, 2, 3)) / together).clamp_max(_MOST_INDEPENDENT)
    return total / weights.sum((1, 2, 3)) / 2, count


def _grams(model: Model, rows: Tensor) -> Tensor:
    """``(B, N, C, C)``: each marker's weighted scatter of ``rows`` ``(B, V, N, L, 3, C)``."""
    away = model.deviation(rows) * model.weights.sqrt()[..., None, None]
    away = away.movedim(2, 1).flatten(2, 4)
    return away.mT @ away


def _unexplained(gram: Tensor) -> Tensor:
    """The cost that is left of the first column, after its regression on the others."""
    step = tensors.damped_step(gram[..., 1:, 1:], gram[..., 0, 1:], gram.new_zeros(()))
    return gram[..., 0, 0] + (step * gram[..., 0, 1:]).sum(-1)
