"""Smooth losses to train on, and errors to report, for axes and poses."""

from torch import Tensor

from ._inputs import Arg, Numbers, compute, gather
from ._value import unwrap
from .elements import Line, Point, position
from .formulas import losses
from .kernel import dispatch, operations
from .motor import Motor

__all__ = ["axis_error", "axis_loss", "pose_error", "pose_loss"]


def _loss(
    by_reduction: dict[str, operations.Operation],
    *args: Arg,
    center: Point | Numbers,
    scale: Numbers,
    reduction: str,
) -> Tensor:
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f'reduction must be "mean", "sum" or "none", but is {reduction!r}.')
    if isinstance(scale, (int, float)) and not 0 < scale < float("inf"):
        raise ValueError(f"scale must be positive and finite, but is {scale}. Use the data's size.")
    a, b = args[0].value, args[1].value
    loss = dispatch.try_kernel(by_reduction[reduction], (a, b, *dispatch.frame(center, scale, a)))
    if loss is not None:
        return loss
    tensors, dtype = gather(*args, position("center", center, fills=True), Arg("scale", scale))
    return losses.reduce(dispatch.run(by_reduction["none"], *tensors), reduction).to(dtype)


def axis_loss(
    a: Line,
    b: Line,
    *,
    center: Point | Numbers = 0.0,
    scale: Numbers = 1.0,
    oriented: bool = False,
    reduction: str = "mean",
) -> Tensor:
    """sin²(angle) + (gap / scale)², the gap being between the lines' points nearest ``center``.

    With ``oriented``, opposite lines differ, and the first term is 4 sin²(angle / 2).
    """
    operation = operations.ORIENTED_LOSS if oriented else operations.AXIS_LOSS
    args = unwrap("a", a, Line), unwrap("b", b, Line)
    return _loss(operation, *args, center=center, scale=scale, reduction=reduction)


def pose_loss(
    a: Motor,
    b: Motor,
    *,
    center: Point | Numbers = 0.0,
    scale: Numbers = 1.0,
    reduction: str = "mean",
) -> Tensor:
    """4 sin²(angle / 2) + (gap / scale)², the gap being between the two images of ``center``."""
    args = unwrap("a", a, Motor), unwrap("b", b, Motor)
    return _loss(operations.POSE_LOSS, *args, center=center, scale=scale, reduction=reduction)


def axis_error(a: Line, b: Line, *, at: Point | Numbers) -> tuple[Tensor, Tensor]:
    """The angle in [0, π/2], and the distance between the lines' points nearest to ``at``."""
    args = unwrap("a", a, Line), unwrap("b", b, Line), position("at", at, fills=True)
    return compute(losses.axis_error, *args)


def pose_error(a: Motor, b: Motor, *, at: Point | Numbers = 0.0) -> tuple[Tensor, Tensor]:
    """The angle in [0, π], and the distance between the two images of ``at``."""
    args = unwrap("a", a, Motor), unwrap("b", b, Motor), position("at", at, fills=True)
    return compute(losses.pose_error, *args)
