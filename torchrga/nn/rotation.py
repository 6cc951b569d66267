"""The rotation about a learnable line."""

from typing import TYPE_CHECKING, overload

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._arguments.evaluate import evaluate
from .._arguments.messages import require
from .._arguments.types import Arg, Device, Numbers, Shape, Sizes
from .._values.base import unwrap
from ..elements import Element, Line, Movable, Moved, Point, move
from ..formulas.vectors import concat, unit
from ..kernel import operations
from ..motor import Motor
from ._frame import FrameOptions, frame_of_data
from ._placed import exact, in_frame
from ._self_placing import Changes, SelfPlacing


class _Options(FrameOptions, total=False):
    shape: Sizes | None
    learn_axis: bool
    learn_angle: bool


class Rotation(SelfPlacing):
    """Rotates points, lines and planes about a line, and learns that line and the angle.

    Args:
        axis: a Line of any batch shape. Without one, a direction is drawn through ``center``.
        angle: ``(...)``, in radians. ``torch.zeros(T, 1)`` with one axis is a hinge in T frames.
        shape: the batch shape of the axes to draw, as for many starts. If ``angle`` is one
            number, each gets its own copy of it.
        center, scale: where the data lie, ``(..., 3)``, and their size. If neither is given, both
            come from the first call that records gradients. One alone leaves the other at 0 or 1.
        learn_axis, learn_angle: False freezes that parameter.
        device, dtype: of the parameters; by default those of the arguments.

    Raises:
        TypeError: if ``axis`` is not a Line.
        ValueError: for numbers that are not finite, a zero direction, a scale of 0 or less, or a
            ``shape`` that does not fit.

    The parameters are ``angle`` and ``line``, the axis about ``center`` in units of ``scale``.
    The first three numbers of ``line`` must not all be 0: such an axis gives NaN.
    Where the angles are unknown and the axis may be far from the data, use ``Joint``.

    >>> import torch, torchrga as rga
    >>> layer = rga.nn.Rotation(rga.Line.from_point_direction([1, 0, 0], [0, 0, 1]))
    >>> layer(torch.tensor([3.0, 0, 0]))[1].backward()
    >>> layer.angle.grad  # the point is 2 away from the axis
    tensor(2.)
    """

    line: torch.nn.Parameter
    angle: torch.nn.Parameter
    _names = "line", "angle"

    def __init__(
        self,
        axis: Line | None = None,
        angle: Numbers = 0.0,
        *,
        shape: Sizes | None = None,
        center: Point | Numbers | None = None,
        scale: Numbers | None = None,
        learn_axis: bool = True,
        learn_angle: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        given_angle = Arg("angle", angle)
        given = [] if axis is None else [unwrap("axis", axis, Line)]
        super().__init__(center, scale, *given, given_angle, device=device, dtype=dtype)
        self._random = axis is None
        angle = exact(given_angle)
        drawn = self._shape_to_draw(shape, axis, angle)
        line = self._in_own_frame(*given) if given else self._draw(drawn)
        if shape is not None and not angle.dim():
            angle = angle.expand(drawn).clone()
        require(angle.isfinite(), "angle{at} is not finite.")
        self._add_parameter("line", line, learn_axis)
        self._add_parameter("angle", angle, learn_angle)
        self._await_first_call(self._finds_frame)

    @classmethod
    def for_data(
        cls,
        points: Point | Numbers,
        axis: Line | None = None,
        angle: Numbers = 0.0,
        **options: Unpack[_Options],
    ) -> Self:
        """A layer with the center, scale, dtype and device of the data.

        Args:
            points: ``(..., 3)``, all taken as one cloud. Those with NaN are left out.
            axis, angle, options: as for the constructor.

        Raises:
            ValueError: if a point is infinite, or there is none.
        """
        frame: _Options = {**frame_of_data(points), **options}
        return cls(axis, angle, **frame)

    @property
    def axis(self) -> Line:
        """The axis ``(...)``, unitized and attached to the graph."""
        return Line(self._watched(self._in_world_frame(self.line).tensor))

    def motor(self, angle: Numbers | None = None) -> Motor:
        """The Motor ``(...)`` for the stored angle, or for ``angle`` ``(...)`` in radians."""
        line, stored, center, scale = self._inputs()
        inputs = line, stored if angle is None else angle, center, scale
        return Motor(evaluate(operations.PLACED_ROTATION.motor, *inputs))

    @overload
    def forward(self, x: Element, angle: Numbers | None = None) -> Element: ...
    @overload
    def forward(self, x: Numbers, angle: Numbers | None = None) -> Tensor: ...
    def forward(self, x: Movable, angle: Numbers | None = None) -> Moved:
        """Rotate points, lines or planes.

        Args:
            x: points ``(..., 3)``, or a Point, Line or Plane ``(...)``.
            angle: ``(...)``, in radians, in place of the stored angle.

        Returns:
            The same type as ``x``, in the batch shape to which all broadcast.

        Raises:
            TypeError: if ``x`` is a Motor.
            ValueError: if the shapes do not broadcast.
        """
        line, stored, center, scale = self._inputs(x)
        inputs = line, stored if angle is None else angle, center, scale
        return move(x, operations.PLACED_ROTATION.actions, inputs)

    if TYPE_CHECKING:
        __call__ = forward

    def _draw(self, shape: Shape) -> Tensor:
        direction = unit(torch.randn(*shape, 3, dtype=torch.float64, device="cpu"))
        return concat(direction, torch.zeros_like(direction))

    def _in_new_frame(self, center: Tensor, scale: Tensor) -> Changes | None:
        if not self.line.requires_grad:
            return None
        if self._holds_its_draw():
            return {}
        return {"line": in_frame(self._value("line"), center, scale)}

    def reset_parameters(self) -> None:
        """Return to what the constructor was given. An axis that it drew is drawn anew."""
        if self._random:
            self._initial["line"] = self._draw(tuple(self._initial["line"].shape[:-1]))
        super().reset_parameters()

    def extra_repr(self) -> str:
        return (
            f"axis_shape={tuple(self.line.shape[:-1])}, angle_shape={tuple(self.angle.shape)}, "
            f"{super().extra_repr()}, learn_axis={self.line.requires_grad}, "
            f"learn_angle={self.angle.requires_grad}"
        )
