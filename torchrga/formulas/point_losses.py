"""Distances between two poses of an object, at the points of its model.

``a`` is the estimate. The truth is ``b`` after the symmetry ``s``. Each loss has a step that runs
once for a pair of poses, and a step that runs for each point.
"""

import torch
from torch import Tensor

from .camera import dehomogenize, through_lens
from .motors import compose, inverse, unitize
from .skinning import affine, affine_rows
from .transform import transform_xyz
from .vectors import concat, dot, root


def _broadcast(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    a, b = torch.broadcast_tensors(a, b)
    return a, b


def _matrices(a: Tensor, b: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """The 3×4 matrices ``(..., 12)`` of the estimate and of the truth."""
    return _broadcast(affine_rows(unitize(a)), affine_rows(compose(unitize(b), unitize(s))))


def difference(a: Tensor, b: Tensor, s: Tensor) -> Tensor:
    """The matrix ``(..., 12)`` that maps a point to the vector between its two images."""
    estimate, truth = _matrices(a, b, s)
    return estimate - truth


def images(a: Tensor, b: Tensor, s: Tensor, of_a: Tensor, of_b: Tensor) -> tuple[Tensor, Tensor]:
    """One point under the estimate, and another under the truth."""
    (estimate, truth), (p, q) = _matrices(a, b, s), _broadcast(of_a, of_b)
    return affine(estimate, p), affine(truth, q)


def gap(rows: Tensor, point: Tensor) -> Tensor:
    """The distance between a point's two images, from their ``difference``."""
    vector = affine(rows, point)
    return root(dot(vector, vector))[..., 0]


def gap_score(rows: Tensor, point: Tensor) -> Tensor:
    """A score that is largest for the point with the largest ``gap``."""
    vector = affine(rows, point)
    return _nan_first(dot(vector, vector))


def projections(a: Tensor, b: Tensor, s: Tensor, intrinsics: Tensor) -> Tensor:
    """The projection matrices of the estimate and of the truth, side by side as ``(..., 24)``."""
    rows: list[Tensor] = []
    for matrix in _matrices(a, b, s):
        columns = matrix.unflatten(-1, (3, 4)).transpose(-1, -2)
        rows += through_lens(intrinsics[..., None, :, :], columns).unbind(-1)
    return concat(*rows)


def pixel_score(both: Tensor, point: Tensor) -> Tensor:
    """A score that is largest for the point whose two ``projections`` are farthest apart."""
    estimate, truth = (dehomogenize(affine(rows, point)) for rows in both.chunk(2, -1))
    return _nan_first(dot(estimate - truth, estimate - truth))


def query(a: Tensor, b: Tensor, s: Tensor, point: Tensor) -> Tensor:
    """A point of the true object, in the frame of the estimated one."""
    return transform_xyz(compose(inverse(unitize(a)), compose(unitize(b), unitize(s))), point)


def nearness_score(query: Tensor, point: Tensor) -> Tensor:
    """A score that is largest for the point that is nearest to the ``query``."""
    return _nan_first(-dot(point - query, point - query))


def _nan_first(score: Tensor) -> Tensor:
    """A search must return a point that is NaN, and a comparison would pass it over."""
    return torch.where(score == score, score, torch.finfo(score.dtype).max)[..., 0]
