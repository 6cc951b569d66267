"""Fits every kind of joint to the markers of a part, and selects one."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..results import JointKind
from ..solver import batches, driver
from ..solver.covariance import SEVERAL_TIMES
from ..solver.sampler import Sampler
from . import motion
from .bodies import JITTER, PLAY
from .checks import ROUGH
from .model import KINDS
from .problem import frame_unknowns
from .recording import Recording, by_frame, evenly

# Kinds are compared on a sample, so that only the selected one is fitted to a large recording.
_MARKERS = 64  # in a frame, on average
_FEWEST_FRAMES = 128
_OBSERVATIONS = 3000
_CLOSE_CALL = 1.15  # the kind is in doubt if it changes with this factor on the required ratio
_FRAMES_FOR_NOISE = 6  # fewer frames do not tell white noise from motion
_WITHIN_NOISE = 2  # a part is at rest if it moves by less than its noise, which doubles its cost


class Comparison(NamedTuple):
    """The costs and degrees of freedom of all kinds on the key frames. Costs are sums of errors."""

    costs: dict[JointKind, float]
    dofs: dict[JointKind, int]
    floor: float  # the least credible variance of a component
    jitter: float  # the cost that a sensor's jitter may explain
    is_white: bool  # the markers' displacements change from frame to frame as noise does
    mean_errors: dict[JointKind, float]  # on all frames

    @property
    def noise(self) -> float:
        """The variance that even a free body leaves, which is the markers' own noise."""
        return self.costs["free"] / max(self.dofs["free"], 1)

    def misfit(self, kind: JointKind) -> float:
        return self.costs[kind] - self.costs["free"]

    def variance(self, kind: JointKind) -> float:
        """The misfit for each of its degrees of freedom, and at least the noise."""
        dof = max(self.dofs[kind] - self.dofs["free"], 1)
        return max(self.misfit(kind) / dof, self.noise) + self.floor

    def is_at_rest(self) -> bool:
        if self.is_white and self.costs["fixed"] <= self.jitter and self.dofs["free"] > 0:
            return True
        return self.costs["fixed"] <= _WITHIN_NOISE * (self.noise + self.floor) * self.dofs["fixed"]

    def simplest(self, ratio: float = SEVERAL_TIMES) -> JointKind:
        """The simplest kind whose rms no richer kind lowers by the ratio."""
        if self.is_at_rest():
            return "fixed"
        return next(kind for kind in KINDS if not self._is_beaten(kind, ratio))

    def is_in_doubt(self, forced: JointKind | None) -> bool:
        if forced is not None:
            return not self.is_at_rest() and self._is_beaten(forced, SEVERAL_TIMES)
        return self.simplest(SEVERAL_TIMES / _CLOSE_CALL) != self.simplest(
            SEVERAL_TIMES * _CLOSE_CALL
        )

    def _is_beaten(self, kind: JointKind, ratio: float) -> bool:
        richer = list(KINDS)[list(KINDS).index(kind) + 1 :]
        if kind != "revolute" and "screw" in richer and not self._beats("screw", "revolute", ratio):
            richer.remove("screw")  # this screw is only the hinge with one more unknown
        return any(self._beats(other, kind, ratio) for other in richer)

    def _beats(self, richer: JointKind, simpler: JointKind, ratio: float) -> bool:
        """A ratio decides, since a likelihood test would take the richest for any real joint."""
        if self.dofs[simpler] <= 0:
            return False
        is_exact = self.dofs[richer] <= 0
        fits_play = is_exact or len(KINDS[richer].basis) > 1
        if fits_play and self.misfit(simpler) <= max(PLAY**2 * self.misfit("fixed"), self.jitter):
            return False
        return is_exact or ratio**2 * self.variance(richer) < self.variance(simpler)


def degrees_of_freedom(kind: JointKind, is_seen: Tensor) -> int:
    """For observations ``(T, N)``: their components, less the kind's unknowns."""
    of_frames = frame_unknowns(len(KINDS[kind].basis), is_seen.sum(1))
    return int(3 * (is_seen.sum() - is_seen.any(0).sum()) - of_frames) - len(KINDS[kind].parameters)


def errors_of(kind: JointKind, part: Recording) -> Tensor:
    """The weighted errors ``(T, N)`` of a rough least-squares fit."""
    if kind == "free" and part.weights.shape[1] == 1:
        return torch.zeros_like(part.weights)
    tracks, weights = part.tracks(kind, ROUGH)
    problem = tracks.normalise(batches.share(weights))
    errors = problem.least_squares.errors(driver.explore(problem).state) * problem.size**2
    return by_frame(tracks, errors[:, 0], 0.0).nan_to_num(torch.inf) * part.weights


def sample_of(part: Recording) -> tuple[Tensor, Tensor]:
    """The frames and the markers on which kinds are compared. Long tracks are preferred."""
    is_seen = part.weights > 0
    frames = is_seen.any(1).nonzero()[:, 0]
    wanted = round(_MARKERS / float(is_seen[frames].double().mean()))
    markers = Sampler().subset(is_seen.sum(0)[None], wanted)[0].sort().values
    most = max(_OBSERVATIONS // min(len(markers), _MARKERS), _FEWEST_FRAMES)
    # Short tracks need consecutive frames to be linked.
    most = max(most, 4 * len(frames) * len(markers) // int(is_seen[:, markers].sum()))
    if len(frames) > most:
        key = part.of(markers).key_frames(len(frames))
        frames = (
            evenly(frames, most)
            if len(key) > most
            else torch.cat([evenly(frames, most), key]).unique()
        )
    return frames, markers


def compare(part: Recording) -> Comparison:
    """Rests are thinned, since they would dilute the differences between the kinds."""
    key = part.key_frames(len(part.points))
    is_seen = part.weights[key] > 0
    errors = {kind: errors_of(kind, part) for kind in KINDS}
    costs = {kind: float(x[key].sum()) for kind, x in errors.items()}
    fullest = is_seen.sum(1).argmax()
    size = float(part.points[key[fullest], is_seen[fullest]].var(0, correction=0).sum())
    jitter = (JITTER**2 * size + SEVERAL_TIMES**2 * part.floor) * int(is_seen.sum())
    is_white = 2 * motion.is_white(part.at(key).displacements()).sum() > is_seen.any(0).sum()
    is_white &= len(key) >= _FRAMES_FOR_NOISE
    if is_white and not size:  # a single marker has no size by which to judge its jitter
        jitter = costs["fixed"]
    dofs = {kind: degrees_of_freedom(kind, is_seen) for kind in KINDS}
    means = {kind: float(x.sum() / part.weights.sum()) for kind, x in errors.items()}
    return Comparison(costs, dofs, part.floor / 3, jitter, bool(is_white), means)
