"""Decides whether the best joint is determined, and estimates its covariance."""

import math

import torch
from torch import Tensor

from ...formulas.vectors import cross, identity, reject
from . import change, icp, matching, priors
from .joints import Joints
from .matching import Probe
from .score import Scored

# A joint must explain this share of one scan's changes. The rest may be a hand, or newly visible.
_EXPLAINED = 0.4
# In a view, free space also rules out wrong joints. There this share suffices, at twice the margin.
_BESIDE_A_HAND = 0.25
_BY_CHANCE = 0.1  # in a view, some wrong joint almost always explains this share
_ALL = 0.9  # if one scan has this share of the evidence, the other is unchanged
_SHADOW = 0.1  # the novelty below which a change is a shadow on a table or a wall
_MOST = 0.6  # the share of both scans that a slide by a lid's thickness must explain
_LEAST_SEEN_THROUGH = 0.02  # a smaller share of the evidence is only noise at the outlines
_LEAST_CONTACT = 0.6
# If one flat face holds this share of the unexplained changes, they are no arm, whose largest flat
# share is a quarter.
_FLAT = 0.4
_LEVEL = 0.05  # the height over distance within which two points lie on one flat face
# The best score must exceed that of every distinct hypothesis by this margin.
_MARGIN = -math.log(0.7)
# Hypotheses are distinct if their axes differ by this, in radians or relative to the part's size.
_CLEARLY_OFF = 0.17
_MARGIN_OF_A_SHIFT = -math.log(0.85)  # a shift of the axis changes the score far less
# If the support is below this share of the matches, the part ends in a plane of the base.
_ONTO_A_SHADOW = 0.7
_THICKNESS = 0.1  # a typical lid's thickness, relative to its rms size


def shares_of(joint: Joints, probes: list[Probe]) -> list[float]:
    """The share of each scan's evidence that the joint moves onto changes of the other scan."""
    shares, total = [0.0, 0.0], sum(probe.total for probe in probes)
    for probe in probes:
        matches = matching.match(joint, probe, 0)
        target = probe.target
        counts = (target.is_changed & (target.novelty > _SHADOW))[matches.nearest]
        # A closed lid may coincide with the base, so that its scan shows no change.
        counts |= ~joint.is_slide & (probe.total > _ALL * total)
        shares[probe.is_after] = float((matches.fit * counts) @ probe.shares)
    return shares


def is_supported(shares: list[float], may_be_a_hand: bool) -> bool:
    return max(shares) > (_BESIDE_A_HAND if may_be_a_hand else _EXPLAINED)


def is_credible(best: Scored, shares: list[float], probes: list[Probe]) -> bool:
    if probes[0].is_view and best.explained < _BY_CHANCE:
        return False
    if best.joints.is_slide and best.part.lift < priors.THICKEST and min(shares) < _MOST:
        return False
    if best.joints.is_slide and probes[0].is_view and min(shares) < _BESIDE_A_HAND:
        return False  # a slide cannot vanish as a closed lid does, so both views must show it
    if best.joints.is_slide and not all(_has_left_its_place(best.joints, x) for x in probes):
        return False  # it may be a new object that slides onto its own shadow
    return bool(best.contact > _LEAST_CONTACT) and not _leaves_a_face(best.joints, probes)


def _has_left_its_place(joint: Joints, probe: Probe) -> bool:
    if not probe.is_view:
        return True
    return bool(
        (matching.match(joint, probe, 0).fit * probe.is_seen_through) @ probe.shares
        > _LEAST_SEEN_THROUGH
    )


def _leaves_a_face(joint: Joints, probes: list[Probe]) -> bool:
    """Whether a flat face that is larger than the part has moved in some other way."""
    fits = [matching.match(joint, probe, 0).fit[0] for probe in probes]
    part = sum(fit @ probe.areas for probe, fit in zip(probes, fits)) / 2
    for probe, fit in zip(probes, fits):
        is_left = (fit < 1 / math.e) & probe.is_seen_through
        points, normals = probe.points, probe.normals
        is_level = probe.heights < probe.tolerance + _LEVEL * torch.cdist(points, points)
        is_level &= normals @ normals.mT > change.ALL_BUT_PARALLEL
        face = (is_level & is_left)[is_left].double() @ probe.areas
        if ((face > _FLAT * probe.areas[is_left].sum()) & (face > part)).any():
            return True
    return False


def has_a_competitor(
    finalists: Scored, best: Scored, shares: list[float], probes: list[Probe]
) -> bool:
    others, own = finalists.joints, best.joints
    is_other_kind = (others.is_slide != own.is_slide)[:, 0]
    is_askew = cross(others.direction, own.direction).norm(dim=1) > _CLEARLY_OFF
    margin = best.score - finalists.score
    least_margin = _MARGIN if max(shares) > _EXPLAINED else 2 * _MARGIN
    competes = (is_askew | is_other_kind) & (margin < least_margin)
    if not own.is_slide:
        foot = best.part.middle + reject(own.pivot - best.part.middle, own.direction)
        is_aside = others.radii(foot)[:, 0] > 2 * _CLEARLY_OFF * best.part.size
        # A lid that is invisible edge-on also fits the face that it closes on, about the same axis.
        turns = others.travel * others.direction - own.travel * own.direction
        is_farther = turns.norm(dim=1) > 2 * _CLEARLY_OFF
        competes |= (is_aside | is_farther) & (margin < _MARGIN_OF_A_SHIFT)
    elif not probes[0].is_view and best.explained < _ONTO_A_SHADOW * sum(shares) / 2:
        # A lid that stands at a right angle also slides onto its shadow on the wall behind it.
        is_upright = (others.travel[:, 0].abs() - math.pi / 2).abs() < _CLEARLY_OFF
        competes |= is_other_kind & is_upright & (finalists.explained > best.explained / 2)
    return bool(competes.any())


def covariance_of(joint: Joints, probes: list[Probe], size: float, is_whole: bool) -> Tensor:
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
    if not (is_whole or joint.is_slide):
        # The scans may show two faces of a lid, whose thickness they hardly tell.
        aside = _THICKNESS / joint.travel.abs().clamp_max(math.pi / 2).sin()
        least[2:, 2:] += aside**2 / 2 * identity(2, least)
    return of_axis.mT @ (covariance + least) @ of_axis
