"""From a network's features to a pose."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor
from typing_extensions import Self, Unpack

from .._arguments.convert import transfer
from .._arguments.rigidity import check_finite
from .._arguments.types import Device, Numbers
from .._values.base import unwrap
from ..elements import Point, position
from ..kernel import operations
from ..motor import Motor
from ._frame import FrameOptions, frame_of_poses
from ._head import Head
from ._placed import brief, exact


class _Options(FrameOptions, total=False):
    offset: Numbers


class MotorHead(Head):
    """The last layer of a network that predicts a pose.

    The network gives two columns of the rotation matrix (Zhou et al. 2019), which unlike a
    quaternion are continuous in the pose, and the shift of ``center`` in units of ``scale``.
    Make it with ``for_data``, unless the poses move the object by about 1.

    Args:
        in_features: the size of the last dimension of the features.
        center: ``(..., 3)``, the object's middle in its own frame, about which it rotates.
        scale: ``(...)``, how far the poses spread, in the data's units.
        offset: ``(..., 3)``, the mean shift of ``center``, such as the distance from a camera.
        device, dtype: of the parameters.

    Raises:
        ValueError: for fewer than one feature, or a scale of 0 or less.

    The parameters are those of ``linear``, a ``torch.nn.Linear``.

    >>> import torch, torchrga as rga
    >>> rga.nn.MotorHead(64)(torch.randn(10, 64)).shape
    torch.Size([10])
    """

    offset: Tensor
    _outputs = 9
    _frame_names = "center", "scale", "offset"
    _added_entries = (("offset", "center"),)  # formats 1 to 3 have no offset

    def __init__(
        self,
        in_features: int,
        *,
        center: Point | Numbers = 0.0,
        scale: Numbers = 1.0,
        offset: Numbers = 0.0,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, center=center, scale=scale, device=device, dtype=dtype)
        initial = self._initial["offset"] = exact(position("offset", offset, fills=True))
        if not initial.is_meta:
            check_finite("offset", initial)
        self.register_buffer(
            "offset", transfer(initial, self.center.device, self.center.dtype).clone()
        )

    @classmethod
    def for_data(
        cls,
        in_features: int,
        poses: Motor,
        points: Point | Numbers | None = None,
        **options: Unpack[_Options],
    ) -> Self:
        """A head whose outputs of 0 put the object where the poses put it on average.

        It needs no tuning in any unit, and at any distance from the camera.

        Args:
            in_features, options: as for the constructor.
            poses: Motors of any batch shape, such as the training labels. NaN ones are left out.
            points: the object's model ``(..., 3)``, in its own frame. By default, its origin.

        Raises:
            TypeError: if ``poses`` is not a Motor.
            ValueError: if a number is infinite, or there is no pose or no point.
        """
        frame, offset = frame_of_poses(unwrap("poses", poses, Motor), points)
        merged: _Options = {**frame, "offset": offset, **options}
        return cls(in_features, **merged)

    def forward(self, features: Numbers) -> Motor:
        """Predict poses.

        Args:
            features: ``(..., in_features)``.

        Returns:
            Unitized Motors ``(...)``.

        Raises:
            ValueError: if the features have another size.
        """
        return Motor(self._decode(operations.MOTOR_HEAD, features))

    if TYPE_CHECKING:
        __call__ = forward

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, offset={brief(self.offset)}"
