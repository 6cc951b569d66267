"""The methods of Motor that convert: matrices, quaternions and rotation vectors, in and out."""

import math
from typing import TypeGuard

import torch
from torch import Tensor
from typing_extensions import Self

from .._arguments import rigidity
from .._arguments.convert import gather
from .._arguments.evaluate import evaluate
from .._arguments.messages import check_broadcast, check_choice, describe
from .._arguments.types import Arg, Device, Dtype, Layout, Numbers, Order, Shape
from ..kernel import dispatch, operations
from .base import Value


class Conversions(Value):
    """A part of Motor."""

    @classmethod
    def from_matrix(
        cls,
        m: Numbers,
        translation: Numbers | None = None,
        *,
        check: bool = True,
        dtype: Dtype = None,
        device: Device = None,
    ) -> Self:
        """From matrices that act on column vectors.

        Args:
            m: ``(..., 3, 3)``, ``(..., 3, 4)`` or ``(..., 4, 4)``. One whose columns are up to
                0.01 from orthonormal gives the nearest rotation.
            translation: ``(..., 3)``, in the data's units. It goes with a 3×3 ``m``.
            check: False skips reading the numbers, which on a GPU waits for them.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: for a matrix that is mirrored, scaled, sheared, transposed or not finite.
        """
        if translation is None and dtype is None and device is None and _is_float_4x4(m):
            motor = evaluate(operations.FROM_MATRIX[4, 4], m)  # the usual case needs no conversion
            if check and rigidity.can_read(m):
                _check_matrix((4, 4), (m,), m.dtype)
            return cls(motor)

        (m, t), dtype = gather(Arg("m", m, None), _shift(translation), dtype=dtype, device=device)
        size = tuple(int(n) for n in m.shape[-2:])
        if size not in operations.FROM_MATRIX:
            raise ValueError(f"m must be 3×3, 3×4 or 4×4 matrices, but is {describe(m)}.")
        if size != (3, 3) and translation is not None:
            raise ValueError("m has a translation of its own. With translation, pass a 3×3 m.")
        if not torch.jit.is_tracing():
            check_broadcast([("m", tuple(m.shape[:-2])), ("translation", tuple(t.shape[:-1]))])
        inputs = (m, t) if size == (3, 3) else (m,)
        if check and rigidity.can_read(m):
            _check_matrix(size, inputs, dtype)
        return cls(dispatch.run(operations.FROM_MATRIX[size], *inputs).to(dtype))

    @classmethod
    def from_quaternion(
        cls,
        q: Numbers,
        translation: Numbers | None = None,
        *,
        order: Order,
        check: bool = True,
        dtype: Dtype = None,
        device: Device = None,
    ) -> Self:
        """The motion x ↦ R(q) x + translation.

        Args:
            q: quaternions ``(..., 4)`` of any length.
            translation: ``(..., 3)``, in the data's units.
            order: "xyzw" as in SciPy, RoMa and PyPose, or "wxyz" as in Kornia.
            check: False skips reading the numbers, which on a GPU waits for them.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: for another order, a zero quaternion, or numbers that are not finite.
        """
        rigidity.check_order(order)
        (q, t), dtype = gather(Arg("q", q, (4,)), _shift(translation), dtype=dtype, device=device)
        motor = dispatch.run(operations.FROM_QUATERNION[order], q, t)
        if check and _is_doubtful(motor):
            rigidity.check_quaternion("q", q)
            rigidity.check_finite("translation", t)
        return cls(motor.to(dtype))

    @classmethod
    def from_dual_quaternion(
        cls,
        dq: Numbers,
        *,
        order: Order,
        check: bool = True,
        dtype: Dtype = None,
        device: Device = None,
    ) -> Self:
        """From dual quaternions.

        Args:
            dq: ``(..., 8)``, the real part first, of any length.
            order: "xyzw" or "wxyz", within each part.
            check: False skips reading the numbers, which on a GPU waits for them.
            dtype, device: by default, those of ``dq``.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: for another order, a zero real part, or numbers that are not finite.
        """
        rigidity.check_order(order)
        (dq,), dtype = gather(Arg("dq", dq, (8,)), dtype=dtype, device=device)
        motor = dispatch.run(operations.FROM_DUAL_QUATERNION[order], dq)
        if check and _is_doubtful(motor):
            rigidity.check_quaternion("dq", dq)
        return cls(motor.to(dtype))

    @classmethod
    def from_rotvec(
        cls,
        v: Numbers,
        translation: Numbers | None = None,
        *,
        dtype: Dtype = None,
        device: Device = None,
    ) -> Self:
        """The motion x ↦ R(v) x + translation, as OpenCV's ``rvec`` and ``tvec`` mean it.

        Args:
            v: rotation vectors ``(..., 3)``: the axis's direction times the angle in radians.
            translation: ``(..., 3)``, in the data's units.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: if a shape is wrong, or the two do not broadcast.
        """
        if translation is None:
            return cls(evaluate(operations.FROM_ROTVEC, v, dtype=dtype, device=device))
        return cls(evaluate(operations.POSE_OF_ROTVEC, v, translation, dtype=dtype, device=device))

    @classmethod
    def from_6d(
        cls,
        x: Numbers,
        translation: Numbers | None = None,
        *,
        layout: Layout,
        dtype: Dtype = None,
        device: Device = None,
    ) -> Self:
        """From the continuous six numbers that networks predict for a rotation (Zhou et al. 2019).

        Args:
            x: ``(..., 6)``. ``x[..., :3]`` and ``x[..., 3:]`` are made orthonormal by Gram–Schmidt,
                and are then the first two columns or rows of the rotation matrix.
            translation: ``(..., 3)``, in the data's units.
            layout: "columns" as in Zhou et al. and RoMa, or "rows" as in PyTorch3D.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``; NaN where the two halves of ``x`` span no plane.

        Raises:
            ValueError: for another layout, a wrong shape, or shapes that do not broadcast.
        """
        check_choice("layout", layout, operations.FROM_6D)
        (x, t), dtype = gather(Arg("x", x, (6,)), _shift(translation), dtype=dtype, device=device)
        return cls(dispatch.run(operations.FROM_6D[layout], x, t).to(dtype))

    def as_6d(self, *, layout: Layout) -> Tensor:
        """The rotation as ``from_6d`` takes it. The translation is ``as_translation()``.

        Args:
            layout: "columns" or "rows".

        Returns:
            ``(..., 6)``: the first column or row of the rotation matrix, and then the second.

        Raises:
            ValueError: for another layout.
        """
        check_choice("layout", layout, operations.AS_6D)
        return evaluate(operations.AS_6D[layout], self.tensor)

    def as_matrix(self) -> Tensor:
        """Matrices ``(..., 4, 4)`` that act on homogeneous column vectors."""
        return evaluate(operations.AS_MATRIX, self.tensor)

    def as_quaternion(self, *, order: Order) -> tuple[Tensor, Tensor]:
        """What ``from_quaternion`` takes.

        Args:
            order: "xyzw" or "wxyz".

        Returns:
            The quaternions ``(..., 4)``, and the translations ``(..., 3)``.

        Raises:
            ValueError: for another order.
        """
        rigidity.check_order(order)
        return evaluate(operations.AS_QUATERNION[order], self.tensor)

    def as_dual_quaternion(self, *, order: Order) -> Tensor:
        """What ``from_dual_quaternion`` takes.

        Args:
            order: "xyzw" or "wxyz", within each part.

        Returns:
            Dual quaternions ``(..., 8)``, the real part first.

        Raises:
            ValueError: for another order.
        """
        rigidity.check_order(order)
        if order == "xyzw":
            return self.tensor.clone()
        return evaluate(operations.AS_DUAL_WXYZ, self.tensor)

    def as_rotvec(self) -> Tensor:
        """Rotation vectors ``(..., 3)``: the axis's direction times an angle of at most π."""
        return evaluate(operations.AS_ROTVEC, self.tensor)

    def as_translation(self) -> Tensor:
        """Where the motors take the origin, ``(..., 3)``: the last column of ``as_matrix``."""
        return evaluate(operations.AS_TRANSLATION, self.tensor)


def _is_float_4x4(m: Numbers) -> TypeGuard[Tensor]:
    if type(m) is not Tensor or m.is_nested or torch.jit.is_tracing():
        return False
    return m.dtype in (torch.float32, torch.float64) and tuple(m.shape)[-2:] == (4, 4)


def _shift(translation: Numbers | None) -> Arg:
    missing = translation is None
    return Arg("translation", 0.0 if missing else translation, (3,), fills=missing)


def _check_matrix(size: Shape, inputs: tuple[Tensor, ...], dtype: torch.dtype) -> None:
    """One pass where all is well. Only a matrix that fails it is asked for the cause."""
    m, *translation = [x.detach() for x in inputs] if torch.is_grad_enabled() else inputs
    fault = dispatch.run(operations.MATRIX_FAULT[size], m, *translation)
    if fault.numel() and not fault.max().item() <= 1:
        rigidity.check_matrix(m, dtype)
        for t in translation:
            rigidity.check_finite("translation", t)


def _is_doubtful(motor: Tensor) -> bool:
    """Every bad quaternion or translation gives a motor that is not finite."""
    return rigidity.can_read(motor) and not math.isfinite(motor.detach().sum())
