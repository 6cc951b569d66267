"""The pinhole camera."""

from torch import Tensor

from ._arguments.evaluate import evaluate
from ._arguments.types import Numbers
from .elements import Point, position
from .kernel import operations


def to_pixels(intrinsics: Numbers, points: Point | Numbers) -> Tensor:
    """Project points into the image of the camera of ``fit_camera``, which is OpenCV's.

    Args:
        intrinsics: ``(..., 3, 3)`` in pixels, as [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]. For one
            camera for each cloud of ``(B, N, 3)``, pass ``intrinsics[:, None]``.
        points: ``(..., 3)`` in the camera's frame, in which x is right, y down and z forward.

    Returns:
        Pixels ``(..., 2)``, as (x, y). A point behind the camera is projected too.

    Raises:
        ValueError: if a shape is wrong, or the two do not broadcast.

    >>> import torchrga as rga
    >>> rga.to_pixels([[500, 0, 320], [0, 500, 240], [0, 0, 1]], [64, 0, 1024])
    tensor([351.2500, 240.0000])
    """
    return evaluate(operations.TO_PIXELS, intrinsics, position("points", points).value)
