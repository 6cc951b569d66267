"""Vector arithmetic on the last dimension. Scalar results keep that dimension, with size 1."""

import torch
from torch import Tensor

# Before torch 2.13, Inductor fails an assertion when it fuses the indexing in torch's cross.
_COMPILES_CROSS = torch.__version__ >= "2.13"


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def cross(a: Tensor, b: Tensor) -> Tensor:
    if not _COMPILES_CROSS and torch.compiler.is_compiling():
        (ax, ay, az), (bx, by, bz) = a.unbind(-1), b.unbind(-1)
        return torch.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx], -1)
    # torch's cross broadcasts only between tensors of one rank.
    extra = a.dim() - b.dim()
    if extra:
        a, b = (a, b[(None,) * extra]) if extra > 0 else (a[(None,) * -extra], b)
    return torch.linalg.cross(a, b)


def concat(*parts: Tensor) -> Tensor:
    return torch.cat(parts, -1)


def spread(x: Tensor, like: Tensor) -> Tensor:
    """Expand ``x`` to the batch shape of ``like``."""
    return x.expand(*like.shape[:-1], -1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def root(square: Tensor) -> Tensor:
    """A square root whose derivatives at 0 are 0, and not infinite."""
    zero = square == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, square).sqrt())


def norm(x: Tensor) -> Tensor:
    """The length, with zero derivatives at the zero vector."""
    size = x.detach().abs().amax(-1, keepdim=True)
    size = torch.where(size == 0, 1.0, size)
    x = x / size
    return size * root(dot(x, x))


def rescale(x: Tensor, weight: int | None = None) -> Tensor:
    """A multiple of ``x`` whose first ``weight`` components can be squared without overflow.

    Where those components are all 0, ``x`` gets no gradient. The NaN that a padded row of zeros
    leads to then stays out of the network that gave the row.
    """
    size = x.detach()[..., :weight].abs().amax(-1, keepdim=True)
    factor = size.clamp_min(torch.finfo(x.dtype).tiny).reciprocal()
    return torch.where(size == 0, 0.0, x) * factor


def normalize(x: Tensor, weight: int | None = None) -> Tensor:
    """``unit``, for an ``x`` whose squares are known to be in range."""
    head = x if weight is None else x[..., :weight]
    # torch's vector_norm raises an error in some third derivatives.
    return x / dot(head, head).sqrt()


def unit(x: Tensor, weight: int | None = None) -> Tensor:
    """Scale ``x`` so that its first ``weight`` components have length 1; NaN if they are all 0."""
    return normalize(rescale(x, weight), weight)


def renormalize(x: Tensor, weight: int, keeps_values: bool = False) -> Tensor:
    """``normalize`` to first order, for a length that is 1 apart from a few rounding errors.

    With ``keeps_values``, those errors are left in ``x``, and only the gradient changes.
    """
    square = dot(x[..., :weight], x[..., :weight])
    return x * (1 - (square - (square.detach() if keeps_values else 1)) * 0.5)


def unit_or(x: Tensor, fallback: Tensor) -> Tensor:
    """The direction of ``x``, or that of ``fallback`` where ``x`` is zero."""
    return unit(torch.where(x.detach().abs().sum(-1, keepdim=True) == 0, fallback, x))


def reject(x: Tensor, direction: Tensor) -> Tensor:
    """The part of ``x`` at right angles to a unit ``direction``."""
    return torch.addcmul(x, dot(x, direction), direction, value=-1)


def perpendicular(direction: Tensor) -> Tensor:
    """Some unit vector at right angles to a unit ``direction``."""
    x, y, _ = identity(3, direction).unbind()
    return unit(cross(direction, torch.where(direction[..., :1].abs() < 0.7, x, y)))


def angle_between(a: Tensor, b: Tensor) -> Tensor:
    """The angle in [0, π] between unit vectors. Unlike the arccosine, it is accurate at 0 and π."""
    return 2 * torch.atan2(norm(a - b), norm(a + b))
