"""The same polynomials as matrix products, which take torch far fewer calls."""

import functools
import math
from collections.abc import Callable
from itertools import zip_longest

import torch
from torch import Tensor

from .._torch_internals import is_transformed
from . import motors
from .precision import matmul_is_exact
from .vectors import identity

Transform = Callable[..., Tensor]

_MANY_PRODUCTS = 4096  # with more, storing 64 numbers each costs more than the saved calls


def move(transform: Transform, motor: Tensor, x: Tensor) -> Tensor:
    """``transform(motor, x)``, through a matrix if many elements share the motor."""
    # A compiler fuses the formula itself, and a trace must not depend on the shapes.
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or not _is_shared(motor, x):
        return transform(motor, x)
    size = x.shape[-1]
    if is_transformed() or not matmul_is_exact(x):
        images = rows(transform, motor, size).split(1, -2)
        result = images[3] if size == 3 else torch.zeros_like(images[0])
        for component, row in zip(x.split(1, -1), images):
            result = torch.addcmul(result, component, row)
        return result

    # Each term, except the constant, is a product of v or vw with one of the eight components.
    constant, table = _coefficients(transform, size, x.dtype, x.device)
    products = (motor[..., :4, None] * motor[..., None, :]).reshape(-1, 32)
    matrix = torch.addmm(constant, products, table).view(*motor.shape[:-2], max(size, 4), size)
    if size > 3:
        return x @ matrix
    linear, shift = matrix.split_with_sizes((3, 1), -2)
    if linear.dim() == x.dim() <= 3 and linear.shape[:-2] == x.shape[:-2]:
        return (torch.addmm if x.dim() == 2 else torch.baddbmm)(shift, x, linear)
    return x @ linear + shift


def compose(a: Tensor, b: Tensor) -> Tensor:
    """``motors.compose``. A small batch takes one matrix product over the terms aᵢ bⱼ."""
    if not matmul_is_exact(a) or is_transformed():
        return motors.compose(a, b)
    products = math.prod(map(max, zip_longest(a.shape[::-1], b.shape[::-1], fillvalue=1))) // 8
    if products > _MANY_PRODUCTS:
        return motors.compose(a, b)
    return (a[..., :, None] * b[..., None, :]).flatten(-2) @ _product_table(a.dtype, a.device)


@functools.cache
@torch.inference_mode(False)
def _product_table(dtype: torch.dtype, device: torch.device) -> Tensor:
    basis = torch.eye(8, dtype=dtype, device=device)
    return motors.compose(basis[:, None], basis).flatten(0, 1)


def _is_shared(motor: Tensor, x: Tensor) -> bool:
    # The matrix needs fewer calls than the formula. It needs more arithmetic unless 16 elements
    # share it.
    shared = x.dim() > 1 and motor.shape[-2:-1] in ((), (1,))
    return shared and (x.shape[-2] >= 16 or motor.numel() <= 2048)


def rows(transform: Transform, motor: Tensor, size: int) -> Tensor:
    """The matrix of a transform, whose rows are the images of the basis elements."""
    if size == 3:
        return transform(motor, *identity(4, motor).split_with_sizes((3, 1), -1))
    return transform(motor, identity(size, motor))


@functools.cache
@torch.inference_mode(False)
def _coefficients(
    transform: Transform, size: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The matrix is quadratic in the motor.

    Its constant and coefficients, by second differences.
    """

    def at(motor: Tensor) -> Tensor:
        return rows(transform, motor[..., None, :], size).flatten(-2)

    b = torch.eye(8, dtype=dtype, device=device)
    a, constant = b[:4, None], at(0 * b[0])
    table = at(a + b) - at(a) - at(b) + constant
    table[:, :4] /= 2  # each of these products appears in both orders
    return constant, table.flatten(0, 1)
