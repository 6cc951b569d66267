"""Motors' components from matrices and quaternions that come from outside."""

import math

import torch
from torch import Tensor

from . import _checks
from ._inputs import Arg, Device, Numbers, check_broadcast, describe, gather
from .kernel import dispatch, operations


def from_matrix(
    m: Numbers, translation: Numbers | None, check: bool, dtype: torch.dtype | None, device: Device
) -> Tensor:
    if isinstance(m, Tensor) and translation is None and dtype is None and device is None:
        motor = dispatch.try_kernel(operations.FROM_MATRIX[4, 4], (m,))  # the usual case, quickly
        if motor is not None:
            if check:
                _check_matrix((4, 4), (m,), m.dtype)
            return motor

    (m, t), dtype = gather(Arg("m", m, None), shift(translation), dtype=dtype, device=device)
    size = tuple(int(n) for n in m.shape[-2:])
    if size not in operations.FROM_MATRIX:
        raise ValueError(f"m must be 3×3, 3×4 or 4×4 matrices, but is {describe(m)}.")
    if size != (3, 3) and translation is not None:
        raise ValueError("m has a translation of its own. With translation, pass a 3×3 m.")
    if not torch.jit.is_tracing():
        check_broadcast([("m", tuple(m.shape[:-2])), ("translation", tuple(t.shape[:-1]))])
    inputs = (m, t) if size == (3, 3) else (m,)
    if check and _checks.can_read(m):
        _check_matrix(size, inputs, dtype)
    return dispatch.run(operations.FROM_MATRIX[size], *inputs).to(dtype)


def from_quaternion(
    q: Numbers,
    translation: Numbers | None,
    order: str,
    check: bool,
    dtype: torch.dtype | None,
    device: Device,
) -> Tensor:
    _checks.check_order(order)
    (q, t), dtype = gather(Arg("q", q, (4,)), shift(translation), dtype=dtype, device=device)
    motor = dispatch.run(operations.FROM_QUATERNION[order], q, t)
    if check and _is_doubtful(motor):
        _checks.check_quaternion("q", q)
        _checks.check_finite("translation", t)
    return motor.to(dtype)


def from_dual_quaternion(
    dq: Numbers, order: str, check: bool, dtype: torch.dtype | None, device: Device
) -> Tensor:
    _checks.check_order(order)
    (dq,), dtype = gather(Arg("dq", dq, (8,)), dtype=dtype, device=device)
    motor = dispatch.run(operations.FROM_DUAL_QUATERNION[order], dq)
    if check and _is_doubtful(motor):
        _checks.check_quaternion("dq", dq)
    return motor.to(dtype)


def shift(translation: Numbers | None) -> Arg:
    missing = translation is None
    return Arg("translation", 0.0 if missing else translation, (3,), fills=missing)


def _check_matrix(size: tuple[int, ...], inputs: tuple[Tensor, ...], dtype: torch.dtype) -> None:
    """One pass where all is well. Only a matrix that fails it is asked for the cause."""
    m, *translation = (x.detach() for x in inputs)
    fault = dispatch.run(operations.MATRIX_FAULT[size], m, *translation)
    if fault.numel() and not fault.max().item() <= 1:
        _checks.check_matrix(m, dtype)
        for t in translation:
            _checks.check_finite("translation", t)


def _is_doubtful(motor: Tensor) -> bool:
    """Every bad quaternion or translation gives a motor that is not finite."""
    return _checks.can_read(motor) and not math.isfinite(motor.detach().sum())
