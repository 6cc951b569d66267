"""Motors: rigid motions, and the rotation about a line."""

from functools import partial
from typing import Any, TypeVar, overload

import torch
from torch import Tensor

from . import _checks
from ._inputs import Arg, Device, Numbers, check_broadcast, compute, describe, gather
from ._motion import evaluate, move
from ._private import compile_matmul
from ._value import Value, sizes, unwrap
from .elements import Line, Plane, Point
from .formulas import between, exponential, matrices, motors
from .formulas.vectors import concat, dot, norm
from .geometry import Table, pairwise
from .kernel import dispatch

Element = TypeVar("Element", Point, Line, Plane)
Dtype = torch.dtype | None

_rotation = partial(dispatch.run, dispatch.ROTATION, dispatch.MOTOR)
_pose = partial(dispatch.run, dispatch.POSE, dispatch.MOTOR)
_blend = motors.blend  # Motor.blend's argument hides the module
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
        return cls(evaluate(dispatch.POSE, dispatch.MOTOR, draw[..., :4], draw[..., 4:]))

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

        def formula(line: Tensor, angle: Tensor) -> Tensor:
            return _rotation(line, motors.radians(angle) if degrees else angle)

        args = unwrap("axis", axis, Line), Arg("angle", angle)
        return cls(compute(formula, *args, dtype=dtype, device=device))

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
        return cls(compute(exponential.exp, Arg("twist", twist, (6,)), dtype=dtype, device=device))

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
        (m, t), dtype = gather(Arg("m", m, None), _shift(translation), dtype=dtype, device=device)
        size = tuple(int(n) for n in m.shape[-2:])
        if size not in ((3, 3), (3, 4), (4, 4)):
            raise ValueError(f"m must be 3×3, 3×4 or 4×4 matrices, but is {describe(m)}.")
        if size != (3, 3) and translation is not None:
            raise ValueError("m has a translation of its own. With translation, pass a 3×3 m.")
        if not torch.jit.is_tracing():
            check_broadcast([("m", tuple(m.shape[:-2])), ("translation", tuple(t.shape[:-1]))])
        if check and _checks.can_read(m):
            _checks.check_matrix(m.detach(), dtype)
            if translation is not None:
                _checks.check_finite("translation", t)
        if size != (3, 3):
            m, t = m[..., :3, :3], m[..., :3, 3]
        # With errors of 0.01 in the matrix, this many refinements reach the dtype's precision.
        q = matrices.quaternion_of(m, 7 if m.dtype == torch.float64 else 3)
        return cls(evaluate(dispatch.POSE, dispatch.MOTOR, q, t).to(dtype))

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
        _checks.check_order(order)
        (q, t), dtype = gather(Arg("q", q, (4,)), _shift(translation), dtype=dtype, device=device)
        if check and _checks.can_read(q):
            _checks.check_quaternion("q", q)
            _checks.check_finite("translation", t)
        return cls(_pose(_reorder(q, order, -1), t).to(dtype))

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
        _checks.check_order(order)
        (dq,), dtype = gather(Arg("dq", dq, (8,)), dtype=dtype, device=device)
        if check and _checks.can_read(dq):
            _checks.check_quaternion("dq", dq)
        return cls(motors.unitize(_reorder(dq, order, -1)).to(dtype))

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
        return move(x, dispatch.GIVEN, self.tensor)

    def __matmul__(self, other: "Motor") -> "Motor":
        if not isinstance(other, Motor):
            raise TypeError(
                f"@ composes two Motors, but got {describe(other)}. To move it, use motor.apply(x)."
            )
        return Motor(evaluate(dispatch.GIVEN, dispatch.COMPOSE, self.tensor, other.tensor))

    def inverse(self) -> "Motor":
        """The motion back, for a unitized motor."""
        return Motor(motors.inverse(self.tensor))

    def unitize(self) -> "Motor":
        """The valid motor that any eight numbers stand for; NaN if the first four are 0."""
        return Motor(self._compute(motors.unitize))

    def log(self) -> Tensor:
        """The twist ``(..., 6)``, angular part first, with an angle of at most π."""
        return self._compute(exponential.log)

    def interpolate(self, other: "Motor", t: Numbers) -> "Motor":
        """The motion at ``t`` ``(...)`` along the shorter screw from here (0) to ``other`` (1)."""
        args = unwrap("other", other, Motor), Arg("t", t)
        return Motor(self._compute(exponential.interpolate, *args))

    def as_screw(self) -> tuple[Line, Tensor, Tensor]:
        """The axis, the angle in [0, π] and the distance that ``Motor.screw`` would take."""
        axis, angle, distance = self._compute(exponential.as_screw)
        return Line(axis), angle, distance

    def as_matrix(self) -> Tensor:
        """Matrices ``(..., 4, 4)`` that act on homogeneous column vectors."""
        return evaluate(dispatch.GIVEN, dispatch.MATRIX, self.tensor).unflatten(-1, (4, 4))

    def as_quaternion(self, *, order: str) -> tuple[Tensor, Tensor]:
        """The quaternions ``(..., 4)`` and the translations ``(..., 3)``."""
        return self.as_dual_quaternion(order=order)[..., :4], self._compute(motors.translation_of)

    def as_dual_quaternion(self, *, order: str) -> Tensor:
        """Dual quaternions ``(..., 8)``, real part first."""
        _checks.check_order(order)
        return _reorder(self.tensor, order, 1).clone()

    def _compute(self, formula: Any, *args: Arg) -> Any:
        return compute(formula, Arg("motor", self.tensor, (8,)), *args)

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
    return move(x, dispatch.ROTATION, line, angle, degrees=degrees)


def _shift(translation: Numbers | None) -> Arg:
    missing = translation is None
    return Arg("translation", 0.0 if missing else translation, (3,), fills=missing)


def _reorder(x: Tensor, order: str, shift: int) -> Tensor:
    """Each quaternion in ``x``, from xyzw to ``order`` (shift 1) or back (−1)."""
    return x if order == "xyzw" else concat(*(q.roll(shift, -1) for q in x.split(4, -1)))
