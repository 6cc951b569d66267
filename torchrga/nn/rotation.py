"""The rotation about a learnable line."""

from typing import Any

import torch
from torch import Tensor

from .._inputs import Arg, Device, Numbers, require
from .._motion import evaluate, move
from .._value import unwrap
from ..elements import Line, Point
from ..formulas.vectors import concat, unit
from ..kernel import operations
from ..motor import Motor
from ._placed import Placed, exact, frame_of_data


class Rotation(Placed):
    """Turns points, lines and planes about a line, and learns that line and the angle.

    Args:
        axis: a Line of any batch shape. Without one, a direction is drawn through ``center``.
        angle: ``(...)``, in radians. ``torch.zeros(T, 1)`` with one axis is a hinge in T frames.
        center, scale: where the data lie, ``(..., 3)``, and their size. See ``for_data``.
        learn_axis, learn_angle: False freezes that parameter.

    The parameters are ``angle`` and ``line``, the axis about ``center`` in units of ``scale``.
    """

    line: torch.nn.Parameter
    angle: torch.nn.Parameter

    def __init__(
        self,
        axis: Line | None = None,
        angle: Numbers = 0.0,
        *,
        center: Point | Numbers = 0.0,
        scale: Numbers = 1.0,
        learn_axis: bool = True,
        learn_angle: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        turn = Arg("angle", angle)
        given = [] if axis is None else [unwrap("axis", axis, Line)]
        super().__init__(center, scale, *given, turn, device=device, dtype=dtype)
        self._random = axis is None
        line = self._localise(*given) if given else self._draw()
        angle = exact(turn)
        require(angle.isfinite(), "angle{at} is not finite.")
        self._add_parameter("line", line, learn_axis)
        self._add_parameter("angle", angle, learn_angle)

    @classmethod
    def for_data(
        cls, points: Point | Numbers, axis: Line | None = None, angle: Numbers = 0.0, **options: Any
    ) -> "Rotation":
        """A layer with the center, scale, dtype and device of ``points`` ``(..., 3)``."""
        return cls(axis, angle, **(frame_of_data(points) | options))

    @property
    def axis(self) -> Line:
        """The axis, unitized and attached to the graph."""
        return self._publish(self.line)

    def motor(self, angle: Numbers | None = None) -> Motor:
        """The rotation, by the stored angle unless one is given."""
        inputs = self._inputs("line", "angle", angle)
        return Motor(evaluate(operations.PLACED_ROTATION.motor, *inputs))

    def forward(self, x: Any, angle: Numbers | None = None) -> Any:
        """Turn points ``(..., 3)``, or a Point, Line or Plane. Returns the same kind."""
        return move(x, operations.PLACED_ROTATION.actions, *self._inputs("line", "angle", angle))

    def _draw(self) -> Tensor:
        direction = unit(self._randn(3))
        return concat(direction, torch.zeros_like(direction))

    def reset_parameters(self) -> None:
        if self._random:
            self._initial["line"] = self._draw()
        super().reset_parameters()

    def extra_repr(self) -> str:
        return (
            f"axis_shape={tuple(self.line.shape[:-1])}, angle_shape={tuple(self.angle.shape)}, "
            f"{super().extra_repr()}, learn_axis={self.line.requires_grad}, "
            f"learn_angle={self.angle.requires_grad}"
        )
