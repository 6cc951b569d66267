"""Three points ``(..., 3, 3)`` on three unit rays, by Grunert's quartic (Haralick et al. 1994).

Let the depths be d, (1 + x) d and (1 + y) d, so that a far scene loses no digits. With a for the
points' squared distances and e for the rays', the law of cosines gives

    1 / d² = g(y) = (y² + (1 + y) e₁₃) / a₁₃
    x² + e₁₂ x + e₁₂ − a₁₂ g = 0
    (x − y)² + (1 + x) (1 + y) e₂₃ − a₂₃ g = 0

The last two differ by x D(y) + N(y), and x = −N / D makes the second a quartic in y.
"""

import torch
from torch import Tensor

from .vectors import concat, dot


def _squared_sides(corners: Tensor) -> tuple[Tensor, ...]:
    sides = corners - corners.roll(-1, -2)
    return dot(sides, sides).unbind(-2)


def _times(p: list[Tensor], q: list[Tensor]) -> list[Tensor]:
    """The product of two polynomials, whose coefficients begin with the constant."""
    product = [torch.zeros_like(p[0])] * (len(p) + len(q) - 1)
    for i, a in enumerate(p):
        for j, b in enumerate(q):
            product[i + j] = torch.addcmul(product[i + j], a, b)
    return product


def quartic(corners: Tensor, rays: Tensor) -> Tensor:
    """The quartic's coefficients ``(..., 5)``, beginning with the constant."""
    corners, rays = torch.broadcast_tensors(corners, rays)
    (a12, a23, a13), (e12, e23, e13) = _squared_sides(corners), _squared_sides(rays)
    g = [e13 / a13, e13 / a13, 1 / a13]
    d = [e23 - e12, e23 - 2]
    n = [
        first + (a12 - a23) * term for first, term in zip((e23 - e12, e23, torch.ones_like(e23)), g)
    ]
    rest = [e12 - a12 * g[0], -a12 * g[1], -a12 * g[2]]
    mixed = [*_times(n, d), torch.zeros_like(e12)]
    terms = zip(_times(n, n), mixed, _times(rest, _times(d, d)))
    return concat(*(a - e12 * b + c for a, b, c in terms))


def depths(corners: Tensor, rays: Tensor, root: Tensor) -> Tensor:
    """The three depths ``(..., 3)`` for a root y ``(...)`` of the quartic."""
    (a12, a23, a13), (e12, e23, e13) = _squared_sides(corners), _squared_sides(rays)
    y = root[..., None]
    g = (y * y + (1 + y) * e13) / a13
    # D is 0 for a symmetric view. So x is taken as the root of the second equation that better
    # satisfies the third.
    square = e12 * e12 / 4 - e12 + a12 * g
    half_gap = torch.where(square > 0, square, 0.0).sqrt()
    low, high = -half_gap - e12 / 2, half_gap - e12 / 2
    misses = [((x - y) * (x - y) + (1 + x) * (1 + y) * e23 - a23 * g).abs() for x in (low, high)]
    x = torch.where(misses[1] < misses[0], high, low)
    return concat(torch.ones_like(x), 1 + x, (1 + y).expand_as(x)) / g.sqrt()
