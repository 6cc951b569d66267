"""From a network's features to an axis line and an angle."""

from typing import TYPE_CHECKING

from torch import Tensor
from typing_extensions import Self, Unpack

from .._arguments.types import Numbers
from ..elements import Line, Point
from ..kernel import operations
from ._frame import FrameOptions, frame_of_data
from ._head import Head


class RotationHead(Head):
    """The last layer of a network that predicts a hinge.

    The network gives a direction, a point about ``center`` in units of ``scale``, and the angle's
    cosine and sine. These are continuous in an oriented axis and its angle, also at 0 and at π.
    Make it with ``for_data``, and train it with ``losses.rotation_loss``.

    Args:
        in_features: the size of the last dimension of the features.
        center, scale: where the hinges lie, ``(..., 3)``, and their size, in the data's units.
        device, dtype: of the parameters.

    Raises:
        ValueError: for fewer than one feature, or a scale of 0 or less.

    The parameters are those of ``linear``, a ``torch.nn.Linear``.

    >>> import torch, torchrga as rga
    >>> axis, angle = rga.nn.RotationHead(64)(torch.randn(10, 64))
    >>> axis.shape, angle.shape
    (torch.Size([10]), torch.Size([10]))
    """

    _outputs = 8

    @classmethod
    def for_data(
        cls, in_features: int, points: Point | Numbers, **options: Unpack[FrameOptions]
    ) -> Self:
        """A head with the center, scale, dtype and device of the data.

        Args:
            in_features, options: as for the constructor.
            points: ``(..., 3)``, the scenes that hold the hinges. Those with NaN are left out.

        Raises:
            ValueError: if a point is infinite, or there is none.
        """
        frame: FrameOptions = {**frame_of_data(points), **options}
        return cls(in_features, **frame)

    def forward(self, features: Numbers) -> tuple[Line, Tensor]:
        """Predict hinges.

        Args:
            features: ``(..., in_features)``.

        Returns:
            Unitized Lines ``(...)``, and angles ``(...)`` in [−π, π] radians.

        Raises:
            ValueError: if the features have another size.
        """
        axis, angle = self._decode(operations.ROTATION_HEAD, features)
        return Line(axis), angle

    if TYPE_CHECKING:
        __call__ = forward
