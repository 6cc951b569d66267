"""Composes each motor of a tree with all its ancestors."""

from collections.abc import Callable

import torch
from torch import Tensor

from .vectors import identity

Product = Callable[[Tensor, Tensor], Tensor]


def accumulate(compose: Product, motors: Tensor, parents: Tensor) -> Tensor:
    """Motors ``(..., J, 8)`` from local to world. In ``parents`` ``(J,)``, −1 is the base.

    This is pointer jumping (Wyllie 1979), which takes log₂ J rounds and reads no value. After k
    rounds each motor spans 2ᵏ links of its path, and ``ancestors`` names the joint above that span.
    A joint with no path to the base gets NaN.
    """
    joints = parents.shape[-1]
    # The base is one more joint, which does not move and is its own parent.
    base = identity(8, motors)[3].expand(*motors.shape[:-2], 1, 8)
    motors = torch.cat([motors, base], -2)
    ancestors = torch.nn.functional.pad(parents, (0, 1), value=-1)
    # A joint whose parent does not exist becomes its own parent, and so never reaches the base.
    exists = (ancestors >= 0) & (ancestors < joints)
    own = torch.arange(joints + 1, device=parents.device)
    ancestors = torch.where(exists, ancestors, torch.where(ancestors == -1, joints, own))
    span = 1
    while span < max(joints, 2):  # a single joint takes a round too, since compose may unitize it
        motors = compose(motors.index_select(-2, ancestors), motors)
        ancestors = ancestors.index_select(0, ancestors)
        span *= 2
    return torch.where(ancestors[:-1, None] == joints, motors[..., :-1, :], torch.nan)
