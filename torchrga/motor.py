"""Motors: rigid motions, and the rotation about a line."""

from typing import Literal, overload

import torch
from torch import Tensor

from ._arguments.convert import cast, compute, gather
from ._arguments.evaluate import evaluate
from ._arguments.index import read_index
from ._arguments.messages import check_broadcast, check_choice, describe
from ._arguments.tree import PerJoint, read_parents
from ._arguments.types import Arg, Numbers
from ._matmul_patch import compile_matmul
from ._values import blending
from ._values.base import unwrap
from ._values.constructors import Constructors
from ._values.conversions import Conversions
from ._values.move import Element, Movable, Moved, move
from .elements import Line
from .formulas import exponential
from .formulas.vectors import dot, norm
from .kernel import composites, dispatch, operations


@overload
def rotate(x: Element, axis: Line, angle: Numbers, *, degrees: bool = False) -> Element: ...
@overload
def rotate(x: Numbers, axis: Line, angle: Numbers, *, degrees: bool = False) -> Tensor: ...
def rotate(x: Movable, axis: Line, angle: Numbers, *, degrees: bool = False) -> Moved:
    """Turn points, lines or planes about any line in space.

    Args:
        x: points ``(..., 3)``, or a Point, Line or Plane ``(...)``.
        axis: Lines ``(...)`` of any length. One without a direction gives NaN.
        angle: ``(...)``, in radians, right-handed about the axis's direction.
        degrees: True if ``angle`` is in degrees.

    Returns:
        The kind that it was given, in the batch shape to which all three broadcast.

    Raises:
        TypeError: if ``axis`` is no Line, or ``x`` is a Motor.
        ValueError: if the shapes do not broadcast.

    >>> import torch, torchrga as rga
    >>> hinge = rga.Line.from_point_direction([1, 0, 0], [0, 0, 1])
    >>> rga.rotate(torch.tensor([2.0, 0, 0]), hinge, 90, degrees=True)
    tensor([1.0000, 1.0000, 0.0000])
    """
    line = unwrap("axis", axis, Line).value
    return move(x, operations.ROTATION.actions, (line, angle), degrees)


class Motor(Constructors, Conversions):
    """Rigid motions. ``a @ b`` is first ``b`` and then ``a``, and ``motor.apply(x)`` moves x.

    The components ``(..., 8)`` are vx vy vz vw mx my mz mw. Q and −Q are the same motion.
    ``Motor(tensor)`` wraps such numbers as they are, with an optional ``dtype`` and ``device``.

    >>> import torchrga as rga
    >>> lift = rga.Motor.translation([0, 0, 2])
    >>> (lift @ lift).apply([1, 0, 0])
    tensor([1., 0., 4.])
    """

    _size = 8
    _mend = "Make one with Motor.rotation, Motor.from_matrix or Motor.from_quaternion."

    @overload
    def apply(self, x: Element) -> Element: ...
    @overload
    def apply(self, x: Numbers) -> Tensor: ...
    def apply(self, x: Movable) -> Moved:
        """Move points, lines or planes.

        Args:
            x: points ``(..., 3)``, or a Point, Line or Plane ``(...)``.

        Returns:
            The kind that it was given. For a cloud ``(B, N, 3)`` to each motor, use
            ``motors[:, None]``.

        Raises:
            TypeError: if ``x`` is a Motor.
            ValueError: if the shapes do not broadcast.
        """
        return move(x, operations.ACTIONS, (self.tensor,))

    def apply_direction(self, d: Numbers) -> Tensor:
        """Turn normals, rays or velocities, and do not shift them.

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
        return Motor(evaluate(operations.COMPOSE, self.tensor, other.tensor))

    def inverse(self) -> "Motor":
        """The motions ``(...)`` back, for unitized motors."""
        return Motor(evaluate(operations.INVERSE, self.tensor))

    def unitize(self) -> "Motor":
        """The valid motors ``(...)`` that any eight numbers stand for; NaN if v and vw are 0."""
        return Motor(evaluate(operations.UNITIZE, self.tensor))

    def log(self) -> Tensor:
        """The twists ``(..., 6)`` that ``exp`` takes: angular part first, of at most π radians."""
        return evaluate(operations.LOG, self.tensor)

    def adjoint(self) -> Tensor:
        """The matrices ``(..., 6, 6)`` that move twists into another frame, angular part first.

        For a unitized motor m, ``exp(m.adjoint() @ twist)`` is ``m @ exp(twist) @ m.inverse()``.
        """
        return evaluate(operations.ADJOINT, self.tensor)

    def as_screw(self) -> tuple[Line, Tensor, Tensor]:
        """What ``Motor.screw`` takes.

        Returns:
            The unitized axis, the angle in [0, π] and the distance along the axis, each ``(...)``.
            Without a turn, the axis passes through the origin.
        """
        axis, angle, distance = compute(exponential.as_screw, Arg("motor", self.tensor, (8,)))
        return Line(axis), angle, distance

    def interpolate(
        self, other: "Motor", t: Numbers, *, path: Literal["screw", "straight"] = "screw"
    ) -> "Motor":
        """The motion part of the way to another, with the shorter of the two rotations.

        Args:
            other: Motors ``(...)``.
            t: ``(...)``: 0 gives this motor, and 1 the other. It may lie outside of those.
            path: "screw" turns about one fixed line and slides along it, as a door does.
                "straight" is slerp for the rotation, and a straight line for the translation.

        Returns:
            Motors ``(...)``.

        Raises:
            TypeError: if ``other`` is no Motor.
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
            index: whole numbers ``(N, K)`` from 0 to J − 1. Each row blends the motors it names.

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
        blended = blending.blend_indexed(composites.GATHERED_MOTOR, table, index, weights)
        return cls(cast(blended, dtype))

    @classmethod
    def accumulate(cls, motors: "Motor", parents: PerJoint) -> "Motor":
        """From the local motors of a tree to its world motors: world[j] = world[parent] @ local[j].

        Args:
            motors: ``(..., J)``, each joint's motion in its parent's frame.
            parents: J whole numbers: each joint's parent, or −1 for the base, in any order.
                A tensor is not checked on a GPU, in a compiled or exported graph, or inside
                ``torch.func``. There a joint with no path to the base gets NaN.

        Returns:
            Motors ``(..., J)``.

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


compile_matmul(Motor)
