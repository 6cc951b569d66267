"""Point-to-plane ICP (Chen and Medioni 1992), for a rigid motion or within a joint's kind."""

import torch
from torch import Tensor

from ...formulas.incidence import line_through
from ...formulas.vectors import concat, cross, identity, unit
from ...kernel import dispatch, operations
from ..solver.tolerances import TINY
from . import matching
from .joints import Joints
from .matching import Probe

# A joint's step has six numbers: two tilts and two shifts of the axis, the travel and the
# thickness. Lengths are in units of the part's size.
DAMPING = 1e-3  # relative to the mean diagonal entry of the Hessian
_THICKEST = 0.5  # the largest thickness of a part, relative to its size


def point_to_plane(points: Tensor, normals: Tensor) -> Tensor:
    """The Jacobian ``(..., 6)`` of each point's height above its plane, by a twist of the points.

    A twist (ω, v) moves p by ω × p + v, which changes n · p by ω · (p × n) + v · n.
    """
    return concat(cross(points, normals), normals)


def weighted_sums(jacobian: Tensor, residuals: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """JᵀWJ ``(..., P, P)`` and JᵀWe ``(..., P, 1)``."""
    weighted = (jacobian * weights[..., None]).mT
    return weighted @ jacobian, weighted @ residuals[..., None]


def damped_step(hessian: Tensor, gradient: Tensor, ridge: Tensor) -> Tensor:
    """The Gauss–Newton step ``(..., 1, 6)``. The ridge keeps unconstrained directions at 0."""
    damped = hessian + ridge[..., None, None] * identity(6, hessian)
    return -torch.linalg.solve_ex(damped, gradient).result.nan_to_num(0, 0, 0).mT


def steps_of(joints: Joints, size: float) -> tuple[Tensor, Tensor]:
    """The Jacobians by a step: of the axis ``(H, 4, 6)``; of motion and thickness ``(H, 6, 7)``."""
    across = joints.across()
    shifts = size * concat(torch.zeros_like(across), across)
    of_axis = torch.cat([line_through(joints.pivot[:, None], across), shifts], 1)
    of_motion = of_axis.new_zeros(len(of_axis), 6, 7)
    moved = dispatch.run(operations.LINE, joints.motors()[:, None], of_axis)
    of_motion[:, :4, :6] = of_axis - moved
    of_motion[:, 4, :6] = joints.twist() * torch.where(joints.is_slide, size, 1.0)
    of_motion[:, 5, 6] = size
    return of_axis, of_motion


def normal_equations(
    joints: Joints, probes: list[Probe], slack: float, size: float
) -> tuple[Tensor, Tensor]:
    """JᵀWJ and JᵀWe for a step. The residuals are heights, and distances beyond an outline."""
    motors = joints.motors()
    hessian, gradient = motors.new_zeros(len(motors), 7, 7), motors.new_zeros(len(motors), 7, 1)
    for probe in probes:
        found = matching.match(joints, probe, slack)
        overhang = matching.overhang(found, probe)
        beyond = overhang.norm(dim=-1)
        # An occluded face has no plane to match.
        scale = found.support.minimum(found.fit) * probe.areas
        inward = probe.target.surface.normals[found.nearest]
        for normals, residuals, tolerance, thicker in (
            (inward, found.height, found.tolerance, found.is_back.double()),
            (overhang / (beyond[..., None] + TINY), beyond, probe.spacing + slack, 0 * beyond),
        ):
            rows = point_to_plane(found.points, normals)
            if probe.is_after:  # these points moved by the inverse, and a row transforms as a line
                rows = -dispatch.run(operations.LINE, motors[:, None], rows.roll(3, -1)).roll(3, -1)
            rows = concat(rows, thicker[..., None])
            sums = weighted_sums(rows, residuals, scale / tolerance**2)
            hessian, gradient = hessian + sums[0], gradient + sums[1]
    of_motion = steps_of(joints, size)[1]
    return of_motion @ hessian @ of_motion.mT, of_motion @ gradient


def improve(joints: Joints, probes: list[Probe], slack: float, size: float) -> Joints:
    """One step of ICP within each joint's kind."""
    hessian, gradient = normal_equations(joints, probes, slack, size)
    is_free = free_parameters(joints)[..., None]
    hessian = hessian * is_free * is_free.mT
    ridge = DAMPING * hessian.diagonal(0, 1, 2).mean(1) + TINY
    return stepped(joints, damped_step(hessian, gradient * is_free, ridge), size)


def free_parameters(joints: Joints) -> Tensor:
    """Which numbers of a step ``(H, 6)`` may change. An aligned axis does not tilt."""
    return ~(joints.is_aligned & (torch.arange(6) < 2))


def stepped(joints: Joints, steps: Tensor, size: float) -> Joints:
    """Apply k steps ``(H, k, 6)`` to each of H joints, which gives H k joints."""
    angular, linear = (steps[..., :4] @ steps_of(joints, size)[0]).flatten(0, 1).split(3, -1)
    joints = joints.repeated(steps.shape[1])
    farther, thicker = steps[..., 4:].flatten(0, 1).split(1, -1)
    return joints._replace(
        direction=unit(joints.direction + cross(angular, joints.direction)),
        pivot=joints.pivot + cross(angular, joints.pivot) + linear,
        travel=joints.travel + farther * torch.where(joints.is_slide, size, 1.0),
        thickness=(joints.thickness + size * thicker).abs().clamp_max(_THICKEST * size),
    )
