"""Solves a joint's normal equations by eliminating the shape, and then the frames' coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, identity
from ..solver import matrices
from ..solver.tolerances import ROUNDING, SINGULAR, TINY

_LARGEST_FACTORISATION = 1000  # rows. Beyond that, conjugate gradients are faster than Cholesky.
_CG_TOLERANCE = 1e-20  # on the squared residual, relative to the right side


class Blocks(NamedTuple):
    """A Hessian for P joint parameters and D coordinates in each of T frames.

    The shape, of M numbers, is already eliminated. That couples the frames: their block is
    blockdiag(own) − shared sharedᵀ.
    """

    joint: Tensor  # (B, P, P)
    mixed: Tensor  # (B, T, D, P)
    own: Tensor  # (B, T, D, D)
    shared: Tensor  # (B, T, D, M)

    def step(self, gradient: Tensor, damping: Tensor) -> Tensor:
        """The damped Gauss–Newton step ``(B, P + T D)``."""
        of_joint, of_frames = gradient.tensor_split([self.joint.shape[-1]], 1)
        solved, complement = self._eliminate(of_frames.view(self.own.shape[:3]), damping)
        response, alone = solved[..., :-1], solved[..., -1:]
        ridge = damping[:, None] * self.joint.diagonal(0, 1, 2) + ROUNDING**2
        right = of_joint[..., None] - self.mixed.flatten(1, 2).mT @ alone
        joint = torch.linalg.solve_ex(complement + torch.diag_embed(ridge), right).result
        return -concat(joint[..., 0], (alone - response @ joint)[..., 0])

    def complement(self) -> tuple[Tensor, Tensor]:
        """The frames' sensitivities to the joint ``(B, T, D, P)``, and the Schur complement."""
        zeros = self.own.new_zeros(self.own.shape[:3])
        solved, complement = self._eliminate(zeros, zeros.new_zeros(len(zeros)))
        return solved[..., :-1].reshape(self.mixed.shape), complement

    def _eliminate(self, gradient: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The frames' block solved for (mixed, gradient), and the joint's Schur complement."""
        right = concat(self.mixed, gradient[..., None])
        if not self.own.shape[-1]:
            return right.flatten(1, 2), self.joint
        solved = _solve_frames(self._regular(damping), self.shared, right)
        return solved, self.joint - self.mixed.flatten(1, 2).mT @ solved[..., :-1]

    def _regular(self, damping: Tensor) -> Tensor:
        """The frames' own blocks with the damping, and with their two singularities removed."""
        size = self.own.shape[-1]
        traces = self.own if size == 1 else matrices.trace(self.own)[..., None, None]
        largest, fullest = traces.max(1, keepdim=True)
        # One or two markers leave some of a frame's several coordinates unconstrained.
        share = (damping / size + (size - 1) * SINGULAR)[:, None, None, None]
        ridge = torch.addcmul(ROUNDING * largest + TINY, share, traces)
        own = self.own + (ridge if size == 1 else ridge * identity(size, ridge))
        if not self.shared.shape[-1]:
            return own
        # Moving the shape and all frames together changes nothing. Doubling one frame's block
        # holds that frame in place.
        fullest = fullest.expand(-1, -1, size, size)
        return own.scatter_add(1, fullest, own.gather(1, fullest))


def _solve_frames(own: Tensor, shared: Tensor, right: Tensor) -> Tensor:
    """(blockdiag(own) − shared sharedᵀ)⁻¹ right, ``(B, T D, ...)``."""
    coupling = shared.flatten(1, 2)
    rows, columns = coupling.shape[1:]
    if not columns:
        return _times(_inverse(own), right.flatten(1, 2))
    if min(rows, columns) > _LARGEST_FACTORISATION and not right.requires_grad:
        return _conjugate_gradients(own, coupling, right.flatten(1, 2))
    if rows <= columns:
        blocks = torch.diag_embed(own.permute(0, 2, 3, 1)).permute(0, 3, 1, 4, 2)
        matrix = torch.baddbmm(
            blocks.reshape(len(own), rows, rows), coupling, coupling.mT, alpha=-1
        )
        return _cholesky_solve(matrix, right.flatten(1, 2))
    # Woodbury's identity leaves a system of the shape's size.
    inverse = _inverse(own)
    scaled, alone = _times(inverse, coupling), _times(inverse, right.flatten(1, 2))
    inner = torch.baddbmm(identity(columns, own), coupling.mT, scaled, alpha=-1)
    return torch.baddbmm(alone, scaled, _cholesky_solve(inner, coupling.mT @ alone))


def _conjugate_gradients(own: Tensor, coupling: Tensor, right: Tensor) -> Tensor:
    """With the frames' own blocks as the preconditioner. Without gaps, a few steps suffice."""
    inverse = _inverse(own)
    solution, residual = torch.zeros_like(right), right
    direction = _times(inverse, residual)
    size = first = (residual * direction).sum(1, keepdim=True)
    for _ in range(right.shape[1]):
        if not (size > _CG_TOLERANCE * first).any():
            break
        image = _times(own, direction) - coupling @ (coupling.mT @ direction)
        length = size / ((direction * image).sum(1, keepdim=True) + TINY)
        solution, residual = solution + length * direction, residual - length * image
        preconditioned = _times(inverse, residual)
        before, size = size, (residual * preconditioned).sum(1, keepdim=True)
        direction = preconditioned + size / (before + TINY) * direction
    return solution


def _inverse(blocks: Tensor) -> Tensor:
    return blocks.reciprocal() if blocks.shape[-1] == 1 else matrices.inverse(blocks)


def _times(blocks: Tensor, x: Tensor) -> Tensor:
    """blockdiag(blocks) x, for blocks ``(B, T, D, D)`` and x ``(B, T D, ...)``."""
    if blocks.shape[-1] == 1:
        return blocks[..., 0] * x
    return (blocks @ x.unflatten(1, blocks.shape[1:3])).flatten(1, 2)


def _cholesky_solve(matrix: Tensor, right: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.cholesky_solve(right, factor.masked_fill(failed[:, None, None] > 0, torch.nan))
