"""Improves joints: by ICP, and by evolution, which also heeds what has no gradient."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...formulas.incidence import line_through
from ...formulas.vectors import concat, cross, identity, unit
from ...kernel import dispatch, operations
from ..solver import batches
from ..solver.tolerances import TINY
from . import matching
from .joints import Joints
from .matching import Probe

# A step has six numbers: two tilts and two shifts of the axis, the travel and the thickness.
# Lengths are in units of the part's size.
_DAMPING = 1e-3  # of the mean stiffness: what a plane leaves free stays where it is
_THICKEST = 0.5  # a rod that is thicker is a ball
_WIDEST = 0.1, 0.1, 0.25, 0.25, 0.1, 0.1  # the deviations of a step that no surface holds
_OFFSPRING = 30  # five for each unknown, of which the best third live on
_LEARNING = 0.25  # the share of the covariance that a generation replaces


def steps_of(joints: Joints, size: float) -> tuple[Tensor, Tensor]:
    """What a step does: twists ``(H, 4, 6)`` of the axis; ``(H, 6, 7)`` of motion and thickness."""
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
    joints: Joints, both: list[Probe], slack: float, size: float
) -> tuple[Tensor, Tensor]:
    """For a step: point to plane (Chen and Medioni 1992), and to the outline."""
    motors = joints.motors()
    hessian, gradient = motors.new_zeros(len(motors), 7, 7), motors.new_zeros(len(motors), 7, 1)
    for probe in both:
        found = matching.match(joints, probe, slack)
        overhang = matching.overhang(found, probe)
        beyond = overhang.norm(dim=-1)
        scale = found.credit.minimum(found.fit) * probe.areas  # an edge-on face meets no plane
        inward = probe.target.surface.normals[found.nearest]
        for normals, residuals, tolerance, thicker in (
            (inward, found.height, found.tolerance, found.is_back.double()),
            (overhang / (beyond[..., None] + TINY), beyond, probe.spacing + slack, 0 * beyond),
        ):
            rows = concat(normals, cross(found.points, normals))  # the line of the force
            if probe.is_after:
                rows = -dispatch.run(operations.LINE, motors[:, None], rows)
            rows = concat(rows.roll(3, -1), thicker[..., None])
            weighted = (rows * (scale / tolerance**2)[..., None]).mT
            hessian += weighted @ rows
            gradient += weighted @ residuals[..., None]
    of_motion = steps_of(joints, size)[1]
    return of_motion @ hessian @ of_motion.mT, of_motion @ gradient


def improve(joints: Joints, both: list[Probe], slack: float, size: float) -> Joints:
    """One step of ICP within each joint's kind."""
    hessian, gradient = normal_equations(joints, both, slack, size)
    is_free = _is_free(joints)[..., None]
    hessian = hessian * is_free * is_free.mT
    ridge = _DAMPING * hessian.diagonal(0, 1, 2).mean(1) + TINY
    damped = hessian + ridge[:, None, None] * identity(6, hessian)
    step = -torch.linalg.solve_ex(damped, gradient * is_free).result.nan_to_num(0, 0, 0)
    return _stepped(joints, step.mT, size)


def evolve(
    joints: Joints,
    both: list[Probe],
    size: float,
    rank: Callable[[Joints], Tensor],
    generations: int,
    generator: torch.Generator,
) -> Joints:
    """Each joint climbs ``rank`` by the rank-μ update of CMA-ES (Hansen 2016).

    The first steps are those that keep the matched points within their tolerance. The rank is
    noisy, so the result is the mean of the later generations.
    """
    hessian, _ = normal_equations(joints, both, 0, size)
    matched = sum(matching.match(joints, x, 0).credit @ x.areas for x in both)
    hessian = 4 * hessian / torch.as_tensor(matched + TINY)[:, None, None]
    is_free = _is_free(joints)[:, None]
    hessian = hessian * is_free * is_free.mT
    covariance = torch.linalg.inv(hessian + hessian.new_tensor(_WIDEST).pow(-2).diag())
    places = torch.arange(1, _OFFSPRING // 3 + 1, dtype=hessian.dtype)
    weights = batches.share(math.log(len(places) + 0.5) - places.log())[:, None]
    mean = hessian.new_zeros(len(hessian), 1, 6)
    means = []
    for _ in range(generations):
        draws = torch.randn(len(mean), _OFFSPRING, 6, generator=generator, dtype=mean.dtype)
        draws = draws @ torch.linalg.cholesky_ex(covariance).L.mT * is_free
        ranks = rank(_stepped(joints, mean + draws, size)).view(-1, _OFFSPRING)
        best = draws.take_along_dim(ranks.topk(len(weights)).indices[..., None], 1)
        mean = mean + (weights * best).sum(1, keepdim=True)
        covariance = covariance.lerp((weights * best).mT @ best, _LEARNING)
        means.append(mean)
    return _stepped(joints, torch.stack(means[generations // 2 :]).mean(0), size)


def _is_free(joints: Joints) -> Tensor:
    """``(H, 6)``."""
    return ~(joints.is_square & (torch.arange(6) < 2))


def _stepped(joints: Joints, steps: Tensor, size: float) -> Joints:
    """H joints and steps ``(H, k, 6)`` give H k joints."""
    turn, shift = (steps[..., :4] @ steps_of(joints, size)[0]).flatten(0, 1).split(3, -1)
    joints = batches.each(lambda x: x.repeat_interleave(steps.shape[1], 0), joints)
    farther, thicker = steps[..., 4:].flatten(0, 1).split(1, -1)
    return joints._replace(
        direction=unit(joints.direction + cross(turn, joints.direction)),
        pivot=joints.pivot + cross(turn, joints.pivot) + shift,
        travel=joints.travel + farther * torch.where(joints.is_slide, size, 1.0),
        thickness=(joints.thickness + size * thicker).abs().clamp_max(_THICKEST * size),
    )
