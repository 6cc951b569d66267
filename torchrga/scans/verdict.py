"""Decides whether the best joint is determined, and estimates its covariance."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..fit import tensors
from ..fit.results import Cause, Causes
from ..formulas.vectors import cross, identity, unit
from . import icp, matching, priors, score, surface
from .change import Scan
from .joints import DISTINCT, THICKEST, Joints, join
from .matching import FEW_POINTS, MANY_POINTS, Probe
from .score import MARGIN, Scored

_BY_CHANCE = 0.15  # the share of the evidence that some joint explains in unrelated scans
# If a smaller share of a scan is unchanged, the scans show different things or are in different
# frames.
_LEAST_BASE = 0.2
# In a view of a true hinge, the best slide explains less than this share of what the hinge does.
_HIDDEN_FACE = 1 / 3
_SIGMAS = 1.5  # the number of standard deviations by which the prior may move a direction
_ROD = 0.45  # a part that is narrower than this share of its length is a rod
_ALIGNED = 0.75  # midway between an axis that is parallel to one plane of the base, and to two
_FEWEST_CHANGES = 100  # in both scans together, since fewer points show no outline


def judge(
    joint: Joints, best: Scored, finalists: Scored, before: Scan, after: Scan, is_moving: Tensor
) -> tuple[Causes, Tensor]:
    """The causes that apply to ``joint``, which was refined from ``best``, and its covariance."""
    probes = matching.probes(before, after, MANY_POINTS)
    is_whole, changes = matching.is_whole(joint, probes), (before.is_changed, after.is_changed)
    covariance = covariance_of(joint, probes, float(best.part.size), is_whole)
    # ICP has no prior, so a tilt from the joint to ICP's answer shows how far the prior has moved
    # the direction. In a view ICP is inaccurate, and its answer counts only if it explains more.
    free = icp.converge(joint.held(False), matching.even_probes(before, after, 2 * FEW_POINTS))
    ours, theirs = score.evaluate(join(joint, free), probes).explained
    tilt = cross(joint.direction, free.direction).norm() / covariance[:3, :3].trace().sqrt()
    causes = {
        Cause.UNEXPLAINED_CHANGE: is_moving.sum() < surface.NEIGHBOURS
        or not beats_chance(joint, best, probes, is_whole),
        Cause.BASE_MOVED: any((~x).double().mean() < _LEAST_BASE for x in changes)
        or icp.has_drifted(before, after, ~is_moving),
        Cause.TOO_FEW: torch.cat(changes).sum() < _FEWEST_CHANGES,
        Cause.OTHER_JOINT: not beats_the_others(best, finalists, is_whole)
        or (tilt > _SIGMAS and (is_whole or theirs > ours))
        or (before.image and hides_another(joint, best, finalists, before, is_moving)),
    }
    return {cause: torch.tensor(bool(x)) for cause, x in causes.items()}, covariance


def beats_chance(joint: Joints, best: Scored, probes: list[Probe], is_whole: bool) -> bool:
    """Whether ``joint``, refined from ``best``, beats the hypothesis that the scans are unrelated.

    That hypothesis gets the log-prior of ``best``, or 0 if that is higher.
    """
    sides = [(probe, matching.match(joint, probe, 0)) for probe in probes]
    explained = score.mean_log_likelihood(sides)
    if joint.is_slide and probes[0].is_view:
        # A sliding part stays visible, so in each view it lies in the other view's free space.
        # Counting only such points rejects a new object that is matched with its own shadow.
        explained = min(explained, *((y.fit * x.is_seen_through) @ x.shares for x, y in sides))
    both = torch.cat([explained, explained.new_tensor([_BY_CHANCE])])
    log_priors = torch.cat([best.log_prior, best.log_prior.clamp_min(0)])
    own, chance = score.log_posterior(both, log_priors, is_whole)
    return bool(own - chance > MARGIN)


def beats_the_others(best: Scored, finalists: Scored, is_whole: bool) -> bool:
    """Whether no distinct hypothesis scores nearly as high as the best.

    The search assumes that scans without a camera are whole. The scores here use ``is_whole``.
    """
    scored = tensors.concatenate([best, finalists])
    scores = score.log_posterior(scored.explained, scored.log_prior, is_whole)
    others, own, part = finalists.joints, best.joints, best.part
    foot = own.centred(part.middle).pivot
    rotations = others.travel * others.direction - own.travel * own.direction
    shift = (others.radii(foot)[:, 0] / part.size).maximum(rotations.norm(dim=1))
    tilt = cross(others.direction, own.direction).norm(dim=1)
    # Two joints are distinct if their directions differ by DISTINCT. Two hinges are also distinct
    # if their positions or rotations differ by twice that.
    is_distinct = tilt.maximum(shift / 2 * ~own.is_slide[0]) > DISTINCT
    is_distinct |= (others.is_slide != own.is_slide)[:, 0]
    return not (is_distinct & (scores[0] - scores[1:] < MARGIN)).any()


def hides_another(joint: Joints, best: Scored, others: Scored, view: Scan, part: Tensor) -> bool:
    """Whether a hinge in a view may be a drawer's front, or one of the many axes of a rod."""
    slides = others.joints.is_slide[:, 0] & (others.explained > _HIDDEN_FACE * best.explained)
    arms = view.surface.points[part] - view.surface.points[part].mean(0)
    _, width, length = torch.linalg.eigvalsh(arms.mT @ arms)
    is_rod = width < _ROD**2 * length and priors.alignment(joint, view.planes, 0) < _ALIGNED
    return bool(not joint.is_slide and (slides.any() or is_rod))


def covariance_of(joint: Joints, probes: list[Probe], part_size: float, is_whole: bool) -> Tensor:
    """The covariance of the axis's twist, for a part of the given rms size.

    Matches are selected for being close, which understates the errors. So the spacing sets a floor.
    """
    joint, size = joint.held(False), probes[0].size
    jacobian = icp.linearize(joint, [_shifted_sideways(x) for x in probes])[0][0]
    area = float(probes[0].spacing.median()) ** 2
    unknowns = 2 if joint.is_slide else 4
    covariance = torch.linalg.inv(jacobian.mT @ jacobian / area + identity(6, jacobian))
    least = covariance.new_full((6,), area / 16 / size**2)
    least[:2] = area / 16 / part_size**2
    if not joint.is_slide:  # the axis's error is the motion's error divided by 2 sin(angle / 2)
        least[:4] /= (2 * (joint.travel[0] / 2).sin()).square().clamp_max(1)
    if not is_whole:
        # The scans may show opposite faces of the part, whose thickness is then poorly known.
        thickness = THICKEST / 4 * part_size / size
        least[2:4] += (thickness / joint.travel[0].abs().clamp_max(math.pi / 2).sin()) ** 2 / 2
    of_the_axis = joint.twists_of_the_axis(size)[0, :unknowns]
    return of_the_axis.mT @ (covariance + least.diag())[:unknowns, :unknowns] @ of_the_axis


def _shifted_sideways(probe: Probe) -> Probe:
    """The points, each shifted by its spacing in a random direction along the surface.

    An outline adds to the Jacobian only where points lie beyond it, and a good fit may have none.
    """
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(probe.points.shape, generator=generator, dtype=probe.points.dtype)
    shifts = probe.spacing[:, None] * unit(cross(probe.normals, draws))
    return replace(probe, points=probe.points + shifts)
