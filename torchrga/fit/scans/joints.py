"""Batches of H hypotheses, each a hinge or a slide between two scans."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.incidence import line_through
from ...formulas.vectors import concat, cross, perpendicular, reject
from ...kernel import dispatch, operations
from ..solver import batches

LEAST_ANGLE = math.radians(3)  # no scan distinguishes a smaller rotation from a translation


class Joints(NamedTuple):
    direction: Tensor  # (H, 3)
    pivot: Tensor  # (H, 3)
    travel: Tensor  # (H, 1), an angle or a distance
    is_slide: Tensor  # (H, 1)
    is_aligned: Tensor  # (H, 1): the direction is held fixed, usually along a normal of the base
    thickness: Tensor  # (H, 1), between the part's two faces, of which a view shows one

    def twist(self) -> Tensor:
        """``(H, 6)``, for a travel of 1."""
        slide = concat(torch.zeros_like(self.direction), self.direction)
        return torch.where(self.is_slide, slide, line_through(self.pivot, self.direction))

    def motors(self) -> Tensor:
        return dispatch.run(operations.EXP, self.travel * self.twist())

    def held(self) -> "Joints":
        """The same joints, with directions that ICP and evolution leave unchanged."""
        return self._replace(is_aligned=torch.ones_like(self.is_aligned))

    def freed(self) -> "Joints":
        return self._replace(is_aligned=torch.zeros_like(self.is_aligned))

    def repeated(self, count: int) -> "Joints":
        return batches.each(lambda x: x.repeat_interleave(count, 0), self)

    def across(self) -> Tensor:
        """Two orthogonal unit vectors ``(H, 2, 3)``, both perpendicular to the direction."""
        first = perpendicular(self.direction)
        return torch.stack([first, cross(self.direction, first)], 1)

    def radii(self, points: Tensor) -> Tensor:
        """The distances ``(H, n)`` of points ``(n, 3)`` from the axes."""
        foot = reject(self.pivot, self.direction)
        squares = torch.cdist(foot, points) ** 2 - (self.direction @ points.mT) ** 2
        return squares.clamp_min(0).sqrt()


def join(*parts: Joints) -> Joints:
    return batches.each(lambda *x: torch.cat(x), *parts)
