"""Compares a Triton kernel with its formula, on a few random elements, before its first use."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import by_formula
from .generate.program import Shape
from .generate.triton_source import BLOCK
from .triton_plan import Plan, Variant, adds_to_table, launch_arguments, sized

_PARENTS = (2, 0, -1, 2, 3)  # a tree that branches, with a child listed before its parent
_COUNT = len(_PARENTS)  # of a tree's joints, a table's rows and a gather's terms


def check(variant: Variant, launch: Callable[[Plan, list[Tensor]], list[Tensor]]) -> None:
    """Raise unless ``launch``, which takes and returns CPU tensors, gives the formula's results."""
    layout, arrays = variant.layout, variant.arrays
    rows = [2] * min(layout.row_dims, 1) + [1] * (layout.row_dims - 1)
    columns = [*[1] * layout.column_dims, 2, 5 + BLOCK * bool(layout.shared)][-layout.column_dims :]
    count = _COUNT
    if variant.operation.has_model:  # its threads run along the model's points
        columns, count = [1], BLOCK + _COUNT
    sizes = rows + columns

    elements = [sized(element, (count,)) for element in arrays.inputs]
    batches = [rows + [1] * len(columns)] * layout.shared + [sizes] * len(elements)
    samples = _samples(variant, [(*batch, *element) for batch, element in zip(batches, elements)])
    expected = list(_by_formula(variant, samples))
    shapes = [(*sizes, *sized(element, (_COUNT,))) for element in arrays.outputs]
    for index in itertools.compress(itertools.count(), layout.summed):
        expected[index] = (
            expected[index].reshape(math.prod(rows), -1, *arrays.outputs[index]).sum(1)
        )
        shapes[index] = tuple(expected[index].shape)

    strides = [list(x.expand(*sizes, *element).stride()) for x, element in zip(samples, elements)]
    arguments = launch_arguments(layout, sizes, strides, (count, count) * arrays.is_counted)
    plan = Plan(variant, *arguments, tuple(shapes), extents=())
    # A fault shows in the first digits, and rounding in no more than the last half.
    digits = torch.finfo(samples[0].dtype).eps ** 0.5
    for actual, y in zip(launch(plan, samples), expected):
        tolerance = digits * (1 + y.nan_to_num(0, 0, 0).abs().max().item())
        if not torch.allclose(actual, y, rtol=0, atol=tolerance, equal_nan=True):
            raise ArithmeticError(f"it differs from its formula by {(actual - y).abs().max():.3g}.")


def _samples(variant: Variant, shapes: list[Shape]) -> list[Tensor]:
    operation, dtype = variant.operation, getattr(torch, variant.dtype)
    generator = torch.Generator("cpu").manual_seed(0)
    samples = [torch.randn(shape, generator=generator, dtype=dtype) for shape in shapes]
    if operation.traversal == "tree":
        samples[1] = torch.tensor(_PARENTS)
    if operation.gathers:
        samples[0] = samples[0].flatten(0, -3)[0]  # all elements share one table
        samples[1] = torch.randint(_COUNT, shapes[1], generator=generator)
        samples[2] = samples[2].abs()  # a total of the weights near 0 would amplify rounding
    if adds_to_table(operation, variant.wanted):
        samples[-1] = torch.zeros_like(samples[0])
    return samples


def _by_formula(variant: Variant, samples: list[Tensor]) -> tuple[Tensor, ...]:
    formula, count = variant.operation.definition, len(variant.operation.inputs)
    if variant.wanted is not None:
        end = len(samples) - adds_to_table(variant.operation, variant.wanted)
        found = by_formula.vjp(formula, samples[:count], samples[count:end], variant.wanted)
        return by_formula.present(found)
    result = formula(*samples)
    return result if isinstance(result, tuple) else (result,)
