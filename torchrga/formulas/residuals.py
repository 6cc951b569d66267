"""The residuals of the fits, and their Jacobians, for one datum."""

import torch
from torch import Tensor

from .incidence import homogeneous
from .matrices import alignment
from .motors import canonical, compose, inverse, pose, translation_of
from .skinning import affine
from .transform import as_matrix, transform_direction, transform_line, transform_xyz
from .vectors import concat, cross, dot, identity, root, spread

# The error that is assigned to a point behind the camera, or ten focal lengths from its pixel. It
# is finite, so that a weight of 0 removes such a point.
LOST = 100.0
# Among rotations that fit equally well, this bias of a few roundings selects the identity.
_TOWARDS_IDENTITY = 4e-15
# Elements whose size is below this multiple of their rounding pass through one point.
_NO_SIZE = 1e4
_CORRELATED_SIGMAS = 3  # the standard deviations by which neighbours must be alike to count
_SLOW_DRIFT = 3.5  # noise makes the sums over quarters this much larger once in 100,000
_SHORTEST = 1e-50  # a segment that is seen end on is given this length in the image, to avoid 0 / 0


def pose_step(motor: Tensor, step: Tensor) -> Tensor:
    """The motor after a small twist ``(..., 6)`` in its source's frame."""
    angular, linear = step.chunk(2, -1)
    return compose(motor, pose(concat(angular * 0.5, torch.ones_like(angular[..., :1])), linear))


def unscaled_pose(motor: Tensor, source: Tensor, target: Tensor, size: Tensor) -> Tensor:
    """Convert a motor between normalised frames to the user's coordinates.

    The frames have their origins at ``source`` and ``target``, and ``size`` as their unit.
    """
    linear = size[..., None] * translation_of(motor) + target - transform_direction(motor, source)
    return canonical(pose(motor[..., :4], linear))


def unscaled_covariance(motor: Tensor, covariance: Tensor, target: Tensor, size: Tensor) -> Tensor:
    """Convert the covariance ``(..., 6, 6)`` of a step to that of a twist in the target's frame."""
    placed = pose(motor[..., :4], size[..., None] * translation_of(motor) + target)[..., None, :]
    for _ in range(2):  # a twist transforms as a line does: first the rows, then the columns
        angular, linear = covariance.chunk(2, -1)
        linear = size[..., None, None] * linear
        covariance = transform_line(placed, concat(spread(angular, linear), linear)).mT
    return covariance.contiguous()


def horn_matrix(outer: Tensor) -> Tensor:
    """``(..., 16)``, whose leading eigenvector is the best rotation for Σ w q pᵀ ``(..., 9)``."""
    size = outer.abs().amax(-1, keepdim=True)
    scaled = (outer / torch.where(size > 0, size, 1.0)).unflatten(-1, (3, 3))
    whole = identity(4, outer)
    return (alignment(scaled) + _TOWARDS_IDENTITY * whole[3] * whole).flatten(-2)


def point_terms(motor: Tensor, outer: Tensor) -> Tensor:
    """``(..., 43)``: the cost of centred points less its constant, its gradient and its Hessian.

    With S = Rᵀ Σ w q pᵀ, the cost is a constant − 2 tr S. A rotation ω turns S into
    (1 − [ω] + [ω]² / 2) S. So half the gradient is tr([eᵢ] S), and half the true Hessian is
    tr S − (S + Sᵀ) / 2. Half the Hessian of the shift is the identity, since the weights sum to 1.
    """
    columns = outer.unflatten(-1, (3, 3)).mT
    s = transform_direction(inverse(motor)[..., None, :], columns).mT
    whole, zeros = identity(3, s), torch.zeros_like(s)
    trace = (s * whole).flatten(-2).sum(-1, keepdim=True)
    angular = concat(trace[..., None] * whole - (s + s.mT) * 0.5, zeros)
    hessian = torch.cat([angular, concat(zeros, zeros + whole)], -2)
    return concat(trace * -2, cross(whole, s).sum(-2), zeros[..., 0], hessian.flatten(-2))


def size_of(square: Tensor, reach: Tensor, eps: Tensor | float) -> tuple[Tensor, Tensor]:
    """The size of data with a mean ``square`` distance from their centre, and their rounding.

    ``reach`` is the centre's distance from the origin. Elements through one point have no size,
    and are given one that is much larger than their rounding.
    """
    size = root(square)
    rounding = eps * (reach + size).detach()
    least = rounding / (eps + 0 * rounding).sqrt()  # eps may be a plain number
    size = torch.where(size < _NO_SIZE * rounding, torch.maximum(size, least), size)
    return torch.where(size > 0, size, 1.0), rounding


def unit_moments(centers: Tensor, outer: Tensor, square: Tensor, eps: Tensor) -> Tensor:
    """``(..., 12)``: ``outer`` and ``square`` for points of size 1, the size, and rounding's cost.

    ``eps`` ``(..., 2)`` is the relative rounding of the sources and of the targets.
    """
    (a, b), (first, second) = centers.detach().chunk(2, -1), eps.detach().split(1, -1)
    eps = torch.maximum(first, second)
    reach = (first * dot(a, a).sqrt() + second * dot(b, b).sqrt()) / eps
    size, rounding = size_of(square.detach() * 0.5, reach, eps)
    area, outer = size * size, outer / (size * size)
    floor = rounding * rounding / area
    _, *rest = torch.broadcast_tensors(outer[..., :1], square / area, size, floor)
    return concat(outer, *rest)


def point_motion(motor: Tensor, source: Tensor, target: Tensor) -> Tensor:
    """``(..., 15)``: two centres and the rows of the rotation, for ``registration.point_sums``."""
    rows = transform_direction(inverse(motor)[..., None, :], identity(3, motor)).flatten(-2)
    return concat(*torch.broadcast_tensors(source, target, *rows.chunk(3, -1)))


def drift_of(sums: Tensor) -> Tensor:
    """``(..., 2)``: the correlation ρ of neighbouring residuals, and the independent share of all.

    ``sums`` are from ``registration.residual_sums``. Without a significant drift the results are 0
    and 1. The share is (1 − ρ) / (1 + ρ) for an autoregression. White noise on top of a slow drift
    lowers ρ, and then the sums over quarters show the drift (the method of batch means). Their
    share is halved, since such a drift may outlast a quarter.
    """
    _, _, product, product_square, pair_cost, slow, fast = sums.split(1, -1)
    is_correlated = _CORRELATED_SIGMAS * product_square.sqrt() < product
    rho = torch.where(is_correlated, 2 * product / pair_cost, 0.0)
    by_neighbours = (1 - rho) / (1 + rho)
    by_quarters = torch.where(_SLOW_DRIFT * fast < slow, 0.5 * fast / slow, 1.0)
    return concat(rho, torch.where(by_quarters < by_neighbours, by_quarters, by_neighbours))


def point_error(motor: Tensor, source: Tensor, target: Tensor) -> Tensor:
    residual = transform_xyz(motor, source) - target
    return dot(residual, residual)[..., 0]


def moment_terms(source: Tensor, target: Tensor, weight: Tensor, centers: Tensor) -> Tensor:
    """What a pair adds to ``registration.moments``, about the fixed ``centers`` ``(..., 6)``."""
    p, q = source - centers[..., :3], target - centers[..., 3:]
    wp, wq = weight[..., None] * p, weight[..., None] * q
    wp, wq = torch.broadcast_tensors(wp, wq)
    return concat(wp, wq, *(part * p for part in wq.split(1, -1)), dot(wp, p) + dot(wq, q))


def _reproject(view: Tensor, point: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The image under a 3×4 matrix ``(..., 12)``, 1 / depth, and the reprojection error."""
    image, depth = affine(view, point).split_with_sizes((2, 1), -1)
    inverse_depth = 1 / torch.where(depth > 0, depth, 1.0)
    image = image * inverse_depth
    return image, inverse_depth, torch.where(depth > 0, dot(image - seen, image - seen), LOST)


def camera_matrix(lens: Tensor, motor: Tensor) -> Tensor:
    """The 3×4 matrix ``(..., 12)`` from the scene to homogeneous pixels, for a 3×3 ``lens``."""
    rows = as_matrix(motor)[..., :3, :]
    return (lens[..., None] * rows[..., None, :, :]).sum(-2).flatten(-2)


def reprojection_error(view: Tensor, point: Tensor, seen: Tensor, lost: Tensor) -> Tensor:
    """The squared error, or ``lost`` for a point behind the camera or far from its pixel."""
    error = _reproject(view, point, seen)[2][..., 0]
    return torch.where(error < LOST, error, lost)


def _reprojection_rows(view: Tensor, point: Tensor, seen: Tensor) -> list[Tensor]:
    """For u and for v, the residual and its Jacobian by a step, ``(..., 7)``.

    u = (r₁ · p + t₁) / depth has the gradient s = (r₁ − u r₃) / depth by p. A step moves p by
    ω × p + δ, so the gradients by ω and δ are p × s and s.
    """
    image, inverse_depth, error = _reproject(view, point, seen)
    is_kept = error < LOST
    *top, bottom = (row[..., :3] for row in view.chunk(3, -1))
    rows = []
    for row, u, wanted in zip(top, image.split(1, -1), seen.split(1, -1)):
        by_point = torch.where(is_kept, (row - u * bottom) * inverse_depth, 0.0)
        residual = torch.where(is_kept, u - wanted, (LOST / 2) ** 0.5)
        rows.append(concat(residual, cross(point, by_point), by_point))
    return rows


def reprojection_rows(view: Tensor, point: Tensor, seen: Tensor, factor: Tensor) -> Tensor:
    return concat(*_reprojection_rows(view, point, seen)) * factor[..., None]


def reprojection_gradient(view: Tensor, point: Tensor, seen: Tensor, weight: Tensor) -> Tensor:
    u, v = _reprojection_rows(view, point, seen)
    return weight[..., None] * (u[..., :1] * u[..., 1:] + v[..., :1] * v[..., 1:])


def hinge_rows(
    joint: Tensor, vector: Tensor, normal: Tensor, gains: Tensor, angle: Tensor
) -> Tensor:
    """y = vector − P c in the axis's frame, rotated back by the angle, and its Jacobian.

    ``joint`` ``(..., 10)`` is the motor of that frame's rotation, and c in its first two axes. P
    is gains₁ + gains₂ n nᵀ. A tilt ω of the frame adds y × ω − P (ω × c) to y, and a shift δ of c
    adds −P δ. The result ``(..., 15)`` is x, y and z of those five vectors.
    """
    motor, pivot = joint.split_with_sizes((8, 2), -1)
    basis = as_matrix(motor)[..., :3, :3].unbind(-1)
    whole, along = gains.split(1, -1)
    normal = concat(*(dot(direction, normal) for direction in basis))

    def project(x: Tensor) -> Tensor:
        return whole * x + along * dot(normal, x) * normal

    c = concat(pivot, torch.zeros_like(pivot[..., :1]))
    y = concat(*(dot(direction, vector) for direction in basis)) - project(c)
    steps = identity(3, joint)[:2].unbind()
    tilts = [cross(y, step) - project(cross(step, c)) for step in steps]
    shifts = [-project(step).expand_as(y) for step in steps]
    first, second, height = torch.stack([y, *tilts, *shifts], -1).unbind(-2)
    cosine, sine = angle[..., None].cos(), angle[..., None].sin()
    back = cosine * first + sine * second
    return concat(back, cosine * second - sine * first, height.expand_as(back))


def segment_rows(
    matrices: Tensor, segments: Tensor, ends: Tensor, with_jacobian: bool = True
) -> Tensor:
    """``(B, K, M, 2, 7)``: each observed end's distance from the line, and its Jacobian.

    ``matrices`` are ``(B, K, 12)``, ``segments`` ``(B, M, 2, 3)`` and ``ends`` ``(B, M, 2, 2)``.
    The images a and b of the segment's ends span the line l = a × b, and the residual is
    end · l / |l_xy|. If g is its gradient by l, those by a and b are b × g and g × a.
    """
    corners, matrices = segments[:, None], matrices.unflatten(-1, (3, 4))
    images = (homogeneous(segments).flatten(1, 2)[:, None] @ matrices.mT).unflatten(2, (-1, 2))
    a, b = images.split(1, -2)
    line, ends = cross(a, b), homogeneous(ends)[:, None]
    length = root(dot(line[..., :2], line[..., :2])).clamp_min(_SHORTEST)
    residuals = dot(ends, line) / length
    is_in_front = images[..., 2:].amax(-2, keepdim=True) > 0
    is_kept = is_in_front & (residuals.square().sum(-2, keepdim=True) < LOST)
    kept = torch.where(is_kept, residuals, (LOST / 2) ** 0.5)
    if not with_jacobian:
        return kept
    normal = torch.nn.functional.pad(line[..., :2] / length, (0, 1))
    g = torch.where(is_kept, (ends - kept * normal) / length, 0.0)
    back = matrices[:, :, None, :, :3]
    first, second = cross(b, g) @ back, cross(g, a) @ back
    angular = cross(corners[..., :1, :], first) + cross(corners[..., 1:, :], second)
    return concat(kept, angular, first + second)
