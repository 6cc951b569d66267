"""Decides whether the best joint is determined, and estimates its covariance."""

import math

import torch
from torch import Tensor

from ...formulas.vectors import cross, identity, reject
from . import change, icp, matching, priors
from .joints import Joints
from .matching import Probe
from .score import Scored

# A joint must explain this share of one scan's changes. The rest may be newly visible surface, or
# another moving object.
_EXPLAINED = 0.4
_IN_BOTH_VIEWS = 0.25  # the share of each view's changes that a slide must explain
_MOST = 0.6  # if this share of both scans is explained, each scan shows the whole part
_ALL = 0.9  # if one scan has this share of the evidence, the other is unchanged
_BY_CHANCE = 0.1  # in a view, some wrong joint almost always explains this share of both scans
_LEAST_SEEN_THROUGH = 0.02  # a smaller share of the evidence is only noise at the outlines
_LEAST_CONTACT = 0.6
# The best score must exceed that of every distinct hypothesis by this margin. A shift of the axis
# changes the score far less than a tilt does, and needs half of the margin.
_MARGIN = -math.log(0.7)
# Hypotheses are distinct if their directions differ by this angle, or their rotations or positions
# by twice as much, in radians or relative to the part's size.
_CLEARLY_OFF = 0.17
_THICKNESS = 0.1  # a typical part's thickness, relative to its rms size


def _shares_of(joint: Joints, probes: list[Probe]) -> list[float]:
    """The share of each scan's evidence that the joint moves onto changes of the other scan."""
    shares, total = [0.0, 0.0], sum(probe.total for probe in probes)
    for probe in probes:
        matches = matching.match(joint, probe, 0)
        is_shadow = (probe.target.novelty < change.UNCHANGED) & probe.is_view
        counts = (probe.target.is_changed & ~is_shadow)[matches.nearest]
        # A hinge may lay a thin part on the base, so that its scan shows no change.
        counts |= ~joint.is_slide & (probe.total > _ALL * total)
        shares[probe.is_after] = float((matches.fit * counts) @ probe.shares)
    return shares


def explains_the_changes(joint: Joints, best: Scored, probes: list[Probe]) -> bool:
    """Whether ``joint``, refined from ``best``, matches enough changes and touches the base."""
    shares, is_view = _shares_of(joint, probes), probes[0].is_view
    if max(shares) < _EXPLAINED or best.contact < _LEAST_CONTACT:
        return False
    if is_view and best.explained < _BY_CHANCE:
        return False
    is_thickness = joint.is_slide and joint.travel.abs() < priors.THICKEST * best.part.size
    if is_thickness and min(shares) < _MOST:
        return False
    if not (joint.is_slide and is_view):
        return True
    # A sliding part keeps its orientation, so both views must show it. The space that it fills in
    # one view must also be free in the other, which rejects a new object matched to its shadow.
    moved = [(matching.match(joint, x, 0).fit * x.is_seen_through) @ x.shares for x in probes]
    return min(shares) > _IN_BOTH_VIEWS and min(map(float, moved)) > _LEAST_SEEN_THROUGH


def has_a_competitor(finalists: Scored, best: Scored) -> bool:
    """Whether a distinct hypothesis scores nearly as high as the best."""
    others, own, margin = finalists.joints, best.joints, best.score - finalists.score
    is_other_kind = (others.is_slide != own.is_slide)[:, 0]
    is_askew = cross(others.direction, own.direction).norm(dim=1) > _CLEARLY_OFF
    foot = best.part.middle + reject(own.pivot - best.part.middle, own.direction)
    is_aside = others.radii(foot)[:, 0] > 2 * _CLEARLY_OFF * best.part.size
    rotations = others.travel * others.direction - own.travel * own.direction
    is_shifted = (is_aside | (rotations.norm(dim=1) > 2 * _CLEARLY_OFF)) & ~own.is_slide[0]
    competes = (is_askew | is_other_kind) & (margin < _MARGIN)
    return bool((competes | (is_shifted & (margin < _MARGIN / 2))).any())


def covariance_of(joint: Joints, probes: list[Probe], size: float) -> Tensor:
    """The covariance of the axis's twist.

    Matches are selected for being close, which understates the errors. So the spacing sets a floor.
    """
    hessian = icp.normal_equations(joint, probes, 0, size)[0][0]
    of_axis = icp.steps_of(joint, size)[0][0]
    area = float(probes[0].spacing.median()) ** 2
    covariance = torch.linalg.inv(hessian / area + identity(6, hessian))[:4, :4]
    if joint.is_slide:
        of_axis, covariance = of_axis[:2], covariance[:2, :2]
    least = area / (4 * size) ** 2 * identity(len(of_axis), hessian)
    is_whole = not probes[0].is_view and min(_shares_of(joint, probes)) > _MOST
    if not (is_whole or joint.is_slide):
        # The scans may show opposite faces of the part, whose thickness is then poorly known.
        aside = _THICKNESS / joint.travel.abs().clamp_max(math.pi / 2).sin()
        least[2:, 2:] += aside**2 / 2 * identity(2, least)
    return of_axis.mT @ (covariance + least) @ of_axis
