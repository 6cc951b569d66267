"""Point-to-plane ICP (Chen and Medioni 1992), for a joint or for the sensor's drift."""

from dataclasses import replace

import torch
from torch import Tensor

from ..fit import spatial
from ..fit.tensors import TINY
from ..formulas.vectors import concat, cross, dot, identity
from ..kernel import dispatch, operations
from . import matching, surface
from .change import Scan
from .joints import Joints
from .matching import Probe

SLACK = 0.08  # the error of a useful start, relative to the size of the changes or the scan
SLACKS = [SLACK * 0.7**step for step in range(10)]  # the extra tolerance in each step of ICP
_MOST_DRIFT = 0.01  # relative to the scan's radius: about 1°, which is more than a tripod shakes
_DAMPING = 1e-3  # relative to the mean diagonal entry of the Hessian


def _point_to_plane(points: Tensor, normals: Tensor) -> Tensor:
    """The Jacobian ``(..., 6)`` of each point's height above its plane, by a twist of the points.

    A twist (ω, v) moves p by ω × p + v, which changes n · p by ω · (p × n) + v · n.
    """
    return concat(cross(points, normals), normals)


def _gauss_newton(jacobian: Tensor, residuals: Tensor) -> Tensor:
    """The step ``(H, 1, 6)``. The damping keeps unconstrained directions at 0."""
    hessian = jacobian.mT @ jacobian
    ridge = _DAMPING * hessian.diagonal(0, 1, 2).mean(1) + TINY
    damped = hessian + ridge[:, None, None] * identity(6, hessian)
    return -torch.linalg.solve_ex(damped, jacobian.mT @ residuals).result.nan_to_num(0, 0, 0).mT


def linearize(joints: Joints, probes: list[Probe], slack: float = 0) -> list[Tensor]:
    """The weighted Jacobian ``(H, n, 6)`` by a step, and the weighted residuals ``(H, n, 1)``.

    The residuals are the heights above the other scan, and the distances beyond its outline.
    """
    size = probes[0].size
    of_the_axis = joints.twists_of_the_axis(size).mT
    of_the_travel = (joints.twist() * torch.where(joints.is_slide, size, 1.0))[..., None]
    blocks = []
    for probe in probes:
        found = matching.match(joints, probe, slack)
        back, sign = joints.motors(not probe.is_after)[:, None], -1 if probe.is_after else 1
        normals = probe.target.surface.normals[found.nearest]
        outward = (
            torch.nn.functional.normalize(found.lateral, dim=-1) * (found.beyond > 0)[..., None]
        )
        # An occluded face has support, but no plane to match.
        weights = (found.support.minimum(found.fit) * probe.areas).sqrt()
        for direction, residual, thicker, tolerance in (
            (normals, found.height, size * found.is_back, found.tolerance),
            (outward, found.beyond, 0 * weights, probe.spacing + slack * size),
        ):
            # Moving the axis by S turns the motion M into S M S⁻¹, so S acts on both of its ends.
            end = _point_to_plane(found.points, direction)
            start = _point_to_plane(
                probe.points, dispatch.run(operations.DIRECTION, back, direction)
            )
            columns = (end - start) @ of_the_axis, sign * end @ of_the_travel, thicker[..., None]
            blocks.append(concat(*columns, residual[..., None]) * (weights / tolerance)[..., None])
    return torch.cat(blocks, 1).split(6, -1)


def iterate(joints: Joints, probes: list[Probe], slacks: list[float]) -> list[Joints]:
    """The joints after each step of ICP, with one step for each slack."""
    steps = []
    for slack in slacks:
        joints = joints.centred(probes[0].target.middle)
        joints = joints.stepped(_gauss_newton(*linearize(joints, probes, slack)), probes[0].size)
        steps.append(joints)
    return steps


def converge(joints: Joints, probes: list[Probe]) -> Joints:
    return iterate(joints, probes, [0.0] * 2 * len(SLACKS))[-1]


def has_drifted(before: Scan, after: Scan, is_base: Tensor) -> bool:
    """Whether the sensor has moved a little, after which much of a plane still seems unchanged."""
    moved = base = Probe.of(before, after, False, surface.sample(is_base))
    for slack in SLACKS:
        found = matching.match(Joints.at_rest(), moved, slack / base.size)
        jacobian = _point_to_plane(found.points, base.target.surface.normals[found.nearest])
        weights = found.fit.sqrt()[..., None]
        twist = _gauss_newton(weights * jacobian, weights * found.height[..., None])[0]
        motor = dispatch.run(operations.EXP, twist)
        moved = replace(moved, points=spatial.apply(motor, moved.points))
    old, new = (matching.match(Joints.at_rest(), x, None).fit.sum() for x in (base, moved))
    heights = dot(moved.points - base.points, base.normals)
    return bool(new > old and heights.square().mean() > _MOST_DRIFT**2)
