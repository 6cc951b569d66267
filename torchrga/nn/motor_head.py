"""From a network's features to a pose."""

from .._inputs import Numbers
from ..kernel import operations
from ..motor import Motor
from ._head import Head


class MotorHead(Head):
    """The last layer of a network that predicts a pose.

    The network gives two columns of the rotation matrix (Zhou et al. 2019), which unlike a
    quaternion are continuous in the pose, and the shift of ``center`` in units of ``scale``.
    """

    _outputs = 9

    def forward(self, features: Numbers) -> Motor:
        """A unitized Motor ``(...)``."""
        return Motor(self._decode(operations.MOTOR_HEAD, features))
