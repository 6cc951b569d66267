"""Euler angles. Their convention is an input, so that one kernel serves all 24.

A convention is given by three axes, as 0, 1 or 2 for x, y or z, and by whether they are extrinsic.
Intrinsic rotations equal extrinsic ones in the reverse order.
"""

import math

import torch
from torch import Tensor

from .motors import compose, pose
from .vectors import concat, dot, root

Axes = tuple[int, int, int]
Numbers = tuple[float, ...]


def _basis(axis: int, size: int) -> list[float]:
    return [float(axis == i) for i in range(size)]


def factors(axes: Axes, is_extrinsic: bool) -> Numbers:
    """The convention for ``motor_of``: the axes from the last rotation to the first, and a flag."""
    ordered = axes[::-1] if is_extrinsic else axes
    return *(x for axis in ordered for x in _basis(axis, 3)), float(is_extrinsic)


def motor_of(angles: Tensor, shift: Tensor, convention: Tensor) -> Tensor:
    """The motor that rotates by the angles ``(..., 3)``, and then translates."""
    *axes, is_extrinsic = convention.split_with_sizes((3, 3, 3, 1), -1)
    ordered = torch.where(is_extrinsic == 1, concat(*angles.split(1, -1)[::-1]), angles)
    motors = []
    for half, axis in zip((ordered * 0.5).split(1, -1), axes):
        quaternion = concat(half.sin() * axis, half.cos())
        motors.append(concat(quaternion, torch.zeros_like(quaternion)))
    return pose(compose(compose(motors[0], motors[1]), motors[2])[..., :4], shift)


def combinations(axes: Axes, is_extrinsic: bool) -> Numbers:
    """The convention for ``angles_of``: a, b, c and d as rows for xyzw, and three more numbers."""
    i, j, k = axes if is_extrinsic else axes[::-1]
    is_proper = i == k
    k = 3 - i - j
    parity = (i - j) * (j - k) * (k - i) / 2
    a, b, c, d = _basis(3, 4), _basis(i, 4), _basis(j, 4), [parity * x for x in _basis(k, 4)]
    if is_proper:
        return *a, *b, *c, *d, 0.0, 1.0, float(is_extrinsic)
    # A quarter turn about the middle axis makes Tait–Bryan angles proper Euler angles.
    sums = [(a, c, -1), (b, d, 1), (c, a, 1), (d, b, -1)]
    rows = [x + sign * y for one, other, sign in sums for x, y in zip(one, other)]
    return *rows, math.pi / 2, parity, float(is_extrinsic)


def angles_of(motor: Tensor, convention: Tensor) -> Tensor:
    """The angles ``(..., 3)``, by the method of Bernardes and Viollet (2022), as SciPy has it."""
    *rows, offset, sign, flag = convention.split_with_sizes((4, 4, 4, 4, 1, 1, 1), -1)
    a, b, c, d = (dot(row, motor[..., :4]) for row in rows)
    sine, cosine = root(c * c + d * d), root(a * a + b * b)
    middle = 2 * torch.atan2(sine, cosine) - offset

    # In gimbal lock only the sum or the difference of the outer angles is defined. The other is
    # chosen so that the last angle is 0. The limit is SciPy's, or a few rounding errors.
    limit = max(1e-7, 8 * torch.finfo(motor.dtype).eps) / 2
    has_no_difference, has_no_sum = sine < limit * cosine, cosine < limit * sine
    half_sum = torch.atan2(b, torch.where(has_no_sum, 1.0, a))
    half_difference = torch.atan2(d, torch.where(has_no_difference, 1.0, c))
    flip = 1 - 2 * flag
    half_sum = torch.where(has_no_sum, flip * half_difference, half_sum)
    half_difference = torch.where(has_no_difference, flip * half_sum, half_difference)

    first, last = _wrap(half_sum - half_difference), _wrap(sign * (half_sum + half_difference))
    return torch.where(flag == 1, concat(first, middle, last), concat(last, middle, first))


def _wrap(angle: Tensor) -> Tensor:
    turn = torch.full_like(angle, 2 * math.pi)
    return angle + torch.where(angle < -math.pi, turn, torch.where(angle > math.pi, -turn, 0.0))
