"""Whether a joint explains its recording, and which markers it explains."""

import torch
from torch import Tensor

from ..causes import Cause
from ..results import JointKind
from ..solver import batches
from ..solver.covariance import SEVERAL_TIMES
from ..solver.driver import Solution
from ..solver.flats import squared_length
from . import checks, consensus, motion
from .bodies import JITTER, OUTLIER, PLAY, Bodies
from .pairing import Pair
from .problem import JointProblem
from .recording import Recording, evenly

_MOST_STRAYS = 0.2  # the share of the markers that may be strays in a scene that counts as fixed
# These kinds have no motion against which to judge the noise, so the markers' spread serves.
_MOST_NOISE: dict[JointKind, float] = {"fixed": JITTER, "free": PLAY}
_LARGE_PART = 12  # markers. The soft tissue of one limb carries fewer, and may deform.
_NEIGHBOURHOODS = 48  # so few markers of a part lie too far apart to share a tracker's errors
_MOST_COMPARED = 256  # strays that are compared with each other
_NEAR = 0.7  # the distance within which two markers are neighbours, relative to the scene's size


def judge(
    pair: Pair, solution: Solution[JointProblem], parts: Bodies | None, forced: JointKind | None
) -> tuple[Tensor, dict[Cause, Tensor]]:
    """The markers' labels, and the causes for doubt, with the driver's among them."""
    held, model, comparison = pair.held.recording, solution.problem.least_squares, pair.comparison
    noise = float(solution.verdict.cost * solution.problem.size**2) + held.floor
    in_a_part = torch.zeros_like(pair.moving) if parts is None else parts.members.any(0)
    is_base = pair.base
    if not (is_base & in_a_part).any():  # the base is the world, so every marker at rest is on it
        moved = batches.lower_median(squared_length(held.displacements()), 0)
        is_base = is_base | (~in_a_part & (moved < SEVERAL_TIMES**2 * noise))
    labels = torch.where(pair.moving, 1, torch.where(is_base, 0, -1))

    is_rigid = model.kind == "fixed" or int((pair.moving & ~in_a_part).sum()) < 3
    is_rigid = is_rigid and not (parts is not None and _deforms(parts, labels >= 0, held.floor))
    observations = (held.weights[:, pair.moving] > 0).sum()
    doubts = {
        Cause.OTHER_KIND: comparison.is_in_doubt(forced),
        Cause.UNEXPLAINED_MARKERS: not is_rigid or _leaves_markers(held, labels, model.kind, noise),
        Cause.UNEXPLAINED_MOTION: _leaves_motion(pair, solution),
        Cause.UNLINKED: not checks.is_linked(model),
        Cause.TOO_FEW: comparison.dofs[model.kind] <= 0
        or 2 * solution.inliers.sum() < observations,
    }
    causes = {cause: x[0] for cause, x in solution.causes.items()}
    for cause, applies in doubts.items():
        causes[cause] = causes.get(cause, in_a_part.new_zeros(())) | bool(applies)
    return labels, causes


def _leaves_markers(held: Recording, labels: Tensor, kind: JointKind, noise: float) -> bool:
    """Whether too many markers are on neither part, or the parts are too noisy to be rigid."""
    is_usable = (held.weights > 0).sum(0) > 1
    most = _MOST_STRAYS if kind == "fixed" else 0.5
    if ((labels < 0) & is_usable).sum() > most * is_usable.sum():
        return True
    if kind not in _MOST_NOISE or (is_used := is_usable & (labels >= 0)).sum() < 2:
        return False
    spread = float(batches.lower_median(held.of(is_used).with_nan(), 0).var(0).sum())
    return noise > _MOST_NOISE[kind] ** 2 * spread + 2 * held.floor


def _leaves_motion(pair: Pair, solution: Solution[JointProblem]) -> bool:
    """Whether what the joint does not explain is a motion, and not random."""
    held, model, comparison = pair.held.recording, solution.problem.least_squares, pair.comparison
    if model.kind == "fixed":
        is_still = comparison.is_at_rest() or comparison.costs["fixed"] <= comparison.jitter
        if not is_still or _strays_move(held):
            return True
    if solution.errors is None:
        return False
    errors, inliers = (
        model.layout.unpack(x.view_as(model.layout.frames), 0)[0].mT
        for x in (solution.errors, solution.inliers)
    )
    # Kinds were compared on all rigid observations if the discards moved. A ball may explain those.
    is_left = pair.discards_move and model.kind != "ball"
    return is_left or consensus.discards_move(held.of(pair.moving), errors, inliers, pair.is_rigid)


def _deforms(parts: Bodies, used: Tensor, floor: float) -> bool:
    """Whether a large part among the ``used`` markers bends, as a torso with its limbs does.

    Noise is independent between markers, whereas neighbours share most of a deformation.
    """
    for members, shape, residuals in zip(parts.members, parts.shape, parts.residuals):
        markers = evenly((members & used & shape[:, 0].isfinite()).nonzero()[:, 0], _NEIGHBOURHOODS)
        if len(markers) >= _LARGE_PART:
            nearest = (
                torch.cdist(shape[markers], shape[markers]).fill_diagonal_(torch.inf).argmin(1)
            )
            own = residuals[:, markers]
            independent = squared_length(own - own[:, nearest]).nanmedian() / 2
            if squared_length(own).nanmedian() > SEVERAL_TIMES * (independent + floor):
                return True
    return False


def _strays_move(held: Recording) -> bool:
    """Whether, in a scene that seems fixed, many markers move or a few neighbours move alike."""
    displacements, is_seen = held.displacements(), held.weights > 0
    squares = squared_length(displacements)
    is_far = squares > OUTLIER * (squares.nanmedian() + held.floor)
    is_astray = motion.is_on_a_path(held.points, is_far)
    if (is_astray.sum(1) > _MOST_STRAYS / 2 * is_seen.sum(1)).sum() >= motion.SHORTEST_PATH:
        return True
    counts = is_astray.sum(0)
    strays = counts.topk(min(int(counts.count_nonzero()), _MOST_COMPARED)).indices
    if len(strays) < 3:
        return False
    # Two markers of one body move alike if they are close, compared with the body's rotation.
    paths = displacements[:, strays].nan_to_num().transpose(0, 1).flatten(1)
    energies = paths.square().sum(1)
    is_alike = torch.cdist(paths, paths) ** 2 < SEVERAL_TIMES**-2 * (energies[:, None] + energies)
    positions = batches.lower_median(held.with_nan(), 0)
    scene = positions[is_seen.any(0)].var(0).sum()
    is_near = torch.cdist(positions[strays], positions[strays]) ** 2 < _NEAR**2 * scene
    return bool(((is_alike & is_near).sum(1) >= 3).any())
