"""Household things with one joint, built of boxes and cylinders. They stand on z = 0 and face −y.

Each function takes ``u(low, high)``, which draws a uniform number.
"""

import math
from typing import NamedTuple

import torch

from torchrga import Line, Motor

from .values import F64


class Solid(NamedTuple):
    pose: Motor
    half: torch.Tensor  # of its extents. A cylinder stands along z.
    is_round: bool = False

    def moved(self, motor):
        return self._replace(pose=motor @ self.pose)


class Thing(NamedTuple):
    base: list
    part: list
    axis: Line
    travels: tuple
    kind: str = "revolute"


def vector(*numbers):
    return torch.tensor(numbers, dtype=F64)


def box(x0, x1, y0, y1, z0, z1, is_round=False):
    low, high = vector(x0, y0, z0), vector(x1, y1, z1)
    return Solid(Motor.translation((low + high) / 2), (high - low).abs() / 2, is_round)


def rod(start, end, radius):
    along = end - start
    turn = Motor.between(line([0, 0, 0], [0, 0, 1]), line([0, 0, 0], along))
    half = vector(radius, radius, along.norm() / 2)
    return Solid(Motor.translation((start + end) / 2) @ turn, half, True)


def line(point, direction):
    return Line.from_point_direction(point, direction, dtype=F64).unitize()


def two_angles(u, most):
    """At least 20° apart, in either order, and one of them often shut."""
    low = 0 if u(0, 1) < 0.4 else u(0, most - 40)
    angles = math.radians(low), math.radians(u(low + 20, most))
    if low == 0 and u(0, 1) < 0.3:
        angles = 0, math.pi / 2  # a box's faces then match in other ways too
    return angles if u(0, 1) < 0.5 else angles[::-1]


def walls(w, d, h, t):
    return [
        box(0, t, 0, d, 0, h),
        box(w - t, w, 0, d, 0, h),
        box(0, w, d - t, d, 0, h),
        box(0, w, 0, d, 0, t),
    ]


def laptop(u):
    w, d, h, t = u(0.28, 0.38), u(0.2, 0.26), u(0.01, 0.025), u(0.004, 0.01)
    lid = [box(0, w, 0, d, h, h + t)]
    return Thing([box(0, w, 0, d, 0, h)], lid, line([0, d, h], [-1, 0, 0]), two_angles(u, 130))


def chest(u):
    """Its lid is square to within a tenth."""
    w, h, t = u(0.2, 0.4), u(0.1, 0.3), u(0.004, 0.03)
    d = w * u(0.9, 1.1)
    base = [*walls(w, d, h, 0.01), box(0, w, 0, 0.01, 0, h)]
    return Thing(base, [box(0, w, 0, d, h, h + t)], line([0, d, h], [-1, 0, 0]), two_angles(u, 120))


def cabinet(u):
    w, d, h = u(0.3, 0.6), u(0.25, 0.45), u(0.3, 0.7)
    base = [
        *walls(w, d, h, 0.018),
        box(0, w, 0, d, h - 0.018, h),
        box(0, w, 0.02, d, h / 2, h / 2 + 0.018),
    ]
    door = [box(0, w * u(0.7, 1), -0.018, 0, 0.01, h)]
    if u(0, 1) < 0.5:
        door.append(rod(vector(0.6 * w, -0.04, 0.5 * h), vector(0.6 * w, -0.04, 0.8 * h), 0.008))
    return Thing(base, door, line([0, 0, 0], [0, 0, -1]), two_angles(u, 120))


def bin_(u):
    r, h = u(0.1, 0.17), u(0.25, 0.45)
    lid = [box(-r, r, 0, 2 * r, h, h + u(0.01, 0.03), True)]
    base = [box(-r, r, 0, 2 * r, 0, h, True), box(-0.03, 0.03, -0.04, 0.02, 0.01, 0.02)]
    return Thing(base, lid, line([0, 2 * r, h], [-1, 0, 0]), two_angles(u, 100))


def tap(u):
    r, h, reach = u(0.018, 0.028), u(0.12, 0.25), u(0.14, 0.22)
    tip = vector(0, -reach, h + u(-0.02, 0.06))
    spout = [rod(vector(0, 0, h - r), tip, 0.7 * r), rod(tip, tip - vector(0, 0, 0.04), 0.7 * r)]
    base = [box(-r, r, -r, r, 0, h, True), box(-0.08, 0.08, -0.03, 0.03, 0, 0.02)]
    first = u(-1, 0.3)
    return Thing(base, spout, line([0, 0, 0], [0, 0, 1]), (first, first + u(0.5, 1.5)))


def drawer(u):
    w, d, h = u(0.3, 0.6), u(0.3, 0.45), u(0.3, 0.6)
    low, t = h * u(0.4, 0.7), 0.015
    base = [*walls(w, d, h, t), box(0, w, 0, d, h - t, h), box(0, w, -t, 0, 0, low)]
    inside = Motor.translation(vector(0.02, 0, low + 0.01))
    tray = [x.moved(inside) for x in walls(w - 0.04, d - 0.03, 0.7 * (h - low), 0.01)]
    travels = (0 if u(0, 1) < 0.5 else u(0, 0.3 * d), u(0.45, 0.8) * d)
    front = box(0, w, -t, 0, low + 0.003, h)
    order = 1 if u(0, 1) < 0.5 else -1
    return Thing(base, [front, *tray], line([0, 0, 0], [0, -1, 0]), travels[::order], "prismatic")


def wide_laptop(u):
    """It opens to between 135° and 180°."""
    angles = math.radians(u(0, 30)), math.radians(u(135, 180))
    return laptop(u)._replace(travels=angles if u(0, 1) < 0.5 else angles[::-1])


def book(u):
    """Its cover opens by up to 180°, and the spine is the book's longer side."""
    w, d, h, t = u(0.13, 0.2), u(0.22, 0.3), u(0.008, 0.04), u(0.002, 0.008)
    cover = [box(0, w, 0, d, h, h + t)]
    return Thing([box(0, w, 0, d, 0, h)], cover, line([0, 0, h], [0, -1, 0]), two_angles(u, 180))


def scissors(u):
    """They lie flat, and the axis passes through the middle of the part."""
    blade, grip, t = u(0.08, 0.13), u(0.06, 0.09), 0.005

    def half(side, z):
        ring = box(-grip - 0.04, -grip, 0, side * 0.035, z, z + t, True)
        return [box(-grip, blade, -0.008, 0.008, z, z + t), ring]

    return Thing(half(1, 0), half(-1, t), line([0, 0, 0], [0, 0, 1]), two_angles(u, 80))


def gate(u):
    """A frame of bars between two posts, with no flat face."""
    w, h, r = u(0.7, 1.1), u(0.7, 1.1), u(0.012, 0.02)
    posts = [box(x, x + 0.08, -0.04, 0.04, 0, h + 0.1) for x in (-0.1, w + 0.02)]
    bars = [rod(vector(x, 0, 0.1), vector(x, 0, h), r) for x in (r, w / 3, 2 * w / 3, w - r)]
    bars += [rod(vector(0, 0, z), vector(w, 0, z), r) for z in (0.15, h - 0.05)]
    return Thing(posts, bars, line([0, 0, 0], [0, 0, -1]), two_angles(u, 170))


def lever_handle(u):
    """It turns about the normal of a piece of door."""
    reach, out, r, z = u(0.1, 0.14), u(0.04, 0.06), u(0.008, 0.012), 0.18
    neck, elbow = vector(0, 0, z), vector(0, -out, z)
    lever = [rod(neck, elbow, r), rod(elbow, vector(reach, -out, z), r)]
    door = [box(-0.07, 0.2, 0, 0.04, 0, 0.3)]
    return Thing(door, lever, line(neck, [0, 1, 0]), two_angles(u, 70))


def sliding_window(u):
    """A sash slides within its own plane. A scan does not show the glass."""
    w, h, bar = u(0.4, 0.6), u(0.5, 0.9), u(0.04, 0.06)

    def frame(x0, x1, y0, y1, z0, z1):
        sides = [box(x, x + bar, y0, y1, z0, z1) for x in (x0, x1 - bar)]
        return sides + [box(x0, x1, y0, y1, z, z + bar) for z in (z0, z1 - bar)]

    base = frame(0, 2 * w, 0, 0.09, 0, h) + frame(w, 2 * w - bar, 0.05, 0.08, bar, h - bar)
    sash = frame(bar, w + bar, 0.01, 0.04, bar, h - bar)
    travels = u(0, 0.15 * w), u(0.35, 0.7) * w
    return Thing(base, sash, line([0, 0, 0], [1, 0, 0]), travels, "prismatic")


THINGS = {
    "laptop": laptop,
    "chest": chest,
    "cabinet": cabinet,
    "bin": bin_,
    "tap": tap,
    "drawer": drawer,
}
# These are unlike the six above, on which the priors were first chosen.
OTHER_THINGS = {
    "wide laptop": wide_laptop,
    "book": book,
    "scissors": scissors,
    "gate": gate,
    "lever handle": lever_handle,
    "sliding window": sliding_window,
}
