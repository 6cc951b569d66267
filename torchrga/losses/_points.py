"""The distances between two poses of an object, at the points of its model."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._arguments.constants import constant
from .._arguments.convert import cast, gather
from .._arguments.messages import check_broadcast, check_choice, describe
from .._arguments.types import Arg, Numbers, Reduction
from .._values.base import unwrap
from ..elements import Line, Point, position
from ..formulas import losses
from ..formulas.vectors import norm
from ..kernel import dispatch, operations, over_points
from ..kernel.operation import Operation
from ..motor import Motor
from . import _symmetry
from ._symmetry import Symmetry

_IDENTITY = 0, 0, 0, 1, 0, 0, 0, 0


class _Inputs(NamedTuple):
    a: Tensor
    b: Tensor
    model: Tensor
    symmetries: Tensor | None  # (..., K, 8), with the identity first
    intrinsics: list[Tensor]  # empty if there are none


def point_loss(
    a: Motor,
    b: Motor,
    points: Point | Numbers,
    *,
    symmetry: Symmetry | None = None,
    nearest: bool = False,
    reduction: Reduction = "mean",
) -> Tensor:
    """ADD: the mean distance between the two images of an object's points (Hinterstoisser 2012).

    Args:
        a, b: Motors ``(...)``, from the object's frame: the estimate, and the truth.
        points: the object's model ``(..., N, 3)``, in its own frame.
        symmetry: as for ``pose_loss``. The loss is then the least over the symmetries. A Line is
            sampled in 315 steps, which move no point by more than 1% of the model's diameter.
        nearest: True gives ADD-S, which measures from each point under ``b`` to the nearest one
            under ``a``. It takes N² steps for each pose and symmetry.
        reduction: "mean", "sum" or "none".

    Returns:
        A distance in the data's units, or with "none" one for each pose ``(...)``. At the target
        its gradient is 0.

    Raises:
        TypeError: if an argument is of another kind.
        ValueError: for another reduction, an empty model, or shapes that do not broadcast.

    >>> import torchrga as rga
    >>> estimate, truth = rga.Motor.translation([3, 4, 0]), rga.Motor.identity()
    >>> rga.losses.point_loss(estimate, truth, [[0, 0, 0], [10, 0, 0]])
    tensor(5.)
    """
    check_choice("reduction", reduction, ("mean", "sum", "none"))

    def convert_and_run(*_: object) -> Tensor:
        inputs, dtype = _read(a, b, points, symmetry)
        return cast(_least(_mean_nearest_gap if nearest else _mean_gap, inputs), dtype)

    estimate, truth = unwrap("a", a, Motor).value, unwrap("b", b, Motor).value
    if symmetry is not None or nearest or torch.compiler.is_compiling():
        return losses.reduce(convert_and_run(), reduction)
    inputs = estimate, truth, constant(_IDENTITY, a.dtype, a.device), points
    each = dispatch.run_unchecked(over_points.MEAN_GAP, inputs, convert_and_run)
    return losses.reduce(each, reduction)


def point_error(
    a: Motor,
    b: Motor,
    points: Point | Numbers,
    *,
    symmetry: Symmetry | None = None,
    intrinsics: Numbers | None = None,
) -> Tensor:
    """BOP's MSSD: the largest distance between a point's two images (Hodaň et al. 2020).

    Args:
        a, b: Motors ``(...)``, from the object's frame: the estimate, and the truth.
        points: the object's model ``(..., N, 3)``, in its own frame.
        symmetry: as for ``point_loss``. The error is then the least over the symmetries.
        intrinsics: ``(..., 3, 3)``, as for ``to_pixels``. With them it is BOP's MSPD, between the
            points' projections. The poses must then lead to the camera's frame.

    Returns:
        ``(...)``, in the data's units, or with ``intrinsics`` in pixels.

    Raises:
        TypeError: if an argument is of another kind.
        ValueError: for an empty model, or shapes that do not broadcast.

    >>> import torchrga as rga
    >>> turned = rga.Motor.from_euler("z", 180, degrees=True)
    >>> rga.losses.point_error(turned, rga.Motor.identity(), [[1, 0, 0], [5, 0, 0]]).round()
    tensor(10.)
    """
    (estimate, truth, model, symmetries, lens), dtype = _read(a, b, points, symmetry, intrinsics)
    if symmetries is None:
        symmetries = constant((_IDENTITY,), model.dtype, model.device)
    estimate, truth = estimate[..., None, :], truth[..., None, :]
    lens = [k[..., None, :, :] for k in lens]
    search = over_points.FARTHEST_IN_IMAGE if lens else over_points.FARTHEST
    worst = _find(search, [estimate, truth, symmetries, *lens], model)  # for each symmetry
    images = dispatch.run(operations.IMAGES, estimate, truth, symmetries, worst, worst)
    first, second = (dispatch.run(operations.TO_PIXELS, *lens, x) if lens else x for x in images)
    return cast(norm(first - second)[..., 0].min(-1).values, dtype)


def _least(measure: Callable[..., Tensor], inputs: _Inputs) -> Tensor:
    """The measure for the symmetry that makes it least."""
    estimate, truth, model, symmetries, _ = inputs
    if symmetries is None:
        return measure(estimate, truth, constant(_IDENTITY, model.dtype, model.device), model)

    # The best symmetry is found without gradients, and then it alone is differentiated.
    x, y, listed, cloud = (t.detach() for t in (estimate, truth, symmetries, model))
    if measure is _mean_nearest_gap:  # its memory grows with the points, for each symmetry
        each = torch.stack([measure(x, y, s, cloud) for s in listed.unbind(-2)], -1)
    else:
        each = measure(x[..., None, :], y[..., None, :], listed, cloud[..., None, :, :])
    index = each.argmin(-1)[..., None, None].expand(*each.shape[:-1], 1, 8)
    best = symmetries.expand(*each.shape, 8).gather(-2, index)[..., 0, :]
    return measure(estimate, truth, best, model)


def _find(search: Operation[Tensor], inputs: list[Tensor], model: Tensor) -> Tensor:
    """For inputs of batch shape ``(..., K)``, the points ``(..., K, 3)`` that the search finds."""
    # The search returns its index as a float, and float32 holds whole numbers only up to 2²⁴.
    dtype = torch.float64 if model.shape[-2] > 2**24 else model.dtype
    tensors = [cast(x.detach(), dtype) for x in (*inputs, model[..., None, :, :])]
    index = dispatch.run(search, *tensors).long()
    return model.expand(*index.shape[:-1], -1, 3).gather(
        -2, index[..., None].expand(*index.shape, 3)
    )


def _mean_gap(a: Tensor, b: Tensor, symmetry: Tensor, model: Tensor) -> Tensor:
    return dispatch.run(over_points.MEAN_GAP, a, b, symmetry, model)


def _mean_nearest_gap(a: Tensor, b: Tensor, symmetry: Tensor, model: Tensor) -> Tensor:
    a, b, symmetry = a[..., None, :], b[..., None, :], symmetry[..., None, :]
    nearest = _find(over_points.NEAREST, [a, b, symmetry, model], model)
    estimate, truth = dispatch.run(operations.IMAGES, a, b, symmetry, nearest, model)
    return norm(estimate - truth)[..., 0].mean(-1)


def _read(
    a: Motor,
    b: Motor,
    points: Point | Numbers,
    symmetry: Symmetry | None,
    intrinsics: Numbers | None = None,
) -> tuple[_Inputs, torch.dtype]:
    args = [unwrap("a", a, Motor), unwrap("b", b, Motor), position("points", points)]
    if isinstance(symmetry, Line):
        args.append(unwrap("symmetry", symmetry, Line))
    elif symmetry is not None:
        lines, listed = _symmetry.split(symmetry)
        args += [*lines, unwrap("symmetry", listed, Motor)]
    if intrinsics is not None:
        args.append(Arg("intrinsics", intrinsics, (3, 3)))
    tensors, dtype = gather(*args, broadcast=False)
    if not torch.jit.is_tracing():
        _check_shapes(args, tensors)
    estimate, truth, model = tensors[:3]
    end = len(tensors) - (intrinsics is not None)
    parts, lens = tensors[3:end], list(tensors[end:])
    return _Inputs(estimate, truth, model, _listed(*parts) if parts else None, lens), dtype


def _listed(*parts: Tensor) -> Tensor:
    """All symmetries, from a line ``(..., 6)``, from motors ``(..., K, 8)``, or from both."""
    *spins, last = (
        _symmetry.spins(x) if x.shape[-1] == 6 else _symmetry.with_identity(x) for x in parts
    )
    if not spins:
        return last
    products = dispatch.run(operations.UNIT_PRODUCT, spins[0][..., None, :, :], last[..., None, :])
    return products.flatten(-3, -2)


def _check_shapes(args: list[Arg], tensors: list[Tensor]) -> None:
    model = tensors[2]
    if model.dim() < 2 or not model.shape[-2]:
        raise ValueError(
            f"points must be a model (..., N, 3) with a point or more, but is {describe(model)}. "
            "Pass the vertices of the object's mesh, or a sample of its surface."
        )
    shapes = []
    for index, (arg, x) in enumerate(zip(args, tensors)):
        # The model and the listed symmetries have one more dimension that is not the batch's.
        is_listed = index == 2 or (index > 2 and arg.size == (8,))
        shapes.append((arg.name, tuple(x.shape[: -len(arg.size or ()) - is_listed])))
    check_broadcast(shapes)
