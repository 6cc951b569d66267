"""Layers that learn axes, angles and poses. Any optimiser keeps them exact rigid motions."""

from .chain import Chain
from .joint import Joint
from .motor_head import MotorHead
from .rigid_motion import RigidMotion
from .rotation import Rotation
from .rotation_head import RotationHead

__all__ = ["Chain", "Joint", "MotorHead", "RigidMotion", "Rotation", "RotationHead"]
