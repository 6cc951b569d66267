"""Whether a joint explains its recording, and which markers it explains."""

import torch
from torch import Tensor

from ..results import JointKind
from ..solver.covariance import SEVERAL_TIMES
from ..solver.flats import squared_length
from . import motion
from .bodies import JITTER, OUTLIER, PLAY, Bodies
from .recording import Recording, evenly

_FEWEST_FRAMES = 3  # of unexplained motion. Outliers can form a shorter path by chance.
_UNEXPLAINED = 0.1  # the share of a joint's moving frames that may be unexplained
# In a scene that counts as fixed, this share of the markers may be strays.
_MOST_STRAYS = 0.2
# These kinds have no motion against which to judge the noise, so the markers' spread serves.
_MOST_NOISE: dict[JointKind, float] = {"fixed": JITTER, "free": PLAY}
_LARGE_PART = 12  # markers. The soft tissue of one limb carries fewer, and may deform.
_NEIGHBOURHOODS = 48  # so few markers of a part lie too far apart to share a tracker's errors
_MOST_COMPARED = 256  # strays that are compared with each other


def labels(held: Recording, base: Tensor, moving: Tensor, in_a_part: Tensor, noise: float) -> Tensor:
    """0 for the base, 1 for the moving part, and −1 for neither.

    If the base is no part, any marker at rest within the joint's ``noise`` belongs to it.
    """
    squares = squared_length(held.displacements())
    is_still = squares.nanmedian(0).values < SEVERAL_TIMES**2 * noise
    is_still &= ~in_a_part & ~(base & in_a_part).any()
    return torch.where(moving, 1, torch.where(base | is_still, 0, -1))


def has_unexplained_markers(held: Recording, part: Tensor, kind: JointKind, noise: float) -> bool:
    """Whether too many markers are on neither part, or the parts are too noisy to be rigid."""
    is_usable = (held.weights > 0).sum(0) > 1
    most = _MOST_STRAYS if kind == "fixed" else 0.5
    if ((part < 0) & is_usable).sum() > most * is_usable.sum():
        return True
    if (is_used := is_usable & (part >= 0)).sum() < 2:
        return False
    positions = held.of(is_used).with_nan().nanmedian(0).values
    return noise > _MOST_NOISE.get(kind, torch.inf) ** 2 * float(positions.var(0).sum()) + held.floor


def deforms(parts: Bodies, used: Tensor, floor: float) -> bool:
    """Whether a large part among the ``used`` markers bends, as a torso with its limbs does.

    Noise is independent between markers, whereas neighbours share most of a deformation.
    """
    for members, shape, residuals in zip(parts.members, parts.shape, parts.residuals):
        markers = evenly((members & used & shape[:, 0].isfinite()).nonzero()[:, 0], _NEIGHBOURHOODS)
        if len(markers) >= _LARGE_PART:
            nearest = torch.cdist(shape[markers], shape[markers]).fill_diagonal_(torch.inf).argmin(1)
            own = residuals[:, markers]
            independent = squared_length(own - own[:, nearest]).nanmedian() / 2
            if squared_length(own).nanmedian() > SEVERAL_TIMES * (independent + floor):
                return True
    return False


def discards_move(part: Recording, errors: Tensor, inliers: Tensor, is_rigid: Tensor) -> bool:
    """Whether the part as a whole leaves what its joint allows, for more than a moment.

    Three markers or more show that by keeping their shape, and fewer by following a smooth path.
    """
    moved = squared_length(part.only(inliers).displacements()).nanmean().nan_to_num()
    is_astray = is_rigid & ~inliers & (errors > PLAY**2 * moved) & part.is_new()
    by_shape = motion.is_in_a_run(is_astray) & (is_rigid.sum(1, keepdim=True) >= 3)
    is_astray = by_shape | motion.is_on_a_path(part.points, is_astray)
    frames = int((2 * is_astray.sum(1) > is_rigid.sum(1)).sum())
    explained = int((part.is_moving() & inliers).any(1).sum())
    return frames >= max(_FEWEST_FRAMES, _UNEXPLAINED * explained)


def strays_move(held: Recording) -> bool:
    """Whether, in a scene that seems fixed, many markers move or a few neighbours move alike."""
    displacements, is_seen = held.displacements(), held.weights > 0
    squares = squared_length(displacements)
    is_far = squares > OUTLIER * (squares.nanmedian() + held.floor)
    is_astray = motion.is_on_a_path(held.points, is_far)
    if (is_astray.sum(1) > _MOST_STRAYS / 2 * is_seen.sum(1)).sum() >= _FEWEST_FRAMES:
        return True
    counts = is_astray.sum(0)
    strays = counts.topk(min(int(counts.count_nonzero()), _MOST_COMPARED)).indices
    if len(strays) < 3:
        return False
    # Two markers of one body move alike if they are close, compared with the body's rotation.
    paths = displacements[:, strays].nan_to_num().transpose(0, 1).flatten(1)
    energies = paths.square().sum(1)
    is_alike = torch.cdist(paths, paths) ** 2 < SEVERAL_TIMES**-2 * (energies[:, None] + energies)
    positions = held.with_nan().nanmedian(0).values
    scene = positions[is_seen.any(0)].var(0).sum()
    is_near = torch.cdist(positions[strays], positions[strays]) ** 2 < 10 * JITTER * scene
    return bool(((is_alike & is_near).sum(1) >= 3).any())
