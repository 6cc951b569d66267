"""The recipes' functions, on other data than those of the manual."""

import math
import re

import numpy as np
import pytest
import pytorch_kinematics
import torch
from common import close
from pages import ROOT, snippets

from torchrga import Motor, losses

UR5 = [  # each joint's origin, rpy and axis, from the UR5's published dimensions
    ("0 0 0.089159", "0 0 0", "0 0 1"),
    ("0 0.13585 0", "0 1.570796 0", "0 1 0"),
    ("0 -0.1197 0.425", "0 0 0", "0 1 0"),
    ("0 0 0.39225", "0 1.570796 0", "0 1 0"),
    ("0 0.093 0", "0 0 0", "0 0 1"),
    ("0 0 0.09465", "0.2 0.3 0.4", "0 1 0"),
]


@pytest.fixture(scope="module")
def recipes():
    names = {}
    for snippet in snippets(ROOT / "docs/recipes.md"):
        if re.search("def (descend|read_urdf|reach|calibrate)", snippet):
            exec(snippet, names)
    return names


def urdf(limit, extra=""):
    links = "".join(f'<link name="{i}"/>' for i in range(7))
    joints = "".join(
        f'<joint name="j{i}" type="revolute"><parent link="{i}"/><child link="{i + 1}"/>{extra}'
        f'<origin xyz="{xyz}" rpy="{rpy}"/><axis xyz="{axis}"/>'
        f'<limit lower="{-limit}" upper="{limit}" effort="1" velocity="1"/></joint>'
        for i, (xyz, rpy, axis) in enumerate(UR5)
    )
    return f'<robot name="ur5">{links}{joints}</robot>'


def test_a_urdf_moves_as_in_pytorch_kinematics(recipes):
    arm, end, _ = recipes["read_urdf"](urdf(3), "6")
    q = torch.randn(10, 6)
    robot = pytorch_kinematics.build_serial_chain_from_urdf(urdf(3), "6")
    found = (arm(q)[:, -1] @ end).as_matrix()
    found[:, :3, 3] /= 1000
    close(found, robot.forward_kinematics(q).get_matrix())


def test_a_mimic_joint_is_refused(recipes):
    with pytest.raises(ValueError, match="j0 is a mimic"):
        recipes["read_urdf"](urdf(3, '<mimic joint="j1"/>'), "6")


@pytest.mark.parametrize("limit", [0.3, 1.5, math.pi])
def test_inverse_kinematics_reaches_its_targets_within_the_limits(recipes, limit):
    arm, end, limits = recipes["read_urdf"](urdf(limit), "6")
    tip = end.apply([0, 82.3, 0])
    targets = arm(limit * (2 * torch.rand(200, 6) - 1))[:, -1].apply(tip)
    q, gaps = recipes["reach"](arm, tip, targets, limits)
    assert q.abs().max() <= limits.max() and gaps.max() < 0.1
    close((arm(q)[:, -1].apply(tip) - targets).norm(dim=-1), gaps, 1e-3)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1000, 0), (1000, 20_000)])
def test_hand_eye_calibration_reaches_scipys_optimum_of_a_real_arm(recipes, data, unit, origin):
    hands, views = (np.load(data / "hand_eye/arm.npz")[key] for key in ("hands", "views"))
    hands[:, :3, 3], views[:, :3, 3] = unit * hands[:, :3, 3] + origin, unit * views[:, :3, 3]
    hands, views = Motor.from_matrix(hands), Motor.from_matrix(views)
    camera, board = recipes["calibrate"](hands, views)
    shift = unit * torch.tensor([-0.0005, -0.0156, 0.0031])
    angle, gap = losses.pose_error(camera, Motor.from_rotvec([-1.4063, 0.8620, -0.8535], shift))
    assert angle.rad2deg() < 1.5 and gap < 0.02 * unit
    assert losses.pose_error(hands @ camera @ views, board)[1].median() < 0.02 * unit
