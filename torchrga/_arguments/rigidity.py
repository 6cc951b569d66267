"""Reads matrices and quaternions that come from outside, and names what is wrong with them."""

import math

import torch
from torch import Tensor

from .. import _torch_internals
from ..formulas.matrices import ROUNDING, SKEW
from ..formulas.vectors import identity
from ..kernel import dispatch, operations
from ..kernel.operation import Operation
from .messages import require
from .types import Shape


def can_read(x: Tensor) -> bool:
    """Whether values can be read, which they cannot in a compiled, traced, fake or meta tensor."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or x.is_meta:
        return False
    if _torch_internals.SEES_TRANSFORMS:
        return not _torch_internals.is_transformed()
    try:
        x.detach().sum().item()
    except RuntimeError:
        return False
    return True


def check_order(order: str) -> None:
    if order not in ("xyzw", "wxyz"):
        raise ValueError(
            f'order must be "xyzw" (SciPy, RoMa, PyPose) or "wxyz" (Kornia), but is {order!r}.'
        )


def check_finite(name: str, x: Tensor, dims: int = 1, hint: str = "") -> None:
    if not math.isfinite(x.detach().sum()):  # a single pass, if all numbers are finite
        require(x.isfinite().flatten(-dims).all(-1), f"{name}{{at}} is not finite.{hint}")


def check_no_gaps(name: str, x: Tensor, dims: int = 1) -> None:
    hint = " To keep lost frames as gaps, whose motors are NaN, pass check=False."
    check_finite(name, x, dims, hint)


def check_quaternion(name: str, q: Tensor) -> None:
    require(
        (q[..., :4] != 0).any(-1),
        f"{name}{{at}} has a zero quaternion, which is no rotation. The identity has w = 1.",
    )


def matrix_reader(
    size: Shape, inputs: tuple[Tensor, ...], dtype: torch.dtype, check: bool
) -> Operation[Tensor]:
    """The operation that makes motors of the matrices, and of the translations if given.

    With ``check``, a matrix that is not rigid raises here. Where values cannot be read, the
    operation makes its motor NaN.
    """
    if not check:
        return operations.FROM_SCALED_MATRIX[size]
    if not can_read(inputs[0]):
        return operations.FROM_RIGID_MATRIX[size]
    # One fused pass tests them all. The slower search for the cause runs only after a failure.
    m, *translation = [x.detach() for x in inputs] if torch.is_grad_enabled() else inputs
    fault = dispatch.run(operations.MATRIX_FAULT[size], m, *translation)
    if fault.numel() and not fault.max().item() <= 1:
        _check_matrix(m, dtype)
        for t in translation:
            check_no_gaps("translation", t)
    return operations.FROM_MATRIX[size]


def _check_matrix(m: Tensor, dtype: torch.dtype) -> None:
    """Raise unless ``m`` is rigid, but for the errors of measured and printed poses."""
    tolerance = max(ROUNDING, 4 * torch.finfo(dtype).eps)
    check_no_gaps("the matrix m", m, 2)
    whole = identity(4, m)
    if m.shape[-2] == 4:
        wrong = (m[..., 3, :] - whole[3]).abs().amax(-1) > tolerance
        has_shift = m[..., :3, 3].abs().amax(-1) > tolerance
        require(
            ~wrong | has_shift | (m[..., 3, 3] != 1),
            "the matrix m{at} seems transposed: its translation is in the bottom row. Pass m.mT.",
        )
        require(~wrong, "the matrix m{at} is not rigid: its bottom row must be 0 0 0 1.")
    tolerance = max(SKEW, tolerance)
    r = m[..., :3, :3].movedim((-2, -1), (0, 1)).contiguous()
    gram = (r[:, :, None] * r[:, None]).sum(0).movedim((0, 1), (-2, -1))
    error = (gram - whole[:3, :3]).abs()
    x, y, z = r.unbind()
    volume = (torch.linalg.cross(x, y, dim=0) * z).sum(0)
    if not m.numel() or (error.max().item() <= tolerance and volume.min().item() > 0):
        return
    require(
        volume >= 0,
        "the matrix m{at} is a reflection: its determinant is negative. Flip one of its axes.",
    )
    is_wrong, squares = error.amax((-2, -1)) > tolerance, gram.diagonal(0, -2, -1)
    lengths, mean = squares.sqrt(), squares.mean(-1)
    _refuse(
        is_wrong & (error.triu(1).amax((-2, -1)) > tolerance * mean),
        error.triu(1).amax((-2, -1)),
        "is sheared: two columns have a dot product of {}, and not 0. Fix its source.",
    )
    _refuse(
        is_wrong & ((squares - mean[..., None]).abs().amax(-1) >= tolerance * mean),
        (lengths - 1).abs().amax(-1),
        "is scaled or sheared: a column's length is {} away from 1. Divide the scale out.",
    )
    _refuse(
        is_wrong,
        lengths.mean(-1),
        "is scaled by {}. Pass check=False to drop the scale, and keep the rotation.",
    )


def _refuse(wrong: Tensor, deviation: Tensor, cause: str) -> None:
    if wrong.any():
        cause = cause.format(f"{deviation[wrong][0].item():.3g}")
        require(~wrong, f"the matrix m{{at}} {cause}")


def is_doubtful(motor: Tensor) -> bool:
    """Whether a motor is not finite, as it is after any bad quaternion or translation."""
    return can_read(motor) and not math.isfinite(motor.detach().sum())
