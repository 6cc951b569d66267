"""Motors: rigid motions, and the rotation about a line."""

from typing import Literal, overload

import torch
from torch import Tensor
from typing_extensions import Self

from ._arguments.convert import cast, compute, gather
from ._arguments.evaluate import evaluate
from ._arguments.index import read_index
from ._arguments.messages import check_broadcast, check_choice, describe
from ._arguments.tree import PerJoint, read_parents
from ._arguments.types import Arg, Device, Dtype, Numbers, Sizes
from ._matmul_patch import compile_matmul
from ._values import blending
from ._values.base import Value, unwrap
from ._values.batch import sizes
from ._values.conversions import Conversions
from ._values.misuse import mark_as_constructor
from .elements import Element, Line, Movable, Moved, Plane, Point, move
from .formulas import between, exponential
from .formulas import motors as motor_formulas
from .formulas.vectors import dot, norm
from .geometry import Operand, Table, pairwise
from .kernel import composites, dispatch, operations

_BETWEEN: Table = {
    (Point, Point): between.between_points,
    (Line, Line): between.between_lines,
    (Plane, Plane): between.between_planes,
}


@overload
def rotate(x: Element, axis: Line, angle: Numbers, *, degrees: bool = False) -> Element: ...
@overload
def rotate(x: Numbers, axis: Line, angle: Numbers, *, degrees: bool = False) -> Tensor: ...
def rotate(x: Movable, axis: Line, angle: Numbers, *, degrees: bool = False) -> Moved:
    """Rotate points, lines or planes about any line in space.

    Args:
        x: points ``(..., 3)``, or a Point, Line or Plane ``(...)``.
        axis: Lines ``(...)`` of any length. One without a direction gives NaN.
        angle: ``(...)``, in radians, right-handed about the axis's direction.
        degrees: True if ``angle`` is in degrees.

    Returns:
        The same type as ``x``, in the batch shape to which all three broadcast.

    Raises:
        TypeError: if ``axis`` is not a Line, or ``x`` is a Motor.
        ValueError: if the shapes do not broadcast.

    >>> import torch, torchrga as rga
    >>> hinge = rga.Line.from_point_direction([1, 0, 0], [0, 0, 1])
    >>> rga.rotate(torch.tensor([2.0, 0, 0]), hinge, 90, degrees=True)
    tensor([1.0000, 1.0000, 0.0000])
    """
    line = unwrap("axis", axis, Line).value
    return move(x, operations.ROTATION.actions, (line, angle), degrees)


class Motor(Value, Conversions):
    """Rigid motions. ``a @ b`` is first ``b`` and then ``a``, and ``motor.apply(x)`` moves x.

    The components ``(..., 8)`` are vx vy vz vw mx my mz mw. Q and −Q are the same motion.
    Any eight stand for the motion that ``unitize`` gives, and every function returns its result.

    Args:
        tensor: such numbers, which are wrapped as they are.
        dtype, device: as in ``torch.as_tensor``.

    >>> import torchrga as rga
    >>> lift = rga.Motor.translation([0, 0, 2])
    >>> (lift @ lift).apply([1, 0, 0])
    tensor([1., 0., 4.])
    """

    _size = 8
    _hint = "Make one with Motor.rotation, Motor.from_matrix or Motor.from_quaternion."

    @classmethod
    def identity(cls, *shape: Sizes, dtype: Dtype = None, device: Device = None) -> Self:
        """Identity motors.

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
        """The rotation about a line: R = l sin φ + 𝟙 cos φ, for the angle 2φ.

        Args:
            axis: Lines ``(...)`` of any length. One without a direction gives NaN.
            angle: ``(...)``, in radians, right-handed about the axis's direction.
            degrees: True if ``angle`` is in degrees.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            TypeError: if ``axis`` is not a Line.
            ValueError: if the shapes do not broadcast.
        """
        line = unwrap("axis", axis, Line).value
        operation = operations.ROTATION.motor
        return cls(evaluate(operation, line, angle, degrees=degrees, dtype=dtype, device=device))

    @classmethod
    def translation(cls, t: Numbers, *, dtype: Dtype = None, device: Device = None) -> Self:
        """The translation x ↦ x + t. To read a motor's translation, use ``as_translation``.

        Args:
            t: ``(..., 3)``, in the data's units.
            dtype, device: by default, those of ``t``.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            ValueError: if ``t`` has another shape.
        """
        return cls(
            compute(motor_formulas.translation, Arg("t", t, (3,)), dtype=dtype, device=device)
        )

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
        """A rotation about a line, with a translation along it.

        Args:
            axis: Lines ``(...)`` of any length.
            angle: ``(...)``, in radians, right-handed about the axis's direction.
            distance: ``(...)``, along that direction, in the data's units.
            dtype, device: by default, those of the arguments.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            TypeError: if ``axis`` is not a Line.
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
        """The smallest motion that takes one element onto another, including its orientation.

        Args:
            a, b: two Points or positions ``(..., 3)``, two Lines or two Planes ``(...)``.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            TypeError: if the kinds differ.
            ValueError: if the shapes do not broadcast.
        """
        return cls(pairwise("between", _BETWEEN, a, b))

    @overload
    def apply(self, x: Element) -> Element: ...
    @overload
    def apply(self, x: Numbers) -> Tensor: ...
    def apply(self, x: Movable) -> Moved:
        """Move points, lines or planes.

        Args:
            x: points ``(..., 3)``, or a Point, Line or Plane ``(...)``.

        Returns:
            The same type as ``x``. To move each cloud of ``(B, N, 3)`` by its own motor, use
            ``motors[:, None]``.

        Raises:
            TypeError: if ``x`` is a Motor.
            ValueError: if the shapes do not broadcast.
        """
        return move(x, operations.APPLY, (self.tensor,))

    def apply_direction(self, d: Numbers) -> Tensor:
        """Rotate normals, rays or velocities, without translating them.

        Args:
            d: directions ``(..., 3)`` of any length.

        Returns:
            ``(..., 3)``, of the same lengths.

        Raises:
            ValueError: if the shapes do not broadcast.
        """
        return evaluate(operations.DIRECTION, self.tensor, d)

    def __matmul__(self, other: "Motor") -> "Motor":
        if not isinstance(other, Motor):
            raise TypeError(
                f"@ composes two Motors, but got {describe(other)}. To move it, use motor.apply(x)."
            )
        return Motor(evaluate(operations.UNIT_PRODUCT, self.tensor, other.tensor))

    def inverse(self) -> "Motor":
        """The inverse motions ``(...)``, unitized."""
        return Motor(evaluate(operations.INVERSE, self.tensor))

    def unitize(self) -> "Motor":
        """Normalise any eight numbers to valid unit motors ``(...)``; NaN if v and vw are 0."""
        return Motor(evaluate(operations.UNITIZE, self.tensor))

    def log(self) -> Tensor:
        """The inverse of ``exp``: twists ``(..., 6)``, angular part first, of at most π radians."""
        return evaluate(operations.LOG, self.tensor)

    def adjoint(self) -> Tensor:
        """The matrices ``(..., 6, 6)`` that move twists into another frame, angular part first.

        For a motor m, ``exp(m.adjoint() @ twist)`` is ``m @ exp(twist) @ m.inverse()``.
        """
        return evaluate(operations.ADJOINT, self.tensor)

    def as_screw(self) -> tuple[Line, Tensor, Tensor]:
        """The screw parameters of the motions: the inverse of ``Motor.screw``.

        Returns:
            The unitized axis, the angle in [0, π] and the distance along the axis, each ``(...)``.
            Without a rotation, the axis passes through the origin.
        """
        axis, angle, distance = compute(_as_screw, Arg("motor", self.tensor, (8,)))
        return Line(axis), angle, distance

    def interpolate(
        self, other: "Motor", t: Numbers, *, path: Literal["screw", "straight"] = "screw"
    ) -> "Motor":
        """Interpolate towards another motor, along the shorter of the two rotations.

        Args:
            other: Motors ``(...)``.
            t: ``(...)``: 0 gives this motor, and 1 the other. It may lie outside of those.
            path: "screw" rotates about one fixed line and slides along it, as a door does.
                "straight" is slerp for the rotation, and a straight line for the translation.

        Returns:
            Unitized motors ``(...)``.

        Raises:
            TypeError: if ``other`` is not a Motor.
            ValueError: for another path, or shapes that do not broadcast.
        """
        check_choice("path", path, operations.INTERPOLATE)
        end = unwrap("other", other, Motor).value
        return Motor(evaluate(operations.INTERPOLATE[path], self.tensor, end, t))

    @classmethod
    def blend(cls, motors: "Motor", weights: Numbers, *, index: Numbers | None = None) -> "Motor":
        """The weighted mean of motors (Kavan et al. 2008), whatever their order and signs.

        Args:
            motors: ``(..., K)``, or with ``index``, ``(..., J)``.
            weights: ``(..., K)``, or with ``index``, ``(N, K)``. Only their proportions count.
            index: integers ``(N, K)`` from 0 to J − 1. Each row blends the motors it names.

        Returns:
            Unitized motors ``(...)``, or with ``index``, ``(..., N)``. A row of zero weights gives
            NaN, and no gradient to the motors or the weights.

        Raises:
            IndexError: for an index out of range, on the CPU. Elsewhere that row is NaN.
            ValueError: if there is no motor to blend, or the shapes do not broadcast.
        """
        arg = unwrap("motors", motors, Motor)
        if not motors.shape or (not torch.jit.is_tracing() and motors.shape[-1] == 0):
            raise ValueError(
                f"motors has batch shape {tuple(motors.shape)}, with nothing to blend over. "
                "Join several with stack(motors, -1)."
            )
        (table, weights), dtype = gather(arg, Arg("weights", weights), broadcast=index is None)
        if index is None:
            blended = dispatch.run(operations.BLENDED_MOTOR, blending.mix(table, weights))
            return cls(cast(blended, dtype))
        index = read_index(index, weights)
        if not torch.jit.is_tracing():
            tensors = {"motors": table, "weights": weights, "index": index}
            check_broadcast([(name, tuple(x.shape[:-2])) for name, x in tensors.items()])
        blended = blending.blend_indexed(operations.BLENDED_MOTOR, table, index, weights)
        return cls(cast(blended, dtype))

    @classmethod
    def accumulate(cls, motors: "Motor", parents: PerJoint) -> "Motor":
        """From the local motors of a tree to its world motors: world[j] = world[parent] @ local[j].

        Args:
            motors: ``(..., J)``, each joint's motion in its parent's frame.
            parents: J integers: each joint's parent, or −1 for the base, in any order.
                A tensor is not checked on a GPU, in a compiled or exported graph, or inside
                ``torch.func``. There a joint with no path to the base gets NaN.

        Returns:
            Unitized motors ``(..., J)``.

        Raises:
            ValueError: if ``parents`` has another length, a joint that is not there, or a cycle.
        """
        (local,), dtype = gather(unwrap("motors", motors, Motor))
        if not motors.ndim:
            raise ValueError(
                "motors must have batch shape (..., J), but has (). "
                "Join the joints with stack(motors, -1)."
            )
        return cls(
            cast(dispatch.run(composites.ACCUMULATE, local, read_parents(parents, local)), dtype)
        )

    @staticmethod
    def _constraints(x: Tensor, tolerance: float) -> dict[str, Tensor]:
        v, m = x.chunk(2, -1)
        unit = (norm(v) - 1).abs() <= tolerance
        rigid = dot(v, m).abs() <= tolerance * (norm(m) + 1)
        return {
            "is not of unit weight, which unitize() restores": unit[..., 0],
            "breaks v · m + vw mw = 0, which unitize() restores": rigid[..., 0],
        }


def _as_screw(motor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return exponential.as_screw(dispatch.run(operations.UNITIZE, motor))


mark_as_constructor(Motor, "translation", "Use motor.as_translation().")
mark_as_constructor(Motor, "rotation", "Use motor.as_rotvec(), or motor.as_rotation_matrix().")
compile_matmul(Motor)
