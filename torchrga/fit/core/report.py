"""Brings a solution back to the user's batch shape and dtype."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._arguments.types import Shape
from ...formulas.vectors import root
from ...motor import Motor
from ..results import MotorFit
from .driver import Solution
from .estimator import ItsProblem
from .inputs import Packing, unpack
from .poses import Frame


class Output(NamedTuple):
    batch: Shape
    dtype: torch.dtype

    def __call__(self, x: Tensor) -> Tensor:
        x = x.reshape(self.batch + x.shape[1:])
        return x.to(self.dtype) if x.is_floating_point() else x


def motor_fit(
    solution: Solution[ItsProblem],
    frame: Frame,
    mean_error: Tensor,
    packings: list[Packing],
    output: Output,
) -> MotorFit:
    return MotorFit(
        motor=Motor(output(frame.leave(solution.state))),
        rms=output(root(mean_error)),
        inliers=output(unpack(solution.inliers, packings)),
        covariance=output(frame.covariance(solution.state, solution.verdict.covariance)),
        determined=output(solution.determined),
        converged=output(solution.converged),
    )
