"""Rotate points, lines and planes about any line in space, and learn that line."""

from . import algebra, kernel, losses, nn, plot, testing
from ._combine import cat, stack, where
from .camera import to_pixels
from .elements import Line, Plane, Point
from .fit import (
    AxisFit,
    JointFit,
    MotorFit,
    fit_axis,
    fit_camera,
    fit_joint,
    fit_motor,
)
from .geometry import angle, distance, join, meet, project
from .motor import Motor, rotate
from .scans.fit import fit_joint_from_scans
from .skinning import skin

__all__ = [
    "AxisFit",
    "JointFit",
    "Line",
    "Motor",
    "MotorFit",
    "Plane",
    "Point",
    "algebra",
    "angle",
    "cat",
    "distance",
    "fit_axis",
    "fit_camera",
    "fit_joint",
    "fit_joint_from_scans",
    "fit_motor",
    "join",
    "kernel",
    "losses",
    "meet",
    "nn",
    "plot",
    "project",
    "rotate",
    "skin",
    "stack",
    "testing",
    "to_pixels",
    "where",
]
