"""The call for two scans, and its verdict."""

import math
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from ...._arguments.messages import check_choice, describe, require
from ...._arguments.types import Numbers
from ....elements import Point
from ....formulas.incidence import position
from ....formulas.vectors import cross, identity, reject
from ....geometry import kind_of
from ...core import batches, inputs
from ...results import JointFit, JointKind
from .. import report, starts
from ..mechanism import State
from . import camera, change, matching, ranking, refine, surface
from .change import Scan
from .joints import Joints
from .matching import Probe
from .ranking import Ranked
from .search import POINTS, Search

ScanKind: TypeAlias = Literal["fixed", "prismatic", "revolute"]

_FEWEST_POINTS = 3 * surface.NEIGHBOURS
# With less of both scans unchanged, they show different things, or are in different frames.
_LEAST_BASE = 0.2
# With less of them changed, and no joint to explain it, it is the sensor's doing.
_STRAY = 0.005
# Of a scan's changes, a joint must explain this much. The rest may be a hand, or what came in view.
_EXPLAINED = 0.4
_ALL = 0.9  # of the evidence: with this in one scan, the other shows no change to speak of
_FEWEST_CHANGES = 100  # in both scans together. Fewer points show no outline.
_MOST = 0.6  # that a slide must explain of both, if it may be a lid's thickness
_THICKNESS = 0.1  # of a part's rms size: that of a usual lid, a twenty-fifth of its length
_LEAST_CONTACT = 0.6
# A rival is a joint of more than this share of the best one's rank...
_TIE = 0.85
# ...whose axis is off by this, in radians or beside the part's size.
_CLEARLY_OFF = 0.17
# A score below this share of what is matched means that the part ends flush with the base.
_ONTO_A_SHADOW = 0.7


def fit_joint_from_scans(
    before: Point | Numbers, after: Point | Numbers, *, kind: ScanKind | None = None
) -> JointFit:
    """The hinge or slide by which one part has moved between two scans. It needs SciPy.

    The scans are in one frame, in which the rest stands still. They need no correspondences.

    Args:
        before: points ``(N, 3)``, in any unit. Rows of NaN are dropped.
        after: points ``(M, 3)``, likewise.
        kind: forces "fixed", "prismatic" or "revolute".

    Returns:
        A JointFit, whose ``part`` labels the rows of ``before``. It carries no gradient.

    Raises:
        ValueError: for infinite numbers, fewer than 42 points, a wrong shape or an unknown kind.
        ImportError: without SciPy.

    >>> import torch, torchrga as rga
    >>> steps = torch.linspace(0, 1, 30)
    >>> lid = torch.cartesian_prod(steps, 0.6 * steps, torch.zeros(1))
    >>> hinge = rga.Line.from_point_direction([0, 0, 0], [1, 0, 0])
    >>> before, after = (torch.cat([lid, rga.rotate(lid, hinge, q)]) for q in (0.5, 1.5))
    >>> fit = rga.fit_joint_from_scans(before, after)
    >>> fit.kind, round(fit.angle.item(), 2)
    ('revolute', 1.0)
    """
    if kind is not None:
        check_choice("kind", kind, ("fixed", "prismatic", "revolute"))
    scans = {"before": before, "after": after}
    for name, scan in scans.items():
        if kind_of(scan) is not Point:
            raise TypeError(f"{name} must be points, but is {describe(scan)}.")
    tensors, dtype, _ = inputs.read([inputs.argument(*named) for named in scans.items()])
    (a, is_given), (b, _) = map(_read, scans, tensors)
    center = a.median(0).values
    size = (a - center).norm(dim=1).quantile(0.9, interpolation="higher")
    size = torch.where(size > 0, size, 1.0)
    a, b = (a - center) / size, (b - center) / size

    with torch.device("cpu"):  # where the KD-tree is
        generator = torch.Generator().manual_seed(0)
        eye = camera.eye_of(a, b, -center / size, generator)
        first, second = change.compare(a, b, eye, generator)
        found = _find(first, second, kind, generator)
        part = torch.full(is_given.shape, -1)
        part[is_given] = found.part[first.surface.nearest(a)[:, 0]]
        scale = report.Scale(center, size, dtype)
        fit = report.joint_fit(found._replace(part=part), scale, torch.tensor(True))
    return fit.to(tensors[0].device)


def _read(name: str, points: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that hold a point, and their mask."""
    if points.dim() != 2:
        raise ValueError(
            f"{name} must have shape (N, 3), but is {describe(points)}. For a depth image, pass "
            f"{name}.reshape(-1, 3)."
        )
    points = points.detach().cpu().double()
    points = position(points) if points.shape[1] == 4 else points
    require(~points.isinf().any(1), f"{name}{{at}} is infinite. Mark missing points with NaN.")
    is_given = ~points.isnan().any(1)
    if is_given.sum() < _FEWEST_POINTS:
        raise ValueError(
            f"{name} holds {int(is_given.sum())} points, and a surface needs {_FEWEST_POINTS}."
        )
    return points[is_given], is_given


def _find(
    before: Scan, after: Scan, kind: ScanKind | None, generator: torch.Generator
) -> report.Found:
    changed = [float(scan.is_changed.double().mean()) for scan in (before, after)]
    is_still = max(changed) < _STRAY
    if (
        kind == "fixed"
        or max(int(x.is_changed.sum()) for x in (before, after)) < surface.NEIGHBOURS
    ):
        return _no_motion(before, after, kind or "fixed", is_still)
    search = Search(before, after, generator)
    ranked = search.run()
    is_slide = ranked.joints.is_slide[:, 0]
    is_allowed = is_slide == (kind == "prismatic") if kind else torch.ones_like(is_slide)
    if not is_allowed.any():
        return _no_motion(before, after, kind or "fixed", False)
    best = _best_among(ranked, is_allowed)
    polished = None if before.sight else search.polish(best.joints, float(best.size))
    joint = best.joints if polished is None else search.better(polished, best)
    shares = _shares(joint, search.probes(POINTS))
    is_supported = max(shares) > _EXPLAINED

    matches = matching.match(joint, _all_of(before, after), 0)
    is_moving = (
        before.is_changed
        & (matches.fit[0] > 1 / math.e)
        & ~(before.is_flush & after.is_flush[matches.nearest[0]])
    )
    is_supported &= int(is_moving.sum()) >= surface.NEIGHBOURS
    if is_still and not is_supported and kind is None:
        return _no_motion(before, after, "fixed", True)
    is_sure = is_supported and max(changed) < 1 - _LEAST_BASE and _is_credible(best, shares, search)

    chosen: JointKind = "prismatic" if best.joints.is_slide else "revolute"
    costs: dict[JointKind, Tensor] = {"fixed": _cost(before, after, None, is_moving)}
    kinds: dict[JointKind, Tensor] = {"prismatic": is_slide, "revolute": ~is_slide}
    for name, is_kind in kinds.items():
        if is_kind.any():
            own = joint if name == chosen else _best_among(ranked, is_kind).joints
            costs[name] = _cost(before, after, own, is_moving)
    return report.Found(
        kind=chosen,
        state=_state(joint),
        middle=best.middle[0],
        covariance=_covariance(best, search, is_whole=polished is not None),
        costs=costs,
        part=torch.where(is_moving, 1, _labels(before)),
        determined=~_rivals(ranked, best, shares).any() & is_sure,
    )


def _best_among(ranked: Ranked, mask: Tensor) -> Ranked:
    """As a batch of one."""
    return batches.select(ranked, ranked.rank.masked_fill(~mask, -1).argmax()[None])


def _shares(joint: Joints, both: list[Probe]) -> list[float]:
    """Of each scan's evidence, what the joint takes onto changes of the other."""
    shares, total = [0.0, 0.0], sum(probe.total for probe in both)
    for probe in both:
        matches = matching.match(joint, probe, 0)
        # A lid that is shut may be one with the base, so that its scan shows no change.
        counts = probe.target.is_changed[matches.nearest] | (probe.total > _ALL * total)
        shares[probe.is_after] = float((matches.fit * counts).mean())
    return shares


def _is_credible(best: Ranked, shares: list[float], search: Search) -> bool:
    changes = sum(int(scan.is_changed.sum()) for scan in (search.before, search.after))
    if best.joints.is_slide and best.lift < ranking.THICKEST and min(shares) < _MOST:
        return False
    return changes >= _FEWEST_CHANGES and bool(best.contact > _LEAST_CONTACT)


def _no_motion(before: Scan, after: Scan, kind: ScanKind, is_still: bool) -> report.Found:
    """A hinge or a slide that is forced on it has no axis."""
    nowhere = torch.full((3,), math.nan, dtype=torch.float64)
    rest = torch.tensor([0, 0, 0, 1, 0, 0, 0, 0], dtype=torch.float64)
    frame = rest if kind == "fixed" else math.nan * rest
    state = State(frame, rest[:1], rest[None], rest[None, :1])
    cost = _cost(before, after, None, torch.ones_like(before.is_changed))
    determined = torch.tensor(is_still and kind == "fixed")
    costs: dict[JointKind, Tensor] = {"fixed": cost, kind: cost}
    return report.Found(
        kind, state, nowhere, 0 * identity(6, rest), costs, _labels(before), determined
    )


def _labels(scan: Scan) -> Tensor:
    return torch.where(scan.is_changed & ~scan.is_flush, -1, 0)


def _all_of(before: Scan, after: Scan) -> Probe:
    return Probe.of(before, after, False, torch.arange(len(before.is_changed)))


def _cost(before: Scan, after: Scan, joint: Joints | None, is_moving: Tensor) -> Tensor:
    """The mean squared distance of those points, once moved, from the second scan's surface."""
    points = before.surface.points[is_moving]
    if joint is not None:
        points = matching.match(joint, _all_of(before, after), 0).points[0, is_moving]
    index = after.surface.nearest(points)[:, 0]
    height, across = surface.offsets(after.surface, index, points)
    beyond = (across.norm(dim=-1) - after.surface.spacing[index]).clamp_min(0)
    return (height**2 + beyond**2).mean()


def _state(joint: Joints) -> State:
    frame = starts.frame_on(joint.pivot[0], joint.direction[0])
    up = identity(3, frame)[2:]
    motion = joint._replace(direction=up, pivot=0 * up).motors()
    return State(frame, 0 * frame[:1], motion, joint.travel)


def _rivals(ranked: Ranked, best: Ranked, shares: list[float]) -> Tensor:
    others, own = ranked.joints, best.joints
    is_off = cross(others.direction, own.direction).norm(dim=1) > _CLEARLY_OFF
    if not own.is_slide:
        foot = best.middle + reject(own.pivot - best.middle, own.direction)
        is_off |= others.radii(foot)[:, 0] > 2 * _CLEARLY_OFF * best.size
    is_other_kind = (others.is_slide != own.is_slide)[:, 0]
    is_rival = is_off & (ranked.rank > _TIE * best.rank)
    is_rival |= is_other_kind & (ranked.rank > _TIE**2 * best.rank)
    if own.is_slide and best.score < _ONTO_A_SHADOW * sum(shares) / 2:
        # A lid that stands at a right angle also slides onto its shadow on the wall behind it.
        is_upright = (others.travel[:, 0].abs() - math.pi / 2).abs() < _CLEARLY_OFF
        is_rival |= is_other_kind & is_upright & (ranked.score > best.score / 2)
    return is_rival


def _covariance(best: Ranked, search: Search, is_whole: bool) -> Tensor:
    """Matches are chosen for being near, which flatters the fit. So the spacing sets a floor."""
    both = search.probes(POINTS)
    size = float(best.size)
    hessian = refine.normal_equations(best.joints, both, 0, size)[0][0]
    of_axis = refine.steps_of(best.joints, size)[0][0]
    area = float(both[0].spacing.median()) ** 2
    covariance = torch.linalg.inv(hessian / area + identity(6, hessian))[:4, :4]
    if best.joints.is_slide:
        of_axis, covariance = of_axis[:2], covariance[:2, :2]
    least = area / (4 * size) ** 2 * identity(len(of_axis), hessian)
    if not (is_whole or best.joints.is_slide):
        # The scans may show two faces of a lid, which meet beside its hinge.
        aside = _THICKNESS / best.joints.travel.abs().clamp_max(math.pi / 2).sin()
        least[2:, 2:] += aside**2 / 2 * identity(2, least)
    return of_axis.mT @ (covariance + least) @ of_axis
