"""A camera's pose from points and lines: a pixel is a ray, and an image line a plane."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments.convert import gather
from .._arguments.messages import describe, require
from .._arguments.rigidity import check_finite
from .._arguments.types import Arg, Numbers
from ..elements import Line, Plane, position
from ..formulas.incidence import homogeneous
from ..formulas.motors import translation_of
from ..formulas.vectors import concat, cross, dot, norm, unit
from ..motor import Motor
from . import pose, pose_outliers, robust, solver
from .data import Flat, check_weights, common_shape, fill_gaps, flatten, read_init, share, size_of
from .pixels import Pixels
from .pose import Frame, Quadratic, Rows
from .results import MotorFit, Solution, motor_fit


def fit_camera(
    intrinsics: Numbers,
    *,
    points: tuple[Any, Numbers] | None = None,
    lines: tuple[Numbers, Numbers] | None = None,
    weights: Numbers | None = None,
    robust: bool = False,
    init: Motor | None = None,
) -> MotorFit:
    """The motor from the world to a pinhole camera with x right, y down and z forward.

    Args:
        intrinsics: ``(..., 3, 3)``, with the bottom row 0 0 1.
        points: ``(xyz (..., N, 3), pixels (..., N, 2))``. NaN marks a gap.
        lines: ``(segments (..., M, 2, 3), image segments (..., M, 2, 2))``. Ends need not match.
        weights: ``(..., N + M)``, points first.
        robust: find the mismatches, up to 40%, and leave them out.
        init: a guess ``(...)``, which decides between answers that are equally good.

    Returns what ``fit_motor`` does, with ``rms`` in pixels.
    """
    view, focal, start, batch, dtype = _read(intrinsics, points, lines, weights, init)
    w = view.weights
    if robust and len(w):
        w = w * _inliers(solver.detach(view), start, dtype)
    found = _solve(view._replace(weights=share(w)), start, dtype)
    # A segment has two ends, and each counts as a point does.
    ends = concat(w.new_ones(view.points.shape[1]), w.new_full(view.segments.shape[1:2], 2))
    square = dot(share(w * ends), found.errors / ends)[:, 0] * focal**2
    return motor_fit(found._replace(square=square), w, batch, dtype)


def _check_intrinsics(k: Tensor) -> None:
    check_finite("intrinsics", k, 2)
    area = (k[..., 0, 0] * k[..., 1, 1] - k[..., 0, 1] * k[..., 1, 0]).abs()
    require(
        (area > 1e-6 * k[..., :2, :2].square().sum((-2, -1))) & (k[..., 2, 2] != 0),
        "intrinsics{at} is singular. It must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]].",
    )
    require(
        (k[..., 2, :2].abs() <= 1e-9 * k[..., 2, 2:].abs()).all(-1),
        "intrinsics{at} must have the bottom row 0 0 1. If it is transposed, pass its .mT.",
    )


def _read(
    intrinsics: Numbers, points: Any, lines: Any, weights: Numbers | None, init: Motor | None
) -> tuple[Pixels, Tensor, Tensor | None, tuple[int, ...], torch.dtype]:
    for name, pair in {"points": points, "lines": lines}.items():
        if pair is not None and (not isinstance(pair, (tuple, list)) or len(pair) != 2):
            raise TypeError(
                f"{name} must be a pair (in the world, in the image), but is {describe(pair)}."
            )
    none = [[0.0] * 3, [0.0] * 2, [[0.0] * 3] * 2, [[0.0] * 2] * 2]  # gives the shapes alone
    given = [*(points or none[:2]), *(lines or none[2:])]
    args = [position("xyz", given[0]), Arg("pixels", given[1], (2,))]
    args += [Arg("segments", given[2], (2, 3)), Arg("image segments", given[3], (2, 2))]
    others = (
        Arg("intrinsics", intrinsics, (3, 3)),
        Arg("weights", 1.0 if weights is None else weights),
    )
    (*data, k, w), dtype = gather(*args, *others, broadcast=False)
    _check_intrinsics(k)
    check_weights(w)

    data[2:] = (x.flatten(-2) for x in data[2:])
    named = [(arg.name, tuple(x.shape[:-1])) for arg, x in zip(args, data)]
    shapes = [
        (0,) if pair is None else common_shape(both) or (1,)
        for pair, both in ((points, named[:2]), (lines, named[2:]))
    ]
    counts = [shape[-1] for shape in shapes]
    if not sum(counts):
        raise ValueError("there is nothing to fit. Pass points=(xyz, pixels), lines=..., or both.")
    if w.shape[-1:] not in ((), (1,), (sum(counts),)):
        raise ValueError(f"weights must have shape (..., {sum(counts)}), but is {describe(w)}.")
    leading = [("points", shapes[0][:-1]), ("lines", shapes[1][:-1])]
    leading += [("intrinsics", tuple(k.shape[:-2])), ("weights", tuple(w.shape[:-1]))]
    start, batch = read_init(init, leading, k)

    parts = list(w.expand(*batch, sum(counts)).split(counts, -1))
    for i, (arg, x) in enumerate(zip(args, data)):
        x, parts[i // 2] = fill_gaps(arg.name, x, parts[i // 2])
        if i > 1 and lines is not None:
            require(
                (parts[1] == 0) | torch.ne(*x.chunk(2, -1)).any(-1),
                f"{arg.name}{{at}} has two equal ends, and so no direction. Mark gaps with NaN.",
            )
        data[i] = flatten(x, batch, counts[i // 2], x.shape[-1])
    k = flatten(k, batch, 3, 3)
    lens, middle = (k[:, :2] / k[:, 2:, 2:]).split(2, -1)
    focal = (lens.square().sum((1, 2)) / 2).sqrt()

    def lift(pixels: Tensor) -> Tensor:
        return (pixels - middle.mT) @ torch.linalg.inv(lens).mT

    segments, ends = (
        data[2].unflatten(-1, (2, 3)),
        torch.stack([*map(lift, data[3].split(2, -1))], 2),
    )
    w = flatten(concat(*parts), batch, sum(counts))
    view = Pixels(lens / focal[:, None, None], data[0], lift(data[1]), segments, ends, w)
    return view, focal, start, batch, dtype


class _Scene(NamedTuple):
    """A view in scaled coordinates, with the distances in space that give the first poses."""

    view: Pixels
    frame: Frame
    floor: Tensor
    groups: list[list[Rows]]

    @classmethod
    def of(cls, view: Pixels, weights: Tensor, dtype: torch.dtype) -> "_Scene":
        places, spans = _places(view), view.segments.detach().diff(dim=2).square().sum((2, 3)) / 4
        center = (weights[:, None] @ places)[:, 0]
        squares = (places - center[:, None]).square().sum(-1)
        squares = squares + torch.nn.functional.pad(spans, (view.points.shape[1], 0))
        size, rounding = size_of(dot(weights, squares)[:, 0], norm(center)[:, 0], dtype)
        view = view._replace(
            points=(view.points - center[:, None]) / size[:, None, None],
            segments=(view.segments - center[:, None, None]) / size[:, None, None, None],
        )
        fixed = solver.detach(view)
        a, b = homogeneous(fixed.seen_ends).unbind(2)
        rays = _rows(fixed.points, Line, homogeneous(fixed.seen))
        planes = [_rows(end, Plane, cross(a, b)) for end in fixed.segments.unbind(2)]
        groups = [group for group in ([rays], planes) if group[0].points.shape[1]]
        return cls(
            view, Frame(center, torch.zeros_like(center), size), (rounding / size) ** 2, groups
        )


def _places(view: Pixels) -> Tensor:
    return torch.cat([view.points, view.segments.mean(2)], 1).detach()


def _rows(points: Tensor, kind: type, direction: Tensor) -> Rows:
    flat = Flat(kind, torch.zeros_like(points), unit(direction).nan_to_num())
    return Rows(homogeneous(points), flat.projector(), flat.foot)


def _first_poses(rows: Sequence[tuple[Rows, Tensor]], starts: int = 12, keep: int = 1) -> Tensor:
    # A line runs on behind the camera, so the scene's mirror image there can fit as well.
    center = torch.stack([w[:, None] @ part.points for part, w in rows]).sum(0)

    def behind(state: Tensor) -> Tensor:
        return 1e3 * (dot(pose.matrix(state)[..., 2, :], center)[..., 0] <= 0)

    problem = Quadratic.of([(part.gram(w), False) for part, w in rows])
    return pose.explore(problem, starts, keep, behind)


def _solve(view: Pixels, init: Tensor | None, dtype: torch.dtype) -> Solution:
    view, frame, floor, groups = _Scene.of(view, view.weights.detach(), dtype)
    fixed = solver.detach(view)
    parts = fixed.weights.split([group[0].points.shape[1] for group in groups], -1)
    starts = _first_poses([(rows, w) for group, w in zip(groups, parts) for rows in group], 32, 8)
    found = pose.conclude(
        view,
        fixed.in_front(starts),
        None if init is None else fixed.in_front(frame.enter(init)),
        2.0 * fixed.weights.count_nonzero(-1) - 6,
        floor,
        lambda state: norm(translation_of(state[:, 0])).clamp_min(1),
    )
    state, statistics = found.state.detach(), []
    for rows, w in zip(fixed.residuals(state, jacobian=True), parts):
        total = (rows * w[:, None, :, None, None]).flatten(1, 3).mT @ rows.flatten(1, 3)
        statistics.append((total[:, 0, 0], 2 * w.count_nonzero(-1), total[:, 1:, 1:]))
    covariance = frame.spread(state, pose.covariance(found, statistics))
    errors = view.errors(found.state)[:, 0]
    square = dot(view.weights, errors)[:, 0]
    return Solution(frame.leave(found.state), errors, square, covariance, found.determined)


def _inliers(view: Pixels, init: Tensor | None, dtype: torch.dtype) -> Tensor:
    weights, places = view.weights, _places(view)
    usable = weights > 0
    # Outliers may lie anywhere, so the frame is that of the half nearest to the middle.
    away = norm(places - robust.median(places, usable[..., None], 1))[..., 0]
    near = share(weights * (away <= robust.median(away, usable)))
    scaled, frame, floor, groups = _Scene.of(view, near, dtype)
    counts, ranks = [group[0].points.shape[1] for group in groups], [2] * len(groups)
    floor = weights.amax(-1) * (floor + 1e-18)

    def everywhere(state: Tensor) -> Tensor:
        return scaled.errors(state).masked_fill(scaled.depths(state) <= 0, torch.inf)

    def errors(state: Tensor, index: Tensor) -> Tensor:
        parts = state.split(max(1, 2**20 // weights.numel()), 1)
        return torch.cat([everywhere(part).take_along_dim(index[:, None], -1) for part in parts], 1)

    def regate(inliers: Tensor) -> Tensor:
        motor = _solve(view._replace(weights=share(weights * inliers)), init, dtype).motor
        weighted = weights * everywhere(frame.enter(motor))[:, 0]
        return robust.gate(weighted, usable, inliers, ranks, counts, floor)

    start = None if init is None else frame.enter(init)
    first = pose_outliers.first_inliers(groups, ranks, weights, floor, start, _first_poses, errors)
    return robust.settle(usable & first, regate)
