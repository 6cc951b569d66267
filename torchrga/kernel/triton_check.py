"""Compares a Triton kernel with its formula, on a few random elements, before its first use."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import by_formula
from .generate.triton_source import BLOCK
from .triton_plan import Plan, Variant, launch_arguments


def check(variant: Variant, launch: Callable[[Plan, list[Tensor]], list[Tensor]]) -> None:
    """Raise unless ``launch``, which takes and returns CPU tensors, gives the formula's results."""
    layout, dtype = variant.layout, getattr(torch, variant.dtype)
    rows = [2] * min(layout.row_dims, 1) + [1] * (layout.row_dims - 1)
    columns = [*[1] * layout.column_dims, 2, 5 + BLOCK * bool(layout.shared)][-layout.column_dims :]
    sizes = rows + columns

    generator = torch.Generator("cpu").manual_seed(0)
    samples, strides = [], []
    for index, element in enumerate(variant.program.inputs):
        batch = rows + [1] * len(columns) if index < layout.shared else sizes
        samples.append(torch.randn(*batch, *element, generator=generator, dtype=dtype))
        strides.append(list(samples[-1].expand(*sizes, *element).stride()))
    expected = [
        y.reshape(math.prod(rows), -1, *element).sum(1) if is_summed else y
        for y, element, is_summed in zip(
            _by_formula(variant, samples), variant.program.outputs, layout.summed
        )
    ]

    shapes = tuple(tuple(y.shape) for y in expected)
    plan = Plan(variant, *launch_arguments(layout, sizes, strides), shapes, extents=())
    # A fault shows in the first digits, and rounding in no more than the last half.
    digits = torch.finfo(dtype).eps ** 0.5
    for actual, y in zip(launch(plan, samples), expected):
        tolerance = digits * (1 + y.nan_to_num(0, 0, 0).abs().max().item())
        if not torch.allclose(actual, y, rtol=0, atol=tolerance, equal_nan=True):
            raise ArithmeticError(f"it differs from its formula by {(actual - y).abs().max():.3g}.")


def _by_formula(variant: Variant, samples: list[Tensor]) -> tuple[Tensor, ...]:
    formula, count = variant.operation.definition, len(variant.operation.inputs)
    if variant.wanted is not None:
        found = by_formula.vjp(formula, samples[:count], samples[count:], variant.wanted)
        return by_formula.present(found)
    result = formula(*samples)
    return result if isinstance(result, tuple) else (result,)
