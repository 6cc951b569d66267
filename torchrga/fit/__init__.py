"""One-call least-squares fits. ``core`` is the pipeline, and each other folder plugs into it."""

from .joint.fit import fit_joint
from .joint.scans.fit import fit_joint_from_scans
from .pnp.fit import fit_camera
from .registration.fit import fit_motor
from .results import AxisFit, JointFit, MotorFit
from .revolute.fit import fit_axis

__all__ = [
    "AxisFit",
    "JointFit",
    "MotorFit",
    "fit_axis",
    "fit_camera",
    "fit_joint",
    "fit_joint_from_scans",
    "fit_motor",
]
