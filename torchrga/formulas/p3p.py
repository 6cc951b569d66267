"""Three points ``(..., 3, 3)`` on three unit rays, by Grunert's quartic (Haralick et al. 1994).

Let the depths be d, (1 + x) d and (1 + y) d, so that a far scene loses no digits. With a for the
points' squared distances and e for the rays', the law of cosines gives

    1 / d² = g(y) = (y² + (1 + y) e₁₃) / a₁₃
    x² + e₁₂ x + e₁₂ − a₁₂ g = 0
    (x − y)² + (1 + x) (1 + y) e₂₃ − a₂₃ g = 0

The last two differ by x D(y) + N(y), and x = −N / D makes the second a quartic in y.
"""

import cmath

import torch
from torch import Tensor

from .matrices import frame_of, quaternion_of
from .motors import pose
from .vectors import concat, dot

# Noise can part a double root into a complex pair. Its real part is then still a fair start.
_NEARLY_REAL = 0.3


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


def real_roots(coefficients: Tensor) -> Tensor:
    """The quartic's roots ``(..., 4)``, by Ferrari's method. Those far from real are NaN."""
    e, d, c, b = (coefficients[..., :4] / coefficients[..., 4:]).split(1, -1)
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


def _depths(corners: Tensor, rays: Tensor, root: Tensor) -> Tensor:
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


def motor(corners: Tensor, rays: Tensor, root: Tensor) -> Tensor:
    """The motor that puts the points on their rays, for a root of the quartic.

    It is NaN if a point would be behind the camera. The triangle on the rays is congruent to the
    given one. So the rotation maps a frame built from the given sides to one built from the others.
    """
    depths = _depths(corners, rays, root)
    seen = (depths + 0 * depths.sqrt())[..., None] * rays  # NaN for a negative depth
    ours, theirs = (frame_of(*(x[..., 1:, :] - x[..., :1, :]).unbind(-2)) for x in (corners, seen))
    rotation = (theirs[..., :, None, :] * ours[..., None, :, :]).sum(-1)
    shift = (seen.sum(-2) - (rotation * corners.sum(-2, keepdim=True)).sum(-1)) / 3
    # The last term carries a NaN into every component.
    return pose(quaternion_of(rotation, 0), shift) + 0 * shift[..., :1]
