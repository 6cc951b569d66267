"""Reads the argument ``symmetry`` of the losses."""

import math
from typing import TypeAlias

import torch
from torch import Tensor

from .._arguments.messages import describe
from .._arguments.types import Arg
from .._values.base import unwrap
from ..elements import Line
from ..formulas.vectors import identity
from ..kernel import dispatch, operations
from ..motor import Motor

Symmetry: TypeAlias = Line | Motor | tuple[Line, Motor]

# No point of a symmetric model is more than half a diameter from its axis. With this many steps in
# a turn, none then moves by more than 1% of the diameter. BOP takes the same (Hodaň et al. 2020).
_STEPS = math.ceil(math.pi / 0.01)


def split(symmetry: object) -> tuple[list[Arg], Motor]:
    """The symmetry's line, if it has one, and its listed motors."""
    lines = []
    if isinstance(symmetry, tuple) and len(symmetry) == 2 and isinstance(symmetry[0], Line):
        lines, symmetry = [unwrap("symmetry[0]", symmetry[0], Line)], symmetry[1]
    if not isinstance(symmetry, Motor):
        raise TypeError(
            "symmetry must be a Line, for every rotation about it, a Motor (..., K) that lists "
            f"the symmetries, or a pair (line, motors), but holds {describe(symmetry)}."
        )
    if not symmetry.ndim:
        raise ValueError(
            "symmetry must have batch shape (..., K), but has (). For one motor, pass motor[None]."
        )
    return lines, symmetry


def with_identity(motors: Tensor) -> Tensor:
    """The identity, and then the motors ``(..., K, 8)``."""
    return torch.cat([identity(8, motors)[3].expand(*motors.shape[:-2], 1, 8), motors], -2)


def spins(line: Tensor) -> Tensor:
    """Motors ``(..., K, 8)`` that rotate about the lines in small steps, from the identity on."""
    angles = torch.arange(_STEPS, dtype=line.dtype, device=line.device) * (2 * math.pi / _STEPS)
    return dispatch.run(operations.ROTATION.motor, line[..., None, :], angles)
