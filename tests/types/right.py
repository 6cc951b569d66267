"""Uses that mypy accepts, with the types that it must find."""

import numpy as np
import torch
from torch import Tensor
from typing_extensions import assert_type

import torchrga as rga
from torchrga import Line, Motor, Plane, Point

xyz = torch.randn(5, 3)
point = Point.from_xyz(xyz)
line = Line.from_point_direction([0, 0, 0], np.array([0, 0, 1.0]))
plane = Plane.from_point_normal(xyz, xyz)
motor = Motor.random(5)

assert_type(rga.rotate(xyz, line, 0.5), Tensor)
assert_type(rga.rotate(plane, line, 30, degrees=True), Plane)
assert_type(motor.apply([1, 2, 3]), Tensor)
assert_type(motor.apply(line), Line)
assert_type(motor[0] @ motor.inverse().double().float(), Motor)
assert_type(rga.stack([line, line]), Line)
assert_type(rga.join(point, point[0]), Line)
assert_type(rga.join(line, point), Plane)
assert_type(rga.meet(plane, plane[0]), Line)
assert_type(rga.meet(plane, line), Point)
assert_type(rga.project(point, plane), Point)
assert_type(rga.project(line, plane), Line)
assert_type(motor.as_quaternion(order="wxyz"), tuple[Tensor, Tensor])
assert_type(rga.skin(motor, torch.eye(5), xyz, method="dual"), Tensor)
assert_type(rga.losses.pose_loss(motor, motor, reduction="none", symmetry=line), Tensor)

layer = rga.nn.Joint.for_data(xyz, kind="screw", learn_axis=False)
assert_type(layer, rga.nn.Joint)
assert_type(layer(xyz), Tensor)
assert_type(layer(plane), Plane)
assert_type(layer.axis, Line)
assert_type(rga.nn.MotorHead(3)(xyz), Motor)

tracks = rga.rotate(xyz, line, torch.linspace(0, 1, 9)[:, None])
assert_type(rga.fit_axis(tracks).reference, Tensor)
assert_type(rga.fit_axis(Point.from_xyz(tracks)).reference, Point)
assert_type(rga.fit_motor((xyz, plane), threshold=0.1).motor, Motor)
assert_type(rga.fit_joint(tracks, kind="revolute").axis, Line)
