"""Points, lines and planes onto any of those, by a cost that is quadratic in the pose's matrix."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from numpy.random import RandomState
from torch import Tensor
from torch.nn.functional import pad

from ...elements import Line, Plane, Point
from ...formulas.incidence import homogeneous
from ...formulas.residuals import size_of
from ...formulas.vectors import concat, cross, dot, identity, norm
from .. import solve, spatial, tensors
from ..results import Cause
from ..robust import draw
from ..solve import Effort, Linear
from ..spatial import CONSTRAINTS, Flat
from ..uncertainty import Noise, grid_variance, has_outliers, key_of
from .pose import Evidence, Frame, Group, Pose, attach_pose, best_pose, spans, sums_of

_ORIENTATIONS = 48  # starts. Every orientation is within about 50° of one of them.
_MINIMA = 6  # the number of minima that are refined. A box's corner has four.
_EXPLORING_STEPS = 10
_EXPLORING_TOLERANCE = 1e-4
# After those steps, a start whose cost exceeds 30 times the best plus 0.001 does not catch up.
_FAR_BEHIND = 30
_STILL_FALLING = 1e-3
_SAME = math.cos(0.02)  # two quaternions within about two degrees have found the same minimum
_BEHIND = 1e3  # is added to the cost if the scene, of size 1, is behind the camera
_SAMPLE_ORIENTATIONS = 12  # the starts for a minimal sample
_MOST_SAMPLES = 4096  # that are solved at once
_NEIGHBOURS = 256  # elements from which the likeness of neighbours is estimated
_PAIR_COST = 4  # the index of Σ m (|e|² + |e′|²), the correlation's divisor, in residual_sums
_CHUNK = 2**13  # data whose products are summed at once, so that they stay in the cache


class Rows(NamedTuple):
    """Residuals g · M x: a homogeneous point or direction x, moved by M, against R planes g.

    One plane gives the distance from a plane, and three give the offset from a point or a line.
    """

    points: Tensor  # (B, N, 4)
    planes: Tensor  # (B, N, R, 4)
    data: slice  # the correspondences to which the rows belong, among all groups end to end
    rank: int
    is_angle: bool = False  # the x are directions, and the residuals are sines
    inverse: bool = False  # the points are on the target's side, and M is the inverse pose

    def sums(self, state: Tensor, weights: Tensor) -> Tensor:
        """The ``residual_sums`` of the offsets in space, which do not depend on a plane's sign."""
        offsets, normals = self.residuals(state), self.planes[..., :3]
        offsets = offsets * normals[:, :, 0] if normals.shape[2] == 1 else offsets
        sums = sums_of(offsets, weights)
        # A common offset correlates two residuals only in the directions that both elements
        # constrain. So the correlation is divided by the mean overlap of neighbouring elements.
        some = normals[:, :_NEIGHBOURS]
        common = (some[:, 1:] @ some[:, :-1].mT).square().sum((1, 2, 3))
        sums[:, _PAIR_COST] *= common / some[:, 1:].square().sum((1, 2, 3))
        return sums

    def residuals(self, state: Tensor) -> Tensor:
        """``(B, N, R)``."""
        move = spatial.matrix(spatial.reverse(state) if self.inverse else state)
        return (self.planes * (self.points @ move.mT)[:, :, None]) @ state.new_ones(4)

    def errors(self, states: Tensor) -> Tensor:
        """``(B, K, N)``, for states ``(B, K, 8)``."""
        if states.shape[1] == 1:
            return self.residuals(states[:, 0]).square().sum(-1)[:, None]
        moves = spatial.matrix(spatial.reverse(states) if self.inverse else states)
        features = (self.planes[..., None] * self.points[:, :, None, None]).flatten(-2)
        residuals = moves.flatten(-2)[:, None] @ features.permute(0, 2, 3, 1)
        return residuals.square().sum(1)

    def gram(self, weights: Tensor) -> Tensor:
        """G ``(B, 16, 16)``: the weighted cost is mᵀGm, for the 16 entries m of M."""
        total = weights.new_zeros(len(weights), 16, 16)
        for x, g, w in zip(
            *(part.split(_CHUNK, 1) for part in (self.points, self.planes, weights))
        ):
            # The data come last, so that the products run over contiguous memory.
            x, g = x.mT.contiguous(), g.permute(0, 2, 3, 1).contiguous()
            of_points = (x * w[:, None])[:, :, None] * x[:, None]
            of_planes = g[:, :, :, None] * g[:, :, None]
            of_planes = of_planes[:, 0] if g.shape[1] == 1 else of_planes.sum(1)
            total = torch.baddbmm(total, of_planes.flatten(1, 2), of_points.flatten(1, 2).mT)
        return total.view(-1, 4, 4, 4, 4).transpose(2, 3).reshape(-1, 16, 16)


Weighted = Sequence[tuple[Rows, Tensor]]  # rows, each with their own weights ``(B, n)``


class Quadratic(NamedTuple):
    """The cost of rows, summed once, so that a step takes the same time for any number of them."""

    forward: Tensor | None  # the Gram matrix of the rows that the pose moves
    backward: Tensor | None  # the Gram matrix of the rows that its inverse moves

    @classmethod
    def of(cls, terms: Weighted) -> "Quadratic":
        return cls.summed([(rows, rows.gram(weights)) for rows, weights in terms])

    @classmethod
    def summed(cls, grams: Sequence[tuple[Rows, Tensor]]) -> "Quadratic":
        sides = [[gram for rows, gram in grams if rows.inverse == side] for side in (False, True)]
        return cls(*(sum(side[1:], side[0]) if side else None for side in sides))

    def linearize(self, state: Tensor) -> Linear[Tensor]:
        """For states ``(B, 8)`` or ``(B, K, 8)``.

        A step turns the matrix M into M (1 + Σ sᵢ Tᵢ), and its inverse into (1 − Σ sᵢ Tᵢ) M⁻¹,
        where the Tᵢ generate rotations and shifts. The Jacobian's columns are M Tᵢ, or −Tᵢ M⁻¹.
        """
        states = state if state.dim() == 3 else state[:, None]
        basis = identity(3, state)
        twists = state.new_zeros(6, 4, 4)
        twists[:3, :3, :3] = cross(basis, basis[:, None])
        twists[3:, :3, 3] = basis
        total = state.new_zeros(())
        for gram, inverse in ((self.forward, False), (self.backward, True)):
            if gram is None:
                continue
            m = spatial.matrix(spatial.reverse(states) if inverse else states)
            changes = torch.cat([identity(4, m)[None], -twists if inverse else twists])
            product = "sij,bkjl->bksil" if inverse else "sjl,bkij->bksil"
            x = torch.einsum(product, changes, m).flatten(-2)
            total = total + (x.flatten(1, 2) @ gram).view(x.shape) @ x.mT
        total = total.view(*state.shape[:-1], 7, 7)
        return Linear(total[..., 0, 0], total[..., 0, 1:], total[..., 1:, 1:])

    def gradient(self, state: Tensor) -> Tensor:
        return self.linearize(state).gradient

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return spatial.move(state, step)


class Elements(NamedTuple):
    """Groups of pairs, end to end. The fields are those of ``Points``."""

    groups: tuple[Group[Flat], ...]
    frame: Frame
    init: Tensor | None
    search: bool
    eps: tuple[float, float]

    @property
    def minimal(self) -> int:
        """Seven residuals leave one to spare, and so almost always have one solution."""
        residuals = sum(group.length * group.rank for group in self.groups)
        return max(3, math.ceil(7 * sum(group.length for group in self.groups) / residuals))

    def keys(self) -> tuple[Tensor, Tensor]:
        keys = [[key_of(tensors.leaves(x)) for x in side] for side in self._sides()]
        return tensors.concatenate(keys[0], 1), tensors.concatenate(keys[1], 1)

    def fit(self, weights: Tensor, copies: Tensor, start: Tensor | None = None) -> Pose:
        """The least-squares pose. A ``start`` only says that the outliers are already removed."""
        weights = tensors.share(weights)
        frame, rounding = self._frame(weights)
        rows, data = self._rows(frame), (rounding, weights, copies, start is None)
        pose = self._fit_in(frame, rows, *data)
        if any(x.is_angle for x in rows):
            distances = _errors_of([x for x in rows if not x.is_angle], pose.state[:, None])
            lever = spatial.lever(frame.size, (weights * distances[:, 0]).sum(-1) * frame.size**2)
            if (lever > frame.size).any():
                frame = frame._replace(size=lever)
                pose = self._fit_in(frame, self._rows(frame), *data)
        return pose

    def _fit_in(
        self,
        frame: Frame,
        rows: list[Rows],
        rounding: Tensor,
        weights: Tensor,
        copies: Tensor,
        may_have_outliers: bool,
    ) -> Pose:
        """The pose for one frame, whose size weights the angles against the distances."""
        floor, init = (rounding / frame.size.detach()) ** 2, frame.enter(self.init)
        grams = tuple((x, x.gram(weights[:, x.data])) for x in rows)
        attached = Quadratic.summed(grams)
        cost, grams, w = tensors.detach((attached, grams, weights))

        def noise(state: Tensor, distinct: Tensor, factors: Tensor | None) -> list[Evidence]:
            """The cost is summed directly, since the Gram matrix would lose it to rounding."""
            found = []
            for x, gram in grams:
                own = (w if factors is None else w * factors)[:, x.data]
                part = Quadratic.summed([(x, gram if factors is None else x.gram(own))])
                sums, count = x.sums(state, own), x.rank * distinct[:, x.data].sum(-1)
                found.append((Noise.white(sums[:, 0], count, part.linearize(state).hessian), sums))
            return found

        starts = [] if init is None else [init[:, None]]
        if self.search:
            starts.append(explore(cost, _ORIENTATIONS, _MINIMA))
        minima = solve.descend(cost, torch.cat(starts, 1), Effort.FULL)
        best, verdict, causes = best_pose(cost, minima, noise, copies, init, floor)
        is_attached = tensors.is_differentiated(attached)
        state = attach_pose(attached.gradient, best, floor) if is_attached else best
        errors = _errors_of(rows, state[:, None])[:, 0]

        def linearize(kept: Tensor) -> Linear[Tensor]:
            return Quadratic.of([(x, kept[:, x.data]) for x, _ in grams]).linearize(best)

        if may_have_outliers:
            data = errors.detach(), w, copies > 0
            causes[Cause.OUTLIERS] = has_outliers(*data, verdict, linearize)
        mean_error = torch.linalg.vecdot(weights, errors) * frame.size**2
        return Pose(frame, state, mean_error, verdict, causes)

    def _rows(self, frame: Frame) -> list[Rows]:
        return [x for pair in zip(self.groups, spans(self.groups)) for x in _rows_of(*pair, frame)]

    def _sides(self) -> tuple[list[Flat], list[Flat]]:
        return [group.source for group in self.groups], [group.target for group in self.groups]

    def _frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame, and the rounding of the data."""
        parts = [weights[:, span] for span in spans(self.groups)]
        source, target = (spatial.locate(side, parts) for side in self._sides())
        squares = concat(*(a.squares(source) + b.squares(target) for a, b, _, _ in self.groups))
        reach = (norm(source) * self.eps[0] + norm(target) * self.eps[1])[:, 0] / max(self.eps)
        square = torch.linalg.vecdot(weights, squares) / 2
        size, rounding = size_of(square, reach, max(self.eps))
        return Frame(source, target, size), rounding

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """A frame that outliers do not disturb, and ``Sample.floor``."""
        frame, rounding = self._frame(spatial.nearer_half(self._sides(), weights))
        floor = rounding**2
        for group, span in zip(self.groups, spans(self.groups)):
            for side in (group.source, group.target):
                if side.kind is Point:
                    usable = weights[:, span] > 0
                    floor = floor.maximum(grid_variance(side.foot, usable, frame.size))
        return frame, floor

    def hypotheses(self, usable: Tensor, generator: RandomState, count: int) -> Tensor:
        drawn = draw(usable, count, self.minimal, generator)
        return solve_samples(self._rows(self.frame), usable, drawn)

    def errors(self, states: Tensor) -> Tensor:
        return _errors_of(self._rows(self.frame), states) * self.frame.size[:, None, None] ** 2


def ranks_of(source: type, target: type) -> tuple[int, ...]:
    """The rank of a pair's distance, followed by that of its angle if it has one."""
    outer, inner = sorted((source, target), key=CONSTRAINTS.__getitem__)
    angular: dict[type, list[int]] = {Point: [], Line: [CONSTRAINTS[outer]], Plane: [2]}
    return CONSTRAINTS[outer], *angular[inner]


def _rows_of(group: Group[Flat], data: slice, frame: Frame) -> Iterator[Rows]:
    """The distance of the inner element's point nearest the centre, and the sine of the angle.

    The inner element is the one of lower dimension, which is to lie in the outer one.
    """
    sides = [(group.source, frame.source), (group.target, frame.target)]
    inverse = CONSTRAINTS[group.source.kind] < CONSTRAINTS[group.target.kind]
    (inner, center), (outer, outer_center) = sides[::-1] if inverse else sides
    planes, ranks = outer.planes(outer_center, frame.size), ranks_of(inner.kind, outer.kind)
    points = homogeneous(inner.about(center).foot / frame.size[:, None, None])
    yield Rows(points, planes, data, ranks[0], False, inverse)
    if inner.kind is Plane:
        planes = pad(identity(3, planes) - outer.projector(), (0, 1))
    if inner.direction is not None:
        yield Rows(pad(inner.direction, (0, 1)), planes, data, ranks[1], True, inverse)


def _errors_of(rows: Sequence[Rows], states: Tensor) -> Tensor:
    """``(B, K, N)``, in the frame's units."""
    total = states.new_zeros(*states.shape[:2], rows[-1].data.stop)
    for x in rows:
        total[..., x.data] += x.errors(states)
    return total


def explore(problem: Quadratic, seeds: int, keep: int, visible: Weighted = ()) -> Tensor:
    """The best ``keep`` distinct states after short descents from evenly spread orientations.

    For a camera, ``visible`` holds the scene's rows. A pose that puts their centre behind the
    camera fits the lines through the pixels as well, and so gets a penalty.
    """
    gram = tensors.leaves(problem)[0]
    state = spatial.motor(_spiral(seeds, gram), gram.new_zeros(len(gram), 1, 3))
    cost, gradient, hessian = problem.linearize(state)
    shift = tensors.damped_step(hessian[..., 3:, 3:], gradient[..., 3:], cost.new_tensor(1e-6))
    state = spatial.move(state, concat(torch.zeros_like(shift), shift))
    state, cost, _ = solve.minimise(problem, state, _EXPLORING_STEPS, _EXPLORING_TOLERANCE)
    if visible:
        center = torch.stack([weights[:, None] @ rows.points for rows, weights in visible]).sum(0)
        cost = cost + _BEHIND * (dot(spatial.matrix(state)[..., 2, :], center)[..., 0] <= 0)
    least, index = cost.nan_to_num(torch.inf).min(1, keepdim=True)
    cost = torch.where(cost < _FAR_BEHIND * least + _STILL_FALLING, cost, torch.inf)
    best = [tensors.take(state, index)]
    while len(best) < keep:
        is_same = dot(state[..., :4], best[-1][..., :4])[..., 0].abs() > _SAME
        cost = cost.masked_fill(is_same, torch.inf)
        least, index = cost.min(1, keepdim=True)
        if least.isinf().all():
            break
        best.append(tensors.take(state, index).masked_fill(least.isinf()[..., None], torch.nan))
    return torch.cat(best, 1)


def solve_samples(
    rows: Sequence[Rows], usable: Tensor, drawn: Tensor, is_camera: bool = False
) -> Tensor:
    """A pose ``(B, H, 8)`` for each sample ``(B, H, size)`` of the correspondences."""
    found = []
    for index in drawn.split(max(1, _MOST_SAMPLES // len(drawn)), 1):
        weights, terms = tensors.take(usable, index).double() / index.shape[-1], []
        for x in rows:
            within = index.clamp(x.data.start, x.data.stop - 1)
            term = tensors.take_each(x, within - x.data.start), weights * (within == index)
            terms.append(tensors.tree_map(lambda part: part.flatten(0, 1), term))
        best = explore(Quadratic.of(terms), _SAMPLE_ORIENTATIONS, 1, terms if is_camera else ())
        found.append(best.view(len(index), -1, 8))
    return torch.cat(found, 1)


def _spiral(count: int, like: Tensor) -> Tensor:
    """Quaternions spread evenly, on a super-Fibonacci spiral (Alexa 2022)."""
    s = torch.arange(count, dtype=like.dtype, device=like.device) + 0.5
    a = 2 * math.pi * s / math.sqrt(2)
    b = 2 * math.pi * s / 1.533751168755204  # the root of ψ⁴ = ψ + 4
    inner, outer = (s / count).sqrt(), (1 - s / count).sqrt()
    return torch.stack([inner * a.sin(), inner * a.cos(), outer * b.sin(), outer * b.cos()], -1)
