"""``fit_joint_from_scans``: read, compare the scans, search, judge, and report."""

import contextlib
import importlib
import math
from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from .._arguments.messages import check_choice
from .._arguments.types import Numbers
from ..elements import Point
from ..fit import spatial, tensors
from ..fit.joint import report
from ..fit.joint.model import BY_NAME
from ..fit.read import Output
from ..fit.results import Cause, JointFit, JointKind
from ..formulas.vectors import identity
from . import camera, change, clouds, icp, matching, refinement, search, surface, verdict
from .change import Scan
from .joints import Joints
from .matching import Matches, Probe
from .score import Scored

ScanKind: TypeAlias = Literal["fixed", "prismatic", "revolute"]

_STAGES = 5  # of the progress bar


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
        eye = camera.eye_of(*samples, -center / size)
        first, second = change.compare(*samples, eye)
        found = _find(first, second, kind, begin)
        part = torch.full(a.is_given.shape, -1)
        part[a.is_given] = found.part[a.nearest(first.surface, center, size)]
        rest = identity(8, center)[3]
        covariance = spatial.unscaled_covariance(rest, found.covariance, center, size)
        found = found._replace(part=part, covariance=covariance)
        fit = report.joint_result(found, center, size, torch.tensor(True), Output((), dtype))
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
    before: Scan, after: Scan, kind: ScanKind | None, begin: Callable[[str], None]
) -> report.Found:
    """Search for the joint, refine it, and judge it."""
    is_still, changes = before.is_still and after.is_still, (before.is_changed, after.is_changed)
    if kind == "fixed" or is_still or all(x.sum() < surface.NEIGHBOURS for x in changes):
        return _no_motion(before, after, kind or "fixed", is_still)
    finalists = search.finalists(before, after, begin)
    ranked: dict[JointKind, Scored] = {}  # the best finalist of each kind, the better kind first
    for index in finalists.score.argsort(descending=True):
        finalist = tensors.select(finalists, index[None])
        ranked.setdefault(finalist.joints.kind, finalist)
    allowed = [x for name, x in ranked.items() if kind in (None, name)]
    if not allowed:
        return _no_motion(before, after, kind or "fixed", False)

    begin("refining the best")
    joint = refinement.refine(allowed, before, after)
    best, is_moving = ranked[joint.kind], _is_moving(joint, before, after)
    causes, covariance = verdict.judge(joint, best, finalists, before, after, is_moving)

    rest = Joints.at_rest()
    joints = {name: x.joints for name, x in ranked.items()} | {"fixed": rest, joint.kind: joint}
    return report.Found(
        kind=BY_NAME[joint.kind],
        direction=joint.direction[0],
        pivot=joint.pivot[0],
        pitch=joint.travel.new_zeros(()),
        travel=joint.travel[:, 0],
        motions=joint.motors(),
        middle=best.part.middle[0],
        covariance=covariance,
        costs={name: _cost(x, before, after, is_moving) for name, x in joints.items()},
        part=torch.where(is_moving, 1, _labels(before)),
        causes=causes,
    )


def _no_motion(before: Scan, after: Scan, kind: JointKind, is_still: bool) -> report.Found:
    """The result for scans without a motion. A forced hinge or slide gets NaN for its axis."""
    rest, every = Joints.at_rest().motors()[0], torch.ones_like(before.is_changed)
    causes = {
        Cause.UNEXPLAINED_CHANGE: not is_still,
        Cause.BASE_MOVED: icp.has_drifted(before, after, every),
        Cause.DEGENERATE: is_still and kind != "fixed",
    }
    return report.Found(
        kind=BY_NAME[kind],
        direction=math.nan * rest[:3],
        pivot=math.nan * rest[:3],
        pitch=rest[0],
        travel=rest[:1],
        motions=rest[None] if kind == "fixed" else math.nan * rest[None],
        middle=math.nan * rest[:3],
        covariance=0 * identity(6, rest),
        costs=dict.fromkeys(("fixed", kind), _cost(Joints.at_rest(), before, after, every)),
        part=_labels(before),
        causes={cause: torch.tensor(x) for cause, x in causes.items()},
    )


def _labels(scan: Scan) -> Tensor:
    return torch.where(scan.is_base, 0, -1)


def _match_all(joint: Joints, before: Scan, after: Scan) -> Matches:
    every = torch.arange(len(before.novelty))
    return matching.match(joint, Probe.of(before, after, False, every), 0)


def _is_moving(joint: Joints, before: Scan, after: Scan) -> Tensor:
    """The changed points of the first scan that the joint matches, apart from shadows."""
    matches = _match_all(joint, before, after)
    is_shadow = before.is_base & after.is_base[matches.nearest[0]]
    return before.is_changed & (matches.fit[0] > 1 / math.e) & ~is_shadow


def _cost(joint: Joints, before: Scan, after: Scan, is_moving: Tensor) -> Tensor:
    """The mean squared distance from the marked points, once moved, to the second scan."""
    points = _match_all(joint, before, after).points[0, is_moving]
    index = surface.nearest(after.surface.tree, points)[:, 0]
    height, across = surface.offsets(after.surface, index, points)
    beyond = (across.norm(dim=-1) - after.surface.spacing[index]).clamp_min(0)
    return (height**2 + beyond**2).mean()
