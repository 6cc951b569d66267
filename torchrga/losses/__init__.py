"""Losses to train on, and errors to report, for axes, hinges and poses."""

from ._points import point_error, point_loss
from ._poses import axis_error, axis_loss, pose_error, pose_loss, rotation_loss

__all__ = [
    "axis_error",
    "axis_loss",
    "point_error",
    "point_loss",
    "pose_error",
    "pose_loss",
    "rotation_loss",
]
