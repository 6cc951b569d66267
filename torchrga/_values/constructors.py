"""The constructors of Motor that start from geometry."""

import torch
from typing_extensions import Self

from .._arguments.convert import compute
from .._arguments.evaluate import evaluate
from .._arguments.types import Arg, Device, Dtype, Numbers, Sizes
from ..elements import Line, Plane, Point
from ..formulas import between, motors
from ..geometry import Operand, Table, pairwise
from ..kernel import operations
from .base import Value, unwrap
from .batch import sizes
from .slips import Constructor

_BETWEEN: Table = {
    (Point, Point): between.between_points,
    (Line, Line): between.between_lines,
    (Plane, Plane): between.between_planes,
}


class Constructors(Value):
    """A part of Motor."""

    @classmethod
    def identity(cls, *shape: Sizes, dtype: Dtype = None, device: Device = None) -> Self:
        """Motors that move nothing.

        Args:
            shape: the batch shape, as several numbers or as one sequence.
            dtype, device: by default, torch's.
        """
        shift = torch.zeros(*sizes(shape), 3, dtype=dtype, device=device)
        return cls.translation(shift, dtype=dtype)

    @classmethod
    def random(
        cls,
        *shape: Sizes,
        generator: torch.Generator | None = None,
        dtype: Dtype = None,
        device: Device = None,
    ) -> Self:
        """Motors uniform in orientation, with a standard normal translation.

        Args:
            shape: the batch shape, as several numbers or as one sequence.
            generator, dtype, device: by default, torch's.
        """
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
    ) -> Self:
        """The turn about a line: R = l sin φ + 𝟙 cos φ, for the angle 2φ.

        Args:
            axis: Lines ``(...)`` of any length. One without a direction gives NaN.
            angle: ``(...)``, in radians, right-handed about the axis's direction.
            degrees: True if ``angle`` is in degrees.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            TypeError: if ``axis`` is no Line.
            ValueError: if the shapes do not broadcast.
        """
        line = unwrap("axis", axis, Line).value
        turn = operations.ROTATION.motor
        return cls(evaluate(turn, line, angle, degrees=degrees, dtype=dtype, device=device))

    @classmethod
    def translation(cls, t: Numbers, *, dtype: Dtype = None, device: Device = None) -> Self:
        """The shift x ↦ x + t. To read a motor's translation, use ``as_translation``.

        Args:
            t: ``(..., 3)``, in the data's units.
            dtype, device: by default, those of ``t``.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: if ``t`` has another shape.
        """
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
    ) -> Self:
        """A turn about a line, with a slide along it.

        Args:
            axis: Lines ``(...)`` of any length.
            angle: ``(...)``, in radians, right-handed about the axis's direction.
            distance: ``(...)``, along that direction, in the data's units.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            TypeError: if ``axis`` is no Line.
            ValueError: if the shapes do not broadcast.
        """
        inputs = unwrap("axis", axis, Line).value, angle, distance
        return cls(evaluate(operations.SCREW, *inputs, dtype=dtype, device=device))

    @classmethod
    def exp(cls, twist: Numbers, *, dtype: Dtype = None, device: Device = None) -> Self:
        """The motion that a constant velocity reaches in unit time. ``log`` is its inverse.

        Args:
            twist: ``(..., 6)``: the angular velocity in radians, then the origin's velocity. The
                latter is not the translation: for that, use ``from_rotvec``.
            dtype, device: by default, those of ``twist``.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: if ``twist`` has another shape.
        """
        return cls(evaluate(operations.EXP, twist, dtype=dtype, device=device))

    @classmethod
    def between(cls, a: Operand, b: Operand) -> Self:
        """The least motion that takes one element onto another, orientation and all.

        Args:
            a, b: two Points or positions ``(..., 3)``, two Lines or two Planes ``(...)``.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            TypeError: if the kinds differ.
            ValueError: if the shapes do not broadcast.
        """
        return cls(pairwise("between", _BETWEEN, a, b))


for _name, _mend in {
    "translation": "Use motor.as_translation().",
    "rotation": "Use motor.as_rotvec(), or motor.as_matrix()[..., :3, :3].",
}.items():
    setattr(Constructors, _name, Constructor(vars(Constructors)[_name].__func__, _mend))
