"""A pinhole camera's pose from points and segments: its cost, and the starts of its search."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...elements import Point
from ...formulas.incidence import homogeneous
from ...formulas.p3p import real_roots
from ...formulas.registration import residual_sums
from ...formulas.residuals import LOST, segment_rows, size_of
from ...formulas.vectors import concat, cross, dot, identity, norm, unit
from ...kernel import dispatch, operations
from .. import solve, spatial, tensors
from ..read import Packed
from ..residuals import has_outliers, is_mirrored
from ..results import Cause
from ..robust import Sampler
from ..solve import Descent, Effort, Linear
from ..spatial import Flat
from ..uncertainty import MODEL_RATIO, Noise, Verdict, count_copies, grid_variance
from .elements import Quadratic, Rows, Weighted, explore, solve_samples
from .pose import Evidence, Frame, Group, Pose, attach_pose, best_pose, fingerprints, judge_pose

# With six points or more, a pose whose cost is a hundredth of the pixels' variance in their
# narrowest direction has no competing minimum other than its mirror image.
_ENOUGH_POINTS = 6
_UNIQUE_COST = 0.01
# A start whose cost is over this many times the best is dropped. The mirrored pose is kept much
# longer, since with two degrees of freedom two answers can tie at a ratio of 100.
_HOPELESS_POSE = 10
_HOPELESS_MIRROR = 1000
_CAMERA_ORIENTATIONS = 32  # starts of the search in space
_MOST_POSES = 8  # three points have up to four poses, and three lines up to eight
_MUST_BE_SEEN = 1e-3  # data with more than this share of the largest weight must be in front
_BEHIND = 1e3  # is added to the cost if the scene, of size 1, is behind the camera


class View(NamedTuple):
    """The scene and its image. There may be no points, or no segments."""

    lens: Tensor  # (B, 3, 3): the intrinsics, without the principal point and the focal length
    points: Tensor  # (B, N, 3)
    pixels: Tensor  # (B, N, 2)
    segments: Tensor  # (B, M, 2, 3)
    ends: Tensor  # (B, M, 2, 2), in the image

    @property
    def counts(self) -> list[int]:
        return [self.points.shape[1], self.segments.shape[1]]

    def rays(self, pixels: Tensor) -> Tensor:
        """The unit directions ``(B, n, 3)`` in the camera's frame, of pixels ``(B, n, 2)``."""
        return unit(homogeneous(pixels) @ torch.linalg.inv(self.lens).mT)

    def matrices(self, states: Tensor) -> Tensor:
        """From the scene to homogeneous pixels, ``(B, K, 3, 4)``, for states ``(B, K, 8)``."""
        # The states lie side by side, since one product is far quicker than one for each state.
        rows = spatial.matrix(states)[..., :3, :].transpose(1, 2)
        return (self.lens @ rows.flatten(2)).view(rows.shape).transpose(1, 2)

    def depths(self, states: Tensor) -> Tensor:
        """``(B, K, N + M)``. A segment is in front of the camera if either of its ends is."""
        row = spatial.matrix(states)[..., 2, :]
        ends = (row @ homogeneous(self.segments).flatten(1, 2).mT).unflatten(-1, (-1, 2))
        return concat(row @ homogeneous(self.points).mT, ends.amax(-1))

    def errors(self, states: Tensor) -> Tensor:
        """``(B, K, N + M)``. The error of a segment is the mean over its two ends."""
        matrices = self.matrices(states)
        data = self.points[:, None], self.pixels[:, None]
        errors = dispatch.run(operations.REPROJECTION_ERROR, matrices.flatten(2)[:, :, None], *data)
        if not self.segments.shape[1]:
            return errors
        residuals = segment_rows(matrices, self.segments, self.ends, with_jacobian=False)
        return concat(errors, residuals.square().mean((-2, -1)))


class Reprojection(NamedTuple):
    """The cost of the reprojection errors, in pixels divided by the focal length."""

    view: View
    weights: Tensor  # (B, N + M)

    def rows(self, state: Tensor) -> list[Tensor]:
        """√w (e, J) ``(B, n, 2, 7)``, of the points and of the segments, where there are any."""
        view, matrices = self.view, self.view.matrices(state[:, None])
        of_points, of_segments = self.weights.sqrt().split(view.counts, -1)
        found = []
        if of_points.shape[1]:
            data = matrices.flatten(2), view.points, view.pixels, of_points
            found.append(dispatch.run(operations.REPROJECTION_ROWS, *data).unflatten(-1, (2, 7)))
        if of_segments.shape[1]:
            rows = segment_rows(matrices, view.segments, view.ends)[:, 0]
            found.append(rows * of_segments[..., None, None])
        return found

    def linearize(self, state: Tensor) -> Linear[Tensor]:
        return _linear(tensors.concatenate(self.rows(state), 1))

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return spatial.move(state, step)

    def noise(self, state: Tensor, distinct: Tensor, factors: Tensor | None) -> list[Evidence]:
        """For the points and for the segments, with the weights times ``factors``."""
        cost = self if factors is None else self._replace(weights=self.weights * factors)
        parts, found = [x for x in distinct.split(self.view.counts, -1) if x.shape[1]], []
        for rows, part in zip(cost.rows(state), parts):
            total, _, hessian = _linear(rows)
            found.append(
                (Noise(total, 2 * part.sum(-1), hessian), residual_sums(rows[..., 0], part))
            )
        return found

    def gradient(self, state: Tensor) -> Tensor:
        view, matrices = self.view, self.view.matrices(state[:, None])
        of_points, of_segments = self.weights.split(view.counts, -1)
        data = matrices.flatten(2), view.points, view.pixels, of_points
        parts = [dispatch.run(operations.REPROJECTION_GRADIENT, *data)]
        if of_segments.shape[1]:
            rows = segment_rows(matrices, view.segments, view.ends)[:, 0]
            parts.append(of_segments[..., None] * (rows[..., :1] * rows[..., 1:]).sum(-2))
        return tensors.concatenate(parts, 1).sum(1)


def _linear(rows: Tensor) -> Linear[Tensor]:
    total = rows.flatten(1, 2).mT @ rows.flatten(1, 2)
    return Linear(total[:, 0, 0], total[:, 0, 1:], total[:, 1:, 1:])


class Camera(NamedTuple):
    """Points with their pixels, and segments with their ends. Either group may be empty.

    Pixels are about the principal point, in focal lengths. The first fields are as in ``Points``.
    """

    groups: tuple[Group[Tensor], ...]
    frame: Frame
    init: Tensor | None
    search: bool
    eps: tuple[float, float]
    lens: Tensor  # as in View
    focal: Tensor
    principal_point: Tensor  # (B, 2)

    @classmethod
    def of(cls, k: Tensor, packed: Packed, search: bool, eps: tuple[float, float]) -> "Camera":
        """The camera for intrinsics ``(B, 3, 3)`` whose last entry is 1."""
        ((xyz, pixels), (segments, ends)), principal = packed.pairs, k[:, :2, 2]
        focal = (k[:, :2, :2].square().sum((1, 2)) / 2).sqrt()
        scale = 1 / focal[:, None, None]
        lens = pad(k[:, :2, :2] * scale, (0, 1, 0, 1))
        lens = lens + torch.diag(k.new_tensor([0, 0, 1]))
        ends = (ends.unflatten(-1, (2, 2)) - principal[:, None, None]) * scale[:, None]
        groups = (
            Group(xyz, (pixels - principal[:, None]) * scale, 2, xyz.shape[1]),
            Group(segments.unflatten(-1, (2, 3)), ends, 2, segments.shape[1]),
        )
        return cls(groups, Frame.identity(k), packed.init, search, eps, lens, focal, principal)

    @property
    def minimal(self) -> int:
        """Four lines leave two residuals to spare, and so almost always have one solution."""
        return 4 if self.groups[1].length else 3

    def keys(self) -> tuple[Tensor, Tensor]:
        points, segments = self.groups
        if segments.length:
            return fingerprints(self.groups)
        return points.source, pad(points.target.detach(), (0, 1))

    def fit(self, weights: Tensor, start: Tensor | None = None) -> Pose:
        """The least-squares pose. A ``start`` near the answer makes P3P unnecessary."""
        weights = tensors.share(weights)
        counted, copies = count_copies(self.keys(), weights)
        frame, floor = self._frame(weights)
        attached = Reprojection(self._view(frame), weights)
        cost, init = tensors.detach(attached), frame.enter(self.init)
        start = None if start is None else frame.enter(self.frame.leave(start))

        def verdict_at(state: Tensor) -> Verdict:
            """A shift by the camera's distance counts as one radian."""
            distance = norm(spatial.translation(state)).clamp_min(1).expand(-1, 3)
            units = concat(torch.ones_like(distance), distance)
            return judge_pose(partial(cost.noise, state), copies, floor, units)

        minima = _camera_minima(cost, init, start, self.search)
        state, verdict, causes = best_pose(cost, minima, verdict_at, init, floor)
        best = state
        if tensors.is_differentiated(attached):
            state = attach_pose(attached.gradient, state, floor)
        errors = attached.view.errors(state[:, None])[:, 0]
        if start is None:
            causes[Cause.OUTLIERS] = has_outliers(
                errors.detach(),
                cost.weights,
                copies > 0,
                verdict,
                lambda kept: cost._replace(weights=kept).linearize(best),
            )
        # A segment has two ends, and each counts as much as a point.
        of_points, of_segments = weights.split(cost.view.counts, -1)
        shares = tensors.share(concat(of_points, 2 * of_segments))
        mean_error = (shares * errors).sum(-1) * self.focal**2
        return Pose(frame, state, mean_error, verdict, counted, causes)

    def looks_mirrored(self, pose: Pose, weights: Tensor) -> Tensor:
        """Whether the scene's mirror image fits the inliers better, or explains the outliers too.

        Mirrored pixels fit any points that lie in one plane, which RANSAC takes for a consensus.
        """
        cost = Reprojection(self._view(pose.frame), tensors.share(weights * pose.inliers))
        view, verdict = cost.view, pose.verdict
        reflected = view._replace(points=-view.points, segments=-view.segments)
        # Either reflection of ``_mirrored`` alone is a half turn of the negated scene.
        (sight, normal), problem = _half_turns(cost, pose.state), cost._replace(view=reflected)
        starts = [spatial.compose(sight, pose.state), spatial.compose(pose.state, normal)]
        least, index = _costs(problem, torch.stack(starts, 1)).min(1, keepdim=True)
        is_hopeless = least > _HOPELESS_POSE * verdict.cost[:, None]
        if is_hopeless.all():
            return ~is_hopeless[:, 0]
        start = tensors.take(torch.stack(starts, 1), index).masked_fill(
            is_hopeless[..., None], torch.nan
        )
        best = solve.lowest(solve.descend(problem, start, Effort.ROUGH))
        found, is_left = is_mirrored(verdict, best.cost), (weights > 0) & ~pose.inliers
        if is_left.any():
            both = (view, pose.state[:, None]), (reflected, best.state[:, None])
            ours, theirs = (x.errors(y)[:, 0] + verdict.cost[:, None] for x, y in both)
            gained = (is_left & (ours > MODEL_RATIO**2 * theirs)).sum(1)
            found = found | (gained > self.minimal + pose.inliers.sum(1) / 2)
        return found

    def _positions(self) -> Tensor:
        points, segments = (group.source.detach() for group in self.groups)
        return torch.cat([points, segments.mean(2)], 1) if segments.shape[1] else points

    def _view(self, frame: Frame) -> View:
        (points, pixels, _, _), (segments, ends, _, _) = self.groups
        center, factor = frame.source[:, None], 1 / frame.size[:, None, None]
        if segments.shape[1]:
            segments = (segments - center[:, None]) * factor[:, None]
        return View(self.lens, (points - center) * factor, pixels, segments, ends)

    def _frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        """The frame, and the cost of rounding."""
        positions, weights = self._positions(), weights.detach()[:, None]
        center = (weights @ positions)[:, 0]
        square = (weights @ (positions - center[:, None]).square()).sum((1, 2))
        if self.groups[1].length:
            half_lengths = self.groups[1].source.detach().diff(dim=2)[:, :, 0] / 2
            square = square + (weights[..., self.groups[0].length :] @ half_lengths.square()).sum(
                (1, 2)
            )
        size, rounding = size_of(square, center.norm(dim=-1), self.eps[0])
        # A pixel's coordinates are about as large as the principal point's, or a focal length.
        largest = 1 + (self.principal_point.norm(dim=-1) / self.focal).detach()
        floor = (rounding / size) ** 2 + (self.eps[1] / 4 * largest) ** 2
        return Frame(center, torch.zeros_like(center), size), floor

    def polish(self, state: Tensor, inliers: Tensor) -> Tensor:
        """A pose from three pixels is rough, so it is refined on its inliers (Chum et al. 2003)."""
        cost = Reprojection(self._view(self.frame), tensors.share(inliers))
        linear = cost.linearize(state)
        moved = cost.move(state, linear.solve(torch.zeros_like(linear.cost)))
        return tensors.where(inliers.count_nonzero(1) > _ENOUGH_POINTS, moved, state)

    def sample_frame(self, weights: Tensor) -> tuple[Frame, Tensor]:
        near = spatial.nearer_half([[Flat(Point, self._positions(), None)]], weights)
        frame, floor = self._frame(near)
        pixels = torch.cat([self.groups[0].target, self.groups[1].target[:, :, 0]], 1)
        pixels = pixels * self.focal[:, None, None] + self.principal_point[:, None]
        return frame, floor * self.focal**2 + grid_variance(pixels, weights > 0, self.focal)

    def hypotheses(self, usable: Tensor, sampler: Sampler, count: int) -> Tensor:
        view, found = self._view(self.frame), []
        points, segments = view.counts
        if points:
            drawn = sampler.draw(usable[:, :points], count, 3)
            three = (tensors.take(x, drawn) for x in (view.points, view.rays(view.pixels)))
            found.append(_without_padding(_p3p(*three).flatten(1, 2)))
        if segments:
            drawn = sampler.draw(usable, count, self.minimal)
            groups = _in_space(view)
            found.append(solve_samples(groups, usable, drawn, _penalty))
        return torch.cat(found, 1)

    def errors(self, states: Tensor) -> Tensor:
        errors = self._view(self.frame).errors(states)
        # threshold replaces small values, so the errors are negated to make the lost ones infinite.
        negated = torch.threshold_(errors.neg_(), -LOST / 2, -torch.inf)
        return negated.mul_(-(self.focal[:, None, None] ** 2))


def _camera_minima(
    cost: Reprojection, init: Tensor | None, start: Tensor | None, search: bool
) -> Descent:
    """The stages are: the guess and P3P; the mirror image; all orientations; their mirror image."""
    starts = [] if init is None else [_in_front(cost, init[:, None])]
    if start is not None:
        starts.append(start[:, None])
    elif search and cost.view.counts[0]:
        starts.append(_from_a_wide_triangle(cost))
    nothing = cost.weights.new_full((len(cost.weights), 1, 8), torch.nan)
    minima = solve.descend(cost, torch.cat(starts or [nothing], 1), Effort.FULL)
    if not search:
        return minima
    items = torch.ones_like(minima.cost[:, 0], dtype=torch.bool)
    mirror = _mirrored(cost, solve.lowest(minima).state)
    minima = solve.with_more_starts(minima, items, cost, mirror, Effort.FULL)
    if (items := ~_is_unique(cost, minima.cost.amin(1))).any():
        few = tensors.select(cost, items)
        minima = solve.with_more_starts(minima, items, few, _from_everywhere(few), Effort.FULL)
        mirror = _mirrored(few, solve.lowest(minima).state[items])
        minima = solve.with_more_starts(minima, items, few, mirror, Effort.FULL)
    return minima


def _is_unique(problem: Reprojection, cost: Tensor) -> Tensor:
    """Whether a pose of this cost has no competing minimum other than its mirror image."""
    view = problem.view
    weights = tensors.share(problem.weights[:, : view.counts[0]])[..., None]
    away = view.pixels - weights.mT @ view.pixels
    (xx, xy), (_, yy) = ((weights * away).mT @ away).movedim(0, -1)
    narrow = (xx * yy - xy**2) / (xx + yy)  # within a factor of 2 of the least eigenvalue
    effective_count = 1 / weights.square().sum((1, 2))
    return (effective_count > _ENOUGH_POINTS - 0.5) & (cost < _UNIQUE_COST * narrow)


def _costs(problem: Reprojection, states: Tensor) -> Tensor:
    costs = (problem.view.errors(states) @ problem.weights[..., None])[..., 0]
    return costs.masked_fill(states[..., 0].isnan(), torch.inf)


def _from_a_wide_triangle(problem: Reprojection) -> Tensor:
    """The poses ``(B, 4, 8)`` by P3P, for three heavily weighted points that lie far apart."""
    view = problem.view
    points, weights = view.points, problem.weights[:, : view.counts[0]]

    def farthest(away: Tensor) -> Tensor:
        return (weights * dot(away, away)[..., 0]).argmax(1, keepdim=True)

    first = farthest(points)
    from_first = points - tensors.take(points, first)
    second = farthest(from_first)
    third = farthest(cross(from_first, tensors.take(from_first, second)))
    index = torch.cat([first, second, third], 1)
    states = _p3p(tensors.take(points, index), view.rays(tensors.take(view.pixels, index)))
    costs = _costs(problem, states)
    is_hopeless = costs > _HOPELESS_POSE * costs.amin(1, keepdim=True)
    return states.masked_fill(is_hopeless[..., None], torch.nan)


def _half_turns(problem: Reprojection, state: Tensor) -> tuple[Tensor, Tensor]:
    """Half turns about the line of sight, and about the normal of the scene's plane."""
    view = problem.view
    of_points, of_segments = problem.weights.split(view.counts, -1)
    positions = torch.cat([view.points, view.segments.flatten(1, 2)], 1)
    weights = torch.cat([of_points, of_segments.repeat_interleave(2, -1)], 1)
    scatter = (positions * weights[..., None]).mT @ positions
    normals = cross(scatter, scatter.roll(1, 1))  # a flat scene's adjugate has its normal as rows
    normal = tensors.take(normals, dot(normals, normals)[..., 0].argmax(1))
    return pad(unit(spatial.translation(state)), (0, 5)), pad(unit(normal), (0, 5))


def _mirrored(problem: Reprojection, state: Tensor) -> Tensor:
    """The pose ``(B, 1, 8)`` in which a flat scene looks the same from afar.

    It is the scene mirrored in its own plane and then along the line of sight (Schweighofer and
    Pinz 2006), which is a half turn about the plane's normal and then one about that line.
    """
    sight, normal = _half_turns(problem, state)
    rotor = spatial.compose(spatial.compose(sight, state), normal)
    mirror = spatial.motor(rotor[:, :4], spatial.translation(state))
    costs = _costs(problem, torch.stack([state, mirror], 1))
    is_hopeless = costs[:, 1:] > _HOPELESS_MIRROR * costs[:, :1]
    return mirror.masked_fill(is_hopeless, torch.nan)[:, None]


def _from_everywhere(problem: Reprojection) -> Tensor:
    """The minima of the distances from rays and planes in space, from all orientations."""
    parts = [part for part in problem.weights.split(problem.view.counts, -1) if part.shape[1]]
    terms = [(rows, w) for group, w in zip(_in_space(problem.view), parts) for rows in group]
    states = explore(Quadratic.of(terms), _CAMERA_ORIENTATIONS, _MOST_POSES, _penalty(terms))
    return _in_front(problem, states)


def _in_space(view: View) -> tuple[tuple[Rows, ...], ...]:
    """A pixel is a ray on which its point lies, and an image line a plane that holds both ends."""

    def rows(points: Tensor, normals: Tensor) -> Rows:
        return Rows(homogeneous(points), pad(normals.nan_to_num(), (0, 1)))

    along = view.rays(view.pixels)
    normals = unit(cross(view.rays(view.ends[:, :, 0]), view.rays(view.ends[:, :, 1])))
    rays = (rows(view.points, identity(3, along) - along[..., None] * along[..., None, :]),)
    planes = tuple(rows(end, normals[:, :, None]) for end in view.segments.unbind(2))
    return tuple(group for group, count in zip((rays, planes), view.counts) if count)


def _penalty(terms: Weighted) -> Callable[[Tensor], Tensor]:
    """Penalise a scene behind the camera, which the lines through the pixels fit as well."""
    center = torch.stack([weights[:, None] @ rows.points for rows, weights in terms]).sum(0)
    return lambda states: _BEHIND * (dot(spatial.matrix(states)[..., 2, :], center)[..., 0] <= 0)


def _in_front(problem: Reprojection, states: Tensor) -> Tensor:
    """The states, with the camera moved back where it would have data behind it."""
    is_light = problem.weights <= _MUST_BE_SEEN * problem.weights.amax(-1, keepdim=True)
    nearest = problem.view.depths(states).masked_fill(is_light[:, None], 1).amin(-1, keepdim=True)
    back = pad(torch.where(nearest > 0, 0.0, 1 - nearest), (2, 0))
    return spatial.motor(states[..., :4], spatial.translation(states) + back)


def _without_padding(states: Tensor) -> Tensor:
    """Most triples have two poses or none, and scoring the missing ones would waste time."""
    is_missing = states[..., 0].isnan()
    most = max(1, int((~is_missing).sum(1).max()))
    return tensors.take(states, is_missing.byte().argsort(dim=1, stable=True)[:, :most])


def _p3p(points: Tensor, rays: Tensor) -> Tensor:
    """Motors ``(..., 4, 8)`` for points and unit rays ``(..., 3, 3)``, padded with NaN."""
    roots = real_roots(dispatch.run(operations.P3P_QUARTIC, points, rays))
    depths = dispatch.run(
        operations.P3P_DEPTHS, points[..., None, :, :], rays[..., None, :, :], roots
    )
    is_valid = ((depths > 0) & depths.isfinite()).all(-1)
    seen = depths[..., None] * rays[..., None, :, :]
    motors = seen.new_full((*is_valid.shape, 8), torch.nan)
    motors[is_valid] = spatial.align(
        points[..., None, :, :].expand_as(seen)[is_valid], seen[is_valid]
    )
    return motors
