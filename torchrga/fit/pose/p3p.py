"""The poses that put three points on three rays. formulas/p3p.py has the derivation."""

import cmath

import torch
from torch import Tensor

from ...kernel import dispatch, operations
from . import kabsch

# Noise can part a double root into a complex pair. Its real part is then still a fair start.
_NEARLY_REAL = 0.3


def solve(points: Tensor, rays: Tensor) -> Tensor:
    """Motors ``(..., 4, 8)`` for points and unit rays ``(..., 3, 3)``, padded with NaN."""
    roots = _real_roots(dispatch.run(operations.P3P_QUARTIC, points, rays).split(1, -1))
    depths = dispatch.run(
        operations.P3P_DEPTHS, points[..., None, :, :], rays[..., None, :, :], roots
    )
    is_valid = ((depths > 0) & depths.isfinite()).all(-1)
    seen = depths[..., None] * rays[..., None, :, :]
    motors = seen.new_full((*is_valid.shape, 8), torch.nan)
    motors[is_valid] = kabsch.align(
        points[..., None, :, :].expand_as(seen)[is_valid], seen[is_valid]
    )
    return motors


def _real_roots(quartic: tuple[Tensor, ...]) -> Tensor:
    """``(..., 4)``, by Ferrari's method. Roots that are far from real are NaN."""
    e, d, c, b = (term / quartic[4] for term in quartic[:4])
    # With y = z − b / 4, it is z⁴ + p z² + q z + r.
    p = c - 3 / 8 * b**2
    q = d - b * c / 2 + b**3 / 8
    r = e - b * d / 4 + b**2 * c / 16 - 3 / 256 * b**4
    # It splits into two quadratics at any root m of m³ + p m² + (p² / 4 − r) m − q² / 8. Cardano
    # gives all three, and the largest loses the fewest digits.
    linear = -(p**2) / 12 - r
    constant = -(p**3) / 108 + p * r / 3 - q**2 / 8
    gap = (constant**2 / 4 + linear**3 / 27).to(torch.complex128).sqrt()
    cube = -constant / 2 - torch.where(constant < 0, -gap, gap)
    thirds = cube.new_tensor([cmath.rect(1, 2 * cmath.pi * k / 3) for k in range(3)])
    u = torch.polar(cube.abs() ** (1 / 3), cube.angle() / 3) * thirds
    roots = u - linear / (3 * u) - p / 3
    m = roots.take_along_dim(roots.abs().argmax(-1, keepdim=True), -1)
    s = (2 * m).sqrt() * b.new_tensor([1, 1, -1, -1])
    z = (s + (-2 * (p + m + q / s)).sqrt() * b.new_tensor([1, -1, 1, -1])) / 2
    is_real = z.imag.abs() <= _NEARLY_REAL * z.abs().amax(-1, keepdim=True)
    return torch.where(is_real, z.real - b / 4, torch.nan)
