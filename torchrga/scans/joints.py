"""Batches of H hypotheses, each a hinge or a slide between two scans."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..fit import tensors
from ..fit.results import JointKind
from ..formulas.incidence import line_through
from ..formulas.vectors import concat, cross, perpendicular, reject, unit
from ..kernel import dispatch, operations

LEAST_ANGLE = math.radians(3)  # no scan distinguishes a smaller rotation from a translation
# Two angles differ clearly beyond this many radians, which is about 10°. For two positions, the
# number is a share of the part's size.
DISTINCT = 0.17
THICKEST = 0.4  # the largest thickness of a part, relative to its size


class Joints(NamedTuple):
    """A step of a joint has six numbers: two tilts and two shifts of the axis, and changes of the
    travel and the thickness. Its lengths are in units of ``size``, the size of the changes."""

    direction: Tensor  # (H, 3)
    pivot: Tensor  # (H, 3)
    travel: Tensor  # (H, 1), an angle or a distance
    is_slide: Tensor  # (H, 1)
    is_held: Tensor  # (H, 1): steps leave the direction unchanged, usually along a base's normal
    thickness: Tensor  # (H, 1), between the part's two faces, of which a view shows one

    @classmethod
    def at_rest(cls) -> "Joints":
        up = torch.tensor([[0, 0, 1]], dtype=torch.float64)
        return cls(up, 0 * up, up[:, :1], up[:, :1].bool(), up[:, :1].bool(), up[:, :1])

    @property
    def kind(self) -> JointKind:
        """The kind of a single joint."""
        return "prismatic" if self.is_slide else "revolute"

    def held(self, is_held: bool) -> "Joints":
        return self._replace(is_held=torch.full_like(self.is_held, is_held))

    def twist(self) -> Tensor:
        """``(H, 6)``, for a travel of 1."""
        slide = concat(torch.zeros_like(self.direction), self.direction)
        return torch.where(self.is_slide, slide, line_through(self.pivot, self.direction))

    def motors(self, is_reversed: bool = False) -> Tensor:
        travel = -self.travel if is_reversed else self.travel
        return dispatch.run(operations.EXP, travel * self.twist())

    def across(self) -> Tensor:
        """Two orthogonal unit vectors ``(H, 2, 3)``, both perpendicular to the direction."""
        first = perpendicular(self.direction)
        return torch.stack([first, cross(self.direction, first)], 1)

    def radii(self, points: Tensor) -> Tensor:
        """The distances ``(H, n)`` of points ``(n, 3)`` from the axes."""
        foot = reject(self.pivot, self.direction)
        squares = torch.cdist(foot, points) ** 2 - (self.direction @ points.mT) ** 2
        return squares.clamp_min(0).sqrt()

    def centred(self, middle: Tensor) -> "Joints":
        """Move each pivot along its axis to ``middle``, where a tilt then causes no shift."""
        return self._replace(pivot=middle + reject(self.pivot - middle, self.direction))

    def twists_of_the_axis(self, size: float) -> Tensor:
        """``(H, 4, 6)``: the twists by which the first four numbers of a step move the axis."""
        across = self.across()
        shifts = size * concat(torch.zeros_like(across), across)
        tilts = line_through(self.pivot[:, None], across) * ~self.is_held[..., None]
        return torch.cat([tilts, shifts], 1)

    def stepped(self, steps: Tensor, size: float) -> "Joints":
        """Apply k steps ``(H, k, 6)`` to each joint, which gives H k joints."""
        angular, linear = (steps[..., :4] @ self.twists_of_the_axis(size)).flatten(0, 1).split(3, 1)
        farther, thicker = steps[..., 4:].flatten(0, 1).split(1, 1)
        old = tensors.tree_map(lambda x: x.repeat_interleave(steps.shape[1], 0), self)
        return old._replace(
            direction=unit(old.direction + cross(angular, old.direction)),
            pivot=old.pivot + cross(angular, old.pivot) + linear,
            travel=old.travel + farther * torch.where(old.is_slide, size, 1.0),
            thickness=(old.thickness + size * thicker).abs().clamp_max(THICKEST * size),
        )


def join(*parts: Joints) -> Joints:
    return tensors.concatenate(parts)
