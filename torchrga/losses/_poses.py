"""The losses and errors that compare two axes, two hinges or two poses, without a model."""

import math
from functools import partial
from typing import cast

import torch
from torch import Tensor

from .._arguments.constants import constant
from .._arguments.convert import compute, gather
from .._arguments.messages import check_broadcast, check_choice, describe
from .._arguments.types import Arg, Numbers, Reduction
from .._values.base import unwrap
from ..elements import Line, Point, position
from ..formulas import losses
from ..formulas import symmetry as about_a_line
from ..kernel import composites, dispatch, operations
from ..kernel.operation import Operation
from ..motor import Motor
from . import _symmetry
from ._symmetry import Symmetry


def axis_loss(
    a: Line,
    b: Line,
    *,
    center: Point | Numbers = 0.0,
    scale: Numbers = 1.0,
    oriented: bool = False,
    reduction: Reduction = "mean",
) -> Tensor:
    """sin²(angle) + (gap / scale)², the gap being between the lines' points nearest ``center``.

    Args:
        a, b: Lines ``(...)`` of any length.
        center: ``(..., 3)``, where the object lies.
        scale: ``(...)``, the gap that counts as much as a right angle, in the data's units.
        oriented: True tells opposite lines apart, and makes the first term 4 sin²(angle / 2).
        reduction: "mean", "sum" or "none".

    Returns:
        A number without a unit, or with "none" one for each element ``(...)``.

    Raises:
        TypeError: if ``a`` or ``b`` is not a Line.
        ValueError: for another reduction, a scale of 0 or less, or shapes that do not broadcast.

    >>> import torchrga as rga
    >>> a = rga.Line.from_point_direction([0, 0, 0], [0, 0, 1])
    >>> b = rga.Line.from_point_direction([2, 0, 0], [0, 0, -1])
    >>> rga.losses.axis_loss(a, b, scale=4.0)
    tensor(0.2500)
    """
    _check_options(scale, reduction)
    operation = operations.ORIENTED_LOSS if oriented else operations.AXIS_LOSS
    return _loss(operation, [unwrap("a", a, Line), unwrap("b", b, Line)], center, scale, reduction)


def pose_loss(
    a: Motor,
    b: Motor,
    *,
    center: Point | Numbers = 0.0,
    scale: Numbers = 1.0,
    reduction: Reduction = "mean",
    symmetry: Symmetry | None = None,
) -> Tensor:
    """4 sin²(angle / 2) + (gap / scale)², the gap being between the two images of ``center``.

    Args:
        a, b: Motors ``(...)``, from the object's frame to the world.
        center: ``(..., 3)``, the object's middle in its own frame.
        scale: ``(...)``, the gap that counts as much as a radian, in the data's units.
        reduction: "mean", "sum" or "none".
        symmetry: in the object's frame. The loss is then the minimum over ``b @ s``, for each
            symmetry s. A Line ``(...)`` stands for every rotation about it, exactly. A Motor
            ``(..., K)`` lists the symmetries, and the identity always counts as one. A pair
            ``(line, motors)`` stands for every rotation about the line, after each of the motors,
            as for a can.

    Returns:
        A number without a unit, or with "none" one for each element ``(...)``.

    Raises:
        TypeError: if an argument is of another kind.
        ValueError: for another reduction, a scale of 0 or less, or shapes that do not broadcast.

    >>> import torchrga as rga
    >>> upright = rga.Line.from_point_direction([0, 0, 0], [0, 0, 1])
    >>> still, spun = rga.Motor.identity(), rga.Motor.rotation(upright, 60, degrees=True)
    >>> round(rga.losses.pose_loss(spun, still).item(), 4)
    1.0
    >>> round(rga.losses.pose_loss(spun, still, symmetry=upright).item(), 4)
    0.0
    """
    _check_options(scale, reduction)
    args = [unwrap("a", a, Motor), unwrap("b", b, Motor)]
    if symmetry is None:
        return _loss(operations.POSE_LOSS, args, center, scale, reduction)
    if isinstance(symmetry, Line):
        args.append(unwrap("symmetry", symmetry, Line))
        return _loss(operations.SYMMETRIC_LOSS, args, center, scale, reduction)
    frame = position("center", center, fills=True), Arg("scale", scale)
    (first, second, *rest), line, dtype = _for_each_symmetry(symmetry, *args, *frame)
    operation = operations.SYMMETRIC_LOSS if line else operations.POSE_LOSS
    each = dispatch.run(operation, first, second, *line, *rest)
    return losses.reduce(each.min(-1).values, reduction).to(dtype)


def rotation_loss(
    a: tuple[Line, Numbers],
    b: tuple[Line, Numbers],
    *,
    center: Point | Numbers = 0.0,
    scale: Numbers = 1.0,
    reduction: Reduction = "mean",
) -> Tensor:
    """``axis_loss``, plus 4 sin²(δ / 2) for the angle δ between the two rotations.

    This is the loss for ``RotationHead``. (l, θ), (−l, −θ) and (l, θ + 2π) are one rotation, and
    (−l, θ) is another. It trains the axis at θ = 0 too.

    Args:
        a, b: pairs of Lines ``(...)`` of any length, and angles ``(...)`` in radians.
        center: ``(..., 3)``, where the object lies.
        scale: ``(...)``, the gap between the axes that counts as much as a right angle.
        reduction: "mean", "sum" or "none".

    Returns:
        A number without a unit, or with "none" one for each element ``(...)``.

    Raises:
        TypeError: if ``a`` or ``b`` is not such a pair.
        ValueError: for another reduction, a scale of 0 or less, or shapes that do not broadcast.

    >>> import torchrga as rga
    >>> up, down = (rga.Line.from_point_direction([1, 0, 0], [0, 0, z]) for z in (1, -1))
    >>> [round(rga.losses.rotation_loss((up, 0.5), (down, x)).item(), 2) for x in (-0.5, 0.5)]
    [0.0, 0.92]
    """
    _check_options(scale, reduction)
    args = []
    for name, pair in (("a", a), ("b", b)):
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(
                f"{name} must be a pair (axis, angle), as RotationHead returns, but is "
                f"{describe(pair)}. To compare axes alone use axis_loss, and for Motors pose_loss."
            )
        args += [unwrap(f"{name}[0]", pair[0], Line), Arg(f"{name}[1]", pair[1])]
    return _loss(operations.ROTATION_LOSS, args, center, scale, reduction)


def axis_error(a: Line, b: Line, *, at: Point | Numbers) -> tuple[Tensor, Tensor]:
    """How far apart two axes are near the object. Their orientations do not count.

    Args:
        a, b: Lines ``(...)`` of any length.
        at: ``(..., 3)``, where the object lies.

    Returns:
        The angle ``(...)`` in [0, π/2] radians, and the distance ``(...)`` between the lines'
        points nearest to ``at``, in the data's units.

    Raises:
        TypeError: if ``a`` or ``b`` is not a Line.
        ValueError: if the shapes do not broadcast.

    >>> import torchrga as rga
    >>> a = rga.Line.from_point_direction([0, 0, 0], [0, 0, 1])
    >>> b = rga.Line.from_point_direction([2, 0, 0], [0, 0, -1])
    >>> rga.losses.axis_error(a, b, at=[0, 0, 0])
    (tensor(0.), tensor(2.))
    """
    args = unwrap("a", a, Line), unwrap("b", b, Line), position("at", at, fills=True)
    return compute(losses.axis_error, *args)


def pose_error(
    a: Motor, b: Motor, *, at: Point | Numbers = 0.0, symmetry: Symmetry | None = None
) -> tuple[Tensor, Tensor]:
    """How far apart two poses are.

    Args:
        a, b: Motors ``(...)``, from the object's frame to the world.
        at: ``(..., 3)``, a point of the object, in its own frame.
        symmetry: as for ``pose_loss``. Both errors are for the symmetry with the least angle.

    Returns:
        The angle ``(...)`` in [0, π] radians, and the distance ``(...)`` between the two images
        of ``at``, in the data's units.

    Raises:
        TypeError: if an argument is of another kind.
        ValueError: if the shapes do not broadcast.

    >>> import torchrga as rga
    >>> rga.losses.pose_error(rga.Motor.translation([3, 4, 0]), rga.Motor.identity())
    (tensor(0.), tensor(5.))
    """
    poses = unwrap("a", a, Motor), unwrap("b", b, Motor)
    point = position("at", at, fills=True)
    if symmetry is None:
        return compute(partial(dispatch.run, operations.POSE_ERROR), *poses, point)
    if isinstance(symmetry, Line):
        return compute(about_a_line.pose_error, *poses, unwrap("symmetry", symmetry, Line), point)
    (first, second, origin), line, dtype = _for_each_symmetry(symmetry, *poses, point)
    if line:
        angles, gaps = about_a_line.pose_error(first, second, line[0], origin)
    else:
        angles, gaps = dispatch.run(operations.POSE_ERROR, first, second, origin)
    angle, best = angles.min(-1, keepdim=True)
    return angle[..., 0].to(dtype), gaps.gather(-1, best)[..., 0].to(dtype)


def _check_options(scale: Numbers, reduction: str) -> None:
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    if isinstance(scale, (int, float)) and not 0 < scale < math.inf:
        raise ValueError(f"scale must be positive and finite, but is {scale}. Use the data's size.")


def _loss(
    each: Operation[Tensor],
    args: list[Arg],
    center: Point | Numbers,
    scale: Numbers,
    reduction: str,
) -> Tensor:
    def convert_and_run(operation: "Operation[Tensor]", _: object) -> Tensor:
        tensors, dtype = gather(*args, position("center", center, fills=True), Arg("scale", scale))
        return dispatch.run(operation, *tensors).to(dtype)

    values = [arg.value for arg in args]
    frame = _frame(center, scale, cast(Tensor, values[0]))
    operation = each if reduction == "none" else composites.REDUCED[each.name, reduction]
    return dispatch.run_unchecked(operation, (*values, *frame), convert_and_run)


def _frame(center: Point | Numbers, scale: Numbers, like: Tensor) -> tuple[object, object]:
    """Python's numbers as cached tensors, which the C++ kernel takes without conversion."""
    if not like.is_cpu or torch.compiler.is_compiling():
        return center, scale
    if isinstance(center, (int, float)):
        center = constant((center,) * 3, like.dtype, like.device)
    if isinstance(scale, (int, float)):
        scale = constant(scale, like.dtype, like.device)
    return center, scale


def _for_each_symmetry(
    symmetry: object, *args: Arg
) -> tuple[list[Tensor], list[Tensor], torch.dtype]:
    """The arguments a, b and so on, with a last batch dimension that holds ``b @ s`` for each s.

    The second list holds the symmetry's line, if it has one, in the frame of each ``b @ s``.
    """
    lines, listed = _symmetry.split(symmetry)
    every = [*args, *lines]
    (*tensors, symmetries), dtype = gather(*every, Arg("symmetry", listed.tensor, None))
    dims = [x.dim() - len(arg.size or ()) for arg, x in zip(every, tensors)]
    if not torch.jit.is_tracing():
        shapes = [(arg.name, tuple(x.shape[:dim])) for arg, x, dim in zip(every, tensors, dims)]
        check_broadcast([*shapes, ("symmetry", tuple(symmetries.shape[:-2]))])
    symmetries = _symmetry.with_identity(symmetries)
    a, b, *rest = (x.unsqueeze(dim) for x, dim in zip(tensors, dims))
    line = []
    if lines:  # b @ spin @ s is b @ s, followed on the right by a spin about this line
        back = dispatch.run(operations.INVERSE, symmetries)
        line, rest = [dispatch.run(operations.LINE, back, rest[-1])], rest[:-1]
    return [a, dispatch.run(operations.UNIT_PRODUCT, b, symmetries), *rest], line, dtype
