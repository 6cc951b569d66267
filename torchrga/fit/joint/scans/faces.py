"""Lets a part's largest face decide what its outline, which is often hidden, hardly does."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....formulas.vectors import cross, dot, unit
from ....kernel import dispatch, operations
from ...core import batches
from . import change, joints, matching, surface
from .change import Scan
from .joints import Joints
from .matching import Probe


class Faces(NamedTuple):
    """One face before and after: a point and a normal, each ``(1, 3)``."""

    p: Tensor
    n: Tensor
    q: Tensor
    m: Tensor

    def plain_joints(self, is_slide: bool) -> Joints:
        """A slide along the normal; or the axis in both faces, and one parallel to both."""
        p, n, q, m = self
        if is_slide:
            normal = unit(n + m)
            return joints.slides(normal * dot(q - p, normal), p)
        return joints.join(joints.meeting(p, n, q, m), joints.hinges(cross(n, m), p, n, q, m))


def largest(joint: Joints, before: Scan, after: Scan, generator: torch.Generator) -> Faces | None:
    is_after = bool(after.evidence.sum() > before.evidence.sum())
    scan, other = (after, before) if is_after else (before, after)
    changed, motors = scan.is_changed.nonzero()[:, 0], joint.motors()
    matches = matching.match(motors, Probe.of(scan, other, is_after, changed), 0)
    weights = torch.zeros_like(scan.tolerance).index_put((changed,), matches.credit[0])
    weights = weights * scan.evidence
    if (weights > 0).sum() < surface.NEIGHBOURS:
        return None
    face = change.largest_plane(scan.surface, weights, scan.tolerance, generator)
    points = scan.surface.points[changed]
    on_face = weights[changed] * ((points @ face[:3] + face[3]).abs() < scan.tolerance[changed])
    if not on_face.any():
        return None
    landed = surface.plane_of(other.surface.points[matches.nearest[0]], on_face)
    n, m = face[None, :3], landed[None, :3]
    p, q = (batches.share(on_face)[None] @ x for x in (points, matches.points[0]))
    q = q - m * (dot(q, m) + landed[3])
    if is_after:
        p, n, q, m = q, m, p, n
    turned = dispatch.run(operations.DIRECTION, motors, n)
    return Faces(p, n, q, m * dot(turned, m).sign())
