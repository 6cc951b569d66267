"""Pictures of values and fits. They need Matplotlib, which is imported at the first call."""

from .fits import draw_axis_fit, draw_joint_fit
from .values import draw

__all__ = ["draw", "draw_axis_fit", "draw_joint_fit"]
