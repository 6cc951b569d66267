"""Weighted sums of motors, for ``Motor.blend`` and ``skin``. The inputs have been checked."""

from functools import partial

from torch import Tensor

from ..formulas import motors as motor_formulas
from ..formulas import skinning
from ..formulas.precision import matmul_is_exact
from ..kernel import composites, dispatch, operations
from ..kernel.operation import Operation

_mean_rotation = partial(dispatch.run, operations.MEAN_ROTATION)
_canonical = partial(dispatch.run, operations.CANONICAL)


def mix_shared(weights: Tensor, motors: Tensor) -> Tensor:
    """``mix`` ``(..., N, 8)``, for motors ``(..., K, 8)`` that N rows of weights share."""
    return skinning.mix_motors(_mean_rotation, weights, _canonical(motors))


def mix(motors: Tensor, weights: Tensor) -> Tensor:
    """The sum ``(..., 8)`` of motors ``(..., K, 8)`` by weights ``(..., K)``, signs aligned."""
    if matmul_is_exact(motors) and weights.dim() > 1 and weights.shape[-1] == motors.shape[-2]:
        if motors.dim() == 2:
            return mix_shared(weights, motors)
        if motors.shape[-3] == 1:
            return mix_shared(weights, motors.squeeze(-3))
    return motor_formulas.mix(_mean_rotation, _canonical(motors), weights)


def blend_indexed(
    each: Operation[Tensor], motors: Tensor, index: Tensor, weights: Tensor, *rest: Tensor
) -> Tensor:
    """``each`` of the sums that ``mix`` would give for the indexed motors."""
    return gather(each, _canonical(motors), index, weights, *rest)


def gather(each: Operation[Tensor], table: Tensor, *inputs: Tensor) -> Tensor:
    """``each`` of weighted sums from a table ``(..., J, width)`` that N rows of indices share."""
    try:
        return dispatch.run(composites.INDEXED[each.name], table.unsqueeze(-3), *inputs)
    except IndexError:
        count = table.shape[-2]
        raise IndexError(
            f"index must hold numbers from 0 to {count - 1}, since there are {count} motors. "
            "To pad a row, use any valid index with the weight 0."
        ) from None
