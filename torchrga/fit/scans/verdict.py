"""Whether the best joint may be believed, and its errors."""

import math

import torch
from torch import Tensor

from ...formulas.vectors import cross, identity, reject
from . import change, matching, priors, refine
from .joints import Joints
from .matching import Probe
from .ranking import Ranked

# Of a scan's changes, a joint must explain this much. The rest may be a hand, or what came in view.
_EXPLAINED = 0.4
# In a view, where a wrong joint also clashes, this is enough if it stands out twice as clearly.
_BESIDE_A_HAND = 0.25
_BY_CHANCE = 0.1  # in a view, some wrong joint all but always reaches such a score
_ALL = 0.9  # of the evidence: with this in one scan, the other shows no change to speak of
_SHADOW = 0.1  # the novelty below which a change is a shadow on a table or a wall
_MOST = 0.6  # that a slide must explain of both, if it may be a lid's thickness
_VACATED = 0.02  # of a scan's evidence. With less seen through later, it is the outlines' noise.
_LEAST_CONTACT = 0.6
# Of what has moved and is not explained, so much on one flat face is no arm, which has a quarter.
_FLAT = 0.4
_LEVEL = 0.05  # the slope within which two points are on one flat face
# A rival is a joint of more than this share of the best one's rank...
_TIE = 0.7
# ...whose axis is off by this, in radians or beside the part's size.
_CLEARLY_OFF = 0.17
_TIE_ASIDE = 0.85  # for one that is only shifted, which changes the rank far less
# A score below this share of what is matched means that the part ends flush with the base.
_ONTO_A_SHADOW = 0.7
_THICKNESS = 0.1  # of a part's rms size: that of a usual lid, a twenty-fifth of its length


def shares_of(joint: Joints, both: list[Probe]) -> list[float]:
    """Of each scan's evidence, what the joint takes onto changes of the other."""
    shares, total = [0.0, 0.0], sum(probe.total for probe in both)
    for probe in both:
        matches = matching.match(joint, probe, 0)
        target = probe.target
        counts = (target.is_changed & (target.novelty > _SHADOW))[matches.nearest]
        # A lid that is shut may be one with the base, so that its scan shows no change.
        counts |= ~joint.is_slide & (probe.total > _ALL * total)
        shares[probe.is_after] = float((matches.fit * counts) @ probe.shares)
    return shares


def is_supported(shares: list[float], may_be_a_hand: bool) -> bool:
    return max(shares) > (_BESIDE_A_HAND if may_be_a_hand else _EXPLAINED)


def is_credible(best: Ranked, shares: list[float], both: list[Probe]) -> bool:
    if both[0].target.sight and best.score < _BY_CHANCE:
        return False
    if best.joints.is_slide and best.lift < priors.THICKEST and min(shares) < _MOST:
        return False
    if best.joints.is_slide and both[0].target.sight and min(shares) < _BESIDE_A_HAND:
        return False  # unlike a lid, it cannot shut unseen, so both views must show it
    if best.joints.is_slide and not all(_has_left_its_place(best.joints, x) for x in both):
        return False  # it may as well be a new thing, that slides onto its own shadow
    return bool(best.contact > _LEAST_CONTACT) and not _leaves_a_face(best.joints, both)


def _has_left_its_place(joint: Joints, probe: Probe) -> bool:
    if probe.target.sight is None:
        return True
    return bool((matching.match(joint, probe, 0).fit * probe.is_vacated) @ probe.shares > _VACATED)


def _leaves_a_face(joint: Joints, both: list[Probe]) -> bool:
    """Whether a flat face that is larger than the part has moved in some other way."""
    fits = [matching.match(joint, probe, 0).fit[0] for probe in both]
    part = sum(fit @ probe.areas for probe, fit in zip(both, fits)) / 2
    for probe, fit in zip(both, fits):
        is_left = (fit < 1 / math.e) & probe.is_vacated
        points, normals = probe.points, probe.normals
        is_level = probe.heights < probe.tolerance + _LEVEL * torch.cdist(points, points)
        is_level &= normals @ normals.mT > change.ALL_BUT_PARALLEL
        face = (is_level & is_left)[is_left].double() @ probe.areas
        if ((face > _FLAT * probe.areas[is_left].sum()) & (face > part)).any():
            return True
    return False


def has_a_rival(ranked: Ranked, best: Ranked, shares: list[float], both: list[Probe]) -> bool:
    others, own = ranked.joints, best.joints
    is_other_kind = (others.is_slide != own.is_slide)[:, 0]
    is_askew = cross(others.direction, own.direction).norm(dim=1) > _CLEARLY_OFF
    tie = _TIE if max(shares) > _EXPLAINED else _TIE**2
    is_rival = (is_askew | is_other_kind) & (ranked.rank > tie * best.rank)
    if not own.is_slide:
        foot = best.middle + reject(own.pivot - best.middle, own.direction)
        is_aside = others.radii(foot)[:, 0] > 2 * _CLEARLY_OFF * best.size
        # A lid that vanishes edge-on also fits the face that it shuts on, about the same axis.
        turns = others.travel * others.direction - own.travel * own.direction
        is_farther = turns.norm(dim=1) > 2 * _CLEARLY_OFF
        is_rival |= (is_aside | is_farther) & (ranked.rank > _TIE_ASIDE * best.rank)
    elif both[0].target.sight is None and best.score < _ONTO_A_SHADOW * sum(shares) / 2:
        # A lid that stands at a right angle also slides onto its shadow on the wall behind it.
        is_upright = (others.travel[:, 0].abs() - math.pi / 2).abs() < _CLEARLY_OFF
        is_rival |= is_other_kind & is_upright & (ranked.score > best.score / 2)
    return bool(is_rival.any())


def covariance_of(joint: Joints, both: list[Probe], size: float, is_whole: bool) -> Tensor:
    """Matches are chosen for being near, which flatters the fit. So the spacing sets a floor."""
    hessian = refine.normal_equations(joint, both, 0, size)[0][0]
    of_axis = refine.steps_of(joint, size)[0][0]
    area = float(both[0].spacing.median()) ** 2
    covariance = torch.linalg.inv(hessian / area + identity(6, hessian))[:4, :4]
    if joint.is_slide:
        of_axis, covariance = of_axis[:2], covariance[:2, :2]
    least = area / (4 * size) ** 2 * identity(len(of_axis), hessian)
    if not (is_whole or joint.is_slide):
        # The scans may show two faces of a lid, whose thickness they hardly tell.
        aside = _THICKNESS / joint.travel.abs().clamp_max(math.pi / 2).sin()
        least[2:, 2:] += aside**2 / 2 * identity(2, least)
    return of_axis.mT @ (covariance + least) @ of_axis
