"""One-call least-squares fits. ``solver`` is the pipeline, and the other folders use it."""

from .articulation.axis import fit_axis
from .articulation.joint import fit_joint
from .pose.pnp import fit_camera
from .pose.registration import fit_motor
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
