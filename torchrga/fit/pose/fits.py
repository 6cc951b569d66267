"""``fit_motor`` and ``fit_camera``, and the checks of the arguments that only they take."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..._arguments.messages import describe, require
from ..._arguments.rigidity import check_finite
from ..._arguments.types import Arg, Numbers
from ..._values.base import Value
from ...elements import Point, position
from ...formulas.vectors import norm
from ...geometry import Operand, kind_of
from ...motor import Motor
from .. import read, tensors
from ..read import Output, Side, argument, read_numbers, read_pairs
from ..results import Cause, MotorFit
from ..spatial import Flat
from ..uncertainty import count_copies
from .camera import Camera
from .elements import Elements, ranks_of
from .mismatches import AnyData, fit_despite_mismatches
from .points import Points
from .pose import Frame, Group, motor_result
from .reprojection import looks_mirrored

Correspondences: TypeAlias = tuple[Operand, Operand] | list[Operand]
Matches: TypeAlias = tuple[Point | Numbers, Numbers] | list[Numbers]
_ULPS = 8  # the rounding of a unit vector's length, in units of the last place
_FLAT_LENS = 1e-6  # intrinsics whose focal lengths differ by a factor of a million are singular
_ZERO = 1e-9  # relative to K[2, 2]: the rounding that a matrix inverse leaves in place of a zero


def fit_motor(
    *pairs: Correspondences,
    weights: Numbers | None = None,
    robust: bool = False,
    threshold: float | None = None,
    init: Motor | None = None,
    search: bool = True,
    scale: bool = False,
    translation: bool = True,
) -> MotorFit:
    """The motor that best puts each source on, or in, its target.

    Args:
        pairs: each ``(source, target)`` of batch shape ``(..., N)``: points ``(..., N, 3)``, Point,
            Line or Plane. Orientations are ignored, and NaN marks a gap.
        weights: inverse variances ``(..., N)`` for all pairs end to end, or a list with an entry
            for each pair.
        robust: find the outliers, up to 40%, and leave them out.
        threshold: the largest residual of an inlier, in the data's units. It implies ``robust``,
            which then survives 85% of outliers among points.
        init: a guess ``(...)``. It decides between answers that are equally good, and settles
            what the data leave free.
        search: False descends from ``init`` alone, and looks for no other answer.
        scale: True fits ``target ≈ motor.apply(s * source)``, for points onto points, and gives
            s as the result's ``scale``. Residuals are then in the target's units.
        translation: False fits a rotation about the origin (Wahba's problem), for points or
            directions onto others.

    Returns:
        A MotorFit, with ``inliers`` for all pairs end to end. Its ``motor``, ``scale`` and
        ``rms`` are differentiable in the data and the weights.

    Raises:
        TypeError: if an argument is no pair, or holds a Motor, or if a switch is no boolean.
        ValueError: for infinite numbers, negative weights, no data, or shapes that do not fit; for
            ``scale=True`` or ``translation=False`` with lines or planes.

    >>> import torch, torchrga as rga
    >>> points = torch.tensor([[0.0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    >>> fit = rga.fit_motor((points, points + 5))
    >>> fit.motor.as_translation(), fit.determined
    (tensor([5., 5., 5.]), tensor(True))
    """
    data, w, output = _read_elements(pairs, weights, init, search, scale, translation)
    return _fit_pose(data, w, robust, read.check_threshold(threshold), output)


def fit_camera(
    intrinsics: Numbers,
    *,
    points: Matches | None = None,
    lines: Matches | None = None,
    weights: Numbers | None = None,
    robust: bool = False,
    threshold: float | None = None,
    init: Motor | None = None,
    search: bool = True,
) -> MotorFit:
    """The motor from the world to a pinhole camera with x right, y down and z forward.

    Args:
        intrinsics: ``(..., 3, 3)`` in pixels, with the bottom row 0 0 1.
        points: ``(xyz (..., N, 3), pixels (..., N, 2))``. NaN marks a gap.
        lines: ``(segments (..., M, 2, 3), image segments (..., M, 2, 2))``. Ends need not match.
        weights: inverse variances ``(..., N + M)``, points first.
        robust: find the mismatches, up to 40%, and leave them out.
        threshold: the largest reprojection error of an inlier, in pixels. It implies ``robust``,
            which then survives 85% of mismatches.
        init: a guess ``(...)``. It decides between answers that are equally good, and settles
            what the data leave free.
        search: False descends from ``init`` alone, and looks for no other answer.

    Returns:
        A MotorFit, with ``rms`` in pixels. Its ``motor`` and ``rms`` are differentiable in the
        data, the weights and the intrinsics.

    Raises:
        TypeError: if ``points`` or ``lines`` is no pair.
        ValueError: for intrinsics that are singular, transposed or OpenGL's; for infinite
            numbers, negative weights, no data, or shapes that do not fit.

    >>> import torch, torchrga as rga
    >>> xyz = torch.cartesian_prod(*torch.tensor([[-1.0, 1]] * 3))  # a cube's corners
    >>> intrinsics = torch.tensor([[800.0, 0, 320], [0, 800, 240], [0, 0, 1]])
    >>> image = (xyz + torch.tensor([1, 2, 9])) @ intrinsics.mT
    >>> fit = rga.fit_camera(intrinsics, points=(xyz, image[:, :2] / image[:, 2:]))
    >>> fit.motor.as_translation().round(decimals=3)
    tensor([1., 2., 9.])
    """
    camera, w, output = _read_camera(intrinsics, points, lines, weights, init, search)
    return _fit_pose(camera, w, robust, read.check_threshold(threshold), output)


def _fit_pose(
    data: AnyData, weights: Tensor, robust: bool, threshold: float | None, output: Output
) -> MotorFit:
    if data.init is None and not data.search:
        raise ValueError("search=False refines a guess, but init is None. Pass init=motor.")
    with read.fastest_mode((data, weights)):
        inliers, copies = count_copies(data.keys(), weights)
        if (robust or threshold is not None) and len(weights):
            pose, inliers = fit_despite_mismatches(data, weights, inliers, copies, threshold)
        else:
            pose = data.fit(weights, copies)
        if isinstance(data, Camera) and data.search:
            constant = tensors.detach((data.scene(pose.frame, weights), pose))
            pose.causes[Cause.MIRRORED] = looks_mirrored(*constant, inliers)
    return motor_result(pose, inliers, output)


def _read_elements(
    pairs: Sequence[Correspondences],
    weights: Numbers | None,
    init: Motor | None,
    search: bool,
    scale: bool,
    translation: bool,
) -> tuple[Points | Elements, Tensor, Output]:
    _check_pairs(pairs)
    given = [x for pair in pairs for x in pair]
    are_points = all(kind_of(x) is Point for x in given)
    _check_switches(scale, translation, are_points)
    names = [f"{side} {i}" for i in range(len(pairs)) for side in ("source", "target")]
    is_listed = isinstance(weights, (tuple, list)) and len(weights) == len(pairs)
    listed = weights if is_listed and isinstance(weights, (tuple, list)) else [weights]
    extra = [Arg("weights", 1.0 if w is None else w) for w in listed]
    found, dtype, eps = read_numbers(list(map(argument, names, given)), *extra)
    kinds = [type(x) if isinstance(x, Value) else None for x in given]
    # Plain points keep their dtype, which saves a copy.
    values = [x.double() for x in found] if scale or any(kinds) else found
    sides = list(map(Side, names, values, kinds))
    if not translation:
        sides = list(map(_as_vectors, sides))
    groups = {f"pair {i}": pair for i, pair in enumerate(zip(sides[::2], sides[1::2]))}
    for source, target in groups.values():
        if {source.kind, target.kind} <= {None, Point}:
            _refuse_point_column(source, target)
    given_weights = found[len(given) :] if is_listed else found[-1]
    packed, w, guess, output = read_pairs(groups, given_weights, init, dtype)

    flats = [
        (Flat.of(source.kind or Point, x), Flat.of(target.kind or Point, y))
        for (source, target), (x, y) in zip(groups.values(), packed)
        if x.shape[1]
    ]
    shared = Frame.identity(w), guess, search, (max(eps[::2]), max(eps[1::2]))
    if are_points:
        p, q = tensors.concatenate([(source.foot, target.foot) for source, target in flats], 1)
        # Two vectors of equal length can differ only across their direction.
        are_directions = not translation and torch.allclose(norm(p), norm(q), _ULPS * max(eps), 0)
        group = Group(p, q, 2 if are_directions else 3, p.shape[1])
        return Points((group,), *shared, bool(scale), bool(translation)), w, output
    elements = [Group(a, b, sum(ranks_of(a.kind, b.kind)), a.foot.shape[1]) for a, b in flats]
    return Elements(tuple(elements), *shared), w, output


def _read_camera(
    intrinsics: Numbers,
    points: Matches | None,
    lines: Matches | None,
    weights: Numbers | None,
    init: Motor | None,
    search: bool,
) -> tuple[Camera, Tensor, Output]:
    args = _camera_arguments(points, lines)
    others = (
        Arg("intrinsics", intrinsics, (3, 3)),
        Arg("weights", 1.0 if weights is None else weights),
    )
    (*found, k, w), dtype, eps = read_numbers(args, *others)
    _check_intrinsics(k)
    given = {arg.name: x.flatten(-len(arg.size or ())) for arg, x in zip(args, found)}
    sizes = {"xyz": 3, "pixels": 2, "segments": 6, "image segments": 4}
    sides = [Side(name, given.get(name, k.new_zeros(0, n)).double()) for name, n in sizes.items()]
    if lines is None:
        _refuse_opencv_columns(sides[1], sides[0])
    groups = {"points": (sides[0], sides[1]), "lines": (sides[2], sides[3])}
    packed, kept, guess, output = read_pairs(groups, w, init, dtype, intrinsics=k.shape[:-2])
    if packed[1][0].shape[1]:
        _check_segments(sides[2], sides[3], w)
    k = read.flatten(k.double() / k[..., 2:, 2:], output.batch, 3, 3)
    return Camera.of(k, packed, guess, search, (max(eps[::2]), max(eps[1::2]))), kept, output


def _check_pairs(pairs: Sequence[object]) -> None:
    for index, pair in enumerate(pairs or [None]):
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(
                f"each argument must be a pair, as in fit_motor((source, target)), but argument "
                f"{index} is {describe(pair) if pairs else 'missing'}."
            )
        if Motor in map(kind_of, pair):
            raise TypeError(f"pair {index} holds a Motor, but must hold points, lines or planes.")


def _check_switches(scale: object, translation: object, are_points: bool) -> None:
    for name, value, default, fix in (
        ("scale", scale, False, "multiply the source by it"),
        ("translation", translation, True, "subtract it from the target"),
    ):
        if not isinstance(value, (bool, np.bool_)):
            raise TypeError(
                f"{name} must be True or False, but is {describe(value)}. To apply a known {name}, "
                f"{fix}."
            )
        if value != default and not are_points:
            raise ValueError(
                f"{name}={value} is for points onto points, but the pairs hold lines or planes. "
                "Pass points on them, or their directions with translation=False."
            )


def _as_vectors(side: Side) -> Side:
    """A Point as its position, or as its direction if it lies at infinity."""
    if side.kind is None:
        return side
    xyz, weight = side.tensor.split((3, 1), -1)
    return Side(side.name, xyz / torch.where(weight == 0, 1.0, weight))


def _refuse_point_column(source: Side, target: Side) -> None:
    for (name, x, _), (_, other, _) in ((source, target), (target, source)):
        if other.dim() > 1 and other.shape[-2] > 1 and x.shape[:-1] == (*other.shape[:-1], 1):
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, which would give each of its points a fit of "
                "its own. Pass its [..., 0, :]."
            )


def _camera_arguments(points: Matches | None, lines: Matches | None) -> list[Arg]:
    for name, pair in {"points": points, "lines": lines}.items():
        if pair is not None and (not isinstance(pair, (tuple, list)) or len(pair) != 2):
            raise TypeError(
                f"{name} must be a pair (in the world, in the image), but is {describe(pair)}."
            )
    if points is None and lines is None:
        raise ValueError("there is nothing to fit. Pass points=(xyz, pixels), lines=..., or both.")
    args = []
    if points is not None:
        args += [position("xyz", points[0]), Arg("pixels", points[1], (2,))]
    if lines is not None:
        args += [Arg("segments", lines[0], (2, 3)), Arg("image segments", lines[1], (2, 2))]
    return args


def _refuse_opencv_columns(*sides: Side) -> None:
    """OpenCV's arrays are (N, 1, 2), which here would be N cameras that see one pixel each."""
    for name, x, _ in sides:
        if x.dim() > 2 and x.shape[-2] == 1 and x.shape[-3] > 1:
            raise ValueError(
                f"{name} must have shape (..., N, {x.shape[-1]}), but is {describe(x)}, which "
                f"would give each point a fit of its own. Pass {name}[..., 0, :]."
            )


def _check_segments(world: Side, image: Side, weights: Tensor) -> None:
    """``weights`` are those of the points, followed by those of the segments."""
    is_gap = torch.atleast_1d(world.tensor.isnan().any(-1) | image.tensor.isnan().any(-1))
    is_unused = is_gap | (torch.atleast_1d(weights)[..., -is_gap.shape[-1] :] == 0)
    for name, x, _ in (world, image):
        first, second = x.chunk(2, -1)
        require(
            is_unused | (first != second).any(-1),
            f"{name}{{at}} has two equal ends, and so no direction. Mark gaps with NaN.",
        )


def _check_intrinsics(k: Tensor) -> None:
    check_finite("intrinsics", k, 2)
    fx, fy, last = k[..., 0, 0], k[..., 1, 1], k[..., 2, 2]
    area = (fx * fy - k[..., 0, 1] * k[..., 1, 0]).abs()
    is_regular = (area > _FLAT_LENS * k[..., :2, :2].square().sum((-2, -1))) & (last != 0)
    is_upright = k[..., 2, :2].abs().amax(-1) <= _ZERO * last.abs()
    looks_ahead = (last > 0) | ((fx < 0) & (fy < 0))
    require(
        is_regular, "intrinsics{at} is singular. It must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]."
    )
    require(
        is_upright,
        "intrinsics{at} must have the bottom row 0 0 1. If it is transposed, pass its .mT.",
    )
    require(
        looks_ahead,
        "intrinsics{at} is of a camera that looks along −z, as in OpenGL and Blender, but here z "
        "is forward and y down. Pass intrinsics * [1, -1, -1]. OpenGL's pose is then "
        "Motor.from_rotvec([math.pi, 0, 0]) @ fit.motor.",
    )
