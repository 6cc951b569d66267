"""A learnable pose."""

from typing import TYPE_CHECKING, overload

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._arguments.evaluate import evaluate
from .._arguments.messages import require
from .._arguments.types import Device, Numbers
from .._values.base import unwrap
from ..elements import Element, Movable, Moved, Point, move
from ..formulas import motors
from ..formulas.transform import transform_xyz
from ..formulas.vectors import spread
from ..kernel import operations
from ..motor import Motor
from ._frame import FrameOptions, frame_of_data
from ._placed import exact
from ._self_placing import Changes, SelfPlacing


class RigidMotion(SelfPlacing):
    """Moves points, lines and planes rigidly, and learns the motion.

    Args:
        motor: the Motor to start from, of any batch shape; the identity if not given.
        center, scale: where the data lie, ``(..., 3)``, and their size. If neither is given, both
            come from the first call that records gradients. One alone leaves the other at 0 or 1.
        device, dtype: of the parameters; by default those of the arguments.

    Raises:
        TypeError: if ``motor`` is not a Motor.
        ValueError: for numbers that are not finite, a zero motor, or a scale of 0 or less.

    The parameters are ``quaternion`` (xyzw, of any length), which rotates about ``center`` and has
    no singular orientation, and ``translation``, the shift of ``center`` in units of ``scale``.
    A quaternion of four zeros gives NaN.

    >>> import torchrga as rga
    >>> layer = rga.nn.RigidMotion(rga.Motor.translation([0, 0, 2]))
    >>> layer([1, 0, 0]).tolist()
    [1.0, 0.0, 2.0]
    """

    quaternion: torch.nn.Parameter
    translation: torch.nn.Parameter
    _names = "translation", "quaternion"

    def __init__(
        self,
        motor: Motor | None = None,
        *,
        center: Point | Numbers | None = None,
        scale: Numbers | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        given = [] if motor is None else [unwrap("motor", motor, Motor)]
        super().__init__(center, scale, *given, device=device, dtype=dtype)
        start = exact(*given) if given else Motor.identity(device="cpu").tensor.double()
        require(start.isfinite().all(-1), "motor{at} is not finite.")
        require((start[..., :4] != 0).any(-1), "motor{at} has zero weight. Use Motor.identity().")
        start = motors.unitize(start)
        shift = _shift_of_center(start, *self._frame_beside(start))
        self._add_parameter("quaternion", spread(start[..., :4], shift))
        self._add_parameter("translation", shift)
        self._await_first_call(self._finds_frame)

    @classmethod
    def for_data(
        cls, points: Point | Numbers, motor: Motor | None = None, **options: Unpack[FrameOptions]
    ) -> Self:
        """A layer with the center, scale, dtype and device of the data.

        Args:
            points: ``(..., 3)``, all taken as one cloud. Those with NaN are left out.
            motor, options: as for the constructor.

        Raises:
            ValueError: if a point is infinite, or there is none.
        """
        frame: FrameOptions = {**frame_of_data(points), **options}
        return cls(motor, **frame)

    def motor(self) -> Motor:
        """The Motor ``(...)``, unitized and attached to the graph."""
        shift, quaternion, center, scale = self._inputs()
        return Motor(evaluate(operations.PLACED_POSE.motor, quaternion, shift, center, scale))

    @overload
    def forward(self, x: Element) -> Element: ...
    @overload
    def forward(self, x: Numbers) -> Tensor: ...
    def forward(self, x: Movable) -> Moved:
        """Move points, lines or planes.

        Args:
            x: points ``(..., 3)``, or a Point, Line or Plane ``(...)``.

        Returns:
            The same type as ``x``, in the batch shape to which all broadcast.

        Raises:
            TypeError: if ``x`` is a Motor.
            ValueError: if the shapes do not broadcast.
        """
        shift, quaternion, center, scale = self._inputs(x)
        return move(x, operations.PLACED_POSE.actions, (quaternion, shift, center, scale))

    if TYPE_CHECKING:
        __call__ = forward

    def _in_new_frame(self, center: Tensor, scale: Tensor) -> Changes | None:
        if not self.translation.requires_grad:  # the layer then rotates about the present center
            return None
        motor = motors.pose(self._value("quaternion"), self._value("translation"))
        shift = _shift_of_center(motor, center, scale)
        return {"translation": shift} if shift.shape == self.translation.shape else None

    def extra_repr(self) -> str:
        return f"shape={tuple(self.quaternion.shape[:-1])}, {super().extra_repr()}"


def _shift_of_center(motor: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    return (transform_xyz(motor, center) - center) / scale[..., None]
