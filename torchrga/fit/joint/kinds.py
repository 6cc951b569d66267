"""Fits every kind of joint to a part's markers, and chooses among them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core import batches, gating
from ..core.levenberg_marquardt import minimise
from ..core.uncertainty import SEVERAL_TIMES
from ..results import AxisFit, JointKind
from ..revolute.fit import fit_axis
from . import bodies, starts
from .bodies import Bodies, Recording
from .mechanism import OF_A_FRAME, Mechanism, State
from .parts import JITTER

# What real hinges leave of their motion is a few hundredths, and a knee's 0.04. A hinge leaves half
# of a hip's. This is midway, as a ratio.
_REAL_SHARE = 0.15
# Kinds are compared by factors, so each needs its cost to a thousandth only.
_ROUGHLY = 1e-3
_ROUGH_STEPS = 20
_REWEIGHTINGS = 6
_STEPS_BETWEEN = 3
_PROCRUSTES_ROUNDS = 4


class Candidate(NamedTuple):
    mechanism: Mechanism
    state: Tensor
    cost: float  # the mean squared distance, no less than that of rounding
    dof: int


class Comparison(NamedTuple):
    candidates: dict[JointKind, Candidate]  # the simplest first
    hinge: AxisFit[Tensor]
    jitter: float  # a cost that the sensor alone may explain

    def simplest(self) -> JointKind:
        return next(kind for kind in self.candidates if not self.is_beaten(kind))

    def is_beaten(self, kind: JointKind) -> bool:
        kinds = list(self.candidates)
        richer = kinds[kinds.index(kind) + 1 :]
        if kind != "revolute" and "screw" in richer and not self._beats("screw", "revolute"):
            richer.remove("screw")  # it is the hinge, which speaks for itself
        return any(self._beats(other, kind) for other in richer)

    def _beats(self, richer: JointKind, simpler: JointKind) -> bool:
        new, old = self.candidates[richer], self.candidates[simpler]
        if old.dof <= 0:
            return False
        if len(OF_A_FRAME[richer]) > 1 or new.dof <= 0:  # such a kind can fit noise
            motion = self.candidates["fixed"].cost
            if old.cost <= max(_REAL_SHARE**2 * motion, self.jitter):
                return False
        return SEVERAL_TIMES**2 * new.cost / max(new.dof, 1) < old.cost / old.dof or new.dof <= 0


def compare(part: Recording, kind: JointKind | None) -> Comparison:
    """With outliers, all kinds are fitted to the inliers of the one that is forced or chosen."""
    if part.quantile is None:
        return _compare(part)
    rigid = without_loose_sightings(part, follow(part))
    inliers = fit_axis(rigid.points, weights=rigid.weights, robust=True).inliers
    found = _compare(part._replace(weights=part.weights * inliers))
    kind = kind or found.simplest()
    if kind == "revolute":
        inliers = fit_axis(part.points, weights=part.weights, robust=True).inliers
    else:
        inliers = _inliers(found.candidates[kind], part)
    return _compare(part._replace(weights=part.weights * inliers))


def follow(part: Recording) -> Bodies:
    everyone = torch.ones_like(part.weights[:1], dtype=torch.bool)
    found = bodies.follow(part, everyone, _PROCRUSTES_ROUNDS)
    posed = 0
    while int(found.is_posed.sum()) > posed:  # short tracks hand the pose on, round by round
        posed = int(found.is_posed.sum())
        found = bodies.again(part, found, everyone)
    return found


def fit(kind: JointKind, part: Recording, *states: State) -> Candidate:
    """From the best of the states."""
    mechanism = Mechanism(kind, part.points, part.weights / part.weights.sum())
    start = min(states, key=lambda x: float((mechanism.weights * mechanism.squares(x)).sum()))
    state, cost, _ = minimise(mechanism, start.pack(), _ROUGH_STEPS, _ROUGHLY)
    is_seen = part.weights > 0
    counts = is_seen.sum(1)
    # One marker shows three numbers of a pose, and two show five. A turn about a centre, one less.
    shown = torch.tensor([0, 3, 5, 6], device=counts.device)[counts.clamp_max(3)]
    own = (shown - int(kind == "ball")).clamp(0, len(OF_A_FRAME[kind]))
    unknowns = own.sum() - own.max() + 3 * is_seen.any(0).sum() + mechanism.unknowns
    return Candidate(mechanism, state, float(cost) + part.floor, int(3 * counts.sum() - unknowns))


def without_loose_sightings(part: Recording, body: Bodies) -> Recording:
    """Leaves out those that do not keep to the part's shape, whatever its motion."""
    if not body.is_posed.any():
        return part
    inliers = _inliers(fit("free", part, starts.free(part, body)), part)
    return part._replace(weights=part.weights * inliers)


def _inliers(candidate: Candidate, part: Recording) -> Tensor:
    """By iteratively reweighted least squares, and then the gate of all fits."""
    mechanism, state = candidate.mechanism, candidate.state
    usable = part.weights > 0
    for _ in range(_REWEIGHTINGS):
        squares = (part.weights * mechanism.squares(State.of(state))).flatten()
        trust = bodies.soft_gate(squares, usable.flatten(), part.floor, 0).view_as(usable)
        weights = batches.share((part.weights * trust).flatten()).view_as(trust)
        mechanism = mechanism._replace(weights=weights)
        state = minimise(mechanism, state, _STEPS_BETWEEN, _ROUGHLY).state
    squares = (part.weights * mechanism.squares(State.of(state))).view(1, -1)
    dof, floor = squares.new_tensor([[candidate.dof], [part.floor]])
    voters, groups = usable.reshape(1, -1), [(usable.numel(), 3)]
    return gating.within_noise(squares, voters, voters, groups, dof, floor).view_as(usable)


def _compare(part: Recording) -> Comparison:
    hinge, body = fit_axis(part.points, weights=part.weights), follow(part)
    states: dict[JointKind, list[State]] = {
        "fixed": [starts.fixed(part)],
        "prismatic": [starts.prismatic(part)],
        "revolute": [starts.revolute(part, hinge)],
        "screw": starts.screws(part, hinge, body),
        "ball": [starts.ball(part, body)],
        "free": [starts.free(part, body)],
    }
    candidates = {kind: fit(kind, part, *each) for kind, each in states.items()}
    jitter = JITTER**2 * float(body.size) + SEVERAL_TIMES**2 * part.floor
    if not body.is_posed.any():  # with no size to go by, noise is known by being white
        rest = candidates["fixed"]
        residuals, _ = rest.mechanism.residuals(State.of(rest.state))
        if bodies.is_white(residuals * (part.weights > 0)[..., None]).all():
            jitter = rest.cost
    return Comparison(candidates, hinge, jitter)
