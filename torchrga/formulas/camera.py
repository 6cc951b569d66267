"""The pinhole camera, which looks along z, with x to the right and y down."""

from torch import Tensor


def through_lens(intrinsics: Tensor, point: Tensor) -> Tensor:
    """The homogeneous pixels ``(..., 3)`` of points in the camera's frame."""
    return (intrinsics * point[..., None, :]).sum(-1)


def dehomogenize(pixel: Tensor) -> Tensor:
    return pixel[..., :2] * pixel[..., 2:].reciprocal()


def to_pixels(intrinsics: Tensor, point: Tensor) -> Tensor:
    return dehomogenize(through_lens(intrinsics, point))
