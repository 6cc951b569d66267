"""Algebraic starts for a hinge: a direction, then a point, then the angles."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, identity, unit_or
from ..core import batches, kabsch, poses
from ..core.estimator import Linear
from ..core.tolerances import ROUNDING, TINY
from .hinge import Blocks, Hinge, square
from .layout import at_sightings


class Start(NamedTuple):
    # "still": nothing moves along the axis. "turn": that between two frames, whose chords may be
    # parallel. "other": that of the next least motion, or that along which lines only shift.
    direction: Literal["still", "turn", "other"]
    by_circles: bool  # the point comes from circles, and not from the angles of what only turns
    sign: int = 1


def plan(hinge: Hinge) -> list[Start]:
    """The likeliest first."""
    if hinge.known is not None:
        return [Start(name, False, sign) for name in ("still", "turn", "other") for sign in (1, -1)]
    are_points = hinge.vectors.shape[1] == 1
    return [
        Start("still", are_points),
        Start("turn", False),
        Start("other", True),
        Start("still", not are_points),
        Start("other", False),
    ]


def begin(hinge: Hinge, start: Start) -> Tensor:
    """A state ``(B, 10 + T)``."""
    whole = identity(3, hinge.vectors)
    z = start.sign * unit_or(_direction(hinge, start), whole[2])
    # The shortest arc from z, or from −z and then a half turn, whichever does not cancel.
    x, y, height = z.unbind(-1)
    zero = torch.zeros_like(x)
    up, down = (
        torch.stack([-y, x, zero, 1 + height], -1),
        torch.stack([1 - height, zero, x, -y], -1),
    )
    turn = poses.make(torch.where(z[:, 2:] > 0, up, down), z.new_zeros(3))
    state = concat(turn, z.new_zeros(len(z), 2 + hinge.length))
    linear = _circles(hinge, state) if start.by_circles else _with_angles(hinge, state)
    state[:, 8:10] = poses.solve(linear, z.new_zeros(()))
    if hinge.known is None:
        state[:, 10:] = link(hinge, hinge.local(state)[0])[0]
    return state


def link(hinge: Hinge, u: Tensor) -> tuple[Tensor, Tensor]:
    """The angles ``(B, T)`` of vectors ``u`` in the plane, and whether all frames were reached.

    They pass from the fullest frame to those that share a marker with it, and so on.
    """
    weighted = hinge.weights * u
    strength = hinge.by_frame((hinge.weights * square(u)).sum(1, keepdim=True))[:, 0]
    turn = torch.zeros_like(strength, dtype=u.dtype).scatter(1, strength.argmax(1, keepdim=True), 1)
    while True:
        is_reached, here = turn != 0, at_sightings(turn, hinge.frames)
        total = (hinge.weights * (here != 0)).sum(3, keepdim=True)
        shape = (here.conj() * weighted).sum(3, keepdim=True) / (total + TINY)
        votes = torch.view_as_real((weighted * shape.conj()).sum(1)).movedim(-1, 1)
        turn = torch.complex(*hinge.by_frame(votes).unbind(1)).sgn()
        if not ((turn != 0) & ~is_reached).any():
            return turn.angle(), (is_reached | (strength == 0)).all(1)
        turn = torch.where(is_reached & (turn == 0), 1, turn)


def scatter(hinge: Hinge, parts: slice = slice(None)) -> Tensor:
    """How the vectors move about their means, ``(B, 3, 3)``."""
    away = hinge.deviation(hinge.vectors[:, parts])
    return (away * hinge.weights[..., None]).flatten(1, 3).mT @ away.flatten(1, 3)


def _direction(hinge: Hinge, start: Start) -> Tensor:
    if start.direction == "turn":
        _, weights, first, second = _two_frames(hinge)
        outer = (second * weights[..., None]).flatten(1, 2).mT @ first.flatten(1, 2)
        return kabsch.rotation(outer.flatten(1))[:, :3]
    has_normal = hinge.vectors.shape[1] == 2  # then the place is not a point that keeps its height
    parts = slice(1, None) if has_normal and start.direction == "still" else slice(None)
    column = 1 if start.direction == "other" and not has_normal else 0
    return torch.linalg.eigh(scatter(hinge, parts).nan_to_num(0, 0, 0)).eigenvectors[..., column]


def _two_frames(hinge: Hinge) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fullest frame and the one that differs most from it, and what only turns between them.

    Returns the second frame ``(B, 1)``, and the weights and both vectors of each marker.
    """
    are_points = hinge.vectors.shape[1] == 1
    vectors = hinge.vectors if are_points else hinge.vectors[:, 1:]

    def in_frame(index: Tensor) -> tuple[Tensor, Tensor]:
        weights = hinge.weights * (hinge.frames == index[..., None])[:, None]
        return weights.sum(3), ((weights > 0).double()[..., None, :] @ vectors)[..., 0, :]

    first_weights, first = in_frame(hinge.by_frame(hinge.weights).argmax(-1))
    changes = (vectors - first[..., None, :]).square().sum((1, -1))[:, None]
    index = hinge.by_frame(changes * hinge.weights.minimum(first_weights[..., None])).argmax(-1)
    second_weights, second = in_frame(index)
    weights = batches.share(first_weights.minimum(second_weights))
    if are_points:
        first, second = (x - weights[..., None, :] @ x for x in (first, second))
    return index, weights, first, second


def _circles(hinge: Hinge, state: Tensor) -> Linear:
    """|u − c|² is the same in all frames, which is linear in c (Kåsa 1976)."""
    u = torch.view_as_real(hinge.local(state)[0][:, :1])
    rows = hinge.deviation(concat(u.square().sum(-1, keepdim=True) / -2, u))
    total = (rows * hinge.weights[..., None]).flatten(1, 3).mT @ rows.flatten(1, 3)
    return Linear(total[:, 0, 0], total[:, 0, 1:], (total[:, 1:, 1:],))


def _with_angles(hinge: Hinge, state: Tensor) -> Linear:
    """Once the angles are known, the residuals are linear in c."""
    if hinge.known is None and hinge.vectors.shape[1] > 1:
        hinge = hinge._replace(known=link(hinge, hinge.local(state)[0][:, 1:])[0])
    elif hinge.known is None:
        index, weights, *both = _two_frames(hinge)
        basis = poses.matrix(state[:, :8])[:, None, :3, :2]
        first, second = (torch.view_as_complex((x @ basis).contiguous()) for x in both)
        angle = (weights * second * first.conj()).sum(-1).angle()
        fullest = hinge.by_frame(hinge.weights).argmax(-1)
        is_used = (hinge.frames == index[..., None]) | (hinge.frames == fullest[..., None])
        known = state.new_zeros(len(state), hinge.length).scatter(1, index, angle)
        hinge = hinge.weighed(hinge.weights * is_used[:, None])._replace(known=known)
    cost, gradient, hessian = hinge.linearize(state)
    softened = Blocks(*hessian).axis[:, 2:, 2:] + ROUNDING**2 * identity(2, state)
    return Linear(cost, gradient[:, 2:4], (softened,))
