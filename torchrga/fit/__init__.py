"""One-call least-squares fits. The entry points are in ``pose/fits.py`` and ``joint/fits.py``.

The modules beside this one are their toolbox. They compute in float64, on a batch that has been
flattened to one dimension B. An "error" is the squared length of a residual, and its "rank" is the
number of independent components in it. A "state" ``(B, S)`` is an answer, in coordinates in which
the data have size 1, and a "step" is a small change of a state.
"""

from .joint.fits import fit_axis, fit_joint
from .pose.fits import fit_camera, fit_motor
from .results import AxisFit, JointFit, MotorFit

__all__ = [
    "AxisFit",
    "JointFit",
    "MotorFit",
    "fit_axis",
    "fit_camera",
    "fit_joint",
    "fit_motor",
]
