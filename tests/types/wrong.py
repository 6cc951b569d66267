"""Mistakes. Each line with a comment must get the error that it names, and no other line any."""

import torch

import torchrga as rga
from torchrga import Line, Motor, Plane, Point


def mistakes(xyz: torch.Tensor, point: Point, line: Line, plane: Plane, motor: Motor) -> object:
    rga.rotate(xyz, plane, 0.5)  # call-overload
    Motor.rotation(line, "0.5")  # arg-type
    Motor.translation(line)  # arg-type
    rga.losses.pose_loss(motor, xyz)  # arg-type
    rga.meet(line, line)  # call-overload
    rga.nn.Rotation.for_data(xyz, learn_axes=False)  # call-arg
    rga.nn.Joint.for_data(xyz, learn_angle=False)  # call-arg
    motor.as_quaternion(order="zyxw")  # arg-type
    rga.losses.axis_loss(line, line, reduction="average")  # arg-type
    rga.nn.Joint(kind="hinge")  # arg-type
    rga.nn.Joint.for_data(xyz, kind="hinge")  # arg-type
    rga.fit_joint(xyz, kind="slide")  # arg-type
    rga.fit_joint_from_scans(xyz, xyz, kind="ball")  # arg-type
    rga.skin(motor, xyz, xyz, method="lbs")  # arg-type
    return (
        motor @ xyz,  # operator
        rga.rotate(line, line, 0.5).normal,  # attr-defined
        motor.apply(plane).direction,  # attr-defined
        motor.apply(xyz).xyz,  # attr-defined
        rga.nn.Rotation()(point).moment,  # attr-defined
        rga.join(point, point).normal,  # attr-defined
        rga.meet(plane, line).direction,  # attr-defined
        rga.project(point, plane).normal,  # attr-defined
        rga.fit_axis(xyz).motor,  # attr-defined
        rga.fit_axis(plane).reference.direction,  # attr-defined
        rga.fit_motor((xyz, xyz)).axis,  # attr-defined
    )
