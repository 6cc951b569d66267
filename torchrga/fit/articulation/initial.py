"""Algebraic starts for a joint: a direction, then a pivot, then each frame's coordinates."""

from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...formulas.incidence import homogeneous
from ...formulas.vectors import concat, identity, unit_or
from ..pose import kabsch
from ..solver import batches, matrices, motors
from ..solver.flats import squared_length
from ..solver.tolerances import ROUNDING, TINY
from .model import JOINT, KINDS, PITCH, PIVOT, Model, whole_turns


class Start(NamedTuple):
    """How to guess the direction and the pivot.

    The direction is that of the "least", "middle" or "most" motion, that of the least
    "acceleration", or the axis of the "rotation" between two frames.
    """

    direction: Literal["least", "middle", "most", "acceleration", "rotation"]
    by_circles: bool = True  # the pivot is the centre of circles, and is not solved from angles
    sign: int = 1


def plan(model: Model) -> list[Start]:
    """The starts to try, the most promising first."""
    are_points = model.vectors.shape[1] == 1
    if model.known is not None:
        signs = 1, -1
        return [Start(x, False, sign) for x in ("least", "rotation", "middle") for sign in signs]
    if model.kind == "revolute":
        first, fourth = Start("least", are_points), Start("least", not are_points)
        return [first, Start("rotation", False), Start("middle"), fourth, Start("middle", False)]
    if model.kind == "screw":
        return [Start("least"), Start("rotation"), Start("acceleration"), Start("most")]
    return [Start("most")]


def joint(model: Model, start: Start) -> Tensor:
    """The first 12 numbers of a state: the joint's frame, with a pitch of 0."""
    state = identity(JOINT, model.vectors)[3].repeat(len(model.vectors), 1)
    if len(KINDS[model.kind].basis) == 1:
        z = start.sign * unit_or(_direction(model, start), identity(3, state)[2])
        # The rotation is the shortest arc from z, or from −z after a half turn if that is nearer.
        x, y, height = z.unbind(-1)
        zero = torch.zeros_like(x)
        up, down = (
            torch.stack([-y, x, zero, 1 + height], -1),
            torch.stack([1 - height, zero, x, -y], -1),
        )
        state[:, :8] = motors.make(torch.where(z[:, 2:] > 0, up, down), z.new_zeros(3))
    if model.kind == "ball":
        state[:, PIVOT] = _center(model, model.vectors)
    elif model.kind in ("revolute", "screw"):
        y = model.local(state)
        pivot = _center(model, y[:, :1, ..., :2]) if start.by_circles else _pivot(model, state, y)
        state[:, 8:10] = pivot
    return state


def state(model: Model, start: Start) -> Tensor:
    found = joint(model, start)
    if not model.freedoms:
        return found
    y = model.local(found)
    coordinates = link(model, found, y)
    if model.kind == "screw":
        coordinates = coordinates - whole_turns(coordinates[..., 0], model.counts() > 0)[..., None]
        angles = model.layout.at_observations(coordinates).expand_as(y[..., 2:])
        total = _scatter(model, concat(angles, y[..., 2:]))
        found[:, PITCH] = total[:, 0, 1] / (total[:, 0, 0] + TINY)
    return concat(found, coordinates.flatten(1))


def align(model: Model, y: Tensor, shape: Tensor, weights: Tensor) -> Tensor:
    """Each frame's coordinates ``(B, T, C)`` that best move the shape onto the observations."""
    sums, weights = model.layout.frame_sums, weights[..., None]
    if model.freedoms == 1:
        return travel(model, sums(weights * travel_terms(model, y, shape)))
    products = sums((weights * homogeneous(y))[..., None] * homogeneous(shape)[..., None, :])
    if model.kind == "ball":
        return kabsch.rotation(products[..., :3, :3].flatten(2))
    products = products / (products[..., 3:, 3:] + TINY)
    end, start = products[..., :3, 3], products[..., 3, :3]
    outer = products[..., :3, :3] - end[..., None] * start[..., None, :]
    rotation = kabsch.rotation(outer.flatten(2))
    return motors.make(rotation[..., :4], end - motors.apply(rotation, start))


def travel_terms(model: Model, y: Tensor, shape: Tensor) -> Tensor:
    """``(..., 2)``, from any weighted sum of which ``travel`` gives the least-squares travel."""
    if model.kind == "prismatic":
        return homogeneous(y[..., 2:] - shape[..., 2:])
    (a, b, _), (c, d, _) = shape.unbind(-1), y.unbind(-1)
    return torch.stack([torch.addcmul(a * c, b, d), torch.addcmul(a * d, b, c, value=-1)], -1)


def travel(model: Model, terms: Tensor) -> Tensor:
    first, second = terms.split(1, -1)
    return first / (second + TINY) if model.kind == "prismatic" else torch.atan2(second, first)


def link(model: Model, state: Tensor, y: Tensor) -> Tensor:
    """The frames' coordinates ``(B, T, C)``, for the joint of ``state``.

    They spread from the fullest frame to the frames that share markers with it, and so on.
    """
    layout, counts = model.layout, model.counts()
    needed = counts.amax(1, keepdim=True).clamp(1, 1 if model.freedoms == 1 else 3)
    first = layout.frame_sums(model.weights).argmax(1, keepdim=True)
    is_reached = torch.zeros_like(counts, dtype=torch.bool).scatter_(1, first, True)
    back = y
    while True:
        reached = model.weighted(model.weights * layout.at_observations(is_reached))
        weights = model.weights * (reached.weights > 0).any(3, keepdim=True)
        coordinates = align(model, y, reached.mean(back), weights)
        is_new = (layout.frame_sums((weights > 0).double()) >= needed) & ~is_reached
        if not is_new.any() or torch.equal(weights, model.weights):
            return coordinates
        is_reached, back = is_reached | is_new, model.taken_back(y, state, coordinates)


def scatter(model: Model, vectors: slice = slice(None)) -> Tensor:
    """The weighted scatter matrix ``(B, 3, 3)`` of the vectors about their markers' means."""
    return _scatter(model, model.vectors[:, vectors])


def _scatter(model: Model, x: Tensor) -> Tensor:
    away = model.deviation(x)
    return (away * model.weights[..., None]).flatten(1, 3).mT @ away.flatten(1, 3)


def _direction(model: Model, start: Start) -> Tensor:
    if start.direction == "rotation":
        _, weights, first, second = _two_frames(model)
        outer = (second * weights[..., None]).flatten(1, 2).mT @ first.flatten(1, 2)
        return kabsch.rotation(outer.flatten(1))[:, :3]
    if start.direction == "acceleration":  # at a steady pace, a screw accelerates across its axis
        is_seen = model.weights[..., None] > 0
        in_a_row = is_seen[:, :, :, 2:] & is_seen[:, :, :, 1:-1] & is_seen[:, :, :, :-2]
        changes = (model.vectors.diff(n=2, dim=3) * in_a_row).flatten(1, 3)
        return matrices.eigh(changes.mT @ changes)[1][..., 0]
    if model.vectors.shape[1] == 2:
        # The position of a line or plane is no point on the body, so its height may change.
        vectors = slice(1, None) if start.direction == "least" else slice(None)
        return matrices.eigh(scatter(model, vectors))[1][..., 0]
    return matrices.eigh(scatter(model))[1][..., ("least", "middle", "most").index(start.direction)]


def _two_frames(model: Model) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fullest frame and the frame that differs most from it.

    Returns both frames ``(B, 2)``, the markers' weights, and the markers' directions in each
    frame. Points have no directions, so their offsets from their centre serve.
    """
    are_points, layout = model.vectors.shape[1] == 1, model.layout
    vectors = model.vectors if are_points else model.vectors[:, 1:]

    def in_frame(index: Tensor) -> tuple[Tensor, Tensor]:
        weights = model.weights * (layout.frames == index[..., None])[:, None]
        return weights.sum(3), ((weights > 0).double()[..., None, :] @ vectors)[..., 0, :]

    fullest = layout.frame_sums(model.weights).argmax(1, keepdim=True)
    first_weights, first = in_frame(fullest)
    changes = squared_length(vectors - first[..., None, :])
    changes = layout.frame_sums(changes * model.weights.minimum(first_weights[..., None]))
    other = changes.argmax(1, keepdim=True)
    second_weights, second = in_frame(other)
    weights = batches.share(first_weights.minimum(second_weights))
    if are_points:
        first, second = (x - weights[..., None, :] @ x for x in (first, second))
    return concat(fullest, other), weights, first, second


def _center(model: Model, points: Tensor) -> Tensor:
    """The centre c of circles or spheres, one for each marker (Kåsa 1976; Gamage and Lasenby 2002).

    |p − c|² is the same in all frames, so |p|² − 2 p · c is too, and that is linear in c.
    """
    total = _scatter(model, concat(squared_length(points)[..., None] / -2, points))
    return matrices.damped_step(total[:, 1:, 1:], total[:, 0, 1:], total.new_zeros(()))


def _pivot(model: Model, state: Tensor, y: Tensor) -> Tensor:
    """With the angles known, a hinge's residuals are linear in its pivot."""
    if model.known is None and y.shape[1] > 1:
        model = replace(model, known=link(model, state, y[:, 1:])[..., 0])
    elif model.known is None:
        frames, weights, *both = _two_frames(model)
        first, second = (x @ motors.matrix(state[:, :8])[:, None, :3, :3] for x in both)
        angle = travel(model, (weights[..., None] * travel_terms(model, second, first)).sum((1, 2)))
        known = state.new_zeros(len(state), model.layout.length).scatter(1, frames[:, 1:], angle)
        is_used = (model.layout.frames[..., None] == frames[:, None, None]).any(-1)
        model = replace(model.weighted(model.weights * is_used[:, None]), known=known)
    _, gradient, (hessian, *_) = model.linearize(state)
    hessian = hessian[:, 2:, 2:] + ROUNDING**2 * identity(2, state)
    return matrices.damped_step(hessian, gradient[:, 2:], state.new_zeros(()))
