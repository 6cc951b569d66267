"""Motor operations on plain tensors ``(..., 8)``, without the checks of the public class."""

from torch import Tensor

from ...kernel import dispatch, operations


def make(quaternion: Tensor, shift: Tensor) -> Tensor:
    return dispatch.run(operations.POSE, quaternion, shift)


def compose(a: Tensor, b: Tensor) -> Tensor:
    return dispatch.run(operations.COMPOSE, a, b)


def inverse(motor: Tensor) -> Tensor:
    return dispatch.run(operations.INVERSE, motor)


def apply(motor: Tensor, points: Tensor) -> Tensor:
    return dispatch.run(operations.XYZ, motor, points)


def matrix(motor: Tensor) -> Tensor:
    return dispatch.run(operations.AS_MATRIX, motor)


def translation(motor: Tensor) -> Tensor:
    return dispatch.run(operations.AS_TRANSLATION, motor)


def move(motor: Tensor, step: Tensor) -> Tensor:
    """The motor after a small twist ``(..., 6)`` in its source frame."""
    return dispatch.run(operations.POSE_STEP, motor, step)


def unscaled_covariance(motor: Tensor, of_a_step: Tensor, center: Tensor, size: Tensor) -> Tensor:
    """The covariance ``(..., 6, 6)`` of a twist in the user's coordinates, from that of a step.

    The motor's target frame is about ``center``, in units of ``size``. No gradient is carried.
    """
    inputs = (x.detach() for x in (motor, of_a_step, center, size))
    return dispatch.run(operations.UNSCALED_COVARIANCE, *inputs)
