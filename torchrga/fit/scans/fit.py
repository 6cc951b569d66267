"""``fit_joint_from_scans``: read, compare the scans, search, judge, and report."""

import contextlib
import importlib
import math
from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from ..._arguments.messages import check_choice
from ..._arguments.types import Numbers
from ...elements import Point
from ...formulas.vectors import cross, identity, perpendicular
from ...motor import Motor
from ..articulation import report
from ..causes import Cause
from ..results import JointFit, JointKind
from ..solver import batches, motors
from . import camera, change, clouds, drift, matching, surface, verdict
from .change import Scan
from .joints import Joints
from .matching import Probe
from .score import Scored
from .search import POINTS, Search

ScanKind: TypeAlias = Literal["fixed", "prismatic", "revolute"]

_STAGES = 5  # of the progress bar
# If a smaller share of a scan is unchanged, the scans show different things or are in different
# frames.
_LEAST_BASE = 0.2
# If a smaller share of a scan has changed, and no joint explains it, the changes are sensor errors.
_STRAY = 0.005
_FEWEST_CHANGES = 100  # in both scans together, since fewer points show no outline


def fit_joint_from_scans(
    before: Point | Numbers,
    after: Point | Numbers,
    *,
    kind: ScanKind | None = None,
    progress: bool = False,
) -> JointFit:
    """The hinge or slide by which one part has moved between two scans. It needs SciPy.

    The scans are in one frame, in which the rest stands still. They need no correspondences.
    Pass a depth camera's frames as they are: its rays then tell what was hidden.

    Args:
        before: points ``(N, 3)``, in any unit. Missing pixels are dropped: rows of NaN, or many
            rows of zeros.
        after: points ``(M, 3)``, likewise.
        kind: forces "fixed", "prismatic" or "revolute".
        progress: show a progress bar. It needs tqdm.

    Returns:
        A JointFit, whose ``part`` labels the rows of ``before``. It carries no gradient.

    Raises:
        ValueError: for infinite numbers, fewer than 42 points or more than 50 million, a wrong
            shape or an unknown kind.
        ImportError: without SciPy, or without tqdm for ``progress``.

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
    (a, b), dtype, device = clouds.read(before, after)
    center = a.sample.median(0).values
    size = (a.sample - center).norm(dim=1).quantile(0.9, interpolation="higher")
    size = torch.where(size > 0, size, 1.0)
    samples = (a.sample - center) / size, (b.sample - center) / size

    with torch.device("cpu"), _stages(progress) as begin:  # the KD-tree is on the CPU
        begin("comparing the scans")
        generator = torch.Generator().manual_seed(0)
        eye = camera.eye_of(*samples, -center / size, generator)
        first, second = change.compare(*samples, eye)
        found = _find(first, second, kind, generator, begin)
        part = torch.full(a.is_given.shape, -1)
        part[a.is_given] = found.part[a.nearest(first.surface, center, size)]
        rest = identity(8, center)[3]
        covariance = motors.unscaled_covariance(rest, found.covariance, center, size)
        scale = report.Scale(center, size, dtype)
        fit = report.joint_fit(
            found._replace(part=part, covariance=covariance), scale, torch.tensor(True)
        )
    return fit.to(device)


@contextlib.contextmanager
def _stages(is_shown: bool) -> Iterator[Callable[[str], None]]:
    """A function that ends one stage of the work and begins the named one."""
    if not is_shown:
        yield lambda _: None
        return
    try:
        tqdm = importlib.import_module("tqdm.auto").tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm.") from error
    with tqdm(total=_STAGES, unit="stage", leave=False) as bar:

        def begin(stage: str) -> None:
            bar.update(1 if bar.desc else 0)
            bar.set_description(stage)

        yield begin


def _find(
    before: Scan,
    after: Scan,
    kind: ScanKind | None,
    generator: torch.Generator,
    begin: Callable[[str], None],
) -> report.Found:
    changed = [float(scan.is_changed.double().mean()) for scan in (before, after)]
    is_still = max(changed) < _STRAY
    counts = [int(scan.is_changed.sum()) for scan in (before, after)]
    if kind == "fixed" or max(counts) < surface.NEIGHBOURS:
        return _no_motion(before, after, kind or "fixed", is_still)
    search = Search(before, after, generator)
    finalists = search.run(begin)
    is_slide = finalists.joints.is_slide[:, 0]
    is_allowed = is_slide == (kind == "prismatic") if kind else torch.ones_like(is_slide)
    if not is_allowed.any():
        return _no_motion(before, after, kind or "fixed", False)
    best = _best_among(finalists, is_allowed)
    begin("refining the best")
    joint = search.refine(best.joints, finalists.joints)
    joint = joint if before.image else search.polish(joint)
    probes = search.probes(POINTS)
    is_explained = verdict.explains_the_changes(joint, best, probes)

    matches = matching.match(joint, _all_of(before, after), 0)
    is_fitted = matches.fit[0] > 1 / math.e
    is_shadow = before.is_base & after.is_base[matches.nearest[0]]
    is_moving = before.is_changed & is_fitted & ~is_shadow
    is_explained &= int(is_moving.sum()) >= surface.NEIGHBOURS
    if is_still and not is_explained and kind is None:
        return _no_motion(before, after, "fixed", True)
    causes = {
        Cause.UNEXPLAINED_CHANGE: not is_explained,
        Cause.BASE_MOVED: max(changed) >= 1 - _LEAST_BASE
        or drift.has_drifted(before.surface, after.surface, ~is_moving),
        Cause.TOO_FEW: sum(counts) < _FEWEST_CHANGES,
        Cause.OTHER_JOINT: verdict.has_a_competitor(finalists, best),
    }

    chosen: JointKind = "prismatic" if best.joints.is_slide else "revolute"
    costs: dict[JointKind, Tensor] = {"fixed": _cost(before, after, None, is_moving)}
    kinds: dict[JointKind, Tensor] = {"prismatic": is_slide, "revolute": ~is_slide}
    for name, is_kind in kinds.items():
        if is_kind.any():
            own = joint if name == chosen else _best_among(finalists, is_kind).joints
            costs[name] = _cost(before, after, own, is_moving)
    up = identity(3, joint.travel)[2:]
    return report.Found(
        kind=chosen,
        frame=_frame(joint),
        pitch=joint.travel.new_zeros(()),
        travel=joint.travel[:, 0],
        motion=joint._replace(direction=up, pivot=0 * up).motors(),
        middle=best.part.middle[0],
        covariance=verdict.covariance_of(joint, probes, float(best.part.size)),
        costs=costs,
        part=torch.where(is_moving, 1, _labels(before)),
        causes={cause: torch.tensor(bool(x)) for cause, x in causes.items()},
    )


def _best_among(finalists: Scored, mask: Tensor) -> Scored:
    """The hypothesis with the highest score among those in ``mask``, as a batch of one."""
    return batches.select(finalists, finalists.score.masked_fill(~mask, -math.inf).argmax()[None])


def _no_motion(before: Scan, after: Scan, kind: ScanKind, is_still: bool) -> report.Found:
    """The result for scans without a motion. A forced hinge or slide gets NaN for its axis."""
    rest = torch.tensor([0, 0, 0, 1, 0, 0, 0, 0], dtype=torch.float64)
    every = torch.ones_like(before.is_changed)
    cost = _cost(before, after, None, every)
    causes = {
        Cause.UNEXPLAINED_CHANGE: torch.tensor(not is_still),
        Cause.BASE_MOVED: torch.tensor(drift.has_drifted(before.surface, after.surface, every)),
        Cause.DEGENERATE: torch.tensor(is_still and kind != "fixed"),
    }
    return report.Found(
        kind=kind,
        frame=rest if kind == "fixed" else math.nan * rest,
        pitch=rest[0],
        travel=rest[:1],
        motion=rest[None],
        middle=math.nan * rest[:3],
        covariance=0 * identity(6, rest),
        costs={"fixed": cost, kind: cost},
        part=_labels(before),
        causes=causes,
    )


def _labels(scan: Scan) -> Tensor:
    return torch.where(scan.is_changed & ~scan.is_base, -1, 0)


def _all_of(before: Scan, after: Scan) -> Probe:
    return Probe.of(before, after, False, torch.arange(len(before.is_changed)))


def _cost(before: Scan, after: Scan, joint: Joints | None, is_moving: Tensor) -> Tensor:
    """The mean squared distance from the marked points, once moved, to the second scan."""
    points = before.surface.points[is_moving]
    if joint is not None:
        points = matching.move(joint, _all_of(before, after))[0][0, is_moving]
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
