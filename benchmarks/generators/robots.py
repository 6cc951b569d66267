"""A skeleton and an arm, and their forward kinematics by 4×4 matrices."""

import torch

SMPL = [-1, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 14, 16, 17, 18, 19, 20, 21]


def world_matrices(local, parents):
    """From local matrices ``(B, J, 4, 4)`` to those in the world. Parents are listed first."""
    world = []
    for own, parent in zip(local.unbind(1), parents):
        world.append(own if parent < 0 else world[parent] @ own)
    return torch.stack(world, 1)


def urdf(offsets, directions):
    """A serial arm, from each joint's offset from the one before and its direction, ``(J, 3)``.

    The links are named by their numbers, from "0" for the base.
    """
    parts = ['<robot name="arm"><link name="0"/>']
    for j, vectors in enumerate(zip(offsets.tolist(), directions.tolist())):
        offset, direction = (" ".join(map(str, vector)) for vector in vectors)
        parts.append(
            f'<link name="{j + 1}"/><joint name="j{j}" type="continuous"><parent link="{j}"/>'
            f'<child link="{j + 1}"/><origin xyz="{offset}"/><axis xyz="{direction}"/></joint>'
        )
    return "".join(parts) + "</robot>"
