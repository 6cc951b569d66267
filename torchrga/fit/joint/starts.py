"""Algebraic starts for a joint: a direction, then a pivot, then each frame's coordinates."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...formulas.incidence import homogeneous
from ...formulas.vectors import concat, identity, unit_or
from .. import spatial, tensors
from ..spatial import squared_length
from ..tensors import ROUNDING, TINY
from .model import (
    BALL,
    JOINT,
    PITCH,
    PIVOT,
    PRISMATIC,
    REVOLUTE,
    SCREW,
    Direction,
    Model,
    Start,
    whole_turns,
)


def plan(model: Model) -> Sequence[tuple[Start, int]]:
    """The starts to try, the most promising first, each with the sign of its direction."""
    if model.known is not None:
        directions: list[Direction] = ["least", "rotation", "middle"]
        return [((x, False), sign) for x in directions for sign in (1, -1)]
    if model.vectors.shape[1] == 1:
        return [(start, 1) for start in model.kind.starts]
    # The position of a line or plane is no point on the body, so circles are tried later.
    return [((x, not circles if x == "least" else circles), 1) for x, circles in model.kind.starts]


def initial_joint(model: Model, start: Start, sign: int = 1) -> Tensor:
    """The first 12 numbers of a state: the joint's frame, with a pitch of 0."""
    direction, by_circles = start
    state = identity(JOINT, model.vectors)[3].repeat(len(model.vectors), 1)
    if len(model.kind.basis) == 1:
        z = sign * unit_or(_direction(model, direction), identity(3, state)[2])
        # The rotation is the shortest arc from z, or from −z after a half turn if that is nearer.
        (x, y, height), zero = z.split(1, -1), torch.zeros_like(z[:, :1])
        up, down = concat(-y, x, zero, 1 + height), concat(1 - height, zero, x, -y)
        state[:, :8] = spatial.motor(torch.where(height > 0, up, down), z.new_zeros(3))
    if model.kind is BALL:
        state[:, PIVOT] = _center(model, model.vectors)
    elif model.kind in (REVOLUTE, SCREW):
        y = model.local(state)
        pivot = _center(model, y[:, :1, ..., :2]) if by_circles else _pivot(model, state, y)
        state[:, 8:10] = pivot
    return state


def initial_state(model: Model, start: Start, sign: int = 1) -> Tensor:
    found = initial_joint(model, start, sign)
    if not model.freedoms:
        return found
    y = model.local(found)
    coordinates = linked_coordinates(model, found, y)
    if model.kind is SCREW:
        coordinates = coordinates - whole_turns(coordinates[..., 0], model.counts() > 0)[..., None]
        angles = model.layout.at_observations(coordinates).expand_as(y[..., 2:])
        total = model.scatter(concat(angles, y[..., 2:]))
        found[:, PITCH] = total[:, 0, 1] / (total[:, 0, 0] + TINY)
    return concat(found, coordinates.flatten(1))


def best_coordinates(model: Model, y: Tensor, shape: Tensor, weights: Tensor) -> Tensor:
    """Each frame's coordinates ``(B, T, C)`` that best move the shape onto the observations."""
    sums, weights = model.layout.frame_sums, weights[..., None]
    if model.freedoms == 1:
        return travel_of(model, sums(weights * travel_terms(model, y, shape)))
    products = sums((weights * homogeneous(y))[..., None] * homogeneous(shape)[..., None, :])
    if model.kind is BALL:
        return spatial.best_rotation(products[..., :3, :3].flatten(2))
    products = products / (products[..., 3:, 3:] + TINY)
    end, start = products[..., :3, 3], products[..., 3, :3]
    outer = products[..., :3, :3] - end[..., None] * start[..., None, :]
    rotation = spatial.best_rotation(outer.flatten(2))
    return spatial.motor(rotation[..., :4], end - spatial.apply(rotation, start))


def travel_terms(model: Model, y: Tensor, shape: Tensor) -> Tensor:
    """``(..., 2)``, from any weighted sum of which ``travel_of`` gives the least-squares travel."""
    if model.kind is PRISMATIC:
        return homogeneous(y[..., 2:] - shape[..., 2:])
    (a, b, _), (c, d, _) = shape.unbind(-1), y.unbind(-1)
    return torch.stack([torch.addcmul(a * c, b, d), torch.addcmul(a * d, b, c, value=-1)], -1)


def travel_of(model: Model, terms: Tensor) -> Tensor:
    first, second = terms.split(1, -1)
    return first / (second + TINY) if model.kind is PRISMATIC else torch.atan2(second, first)


def linked_coordinates(model: Model, state: Tensor, y: Tensor) -> Tensor:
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
        coordinates = best_coordinates(model, y, reached.mean(back), weights)
        is_new = (layout.frame_sums((weights > 0).double()) >= needed) & ~is_reached
        if not is_new.any() or torch.equal(weights, model.weights):
            return coordinates
        is_reached, back = is_reached | is_new, model.taken_back(y, state, coordinates)


def _direction(model: Model, direction: Direction) -> Tensor:
    if direction == "rotation":
        _, weights, first, second = _two_frames(model)
        outer = (second * weights[..., None]).flatten(1, 2).mT @ first.flatten(1, 2)
        return spatial.best_rotation(outer.flatten(1))[:, :3]
    if direction == "acceleration":  # at a steady pace, a screw accelerates across its axis
        is_seen = model.weights[..., None] > 0
        in_a_row = is_seen[:, :, :, 2:] & is_seen[:, :, :, 1:-1] & is_seen[:, :, :, :-2]
        changes = (model.vectors.diff(n=2, dim=3) * in_a_row).flatten(1, 3)
        return tensors.eigh(changes.mT @ changes)[1][..., 0]
    if model.vectors.shape[1] == 2:
        # The position of a line or plane is no point on the body, so its height may change.
        used = slice(1, None) if direction == "least" else slice(None)
        return tensors.eigh(model.scatter(model.vectors[:, used]))[1][..., 0]
    _, vectors = tensors.eigh(model.scatter(model.vectors))
    return vectors[..., ("least", "middle", "most").index(direction)]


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
    weights = tensors.share(first_weights.minimum(second_weights))
    if are_points:
        first, second = (x - weights[..., None, :] @ x for x in (first, second))
    return concat(fullest, other), weights, first, second


def _center(model: Model, points: Tensor) -> Tensor:
    """The centre c of circles or spheres, one for each marker (Kåsa 1976; Gamage and Lasenby 2002).

    |p − c|² is the same in all frames, so |p|² − 2 p · c is too, and that is linear in c.
    """
    total = model.scatter(concat(squared_length(points)[..., None] / -2, points))
    return tensors.damped_step(total[:, 1:, 1:], total[:, 0, 1:], total.new_zeros(()))


def _pivot(model: Model, state: Tensor, y: Tensor) -> Tensor:
    """With the angles known, a hinge's residuals are linear in its pivot."""
    if model.known is None and y.shape[1] > 1:
        model = model.with_angles(linked_coordinates(model, state, y[:, 1:])[..., 0])
    elif model.known is None:
        frames, weights, *both = _two_frames(model)
        first, second = (x @ spatial.matrix(state[:, :8])[:, None, :3, :3] for x in both)
        terms = weights[..., None] * travel_terms(model, second, first)
        angle = travel_of(model, terms.sum((1, 2)))
        known = state.new_zeros(len(state), model.layout.length).scatter(1, frames[:, 1:], angle)
        is_used = (model.layout.frames[..., None] == frames[:, None, None]).any(-1)
        model = model.weighted(model.weights * is_used[:, None]).with_angles(known)
    _, gradient, (hessian, *_) = model.linearize(state)
    hessian = hessian[:, 2:, 2:] + ROUNDING**2 * identity(2, state)
    return tensors.damped_step(hessian, gradient[:, 2:], state.new_zeros(()))
