"""The least-squares problem of a hinge.

Every kind of track is read as vectors that turn about the axis: y = vector − P c, for the axis's
point c nearest to the data's centre. Turned back by each frame's angle they should stand still, so
the residual is their deviation from their mean, which is the reference shape. A marker has V such
vectors: a place, and for all but points one or three directions.

A state ``(B, 10 + T)`` is a motor that turns z onto the axis's direction, c in that motor's x and
y, and the angles. A step ``(B, 4 + T)`` tilts about x and y, shifts c, and adds to the angles.
In the plane of x and y, vectors are complex numbers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas.vectors import concat, dot, identity
from ...kernel import dispatch, operations
from ..core import batches, poses
from ..core.estimator import Linear
from ..core.tolerances import ROUNDING, TINY
from .layout import at_sightings, frame_sums


class Blocks(NamedTuple):
    """A Hessian with the reference eliminated. That of the angles is diag(own) − sharedᵀ shared."""

    axis: Tensor  # (B, 4, 4)
    mixed: Tensor  # (B, T, 4)
    own: Tensor  # (B, T)
    shared: Tensor  # (B, 2 V N, T)

    def eliminate(self, gradient: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """How the angles answer each step of the axis and ``gradient``, ``(B, T, 5)``, and the
        Schur complement that is left of the axis's block."""
        own, shared = self.own[..., None] * (1 + damping[:, None, None]), self.shared
        # Turning the reference and all angles together changes nothing, so one angle is held.
        held = own.argmax(1, keepdim=True)
        own = own.scatter(1, held, 2 * own.gather(1, held))
        own = own + ROUNDING * own.amax(1, keepdim=True) + TINY
        right = concat(self.mixed, gradient[..., None])
        if shared.shape[2] <= shared.shape[1]:
            answer = _divide(right, torch.diag_embed(own[..., 0]) - shared.mT @ shared)
        else:  # Woodbury's identity: the work grows only linearly with the larger of T and N
            scaled = shared.mT / own
            inner = identity(shared.shape[1], own) - shared @ scaled
            answer = right / own + scaled @ _divide(scaled.mT @ right, inner)
        return answer, self.axis - self.mixed.mT @ answer[..., :4]

    def complement(self) -> tuple[Tensor, Tensor]:
        """Those two, undamped and for no gradient."""
        answer, left = self.eliminate(torch.zeros_like(self.own), self.own.new_zeros(len(self.own)))
        return answer[..., :4], left


def _divide(right: Tensor, matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.cholesky_solve(right, factor.masked_fill(failed[:, None, None] > 0, torch.nan))


class Hinge(NamedTuple):
    vectors: Tensor  # (B, V, N, L, 3)
    normals: Tensor  # the unit direction of lines and planes, broadcasting to (B, 1, N, L, 3)
    gains: Tensor  # (B, V, 1, 1, 2): P = gains₁ + gains₂ n nᵀ, which is 0 for a direction
    weights: Tensor  # (B, 1, N, L)
    shares: Tensor  # the weights, summing to 1 for each marker
    frames: Tensor  # (B, N, L)
    length: int  # T
    known: Tensor | None  # the angles (B, T), if they are given

    def weighed(self, weights: Tensor) -> "Hinge":
        return self._replace(weights=weights, shares=batches.share(weights))

    def mean(self, x: Tensor) -> Tensor:
        """Over each marker's sightings, for ``x`` of shape ``(B, V, N, L, ...)``."""
        if x.dim() == 4:
            return (self.shares * x).sum(3, keepdim=True)
        return (self.shares[..., None, :] @ x.flatten(4)).view(*x.shape[:3], 1, *x.shape[4:])

    def deviation(self, x: Tensor) -> Tensor:
        return x - self.mean(x)

    def by_frame(self, x: Tensor) -> Tensor:
        return frame_sums(x, self.frames, self.length)

    def angles(self, state: Tensor) -> Tensor:
        return state[:, 10:] if self.known is None else self.known

    def local(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The vectors y ``(B, V, N, L)`` in the axis's frame: in the plane, and along the axis."""
        basis, point = frame(state)
        c = point[:, None, None, None]
        whole, along = self.gains.split(1, -1)
        y = self.vectors - (whole * c + along * (dot(self.normals, c) * self.normals))
        x, y, z = (basis.mT @ y.flatten(1, 3).mT).unflatten(2, y.shape[1:4]).unbind(1)
        return torch.complex(x, y), z

    def residuals(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals with their slopes along the axis's steps, ``(B, V, N, L, 3, 5)``, and
        the slopes of x and y along each frame's own angle, ``(B, V, N, L, 2)``."""
        axis = concat(frame(state)[0].mT.flatten(1), state[:, 8:10])[:, None, None, None]
        angles = at_sightings(self.angles(state), self.frames)
        data = self.vectors, self.normals, self.gains, angles
        rows = dispatch.run(operations.HINGE_ROWS, axis, *data).unflatten(-1, (3, 5))
        swing = torch.stack([rows[..., 1, 0], -rows[..., 0, 0]], -1)  # (x, y) turned back a little
        return self.deviation(rows), swing

    def linearize(self, state: Tensor) -> Linear:
        return self.linear_of(*self.residuals(state))

    def linear_of(self, rows: Tensor, swing: Tensor) -> Linear:
        w = self.weights[..., None]
        total = (rows * w[..., None]).flatten(1, 4).mT @ rows.flatten(1, 4)
        if self.known is not None:
            nothing = torch.zeros_like(self.known)
            blocks = total[:, 1:, 1:], nothing[..., None].expand(-1, -1, 4), nothing + 1
            gradient = concat(total[:, 0, 1:], nothing)
            return Linear(total[:, 0, 0], gradient, Blocks(*blocks, nothing[:, None]))
        pull = w * swing
        x, y = pull.split(1, -1)
        along = torch.addcmul(x * rows[..., 0, :], y, rows[..., 1, :])
        sums = self.by_frame(concat(along, dot(pull, swing)).sum(1).movedim(-1, 1))
        scaled = pull.detach() * (w.detach().sum(3, keepdim=True) + TINY).rsqrt()
        index = self.frames[:, None, :, None].expand_as(scaled.mT)
        shared = scaled.new_zeros(*index.shape[:-1], self.length).scatter_add_(-1, index, scaled.mT)
        blocks = total[:, 1:, 1:], sums[:, 1:5].mT, sums[:, 5]
        gradient = concat(total[:, 0, 1:], sums[:, 0])
        return Linear(total[:, 0, 0], gradient, Blocks(*blocks, shared.flatten(1, 3)))

    def solve(self, linear: Linear, damping: Tensor) -> Tensor:
        hessian, gradient = Blocks(*linear.hessian), linear.gradient
        answer, left = hessian.eliminate(gradient[:, 4:], damping)
        ridge = damping[:, None] * hessian.axis.diagonal(0, 1, 2) + ROUNDING**2
        right = gradient[:, :4, None] - hessian.mixed.mT @ answer[..., 4:]
        axis = torch.linalg.solve_ex(left + torch.diag_embed(ridge), right).result
        return -concat(axis[..., 0], (answer[..., 4:] - answer[..., :4] @ axis)[..., 0])

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        tilt = torch.nn.functional.pad(step[:, :2], (0, 4))
        return concat(poses.move(state[:, :8], tilt), state[:, 8:] + step[:, 2:])

    def errors(self, state: Tensor) -> Tensor:
        """``(B, V, N, L)``."""
        u, z = self.local(state)
        back = u * at_sightings(phase(-self.angles(state)), self.frames)
        return square(self.deviation(back)) + self.deviation(z).square()


def phase(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def square(u: Tensor) -> Tensor:
    return u.real.square() + u.imag.square()


def frame(state: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix whose last column is the axis's direction, and the point c."""
    basis = poses.matrix(state[..., :8])[..., :3, :3]
    return basis, (basis[..., :2] @ state[..., 8:10, None])[..., 0]


def point_slope(state: Tensor) -> Tensor:
    """How c, in the axis's frame, changes with the axis's four steps: ``(B, 3, 4)``."""
    x, y = state[:, 8:10].unbind(-1)
    lift = torch.nn.functional.pad(torch.stack([y, -x], -1), (0, 2))
    return torch.cat([identity(4, state)[2:].expand(len(state), 2, 4), lift[:, None]], 1)
