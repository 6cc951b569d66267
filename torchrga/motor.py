"""Motors: rigid motions, and the rotation about a line."""

from functools import partial
from typing import Any, TypeVar, overload

import torch
from torch import Tensor

from . import _checks, _conversions
from ._inputs import Arg, Device, Numbers, compute, describe
from ._motion import evaluate, move
from ._private import compile_matmul
from ._value import Value, sizes, unwrap
from .elements import Line, Plane, Point
from .formulas import between, exponential, motors
from .formulas.vectors import dot, norm
from .geometry import Table, pairwise
from .kernel import dispatch, operations

Element = TypeVar("Element", Point, Line, Plane)
Dtype = torch.dtype | None

_blend = partial(motors.blend, partial(dispatch.run, operations.MEAN_ROTATION))
_BETWEEN: Table = {
    (Point, Point): between.between_points,
    (Line, Line): between.between_lines,
    (Plane, Plane): between.between_planes,
}


class Motor(Value):
    """Rigid motions ``(..., 8)``, vx vy vz vw mx my mz mw. Q and −Q are the same motion."""

    _size = 8
    _mend = "Make one with Motor.rotation, Motor.from_matrix or Motor.from_quaternion."

    @classmethod
    def identity(cls, *shape: Any, dtype: Dtype = None, device: Device = None) -> "Motor":
        """Motors of the given batch shape that move nothing."""
        shift = torch.zeros(*sizes(shape), 3, dtype=dtype, device=device)
        return cls.translation(shift, dtype=dtype)

    @classmethod
    def random(
        cls,
        *shape: Any,
        generator: torch.Generator | None = None,
        dtype: Dtype = None,
        device: Device = None,
    ) -> "Motor":
        """Motors uniform in orientation, with a standard normal translation."""
        draw = torch.randn(*sizes(shape), 7, generator=generator, dtype=dtype, device=device)
        return cls(evaluate(operations.POSE, draw[..., :4], draw[..., 4:]))

    @classmethod
    def rotation(
        cls,
        axis: Line,
        angle: Numbers,
        *,
        degrees: bool = False,
        dtype: Dtype = None,
        device: Device = None,
    ) -> "Motor":
        """The right-handed turn by ``angle`` ``(...)`` about ``axis``, which is unitized."""
        line = unwrap("axis", axis, Line).value
        turn = operations.ROTATION.motor
        return cls(evaluate(turn, line, angle, degrees=degrees, dtype=dtype, device=device))

    @classmethod
    def translation(cls, t: Numbers, *, dtype: Dtype = None, device: Device = None) -> "Motor":
        """The shift by ``t`` ``(..., 3)``."""
        return cls(compute(motors.translation, Arg("t", t, (3,)), dtype=dtype, device=device))

    @classmethod
    def screw(
        cls,
        axis: Line,
        angle: Numbers,
        distance: Numbers,
        *,
        dtype: Dtype = None,
        device: Device = None,
    ) -> "Motor":
        """The turn by ``angle`` ``(...)`` about ``axis``, with a slide by ``distance`` along it."""
        args = unwrap("axis", axis, Line), Arg("angle", angle), Arg("distance", distance)
        return cls(compute(motors.screw, *args, dtype=dtype, device=device))

    @classmethod
    def exp(cls, twist: Numbers, *, dtype: Dtype = None, device: Device = None) -> "Motor":
        """The exponential of twists ``(..., 6)``, angular part first."""
        return cls(evaluate(operations.EXP, twist, dtype=dtype, device=device))

    @classmethod
    def from_matrix(
        cls,
        m: Numbers,
        translation: Numbers | None = None,
        *,
        check: bool = True,
        dtype: Dtype = None,
        device: Device = None,
    ) -> "Motor":
        """From matrices ``(..., 3, 3)``, ``(..., 3, 4)`` or ``(..., 4, 4)`` on column vectors.

        One whose columns are up to 0.01 from orthonormal gives the nearest rotation.
        ``translation`` ``(..., 3)`` goes with 3×3.
        """
        return cls(_conversions.from_matrix(m, translation, check, dtype, device))

    @classmethod
    def from_quaternion(
        cls,
        q: Numbers,
        translation: Numbers | None = None,
        *,
        order: str,
        check: bool = True,
        dtype: Dtype = None,
        device: Device = None,
    ) -> "Motor":
        """Turn by the quaternions ``(..., 4)``, which are normalised, and then shift."""
        return cls(_conversions.from_quaternion(q, translation, order, check, dtype, device))

    @classmethod
    def from_dual_quaternion(
        cls,
        dq: Numbers,
        *,
        order: str,
        check: bool = True,
        dtype: Dtype = None,
        device: Device = None,
    ) -> "Motor":
        """From dual quaternions ``(..., 8)``, real part first, which are unitized."""
        return cls(_conversions.from_dual_quaternion(dq, order, check, dtype, device))

    @classmethod
    def between(cls, a: Any, b: Any) -> "Motor":
        """The least motion that takes a point, line or plane onto another, orientation and all."""
        return cls(pairwise("between", _BETWEEN, a, b))

    @classmethod
    def blend(cls, motors: "Motor", weights: Numbers) -> "Motor":
        """The weighted mean over the last batch dimension of ``motors`` and ``weights``."""
        arg = unwrap("motors", motors, Motor)
        if not motors.shape or (not torch.jit.is_tracing() and motors.shape[-1] == 0):
            raise ValueError(
                f"motors has batch shape {tuple(motors.shape)}, with nothing to blend over. "
                "Join several with stack(motors, -1)."
            )
        return cls(compute(_blend, arg, Arg("weights", weights)))

    @overload
    def apply(self, x: Element) -> Element: ...
    @overload
    def apply(self, x: Numbers) -> Tensor: ...
    def apply(self, x: Any) -> Any:
        """Move points ``(..., 3)``, or a Point, Line or Plane. Returns the same kind."""
        return move(x, operations.ACTIONS, self.tensor)

    def __matmul__(self, other: "Motor") -> "Motor":
        if not isinstance(other, Motor):
            raise TypeError(
                f"@ composes two Motors, but got {describe(other)}. To move it, use motor.apply(x)."
            )
        return Motor(evaluate(operations.COMPOSE, self.tensor, other.tensor))

    def inverse(self) -> "Motor":
        """The motion back, for a unitized motor."""
        return Motor(evaluate(operations.INVERSE, self.tensor))

    def unitize(self) -> "Motor":
        """The valid motor that any eight numbers stand for; NaN if the first four are 0."""
        return Motor(evaluate(operations.UNITIZE, self.tensor))

    def log(self) -> Tensor:
        """The twist ``(..., 6)``, angular part first, with an angle of at most π."""
        return evaluate(operations.LOG, self.tensor)

    def interpolate(self, other: "Motor", t: Numbers) -> "Motor":
        """The motion at ``t`` ``(...)`` along the shorter screw from here (0) to ``other`` (1)."""
        end = unwrap("other", other, Motor).value
        return Motor(evaluate(operations.INTERPOLATE, self.tensor, end, t))

    def as_screw(self) -> tuple[Line, Tensor, Tensor]:
        """The axis, the angle in [0, π] and the distance that ``Motor.screw`` would take."""
        axis, angle, distance = compute(exponential.as_screw, Arg("motor", self.tensor, (8,)))
        return Line(axis), angle, distance

    def as_matrix(self) -> Tensor:
        """Matrices ``(..., 4, 4)`` that act on homogeneous column vectors."""
        return evaluate(operations.AS_MATRIX, self.tensor)

    def as_quaternion(self, *, order: str) -> tuple[Tensor, Tensor]:
        """The quaternions ``(..., 4)`` and the translations ``(..., 3)``."""
        _checks.check_order(order)
        return evaluate(operations.AS_QUATERNION[order], self.tensor)

    def as_dual_quaternion(self, *, order: str) -> Tensor:
        """Dual quaternions ``(..., 8)``, real part first."""
        _checks.check_order(order)
        if order == "xyzw":
            return self.tensor.clone()
        return evaluate(operations.AS_DUAL_WXYZ, self.tensor)

    @staticmethod
    def _constraints(x: Tensor, tolerance: float) -> dict[str, Tensor]:
        v, m = x.chunk(2, -1)
        unit = (norm(v) - 1).abs() <= tolerance
        rigid = dot(v, m).abs() <= tolerance * (norm(m) + 1)
        return {
            "is not of unit weight, which unitize() restores": unit[..., 0],
            "breaks v · m + vw mw = 0, which unitize() restores": rigid[..., 0],
        }


compile_matmul(Motor)


@overload
def rotate(x: Element, axis: Line, angle: Numbers, *, degrees: bool = False) -> Element: ...
@overload
def rotate(x: Numbers, axis: Line, angle: Numbers, *, degrees: bool = False) -> Tensor: ...
def rotate(x: Any, axis: Line, angle: Numbers, *, degrees: bool = False) -> Any:
    """Turn points ``(..., 3)``, or a Point, Line or Plane, by ``angle`` ``(...)`` about ``axis``.

    The turn is right-handed about the axis's direction. Returns the kind that it was given.
    """
    line = unwrap("axis", axis, Line).value
    return move(x, operations.ROTATION.actions, line, angle, degrees=degrees)
