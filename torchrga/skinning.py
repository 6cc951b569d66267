"""Moves a skin by the joints of a skeleton."""

from typing import Literal

import torch
from torch import Tensor

from ._arguments.convert import cast, gather
from ._arguments.index import read_index
from ._arguments.messages import check_broadcast, check_choice, describe
from ._arguments.types import Arg, Numbers
from ._values import blending
from ._values.base import unwrap
from .formulas.precision import product, without_autocast
from .kernel import dispatch, operations
from .motor import Motor


def skin(
    motors: Motor,
    weights: Numbers,
    points: Numbers,
    *,
    method: Literal["linear", "dual"] = "linear",
    index: Numbers | None = None,
    normalize: bool = True,
) -> Tensor:
    """Move each point by a weighted mix of the joints' motions.

    Args:
        motors: ``(..., J)``, each joint's motion from the rest pose to the posed one.
        weights: ``(N, J)`` or ``(..., N, J)``. With ``index``, ``(N, K)``. Only a row's
            proportions count, and a point with no weight stays where it is.
        points: ``(..., N, 3)``, in the rest pose.
        method: "linear" averages each point's images, as SMPL does (Loper et al. 2015). "dual"
            moves it by ``Motor.blend``, so that a twisted limb keeps its volume.
        index: integers ``(N, K)`` from 0 to J − 1: the joint that each weight belongs to.
        normalize: False makes "linear" the plain weighted sum, for rows that sum to 1, and makes
            a point with no weight NaN under "dual", with no gradient to motors or weights.

    Returns:
        The posed points ``(..., N, 3)``. Gradients reach motors, weights and points.

    Raises:
        TypeError: if ``motors`` is not a Motor.
        IndexError: for an index out of range, on the CPU. Elsewhere that point is NaN.
        ValueError: for another method, or shapes that do not fit.

    >>> import torchrga as rga
    >>> joints = rga.Motor.translation([[0, 0, 0], [0, 0, 4]])
    >>> rga.skin(joints, [[0.75, 0.25]], [[1, 0, 0]])
    tensor([[1., 0., 1.]])
    """
    check_choice("method", method, ("linear", "dual"))
    joints = unwrap("motors", motors, Motor)
    others = Arg("weights", weights), Arg("points", points, (3,))
    (motor, weights, points), dtype = gather(joints, *others, broadcast=False)
    index = None if index is None else read_index(index, weights)
    if not torch.jit.is_tracing():
        _check_shapes(motor, weights, points, index)
    move = _linear if method == "linear" else _dual
    with without_autocast(motor):
        return cast(move(motor, weights, points, index, normalize), dtype)


def _linear(
    motor: Tensor, weights: Tensor, points: Tensor, index: Tensor | None, normalize: bool
) -> Tensor:
    each = operations.AVERAGED_AFFINE if normalize else operations.AFFINE
    rows = dispatch.run(operations.AFFINE_ROWS, motor)
    if index is not None:
        return blending.gather(each, rows, index, weights, points)
    total = [weights.sum(-1)] if normalize else []
    return dispatch.run(each, product(weights, rows), *total, points)


def _dual(
    motor: Tensor, weights: Tensor, points: Tensor, index: Tensor | None, normalize: bool
) -> Tensor:
    each = operations.AVERAGED_XYZ if normalize else operations.BLENDED_XYZ
    if index is not None:
        return blending.blend_indexed(each, motor, index, weights, points)
    return dispatch.run(each, blending.mix_shared(weights, motor), points)


def _check_shapes(motor: Tensor, weights: Tensor, points: Tensor, index: Tensor | None) -> None:
    if motor.dim() < 2 or not motor.shape[-2]:
        raise ValueError(
            f"motors must have batch shape (..., J) with a joint or more, but has "
            f"{tuple(motor.shape[:-1])}. Join the joints with stack(motors, -1)."
        )
    if points.dim() < 2:
        raise ValueError(f"points must have shape (..., N, 3), but is {describe(points)}.")
    count, joints = points.shape[-2], motor.shape[-2]
    if index is not None and index.shape[-2] != count:
        raise ValueError(
            f"index and weights must have a row for each of the {count} points, but have shape "
            f"{tuple(index.shape)} and {tuple(weights.shape)}."
        )
    if index is None and weights.shape[-2:] != (count, joints):
        hint = " Pass weights.mT." if weights.shape[-2:] == (joints, count) else ""
        raise ValueError(
            f"weights must have shape (..., {count}, {joints}), a row for each point and a "
            f"column for each joint, but is {describe(weights)}.{hint}"
        )
    tensors = {"motors": motor, "weights": weights, "points": points, "index": index}
    check_broadcast([(name, tuple(x.shape[:-2])) for name, x in tensors.items() if x is not None])
