"""Decides whether the best joint is determined, and estimates its covariance."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..fit import tensors
from ..fit.results import Cause, Causes
from ..formulas.vectors import cross, identity, unit
from . import icp, matching, score, surface
from .change import Scan
from .joints import DISTINCT, THICKEST, Joints
from .matching import MANY_POINTS, Probe
from .score import MARGIN, Scored

_BY_CHANCE = 0.15  # the share of the evidence that some joint explains in unrelated scans
_MOST_DRIFT = 0.01  # relative to the scan's radius: about 1°, which is more than a tripod shakes
# If a smaller share of a scan is unchanged, the scans show different things or are in different
# frames.
_LEAST_BASE = 0.2
_FEWEST_CHANGES = 100  # in both scans together, since fewer points show no outline


def judge(
    joint: Joints, best: Scored, finalists: Scored, before: Scan, after: Scan, is_moving: Tensor
) -> tuple[Causes, Tensor]:
    """The causes that apply to ``joint``, which was refined from ``best``, and its covariance."""
    probes = matching.probes(before, after, MANY_POINTS)
    is_whole, changes = matching.is_whole(joint, probes), (before.is_changed, after.is_changed)
    causes = {
        Cause.UNEXPLAINED_CHANGE: is_moving.sum() < surface.NEIGHBOURS
        or not beats_chance(joint, best, probes, is_whole),
        Cause.BASE_MOVED: any((~x).double().mean() < _LEAST_BASE for x in changes)
        or has_drifted(before, after, ~is_moving),
        Cause.TOO_FEW: torch.cat(changes).sum() < _FEWEST_CHANGES,
        Cause.OTHER_JOINT: not beats_the_others(best, finalists, is_whole),
    }
    covariance = covariance_of(joint, probes, float(best.part.size), is_whole)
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
    scored = tensors.tree_map(lambda *x: torch.cat(x), best, finalists)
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


def has_drifted(before: Scan, after: Scan, is_base: Tensor) -> bool:
    """Whether the sensor has moved a little, after which much of a plane still seems unchanged."""
    return icp.drift(Probe.of(before, after, False, surface.sample(is_base))) > _MOST_DRIFT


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
