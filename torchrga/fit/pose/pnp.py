"""``fit_camera``, the perspective-n-point problem, and the reading of its arguments."""

from typing import TypeAlias

import torch
from torch import Tensor

from ..._arguments.messages import describe, require
from ..._arguments.rigidity import check_finite
from ..._arguments.types import Arg, Numbers, Shape
from ...elements import Point, position
from ...motor import Motor
from ..results import MotorFit
from ..solver import driver, inputs
from ..solver.inputs import Output, Packing
from .camera import Camera
from .correspondences import Group
from .problem import report

Matches: TypeAlias = tuple[Point | Numbers, Numbers] | list[Numbers]

_FLAT_LENS = 1e-6  # intrinsics whose focal lengths differ by a factor of a million are singular
_ZERO = 1e-9  # relative to K[2, 2]: the rounding that a matrix inverse leaves in place of a zero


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
    threshold = inputs.check_threshold(threshold)
    camera, w, packings, output = _read(intrinsics, points, lines, weights, init, search)
    return inputs.quickly(
        lambda: report(driver.fit(camera, w, robust, threshold), packings, output), (camera, w)
    )


def _read(
    intrinsics: Numbers,
    points: Matches | None,
    lines: Matches | None,
    weights: Numbers | None,
    init: Motor | None,
    search: bool,
) -> tuple[Camera, Tensor, list[Packing], Output]:
    args = _arguments(points, lines)
    others = (
        Arg("intrinsics", intrinsics, (3, 3)),
        Arg("weights", 1.0 if weights is None else weights),
    )
    (*tensors, k, w), dtype, eps = inputs.read(args, *others)
    _check_intrinsics(k)
    inputs.check_weights(w)
    data = {arg.name: x.flatten(-len(arg.size or ())) for arg, x in zip(args, tensors)}
    if points is not None and lines is None:
        _refuse_columns(data["xyz"], data["pixels"])

    kinds = {"points": ("xyz", "pixels"), "lines": ("segments", "image segments")}
    shapes = {kind: _batch_shape(data, names) for kind, names in kinds.items()}
    counts = [shape[-1] for shape in shapes.values()]
    if not sum(counts):
        raise ValueError("there is nothing to fit. Pass points=(xyz, pixels), lines=..., or both.")
    leading = [(kind, shape[:-1]) for kind, shape in shapes.items()]
    leading.append(("intrinsics", tuple(k.shape[:-2])))
    inputs.refuse_column(w, (*inputs.common_shape(leading), sum(counts)))
    if w.shape[-1:] not in ((), (1,), (sum(counts),)):
        raise ValueError(f"weights must have shape (..., {sum(counts)}), but is {describe(w)}.")
    start, batch = inputs.read_init(init, search, [*leading, ("weights", tuple(w.shape[:-1]))], k)

    parts = w.double().expand(*batch, sum(counts)).split(counts, -1)
    packed, kept, packings = [], [], []
    for names, sizes, part in zip(kinds.values(), [(3, 2), (6, 4)], parts):
        count = part.shape[-1]
        given = [data.get(name, k.new_zeros(0, size)) for name, size in zip(names, sizes)]
        filled = [inputs.fill_gaps(name, x, part) for name, x in zip(names, given)]
        if "segments" in names:
            _check_segments(names, given, part)
        packing = Packing.of([gaps for _, gaps in filled], batch, count)
        packed += [packing.pack(inputs.flatten(x, batch, count, x.shape[-1])) for x, _ in filled]
        kept.append(packing.pack_weights(inputs.flatten(part, batch, count)))
        packings.append(packing)

    k = inputs.flatten(k.double() / k[..., 2:, 2:], batch, 3, 3)
    lens, principal = k[:, :2, :2], k[:, :2, 2]
    focal = (lens.square().sum((1, 2)) / 2).sqrt()
    scale = 1 / focal[:, None, None]
    lens = torch.nn.functional.pad(lens * scale, (0, 1, 0, 1)) + torch.diag(k.new_tensor([0, 0, 1]))
    xyz, pixels, segments, ends = packed
    pixels = (pixels - principal[:, None]) * scale
    ends = (ends.unflatten(-1, (2, 2)) - principal[:, None, None]) * scale[:, None]
    groups = Group(xyz, pixels, 2), Group(segments.unflatten(-1, (2, 3)), ends, 2)
    camera = Camera(groups, start, search, (max(eps[::2]), max(eps[1::2])), lens, focal, principal)
    return camera, torch.cat(kept, 1), packings, Output(batch, dtype)


def _arguments(points: Matches | None, lines: Matches | None) -> list[Arg]:
    for name, pair in {"points": points, "lines": lines}.items():
        if pair is not None and (not isinstance(pair, (tuple, list)) or len(pair) != 2):
            raise TypeError(
                f"{name} must be a pair (in the world, in the image), but is {describe(pair)}."
            )
    args = []
    if points is not None:
        args += [position("xyz", points[0]), Arg("pixels", points[1], (2,))]
    if lines is not None:
        args += [Arg("segments", lines[0], (2, 3)), Arg("image segments", lines[1], (2, 2))]
    return args


def _batch_shape(data: dict[str, Tensor], names: tuple[str, str]) -> Shape:
    if names[0] not in data:
        return (0,)
    return inputs.common_shape([(name, tuple(data[name].shape[:-1])) for name in names]) or (1,)


def _refuse_columns(xyz: Tensor, pixels: Tensor) -> None:
    """OpenCV's arrays are (N, 1, 2), which here would be N cameras that see one pixel each."""
    for name, x in {"pixels": pixels, "xyz": xyz}.items():
        if x.dim() > 2 and x.shape[-2] == 1 and x.shape[-3] > 1:
            raise ValueError(
                f"{name} must have shape (..., N, {x.shape[-1]}), but is {describe(x)}, which "
                f"would give each point a fit of its own. Pass {name}[..., 0, :]."
            )


def _check_segments(names: tuple[str, str], both: list[Tensor], weights: Tensor) -> None:
    is_unused = (weights == 0) | both[0].isnan().any(-1) | both[1].isnan().any(-1)
    for name, x in zip(names, both):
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
