"""A learnable pose."""

from typing import Any

import torch

from .._inputs import Device, Numbers, require
from .._motion import evaluate, move
from .._value import unwrap
from ..elements import Point
from ..formulas import motors
from ..formulas.transform import transform_xyz
from ..formulas.vectors import spread
from ..kernel import operations
from ..motor import Motor
from ._placed import Placed, exact, frame_of_data


class RigidMotion(Placed):
    """Moves points, lines and planes rigidly, and learns the motion.

    Args:
        motor: the Motor to start from, of any batch shape; the identity if not given.
        center, scale: where the data lie, ``(..., 3)``, and their size. See ``for_data``.

    The parameters are ``quaternion`` (xyzw, of any length), which turns about ``center`` and has
    no singular orientation, and ``translation``, the shift of ``center`` in units of ``scale``.
    """

    quaternion: torch.nn.Parameter
    translation: torch.nn.Parameter

    def __init__(
        self,
        motor: Motor | None = None,
        *,
        center: Point | Numbers = 0.0,
        scale: Numbers = 1.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        given = [] if motor is None else [unwrap("motor", motor, Motor)]
        super().__init__(center, scale, *given, device=device, dtype=dtype)
        start = exact(*given) if given else Motor.identity(device="cpu").tensor.double()
        require(start.isfinite().all(-1), "motor{at} is not finite.")
        require((start[..., :4] != 0).any(-1), "motor{at} has zero weight. Use Motor.identity().")
        start, (center, scale) = motors.unitize(start), self._frame_beside(start)
        shift = (transform_xyz(start, center) - center) / scale[..., None]
        self._add_parameter("quaternion", spread(start[..., :4], shift))
        self._add_parameter("translation", shift)

    @classmethod
    def for_data(
        cls, points: Point | Numbers, motor: Motor | None = None, **options: Any
    ) -> "RigidMotion":
        """A layer with the center, scale, dtype and device of ``points`` ``(..., 3)``."""
        return cls(motor, **(frame_of_data(points) | options))

    def motor(self) -> Motor:
        """The motion, unitized and attached to the graph."""
        inputs = self._inputs("quaternion", "translation")
        return Motor(evaluate(operations.PLACED_POSE.motor, *inputs))

    def forward(self, x: Any) -> Any:
        """Move points ``(..., 3)``, or a Point, Line or Plane. Returns the same kind."""
        return move(x, operations.PLACED_POSE.actions, *self._inputs("quaternion", "translation"))

    def extra_repr(self) -> str:
        return f"shape={tuple(self.quaternion.shape[:-1])}, {super().extra_repr()}"
