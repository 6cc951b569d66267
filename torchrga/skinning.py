"""Moves a skin by the joints of a skeleton."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from ._arguments.convert import gather
from ._arguments.messages import check_broadcast, check_choice, describe
from ._arguments.types import Arg, Numbers
from ._values.base import unwrap
from .formulas import skinning
from .formulas.precision import without_autocast
from .kernel import dispatch, operations
from .motor import Motor


def skin(
    motors: Motor,
    weights: Numbers,
    points: Numbers,
    *,
    method: Literal["linear", "dual"] = "linear",
) -> Tensor:
    """Move each point by a weighted mix of the joints' motions.

    Args:
        motors: ``(..., J)``, each joint's motion from the rest pose to the posed one.
        weights: ``(N, J)`` or ``(..., N, J)``. Each row should sum to 1.
        points: ``(..., N, 3)``, in the rest pose.
        method: "linear" sums each point's weighted images, as SMPL does (Loper et al. 2015).
            "dual" moves it by ``Motor.blend``, so that a twisted limb keeps its volume.

    Returns:
        The posed points ``(..., N, 3)``. Gradients reach motors, weights and points.

    Raises:
        TypeError: if ``motors`` is no Motor.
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
    if not torch.jit.is_tracing():
        _check_shapes(motor, weights, points)
    with without_autocast(motor):
        if method == "linear":
            rows = dispatch.run(operations.AS_MATRIX, motor)[..., :3, :].flatten(-2)
            return dispatch.run(operations.AFFINE, weights @ rows, points).to(dtype)
        mean_rotation = partial(dispatch.run, operations.MEAN_ROTATION)
        blended = skinning.mix_motors(mean_rotation, weights, motor)
        return dispatch.run(operations.UNITIZED_XYZ, blended, points).to(dtype)


def _check_shapes(motor: Tensor, weights: Tensor, points: Tensor) -> None:
    if motor.dim() < 2 or not motor.shape[-2]:
        raise ValueError(
            f"motors must have batch shape (..., J) with a joint or more, but has "
            f"{tuple(motor.shape[:-1])}. Join the joints with stack(motors, -1)."
        )
    if points.dim() < 2:
        raise ValueError(f"points must have shape (..., N, 3), but is {describe(points)}.")
    count, joints = points.shape[-2], motor.shape[-2]
    if weights.shape[-2:] != (count, joints):
        mend = " Pass weights.mT." if weights.shape[-2:] == (joints, count) else ""
        raise ValueError(
            f"weights must have shape (..., {count}, {joints}), a row for each point and a "
            f"column for each joint, but is {describe(weights)}.{mend}"
        )
    tensors = {"motors": motor, "weights": weights, "points": points}
    check_broadcast([(name, tuple(x.shape[:-2])) for name, x in tensors.items()])
