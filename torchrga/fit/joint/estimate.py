"""The least-squares joint of one kind: its search, its statistics and its derivatives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...elements import Line, Plane, Point
from ...formulas.vectors import concat, cross, identity, norm, unit_or
from .. import solve, spatial, tensors, uncertainty
from ..results import Cause, Causes
from ..solve import Blocks, Descent, Effort
from ..spatial import squared_length
from ..tensors import CONVERGED, COST_RESOLUTION, ROUNDING, TINY
from ..uncertainty import Noise, Verdict, count_copies, in_units, is_gaussian
from . import starts
from .model import JOINT, PITCH, PIVOT, Kind, Model, frame_unknowns, joint_axes
from .tracks import Layout, Tracks, dilution_by_rests

_SETTLED = 0.01  # a well-conditioned minimum that leaves this share of the motion is the best
_HOPELESS_START = 3  # a rough fit skips a start that costs this many times the least so far
# A marker at rest fits some axes well, by angles that rotate its noise into one direction. That
# absorbs this share of one marker's noise: a Rayleigh distribution's squared mean, by its power.
_ABSORBED = math.pi / 4
# The model of the noise counts as this many observations, beside what the residuals show.
_PRIOR_OBSERVATIONS = 10
_COMMON_SIGMAS = 2  # standard deviations, by which markers must err together for that to count
_PARALLEL = 0.01  # elements within 6° of one direction do not show where along it they lie
_CENTERING_ROUNDS = 3
_CENTERING_STEPS = 8
_CENTERING_TOLERANCE = 1e-8
# Directions are weighted by the ratio of the two noise levels, within this factor either way.
_MOST_STRETCH = 10
_NO_NOISE = 1e-8  # where both costs are below this, the weights stay as they are


class Joint(NamedTuple):
    """A fitted joint. Only ``model`` and ``state`` carry derivatives."""

    model: Model
    state: Tensor
    verdict: Verdict
    inliers: Tensor  # (B, N L)
    errors: Tensor  # (B, N L), in the user's units, and of the outliers too
    causes: Causes  # an item is determined if none of these applies to it

    def leaves_only_noise(self) -> Tensor:
        """``(B,)``: whether a fit that left nothing out has residuals of white Gaussian noise."""
        model = tensors.detach(self.model)
        errors, weights = self.errors / model.size[:, None] ** 2, model.weights.flatten(1)
        return is_gaussian(errors, weights, self.inliers, self.verdict, model.floor)


def fit_tracks(kind: Kind, tracks: Tracks, weights: Tensor) -> Joint:
    """The least-squares joint, with its verdict."""
    attached, state, minima = least_squares(kind, tracks, weights, Effort.FULL)
    model, best = tensors.detach(attached), Descent(*[x[:, 0] for x in minima])
    counted, copies = count_copies(tracks.keys(), model.weights.flatten(1))
    rows, own = model.rows(best.state)
    errors = squared_length(rows[..., 0]).sum(1).flatten(1) * model.size[:, None] ** 2
    verdict = _judge_joint(model, best.state, rows, own, copies.view_as(model.layout.frames))
    causes = {
        Cause.NOT_CONVERGED: solve.is_unfinished(best),
        Cause.DEGENERATE: ~verdict.is_well_conditioned,
    }
    if minima.cost.shape[1] > 2:  # the best minimum is listed twice
        offsets, excess = _joint_steps(model, best.state, minima.state), solve.excess(minima)
        causes[Cause.OTHER_MINIMUM] = uncertainty.competes(verdict, offsets, excess).any(1)
    return Joint(attached, state, verdict, counted, errors, causes)


def least_squares(
    kind: Kind, tracks: Tracks, weights: Tensor, effort: Effort
) -> tuple[Model, Tensor, Descent]:
    """The model, its state of least cost, and all its minima ``(B, K)``, with that state first.

    Points need one search. For lines, planes and poses, the residuals of each search set the
    scaling of the next.
    """
    weights = tensors.share(weights)

    def search(model: Model) -> tuple[Model, Tensor, Descent]:
        constant = tensors.detach(model)
        minima = find_minima(constant, effort)
        is_lowest = solve.excess(minima) <= (model.floor + COST_RESOLUTION)[:, None]
        best = solve.refine(constant, tensors.take_each(minima, is_lowest.byte().argmax(1)), effort)
        minima = tensors.concatenate([Descent(*[x[:, None] for x in best]), minima], 1)
        return model, _with_derivatives(model, best.state), minima

    model, state, minima = search(Model.of(kind, tracks, weights))
    if tracks.element is Point:
        return model, state, minima
    if tracks.element in (Line, Plane):
        shift = _shift_along_parallels(*tensors.detach((tracks, model, state)))
        if shift is not None:
            model, state, _ = search(Model.of(kind, tracks, weights, model.center + shift))
    lever = spatial.lever(model.size, model.size**2 * model.costs(state)[0])
    if (lever > model.size).any():
        model, state, _ = search(Model.of(kind, tracks, weights, model.center, lever))
    # Positions and directions are weighted by the noise that their residuals show.
    of_positions, of_directions = model.costs(state)
    stretch = ((of_positions + _NO_NOISE) / (of_directions + _NO_NOISE)).sqrt()
    return search(model.stretched(stretch.clamp(1 / _MOST_STRETCH, _MOST_STRETCH)))


def dof_and_drift(tracks: Tracks, model: Model, state: Tensor) -> tuple[Tensor, Tensor]:
    """The degrees of freedom, and whether the residuals drift, without the cost of a verdict."""
    residuals, own = model.rows(state)
    copies = count_copies(tracks.keys(), model.weights.flatten(1))[1].view_as(model.layout.frames)
    residuals = residuals[..., :1] * model.weights.sqrt()[..., None, None]
    groups = _noise_by_group(model, residuals, own, copies, None)
    dof = torch.stack([group.redundancy for group in groups]).sum(0) - len(model.kind.parameters)
    drifts = [0 * dof if group.drift is None else group.drift for group in groups]
    return dof.round(), torch.stack(drifts).amax(0) > 0


def find_minima(model: Model, effort: Effort) -> Descent:
    """Minima ``(B, K)``, from one start after another. An item stops as soon as it is settled."""
    first, *later = starts.plan(model)
    minima = solve.descend(model, starts.initial_state(model, *first)[:, None], effort)
    items = torch.arange(len(model.size), device=model.size.device)
    for start, sign in later:
        best = tensors.select(solve.lowest(minima), items)
        if start != first[0]:  # known angles need both signs of the first direction
            continues = ~_is_settled(model, best, effort)
            if not continues.any():
                break
            if not continues.all():
                model, best, items = tensors.select((model, best, items), continues)
        state = starts.initial_state(model, start, sign)
        if effort is Effort.ROUGH:
            is_behind = model.costs(state)[0] > _HOPELESS_START * best.cost
            state = state.masked_fill(is_behind[:, None], torch.nan)
        minima = solve.with_more_starts(minima, items, model, state[:, None], effort)
    return minima


def _is_settled(model: Model, best: Descent, effort: Effort) -> Tensor:
    """The items for which further starts would find nothing new."""
    is_small = best.cost < _SETTLED * model.cost_at_rest()
    if effort is Effort.ROUGH or not is_small.any():
        return is_small
    _, hessian = model.linearize(best.state).hessian.complement()
    scaled = in_units(hessian, _units(model, best.state))
    least = best.cost + model.floor + ROUNDING * tensors.trace(scaled)
    return is_small & tensors.is_above(scaled, least / _SETTLED)


def _shift_along_parallels(tracks: Tracks, model: Model, state: Tensor) -> Tensor | None:
    """Centre nearly parallel elements where they were measured, and not where they meet.

    The noise in their directions makes them diverge from there, so the cost is least there.
    The cost is about quadratic along them, and three fits give the parabola's vertex.
    """
    stiffness = spatial.normal_matrix(tracks.positions, model.weights.flatten(1))
    values, vectors = tensors.eigh(stiffness)
    is_parallel = (values[:, 0] < _PARALLEL) & (values[:, 0] > ROUNDING)
    if not is_parallel.any():
        return None
    everything = tracks, model, state, values[:, 0], vectors[..., 0]
    tracks, model, state, slant, along = tensors.select(everything, is_parallel)

    def fitted(center: Tensor, start: Tensor) -> Descent:
        shifted = Model.of(model.kind, tracks, model.weights.flatten(1), center, model.size)
        return solve.minimise(shifted, start, _CENTERING_STEPS, _CENTERING_TOLERANCE)

    center = model.center
    for _ in range(_CENTERING_ROUNDS):
        state, cost, _ = fitted(center, state)
        # At this distance, the elements' slant doubles the cost.
        shift = (model.size * (cost / slant).sqrt())[:, None] * along
        below, above = (fitted(x, state).cost for x in (center - shift, center + shift))
        bend = below + above - 2 * cost
        vertex = torch.where(bend > CONVERGED, (below - above) / (2 * bend), 0.0)
        center = center + vertex[:, None] * shift
    return torch.zeros_like(values).index_put((is_parallel,), center - model.center)


def _joint_steps(model: Model, state: Tensor, others: Tensor) -> Tensor:
    """The approximate steps ``(B, K, P)`` of the joint's parameters from a state to others."""
    axes, (their_axes, their_pivots) = joint_axes(state)[0], joint_axes(others)
    direction, pivots = their_axes[..., 2] @ axes, their_pivots @ axes
    if model.known is None:
        direction = direction * torch.where(direction[..., 2:] < 0, -1, 1)
    whole = identity(3, state)
    sine = cross(whole[2], direction)
    tilt = unit_or(sine, whole[0]) * torch.atan2(norm(sine), direction[..., 2:])
    rest = concat(pivots, others[..., PITCH:JOINT]) - state[:, None, PIVOT.start : JOINT]
    return concat(tilt[..., :2], rest)[..., model.kind.parameters]


def _units(model: Model, state: Tensor) -> Tensor:
    """A shift of the pivot by the data's size, or by its distance, counts as one radian."""
    reach = norm(state[:, PIVOT]).clamp_min(1)
    units = concat(torch.ones_like(reach).expand(-1, 2), reach.expand(-1, 4))
    return units[:, model.kind.parameters]


def _judge_joint(model: Model, state: Tensor, rows: Tensor, own: Tensor, copies: Tensor) -> Verdict:
    """``rows`` and ``own`` are from ``Model.rows``, and the first is overwritten."""
    blocks = model.linear_of(rows, own).hessian
    sensitivities, hessian = blocks.complement()
    # The rounding of the complement is relative to the terms that have cancelled in it.
    hessian = hessian - ROUNDING * torch.diag_embed(blocks.joint.diagonal(0, 1, 2))
    units = _units(model, state)
    inverse, _, _ = uncertainty.constrained(hessian, model.floor, units)
    # The Jacobian becomes the total derivative, with the frames' coordinates following.
    sensitivities = model.layout.at_observations(sensitivities.nan_to_num())
    roots = model.weights.sqrt()[..., None, None]
    for column, row in zip(own.unbind(-1), sensitivities.unbind(-2)):
        following = model.deviation(column[..., None] * row[..., None, :])
        rows[..., model.kind.moved, 1:].addcmul_(following, roots, value=-1)
    groups = _noise_by_group(model, rows, own, copies, inverse)
    scores, is_seen = (rows[..., :1] * rows[..., 1:]).sum((1, 4)) * copies[..., None], copies > 0
    if len(groups) > 1:
        # The noise of a position is correlated with that of its directions, and differs between
        # markers. With enough observations, the residuals show the covariance.
        dof = (groups[0].redundancy + groups[1].redundancy - 4).clamp_min(1)
        observed = scores.flatten(1, 2).mT @ scores.flatten(1, 2)
        observed = observed * (sum(model.ranks) * is_seen.sum((1, 2)) / dof)[:, None, None]
        if model.vectors.shape[1] == 2:
            # A line's or plane's noise grows with the pivot's distance, which biases the pivot.
            bias = state[:, 8:10] * (groups[1].cost / model.stretch**2)[:, None] / 2
            observed[:, 2:, 2:] += bias[:, None] * bias[..., None]
        spare = is_seen.sum((1, 2)) - is_seen.any(2).sum(1)
        trust = spare / (spare + _PRIOR_OBSERVATIONS)
        groups = uncertainty.corrected(groups, observed, trust, inverse)
    frames = model.layout.frame_sums(is_seen[:, None].double()).count_nonzero(1)
    scatters = _with_common_noise(model.layout, groups, scores, inverse, frames)
    if groups[0].drift is not None:  # a fit absorbs the misfit of a long rest, and so hides it
        dilution = dilution_by_rests(model.vectors[:, 0], is_seen)
        hidden = (groups[0].drift * dilution).clamp_max(1) * (dilution - 1)
        scatters = [x * (1 + hidden[:, None, None]) for x in scatters]
    groups = [group._replace(scatter=x) for group, x in zip(groups, scatters)]
    counts = model.counts()
    markers = (counts.sum(1) / counts.count_nonzero(1).clamp_min(1)).clamp_min(1)
    at_rest = (1 - _ABSORBED / markers) * model.cost_at_rest() if model.kind.parameters else None
    return uncertainty.judge(hessian, groups, model.floor, units, at_rest)


def _noise_by_group(
    model: Model, rows: Tensor, own: Tensor, copies: Tensor, inverse: Tensor | None
) -> list[Noise]:
    """The Noise of the positions, and of any directions. ``rows`` are weighted residuals."""
    is_seen = copies > 0
    leverage = (model.weights[..., None, None] * own.square()).sum((2, 3, 4, 5))
    spare = is_seen.sum((1, 2)) - is_seen.any(2).sum(1)
    unknowns = frame_unknowns(model.freedoms, model.layout.frame_sums(is_seen[:, None].double()))
    groups = []
    for rank, vectors in zip(model.ranks, (slice(1), slice(1, None))):
        # The groups share the frames' unknowns by how strongly each constrains them.
        share = (leverage[:, vectors].sum(1) + TINY) / (leverage.sum(1) + len(model.ranks) * TINY)
        free = rank - share * unknowns / spare.clamp_min(1)
        series = rows[:, vectors].movedim(1, 3).flatten(3, 4)
        residuals, jacobian = series[..., 0], series[..., 1:]
        groups.append(uncertainty.noise_of_series(residuals, jacobian, copies, free, inverse))
    return groups


def _with_common_noise(
    layout: Layout, groups: list[Noise], scores: Tensor, inverse: Tensor, frames: Tensor
) -> list[Tensor]:
    """Widen the gradient's covariances if markers err together (Liang and Zeger 1986).

    The noise of a tracker or of the base's pose moves all markers of a frame at once. The sum
    of their ``scores``, their terms of the gradient, then varies more than independent ones do.
    """

    def size(matrix: Tensor) -> Tensor:
        return (matrix * inverse).sum((1, 2), keepdim=True)

    sums, each = layout.frame_sums(scores[:, None]), scores.flatten(1, 2)
    together, frames = sums.mT @ sums, frames[:, None, None]
    expected, scatters = size(each.mT @ each), [group.scatter for group in groups]
    # If the errors are larger in motion than at rest, the scores exceed what one variance predicts.
    if len(groups) == 1:
        variance = groups[0].cost / groups[0].redundancy
        expected = expected.minimum(scores.shape[-1] * variance[:, None, None])
    effect = size(together) / expected
    is_common = effect > 1 + _COMMON_SIGMAS * (2 / (frames * scores.shape[-1])).sqrt()
    trust = (frames / (frames + _PRIOR_OBSERVATIONS)).double()
    widened = [effect * x.lerp(together * size(x) / size(together), trust) for x in scatters]
    return [torch.where(is_common, new, old) for new, old in zip(widened, scatters)]


def _with_derivatives(attached: Model, state: Tensor) -> Tensor:
    """The joint's rows of the true Hessian come from differences, and the rest is closed form.

    To second order, a rotation ω adds ω × (ω × y) / 2 to y. So with E = Σ w e yᵀ, a frame's block
    of rotations gains (E + Eᵀ) / 2 − tr E.
    """
    if not tensors.is_differentiated(attached):
        return state
    model = tensors.detach(attached)
    (residuals, own), count = model.rows(state), len(model.kind.parameters)
    weighted = model.weights[..., None, None] * residuals[..., :1]
    _, gradient, near = model.linear_of(residuals, own)
    steps = torch.eye(count, gradient.shape[1], dtype=state.dtype, device=state.device)
    steps = steps.expand(len(state), -1, -1)
    rows = solve.hessian_rows(lambda x: model.gradient(model.move(state, x)), steps)
    e = model.layout.frame_sums(weighted * model.back(state)[..., None, :])
    e = (e + e.mT) / 2 - tensors.trace(e)[..., None, None] * identity(3, e)
    rotations = identity(6, e)[model.kind.basis[: model.freedoms], :3]
    exact = Blocks(
        (rows[..., :count] + rows[..., :count].mT) / 2,
        rows[..., count:].mT.reshape(near.mixed.shape),
        near.own + rotations @ e @ rotations.mT,
        near.shared,
    )
    complement = in_units(exact.complement()[1], _units(model, state))
    is_isolated = solve.is_isolated(complement, model.floor, exact.joint)
    joint, own = (identity(x.shape[-1], x).expand_as(x) for x in (near.joint, near.own))
    harmless = Blocks(joint, torch.zeros_like(near.mixed), own, torch.zeros_like(near.shared))
    hessian = tensors.where(is_isolated, exact, harmless)

    def newton(gradient: Tensor) -> Tensor:
        return torch.where(is_isolated[:, None], hessian.step(gradient, 0 * model.floor), 0.0)

    return solve.attach(attached.gradient, model.move, newton, state)
