"""From a network's features to an axis line and an angle."""

from torch import Tensor

from .._inputs import Numbers
from ..elements import Line
from ..kernel import operations
from ._head import Head


class RotationHead(Head):
    """The last layer of a network that predicts a hinge.

    The network gives a direction, a point about ``center`` in units of ``scale``, and the angle's
    cosine and sine. These are continuous in an oriented axis and its angle, also at 0 and at π.
    """

    _outputs = 8

    def forward(self, features: Numbers) -> tuple[Line, Tensor]:
        """A unitized Line ``(...)`` and an angle ``(...)`` in [−π, π]."""
        axis, angle = self._decode(operations.ROTATION_HEAD, features)
        return Line(axis), angle
