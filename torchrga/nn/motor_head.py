"""From a network's features to a pose."""

from typing import TYPE_CHECKING

from .._arguments.types import Numbers
from ..kernel import operations
from ..motor import Motor
from ._head import Head


class MotorHead(Head):
    """The last layer of a network that predicts a pose.

    The network gives two columns of the rotation matrix (Zhou et al. 2019), which unlike a
    quaternion are continuous in the pose, and the shift of ``center`` in units of ``scale``.

    Args:
        in_features: the size of the last dimension of the features.
        center, scale: where the objects lie, ``(..., 3)``, and their size, in the data's units.
        device, dtype: of the parameters.

    Raises:
        ValueError: for fewer than one feature, or a scale of 0 or less.

    The parameters are those of ``linear``, a ``torch.nn.Linear``.

    >>> import torch, torchrga as rga
    >>> rga.nn.MotorHead(64)(torch.randn(10, 64)).shape
    torch.Size([10])
    """

    _outputs = 9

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
