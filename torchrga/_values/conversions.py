"""The methods of Motor that convert from and to other representations of a pose."""

import math
from typing import TypeGuard

import torch
from torch import Tensor
from typing_extensions import Self

from .._arguments import rigidity
from .._arguments.constants import constant
from .._arguments.convert import cast, gather
from .._arguments.euler import read_axes
from .._arguments.evaluate import evaluate
from .._arguments.messages import batch_shape, check_broadcast, check_choice, describe
from .._arguments.types import Arg, Device, Dtype, Layout, Numbers, Order, Shape
from ..formulas import euler
from ..formulas.motors import radians
from ..kernel import dispatch, operations
from .batch import Batch


class Conversions(Batch):
    """A base class of Motor."""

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
            check: False skips the check of the values, which synchronises with a GPU. A positive
                factor on the rotation is then dropped, and a matrix that is not finite gives NaN.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: for a matrix that is mirrored, scaled, sheared, transposed or not finite.
                In a compiled, traced or transformed call, its motor is NaN instead.
        """
        if translation is None and dtype is None and device is None and _is_float_4x4(m):
            # The usual case needs no conversion.
            return cls(evaluate(rigidity.matrix_reader((4, 4), (m,), m.dtype, check), m))

        (m, t), dtype = gather(Arg("m", m, None), _shift(translation), dtype=dtype, device=device)
        size = tuple(int(n) for n in m.shape[-2:])
        if size not in operations.FROM_MATRIX:
            raise ValueError(f"m must be 3×3, 3×4 or 4×4 matrices, but is {describe(m)}.")
        if size != (3, 3) and translation is not None:
            raise ValueError("m has a translation of its own. With translation, pass a 3×3 m.")
        if not torch.jit.is_tracing():
            check_broadcast([("m", tuple(m.shape[:-2])), ("translation", tuple(t.shape[:-1]))])
        inputs = (m, t) if size == (3, 3) else (m,)
        reader = rigidity.matrix_reader(size, inputs, dtype, check)
        return cls(dispatch.run(reader, *inputs).to(dtype))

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
            check: False skips the check of the values, which synchronises with a GPU.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: for another order, a zero quaternion, or numbers that are not finite.
        """
        rigidity.check_order(order)
        (q, t), dtype = gather(Arg("q", q, (4,)), _shift(translation), dtype=dtype, device=device)
        motor = dispatch.run(operations.FROM_QUATERNION[order], q, t)
        if check and rigidity.is_doubtful(motor):
            rigidity.check_no_gaps("q", q)
            rigidity.check_quaternion("q", q)
            rigidity.check_no_gaps("translation", t)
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
            check: False skips the check of the values, which synchronises with a GPU.
            dtype, device: by default, those of ``dq``.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: for another order, a zero real part, or numbers that are not finite.
        """
        rigidity.check_order(order)
        (dq,), dtype = gather(Arg("dq", dq, (8,)), dtype=dtype, device=device)
        motor = dispatch.run(operations.FROM_DUAL_QUATERNION[order], dq)
        if check and rigidity.is_doubtful(motor):
            rigidity.check_no_gaps("dq", dq)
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
                and are then the first two columns or rows of the rotation matrix. The columns may
                also come as ``(..., 3, 2)``, as in RoMa, and the rows as ``(..., 2, 3)``.
            translation: ``(..., 3)``, in the data's units.
            layout: "columns" as in Zhou et al. and RoMa, or "rows" as in PyTorch3D.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``; NaN, with no gradient, where ``x`` spans no plane.

        Raises:
            ValueError: for another layout, a wrong shape, or shapes that do not broadcast.
        """
        check_choice("layout", layout, operations.FROM_6D)
        (x, t), dtype = gather(Arg("x", x, None), _shift(translation), dtype=dtype, device=device)
        x = _as_six(x, layout)
        _check_beside(t, "x", x, (6,))
        return cls(dispatch.run(operations.FROM_6D[layout], x, t).to(dtype))

    @classmethod
    def nearest(
        cls,
        matrix: Numbers,
        translation: Numbers | None = None,
        *,
        dtype: Dtype = None,
        device: Device = None,
    ) -> Self:
        """The rotation that is nearest to any matrix: the 9D representation (Levinson et al. 2020).

        This solves the special orthogonal Procrustes problem, with no SVD. Where several rotations
        are equally near, as for a matrix of zeros, it returns one of them, with a gradient of 0.

        Args:
            matrix: ``(..., 3, 3)``, of any scale. It may be mirrored or singular.
            translation: ``(..., 3)``, in the data's units.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: if a shape is wrong, or the two do not broadcast.
        """
        args = Arg("matrix", matrix, (3, 3)), _shift(translation)
        tensors, dtype = gather(*args, dtype=dtype, device=device)
        return cls(cast(dispatch.run(operations.NEAREST, *tensors), dtype))

    @classmethod
    def from_euler(
        cls,
        axes: str,
        angles: Numbers,
        translation: Numbers | None = None,
        *,
        degrees: bool = False,
        dtype: Dtype = None,
        device: Device = None,
    ) -> Self:
        """From Euler angles, in SciPy's convention.

        Args:
            axes: one to three letters, in the order of the rotations. Those of "xyz" are about the
                fixed axes (extrinsic), and those of "XYZ" about the body's axes (intrinsic).
            angles: ``(..., len(axes))``, in radians. For one axis, a single number will do.
            translation: ``(..., 3)``, in the data's units.
            degrees: True if ``angles`` are in degrees.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: for an unknown convention, a wrong shape, or shapes that do not broadcast.

        >>> import torchrga as rga
        >>> rga.Motor.from_euler("ZYX", [30, 20, 10], degrees=True).as_euler("xyz", degrees=True)
        tensor([10.0000, 20.0000, 30.0000])
        """
        convention = euler.factors(*read_axes(axes, least=1))
        args = Arg("angles", angles, None), _shift(translation)
        (x, t), dtype = gather(*args, dtype=dtype, device=device)
        x = x[None] if len(axes) == 1 and not x.dim() else x
        _check_beside(t, "angles", x, (len(axes),))
        if len(axes) < 3:
            x = torch.nn.functional.pad(x, (0, 3 - len(axes)))
        inputs = radians(x) if degrees else x, t, constant(convention, x.dtype, x.device)
        return cls(cast(dispatch.run(operations.FROM_EULER, *inputs), dtype))

    def as_euler(self, axes: str, *, degrees: bool = False) -> Tensor:
        """Convert the rotations to Euler angles, as SciPy does: the inverse of ``from_euler``.

        Args:
            axes: three letters, as for ``from_euler``.
            degrees: True returns degrees in place of radians.

        Returns:
            ``(..., 3)``. The first and the last lie in [−π, π]. The second lies in [0, π] if those
            two axes are the same, and else in [−π/2, π/2]. In gimbal lock the last angle is 0.

        Raises:
            ValueError: for an unknown convention.
        """
        convention = euler.combinations(*read_axes(axes, least=3))
        (motor,), dtype = gather(Arg("motor", self.tensor, (8,)))
        inputs = motor, constant(convention, motor.dtype, motor.device)
        angles = dispatch.run(operations.AS_EULER, *inputs)
        return cast(angles * (180 / math.pi) if degrees else angles, dtype)

    def as_rotation_matrix(self) -> Tensor:
        """The rotations as matrices ``(..., 3, 3)`` that act on column vectors."""
        return evaluate(operations.AS_ROTATION, self.tensor)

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

    def as_quaternion(self, *, order: Order, canonical: bool = False) -> tuple[Tensor, Tensor]:
        """Convert to quaternions and translations: the inverse of ``from_quaternion``.

        Args:
            order: "xyzw" or "wxyz".
            canonical: True picks the quaternion with w ≥ 0. If w is 0, its first other component
                that is not 0 is positive.

        Returns:
            The quaternions ``(..., 4)``, and the translations ``(..., 3)``.

        Raises:
            ValueError: for another order.
        """
        rigidity.check_order(order)
        motor = evaluate(operations.CANONICAL, self.tensor) if canonical else self.tensor
        return evaluate(operations.AS_QUATERNION[order], motor)

    def as_dual_quaternion(self, *, order: Order) -> Tensor:
        """Convert to dual quaternions: the inverse of ``from_dual_quaternion``.

        Args:
            order: "xyzw" or "wxyz", within each part.

        Returns:
            Dual quaternions ``(..., 8)``, the real part first.

        Raises:
            ValueError: for another order.
        """
        rigidity.check_order(order)
        return evaluate(operations.AS_DUAL_QUATERNION[order], self.tensor)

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


def _as_six(x: Tensor, layout: str) -> Tensor:
    """Two columns ``(..., 3, 2)`` or two rows ``(..., 2, 3)`` as ``(..., 6)``."""
    if x.dim() < 2 or x.shape[-1] not in (2, 3) or x.shape[-1] + x.shape[-2] != 5:
        return x
    found = "columns" if x.shape[-1] == 2 else "rows"
    if found != layout:
        raise ValueError(
            f'x is {describe(x)}, which holds two {found}. Pass layout="{found}", or transpose it.'
        )
    return (x.transpose(-1, -2) if layout == "columns" else x).flatten(-2)


def _check_beside(shift: Tensor, name: str, x: Tensor, size: Shape) -> None:
    if not torch.jit.is_tracing():
        check_broadcast(
            [(name, batch_shape(name, x, size)), ("translation", tuple(shift.shape[:-1]))]
        )


def _shift(translation: Numbers | None) -> Arg:
    missing = translation is None
    return Arg("translation", 0.0 if missing else translation, (3,), fills=missing)
