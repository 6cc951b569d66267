"""Weighted sums of motors, for ``Motor.blend`` and ``skin``. The inputs have been checked."""

from functools import partial

import torch
from torch import Tensor

from ..formulas import motors as motor_formulas
from ..formulas import skinning
from ..formulas.precision import matmul_is_exact
from ..kernel import composites, dispatch, operations
from ..kernel.operation import Operation

_mean_rotation = partial(dispatch.run, operations.MEAN_ROTATION)
mix_shared = partial(skinning.mix_motors, _mean_rotation)


def mix(motors: Tensor, weights: Tensor) -> Tensor:
    """The sum ``(..., 8)`` of motors ``(..., K, 8)`` by weights ``(..., K)``, signs aligned."""
    if matmul_is_exact(motors) and weights.dim() > 1 and weights.shape[-1] == motors.shape[-2]:
        if motors.dim() == 2:
            return mix_shared(weights, motors)
        if motors.shape[-3] == 1:
            return mix_shared(weights, motors.squeeze(-3))
    return motor_formulas.mix(_mean_rotation, motors, weights)


def blend_indexed(
    operation: Operation[Tensor], motors: Tensor, index: Tensor, weights: Tensor, *rest: Tensor
) -> Tensor:
    """Apply a gathering operation to the sums that ``mix`` would give for the indexed motors."""
    motors = motor_formulas.canonical(motors)
    products = torch.nn.functional.pad(skinning.outer_products(motors), (0, 2))
    mean = gather(composites.GATHERED_MEAN, products, index, weights.detach().abs())
    # Each of the K motors is gathered by itself, and compared with the mean of its row.
    each = motors.detach()[..., None, None, :, :], index[..., None], weights.new_ones(1)
    sides = dispatch.run(composites.GATHERED_SIDE, *each, mean[..., None, :])
    return gather(operation, motors, index, weights * sides, *rest)


def gather(operation: Operation[Tensor], table: Tensor, *inputs: Tensor) -> Tensor:
    """A gathering operation whose table ``(..., J, width)`` is shared by all N rows of indices."""
    try:
        return dispatch.run(operation, table.unsqueeze(-3), *inputs)
    except IndexError:
        count = table.shape[-2]
        raise IndexError(
            f"index must hold numbers from 0 to {count - 1}, since there are {count} motors. "
            "To pad a row, use any valid index with the weight 0."
        ) from None
