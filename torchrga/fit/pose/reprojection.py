"""The reprojection cost of a camera's pose, and the search for its minima."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...formulas.incidence import homogeneous
from ...formulas.p3p import real_roots
from ...formulas.residuals import LOST, segment_rows
from ...formulas.vectors import concat, cross, dot, identity, unit
from ...kernel import dispatch, operations
from .. import solve, spatial, tensors
from ..solve import Descent, Effort, Linear
from ..uncertainty import MODEL_RATIO, Noise, is_mirrored
from .elements import Quadratic, Rows, explore
from .pose import Evidence, Pose, sums_of

# With six points or more, a pose whose cost is a hundredth of the pixels' variance in their
# narrowest direction has no competing minimum other than its mirror image.
ENOUGH_POINTS = 6
_UNIQUE_COST = 0.01
# A start whose cost is over this many times the best is dropped. The mirrored pose is kept much
# longer, since with two degrees of freedom two answers can tie at a ratio of 100.
_HOPELESS_POSE = 10
_HOPELESS_MIRROR = 1000
_GAINED_BY_CHANCE = 3  # the number of outliers that the pose of a mirror image may fit by chance
_CAMERA_ORIENTATIONS = 32  # starts of the search in space
_MOST_POSES = 8  # three points have up to four poses, and three lines up to eight
_MUST_BE_SEEN = 1e-3  # data with more than this share of the largest weight must be in front


class Scene(NamedTuple):
    """Points, segments and their image. Errors are in pixels divided by the focal length."""

    lens: Tensor  # (B, 3, 3): the intrinsics, without the principal point and the focal length
    points: Tensor  # (B, N, 3)
    pixels: Tensor  # (B, N, 2)
    segments: Tensor  # (B, M, 2, 3)
    ends: Tensor  # (B, M, 2, 2), in the image
    weights: Tensor  # (B, N + M)

    @property
    def counts(self) -> list[int]:
        return [self.points.shape[1], self.segments.shape[1]]

    def rays(self, pixels: Tensor) -> Tensor:
        """The unit directions ``(B, n, 3)`` in the camera's frame, of pixels ``(B, n, 2)``."""
        return unit(homogeneous(pixels) @ torch.linalg.inv(self.lens).mT)

    def matrices(self, states: Tensor) -> Tensor:
        """From the scene to homogeneous pixels, ``(B, K, 12)``, for states ``(B, K, 8)``."""
        return dispatch.run(operations.CAMERA_MATRIX, self.lens[:, None], states)

    def depths(self, states: Tensor) -> Tensor:
        """``(B, K, N + M)``. A segment is in front of the camera if either of its ends is."""
        row = spatial.matrix(states)[..., 2, :]
        ends = (row @ homogeneous(self.segments).flatten(1, 2).mT).unflatten(-1, (-1, 2))
        return concat(row @ homogeneous(self.points).mT, ends.amax(-1))

    def errors(self, states: Tensor, lost: float = LOST) -> Tensor:
        """``(B, K, N + M)``. The error of a segment is the mean over its two ends.

        ``lost`` is the cost of a point or a segment that is behind the camera or far off the image.
        """
        matrices = self.matrices(states)
        data = self.points[:, None], self.pixels[:, None], states.new_full((), lost)
        errors = dispatch.run(operations.REPROJECTION_ERROR, matrices[:, :, None], *data)
        if not self.segments.shape[1]:
            return errors
        residuals = segment_rows(matrices, self.segments, self.ends, with_jacobian=False)
        errors_of_segments = residuals.square().mean((-2, -1))
        return concat(errors, errors_of_segments.where(errors_of_segments < LOST / 2, lost / 2))

    def costs(self, states: Tensor) -> Tensor:
        """``(B, K)``, and infinite for a state of NaN."""
        costs = (self.errors(states) @ self.weights[..., None])[..., 0]
        return costs.masked_fill(states[..., 0].isnan(), torch.inf)

    def rows(self, state: Tensor) -> list[Tensor]:
        """√w (e, J) ``(B, n, 2, 7)``, of the points and of the segments, where there are any."""
        matrices = self.matrices(state[:, None])
        factors = tensors.unexpanded(self.weights).sqrt().expand_as(self.weights)
        of_points, of_segments = factors.split(self.counts, -1)
        found = []
        if of_points.shape[1]:
            data = matrices, self.points, self.pixels, of_points
            found.append(dispatch.run(operations.REPROJECTION_ROWS, *data).unflatten(-1, (2, 7)))
        if of_segments.shape[1]:
            rows = segment_rows(matrices, self.segments, self.ends)[:, 0]
            found.append(rows * of_segments[..., None, None])
        return found

    def linearize(self, state: Tensor) -> Linear[Tensor]:
        return _linear(tensors.concatenate(self.rows(state), 1))

    def move(self, state: Tensor, step: Tensor) -> Tensor:
        return spatial.move(state, step)

    def noise(self, state: Tensor, distinct: Tensor, factors: Tensor | None) -> list[Evidence]:
        """For the points and for the segments, with the weights times ``factors``."""
        cost = self if factors is None else self._replace(weights=self.weights * factors)
        parts, found = [x for x in distinct.split(self.counts, -1) if x.shape[1]], []
        for rows, part in zip(cost.rows(state), parts):
            (total, _, hessian), sums = _linear(rows), sums_of(pad(rows[..., 0], (0, 1)), part)
            found.append((Noise.white(total, 2 * part.sum(-1), hessian), sums))
        return found

    def gradient(self, state: Tensor) -> Tensor:
        matrices = self.matrices(state[:, None])
        of_points, of_segments = self.weights.split(self.counts, -1)
        data = matrices, self.points, self.pixels, of_points
        parts = [dispatch.run(operations.REPROJECTION_GRADIENT, *data)]
        if of_segments.shape[1]:
            rows = segment_rows(matrices, self.segments, self.ends)[:, 0]
            parts.append(of_segments[..., None] * (rows[..., :1] * rows[..., 1:]).sum(-2))
        return tensors.concatenate(parts, 1).sum(1)


def corners(points: Tensor, segments: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The points and the segments' ends ``(B, N + 2M, 3)``, with weights of the same sum."""
    if not segments.shape[1]:
        return points, weights
    of_points, of_segments = weights.tensor_split([points.shape[1]], 1)
    of_ends = of_segments.repeat_interleave(2, 1) / 2
    return torch.cat([points, segments.flatten(1, 2)], 1), concat(of_points, of_ends)


def _linear(rows: Tensor) -> Linear[Tensor]:
    total = rows.flatten(1, 2).mT @ rows.flatten(1, 2)
    return Linear(total[:, 0, 0], total[:, 0, 1:], total[:, 1:, 1:])


def camera_minima(scene: Scene, init: Tensor | None, start: Tensor | None, search: bool) -> Descent:
    """The stages are: the guess and P3P; the mirror image; all orientations; their mirror image."""
    starts = [] if init is None else [_in_front(scene, init[:, None])]
    if start is not None:
        starts.append(start[:, None])
    elif search and scene.counts[0]:
        starts.append(_from_a_wide_triangle(scene))
    nothing = scene.weights.new_full((len(scene.weights), 1, 8), torch.nan)
    minima = solve.descend(scene, torch.cat(starts or [nothing], 1), Effort.FULL)
    if not search:
        return minima
    items = torch.ones_like(minima.cost[:, 0], dtype=torch.bool)
    mirror = _mirrored(scene, solve.lowest(minima).state)
    minima = solve.with_more_starts(minima, items, scene, mirror, Effort.FULL)
    if (items := ~_is_unique(scene, minima.cost.amin(1))).any():
        few = tensors.select(scene, items)
        minima = solve.with_more_starts(minima, items, few, _from_everywhere(few), Effort.FULL)
        mirror = _mirrored(few, solve.lowest(minima).state[items])
        minima = solve.with_more_starts(minima, items, few, mirror, Effort.FULL)
    return minima


def _is_unique(scene: Scene, cost: Tensor) -> Tensor:
    """Whether a pose of this cost has no competing minimum other than its mirror image."""
    weights = tensors.share(scene.weights[:, : scene.counts[0]])[..., None]
    away = scene.pixels - weights.mT @ scene.pixels
    (xx, xy), (_, yy) = ((weights * away).mT @ away).movedim(0, -1)
    narrow = (xx * yy - xy**2) / (xx + yy)  # within a factor of 2 of the least eigenvalue
    effective_count = 1 / weights.square().sum((1, 2))
    return (effective_count > ENOUGH_POINTS - 0.5) & (cost < _UNIQUE_COST * narrow)


def _from_a_wide_triangle(scene: Scene) -> Tensor:
    """The poses ``(B, 4, 8)`` by P3P, for three heavily weighted points that lie far apart."""
    points, weights = scene.points, scene.weights[:, : scene.counts[0]]

    def farthest(away: Tensor) -> Tensor:
        return (weights * spatial.squared_length(away)).argmax(1, keepdim=True)

    first = farthest(points)
    from_first = points - tensors.take(points, first)
    second = farthest(from_first)
    third = farthest(cross(from_first, tensors.take(from_first, second)))
    index = torch.cat([first, second, third], 1)
    states = p3p(tensors.take(points, index), scene.rays(tensors.take(scene.pixels, index)))
    costs = scene.costs(states)
    is_hopeless = costs > _HOPELESS_POSE * costs.amin(1, keepdim=True)
    return states.masked_fill(is_hopeless[..., None], torch.nan)


def _half_turns(scene: Scene, state: Tensor) -> tuple[Tensor, Tensor]:
    """Half turns about the line of sight, and about the normal of the scene's plane."""
    positions, weights = corners(scene.points, scene.segments, scene.weights)
    scatter = (positions * weights[..., None]).mT @ positions
    normals = cross(scatter, scatter.roll(1, 1))  # a flat scene's adjugate has its normal as rows
    normal = tensors.take(normals, dot(normals, normals)[..., 0].argmax(1))
    return pad(unit(spatial.translation(state)), (0, 5)), pad(unit(normal), (0, 5))


def _mirrored(scene: Scene, state: Tensor) -> Tensor:
    """The pose ``(B, 1, 8)`` in which a flat scene looks the same from afar.

    It is the scene mirrored in its own plane and then along the line of sight (Schweighofer and
    Pinz 2006), which is a half turn about the plane's normal and then one about that line.
    """
    sight, normal = _half_turns(scene, state)
    rotor = spatial.compose(spatial.compose(sight, state), normal)
    mirror = spatial.motor(rotor[:, :4], spatial.translation(state))
    costs = scene.costs(torch.stack([state, mirror], 1))
    is_hopeless = costs[:, 1:] > _HOPELESS_MIRROR * costs[:, :1]
    return mirror.masked_fill(is_hopeless, torch.nan)[:, None]


def looks_mirrored(scene: Scene, pose: Pose, inliers: Tensor) -> Tensor:
    """Whether the scene's mirror image fits the inliers better, or explains the outliers too.

    Mirrored pixels fit any points that lie in one plane, which RANSAC takes for a consensus.
    """
    weights = tensors.share(scene.weights * inliers)
    reflected = scene._replace(points=-scene.points, segments=-scene.segments, weights=weights)
    state, noise = pose.state, pose.verdict.cost
    # A reflection in a plane is a negation followed by a half turn about the plane's normal. The
    # two starts reflect the scene along the line of sight, and in the scene's own plane.
    sight, normal = _half_turns(reflected, state)
    starts = torch.stack([spatial.compose(sight, state), spatial.compose(state, normal)], 1)
    least, index = reflected.costs(starts).min(1, keepdim=True)
    is_hopeless = least > _HOPELESS_POSE * noise[:, None]
    if is_hopeless.all():
        return ~is_hopeless[:, 0]
    start = tensors.take(starts, index).masked_fill(is_hopeless[..., None], torch.nan)
    best = solve.lowest(solve.descend(reflected, start, Effort.ROUGH))
    found, is_left = is_mirrored(pose.verdict, best.cost), (scene.weights > 0) & ~inliers
    if not is_left.any():
        return found
    ours, theirs = scene.errors(state[:, None]), reflected.errors(best.state[:, None])
    gained = (is_left & (ours[:, 0] > MODEL_RATIO**2 * (theirs[:, 0] + noise[:, None]))).sum(1)
    return found | (gained > _GAINED_BY_CHANCE + inliers.sum(1) / 2)


def _from_everywhere(scene: Scene) -> Tensor:
    """The minima of the distances from rays and planes in space, from all orientations."""
    terms = [(rows, scene.weights[:, rows.data]) for rows in in_space(scene)]
    states = explore(Quadratic.of(terms), _CAMERA_ORIENTATIONS, _MOST_POSES, terms)
    return _in_front(scene, states)


def in_space(scene: Scene) -> list[Rows]:
    """A pixel is a ray on which its point lies, and an image line a plane that holds both ends."""
    count, along = scene.counts[0], scene.rays(scene.pixels)
    across = pad(identity(3, along) - along[..., None] * along[..., None, :], (0, 1))
    found = [Rows(homogeneous(scene.points), across, slice(0, count), 2)]
    normals = unit(cross(*map(scene.rays, scene.ends.unbind(2))))[:, :, None].nan_to_num()
    data = slice(count, sum(scene.counts))
    found += [Rows(homogeneous(x), pad(normals, (0, 1)), data, 1) for x in scene.segments.unbind(2)]
    return [rows for rows in found if rows.points.shape[1]]


def _in_front(scene: Scene, states: Tensor) -> Tensor:
    """The states, with the camera moved back where it would have data behind it."""
    is_light = scene.weights <= _MUST_BE_SEEN * scene.weights.amax(-1, keepdim=True)
    nearest = scene.depths(states).masked_fill(is_light[:, None], 1).amin(-1, keepdim=True)
    back = pad(torch.where(nearest > 0, 0.0, 1 - nearest), (2, 0))
    return spatial.motor(states[..., :4], spatial.translation(states) + back)


def p3p(points: Tensor, rays: Tensor) -> Tensor:
    """Motors ``(..., 4, 8)`` for points and unit rays ``(..., 3, 3)``, padded with NaN."""
    roots = real_roots(dispatch.run(operations.P3P_QUARTIC, points, rays))
    return dispatch.run(operations.P3P_MOTOR, points[..., None, :, :], rays[..., None, :, :], roots)
