"""Pairs of scans of household things, made harsh on purpose.

A thing is scanned either whole, as a mesh would be sampled, or by one depth camera, with a table, a
wall and often a hand.
"""

import math
import random
from typing import NamedTuple

import torch

from torchrga import Line, Motor
from torchrga.losses import axis_error

from .things import OTHER_THINGS, THINGS, box, line, rod, vector
from .values import F64, motors, randn


class Pair(NamedTuple):
    before: torch.Tensor
    after: torch.Tensor
    kind: str
    axis: Line
    middle: torch.Tensor  # of the moving part
    size: float  # the diagonal of the thing's box
    travel: float
    eye: torch.Tensor | None  # of a depth view


def askew(thing, u):
    """With its part and its axis tilted by 5° to 20°, so that they are square to nothing."""
    direction = thing.axis.direction
    foot = torch.linalg.cross(direction, thing.axis.moment)
    foot = foot + direction * ((sample(thing.part, 300).mean(0) - foot) @ direction)
    across = line(foot, torch.linalg.cross(direction, randn(3)))
    tilt = Motor.rotation(across, math.radians(u(5, 20)))
    return thing._replace(part=[x.moved(tilt) for x in thing.part], axis=tilt.apply(thing.axis))


def hand(u, at):
    """A forearm, a palm and fingers, bent anew each time."""
    away = vector(u(-1, 1), u(-0.6, 0.2), u(0.2, 0.8))
    away = away / away.norm()
    knuckles, wrist = at + 0.07 * away, at + 0.15 * away
    elbow = wrist + 0.25 * away + 0.05 * randn(3)
    fingers = [rod(knuckles + 0.015 * randn(3), at + 0.02 * randn(3), 0.009) for _ in range(4)]
    return [rod(wrist, elbow, 0.033), rod(knuckles, wrist, 0.03), *fingers]


def sample(solids, count):
    """Random points on all faces, the hidden ones too."""
    faces = torch.stack([x.half.prod() / x.half for x in solids])
    picks = torch.multinomial(faces.flatten(), count, replacement=True)
    parts = []
    for index, solid in enumerate(solids):
        face = picks[picks // 3 == index, None] % 3
        points = 2 * torch.rand(len(face), 3, dtype=F64) - 1
        points = points.scatter(1, face, points.gather(1, face).sign())
        if solid.is_round:
            across = randn(len(face), 2)
            radius = torch.where(face == 2, torch.rand(len(face), 1).sqrt(), 1)
            points[:, :2] = radius * across / across.norm(dim=1, keepdim=True)
        parts.append(solid.pose.apply(points * solid.half))
    return torch.cat(parts)


def depths(solids, eye, rays):
    nearest = torch.full((len(rays),), math.inf, dtype=F64)
    for solid in solids:
        back = solid.pose.inverse()
        start, along = back.apply(eye) / solid.half, back.apply_direction(rays) / solid.half
        ends = torch.stack([(-1 - start) / along, (1 - start) / along])
        enter, leave = ends.amin(0), ends.amax(0)
        if solid.is_round:
            a, b = along[:, :2].square().sum(1), along[:, :2] @ start[:2]
            root = (b**2 - a * (start[:2].square().sum() - 1)).sqrt()
            enter[:, :2], leave[:, :2] = ((-b - root) / a)[:, None], ((root - b) / a)[:, None]
        enter, leave = enter.amax(1), leave.amin(1)
        nearest = torch.where((enter < leave) & (enter > 0), nearest.minimum(enter), nearest)
    return nearest


def view(solids, eye, target, width, count, noise):
    """A depth image: noise grows with the square of the depth, edges smear, and misses are NaN."""
    forward = (target - eye) / (target - eye).norm()
    right = torch.linalg.cross(forward, vector(0, 0, 1))
    right = right / right.norm()
    steps = torch.linspace(-width, width, int(count**0.5), dtype=F64)
    rays = (
        forward + steps[:, None, None] * right + steps[:, None] * torch.linalg.cross(right, forward)
    )
    rays = rays.view(-1, 3)
    depth = depths(solids, eye, rays)
    share = torch.rand(len(depth), dtype=F64)
    depth = torch.where(torch.rand(len(depth)) < 0.2, depth.lerp(depth.roll(1), share), depth)
    depth = depth + noise * (depth / (target - eye).norm()) ** 2 * randn(len(depth))
    depth[~depth.isfinite() | (torch.rand(len(depth)) < 0.03)] = math.nan
    return eye + depth[:, None] * rays


def errors(fit, pair):
    """Of the axis: in degrees, and in percent of the size. Infinite for the wrong kind."""
    if fit.kind != pair.kind:
        return math.inf, math.inf
    angle, gap = axis_error(fit.axis, pair.axis, at=pair.middle)
    return math.degrees(angle), 100 * float(gap) / pair.size * (pair.kind == "revolute")


def travel_error(fit, pair):
    """In degrees, or for a slide in percent of the size. Infinite for the wrong kind."""
    if fit.kind != pair.kind:
        return math.inf
    sign = math.copysign(1, fit.axis.direction @ pair.axis.direction)
    if pair.kind == "prismatic":
        return 100 * abs(sign * float(fit.distance) - pair.travel) / pair.size
    return abs(math.degrees(math.remainder(sign * float(fit.angle) - pair.travel, math.tau)))


def scans(name, is_view, seed, count=None, other=None, still=False, tilted=False, degrees=None):
    """``other`` names another thing for the second scan. ``degrees`` fixes the two openings."""
    torch.manual_seed(seed)
    u = random.Random(f"{name} {seed}").uniform
    thing = (THINGS | OTHER_THINGS)[name](u)
    thing = thing._replace(travels=[math.radians(x) for x in degrees]) if degrees else thing
    thing = askew(thing, u) if tilted else thing
    things = thing, THINGS[other](u) if other else thing
    travels = things[0].travels[0], things[1].travels[0 if still else 1]
    slides = [x.kind == "prismatic" for x in things]
    motions = [Motor.screw(x.axis, q * (not s), q * s) for x, q, s in zip(things, travels, slides)]
    parts = [[solid.moved(m) for solid in x.part] for x, m in zip(things, motions)]
    cloud = sample(thing.base + parts[0], 2000)
    low, high = cloud.aminmax(dim=0)
    size, center = float((high - low).norm()), (low + high) / 2
    count = count or int(2000 * 100 ** u(0, 1))
    noise = size * u(0.0005, 0.005)

    if is_view:
        turn, tilt, distance = u(-1, 1), u(0.3, 0.9), size * u(1.5, 2.5)
        toward = vector(math.sin(turn), -math.cos(turn), math.tan(tilt)) * math.cos(tilt)
        wall = float(high[1]) + size * u(0.3, 1)
        room = [box(-3, 3, -3, wall, -0.1, 0), box(-3, 3, wall, wall + 0.1, 0, 3)]
        has_hand, width = u(0, 1) < 0.5 and not still, size * u(0.7, 1.1) / distance
    clouds = []
    for each, part in zip(things, parts):
        if is_view:
            grips = sample(part, 30)
            far = grips[
                torch.linalg.cross(grips - center, each.axis.direction[None]).norm(dim=1).argmax()
            ]
            solids = each.base + part + room + (hand(u, far) if has_hand else [])
            clouds.append(view(solids, center + distance * toward, center, width, count, noise))
        else:
            points = sample(each.base + part, 2 * count)
            density = torch.sigmoid(3 * (points - center) @ randn(3) / size) + 0.1
            points = points[torch.multinomial(density, count)]
            clouds.append(points + noise * torch.randn_like(points) / 2)

    unit = 10 ** u(-2, 3)
    world = Motor.translation(unit * 10 ** u(0, 3) * randn(3)) @ motors()
    foot = torch.linalg.cross(thing.axis.direction, thing.axis.moment)
    axis = world.apply(line(unit * foot, thing.axis.direction))
    before, after, middle = (
        world.apply(unit * x) for x in (*clouds, sample(parts[0], 500).mean(0))
    )
    travel = (travels[1] - travels[0]) * (unit if slides[0] else 1)
    eye = world.apply(unit * (center + distance * toward)) if is_view else None
    return Pair(before, after, thing.kind, axis, middle, unit * size, travel, eye)
