"""The call for two scans."""

import math
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from ..._arguments.messages import check_choice, describe, require
from ..._arguments.types import Numbers
from ...elements import Point
from ...formulas.incidence import position
from ...formulas.vectors import cross, identity, perpendicular
from ...geometry import kind_of
from ...motor import Motor
from ..articulation import report
from ..causes import Cause
from ..results import JointFit, JointKind
from ..solver import batches, inputs, motors
from . import camera, change, drift, matching, surface, verdict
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
_PATCH = surface.NEIGHBOURS // 2  # strays come in patches, and in a sparse scan one is that share
_FEWEST_CHANGES = 100  # in both scans together. Fewer points show no outline.


def fit_joint_from_scans(
    before: Point | Numbers, after: Point | Numbers, *, kind: ScanKind | None = None
) -> JointFit:
    """The hinge or slide by which one part has moved between two scans. It needs SciPy.

    The scans are in one frame, in which the rest stands still. They need no correspondences.
    Pass a depth camera's frames as they are: its rays then tell what was hidden.

    Args:
        before: points ``(N, 3)``, in any unit. Missing pixels are dropped: rows of NaN, or many
            rows of zeros.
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
        rest = identity(8, center)[3]
        covariance = motors.unscaled_covariance(rest, found.covariance, center, size)
        scale = report.Scale(center, size, dtype)
        fit = report.joint_fit(
            found._replace(part=part, covariance=covariance), scale, torch.tensor(True)
        )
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
    is_zero = ~points.any(1)  # a depth of 0 is how many cameras mark a missing pixel
    if is_zero.sum() > surface.NEIGHBOURS:
        is_given &= ~is_zero
    if is_given.sum() < _FEWEST_POINTS:
        raise ValueError(
            f"{name} holds {int(is_given.sum())} points, and a surface needs {_FEWEST_POINTS}."
        )
    return points[is_given], is_given


def _find(
    before: Scan, after: Scan, kind: ScanKind | None, generator: torch.Generator
) -> report.Found:
    changed = [float(scan.is_changed.double().mean()) for scan in (before, after)]
    is_still = _is_still(before) and _is_still(after)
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
    joint = search.sharpen(best, ranked.joints)
    polished = None if before.sight else search.polish(joint, float(best.size))
    joint = polished or joint
    both = search.probes(POINTS)
    shares = verdict.shares_of(joint, both)
    is_supported = verdict.is_supported(shares, before.sight is not None and not is_still)

    matches = matching.match(joint, _all_of(before, after), 0)
    is_fitted = matches.fit[0] > 1 / math.e
    is_shadow = before.is_flush & after.is_flush[matches.nearest[0]]
    is_moving = before.is_changed & is_fitted & ~is_shadow
    is_supported &= int(is_moving.sum()) >= surface.NEIGHBOURS
    if is_still and not is_supported and kind is None:
        return _no_motion(before, after, "fixed", True)
    causes = {
        Cause.UNEXPLAINED_CHANGE: not (is_supported and verdict.is_credible(best, shares, both)),
        Cause.BASE_MOVED: max(changed) >= 1 - _LEAST_BASE
        or drift.has_drifted(before.surface, after.surface, ~is_moving),
        Cause.TOO_FEW: before.is_changed.sum() + after.is_changed.sum() < _FEWEST_CHANGES,
        Cause.OTHER_JOINT: verdict.has_a_rival(ranked, best, shares, both),
    }

    chosen: JointKind = "prismatic" if best.joints.is_slide else "revolute"
    costs: dict[JointKind, Tensor] = {"fixed": _cost(before, after, None, is_moving)}
    kinds: dict[JointKind, Tensor] = {"prismatic": is_slide, "revolute": ~is_slide}
    for name, is_kind in kinds.items():
        if is_kind.any():
            own = joint if name == chosen else _best_among(ranked, is_kind).joints
            costs[name] = _cost(before, after, own, is_moving)
    up = identity(3, joint.travel)[2:]
    return report.Found(
        kind=chosen,
        frame=_frame(joint),
        pitch=joint.travel.new_zeros(()),
        travel=joint.travel[:, 0],
        motion=joint._replace(direction=up, pivot=0 * up).motors(),
        middle=best.middle[0],
        covariance=verdict.covariance_of(joint, both, float(best.size), polished is not None),
        costs=costs,
        part=torch.where(is_moving, 1, _labels(before)),
        causes={cause: torch.tensor(bool(x)) for cause, x in causes.items()},
    )


def _is_still(scan: Scan) -> bool:
    stray = _STRAY * len(scan.is_changed)
    return int(scan.is_changed.sum()) < stray + min(stray, _PATCH)


def _best_among(ranked: Ranked, mask: Tensor) -> Ranked:
    """As a batch of one."""
    return batches.select(ranked, ranked.rank.masked_fill(~mask, -1).argmax()[None])


def _no_motion(before: Scan, after: Scan, kind: ScanKind, is_still: bool) -> report.Found:
    """A hinge or a slide that is forced on it has no axis."""
    nowhere = torch.full((3,), math.nan, dtype=torch.float64)
    rest = torch.tensor([0, 0, 0, 1, 0, 0, 0, 0], dtype=torch.float64)
    frame = rest if kind == "fixed" else math.nan * rest
    every = torch.ones_like(before.is_changed)
    cost = _cost(before, after, None, every)
    causes = {
        Cause.UNEXPLAINED_CHANGE: torch.tensor(not is_still),
        Cause.BASE_MOVED: torch.tensor(drift.has_drifted(before.surface, after.surface, every)),
        Cause.DEGENERATE: torch.tensor(is_still and kind != "fixed"),
    }
    costs: dict[JointKind, Tensor] = {"fixed": cost, kind: cost}
    return report.Found(
        kind,
        frame,
        rest[0],
        rest[:1],
        rest[None],
        nowhere,
        0 * identity(6, rest),
        costs,
        _labels(before),
        causes,
    )


def _labels(scan: Scan) -> Tensor:
    return torch.where(scan.is_changed & ~scan.is_flush, -1, 0)


def _all_of(before: Scan, after: Scan) -> Probe:
    return Probe.of(before, after, False, torch.arange(len(before.is_changed)))


def _cost(before: Scan, after: Scan, joint: Joints | None, is_moving: Tensor) -> Tensor:
    """The mean squared distance of those points, once moved, from the second scan's surface."""
    points = before.surface.points[is_moving]
    if joint is not None:
        points = matching.land(joint, _all_of(before, after))[0][0, is_moving]
    index = after.surface.nearest(points)[:, 0]
    height, across = surface.offsets(after.surface, index, points)
    beyond = (across.norm(dim=-1) - after.surface.spacing[index]).clamp_min(0)
    return (height**2 + beyond**2).mean()


def _frame(joint: Joints) -> Tensor:
    """A motor that takes the origin to the pivot, and z to the direction."""
    direction = joint.direction[0]
    across = perpendicular(direction)
    columns = torch.stack([across, cross(direction, across), direction], -1)
    return motors.make(Motor.from_matrix(columns, check=False).tensor[:4], joint.pivot[0])
