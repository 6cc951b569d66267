"""Narrows thousands of hypotheses down to a few refined joints."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...formulas.vectors import cross, reject
from ...kernel import dispatch, operations
from ..solver import batches
from . import evolution, icp, joints, matching, proposals, score
from .change import Scan
from .joints import Joints
from .matching import Probe
from .score import Scored

_GUESSES = 6000  # pairs of points, of which only one in some hundreds nearly corresponds
# Each stage of preemptive scoring keeps this many hinges, and scores them on this many points.
_SIEVES = ((8000, 24), (800, 120))
_STARTS, _FINALISTS = 40, 8  # the numbers of hinges that ICP and then evolution refine
# Many joints are refined on _FEW_POINTS of each scan, and the finalists are compared on POINTS.
_FEW_POINTS, POINTS = 200, 1000
_STEPS, _GENERATIONS = 10, 20  # of ICP, and of the evolution strategy
_SLACK = 0.08  # the error of a useful hypothesis, relative to the size of the changes
_DISTINCT = 0.15  # joints whose moved points are closer, relative to that size, are the same
_MOST_TILT = 0.5  # the largest sine by which the prior may have pulled an axis
# A free direction has two more unknowns, which also fit the noise. So it must beat an aligned
# direction by the factor 1 + _SIGNIFICANT / √matches.
_SIGNIFICANT = 4
# The last ICP also starts at this many points around the axis, so that one start lies near each
# face of a thin wall. The second number is their distance, relative to the size of the changes.
_AROUND, _ASIDE = 8, 0.2
# A slide is tried at _DISTANCES distances. A distance fits as well as the best one if it explains
# the share _ALIKE of what the best explains.
_DISTANCES, _ALIKE = 50, 0.9
_WHOLE = 0.7  # the mean fit of a completely visible part, of which noise takes a fifth


class Search:
    def __init__(self, before: Scan, after: Scan, generator: torch.Generator) -> None:
        self.before, self.after, self.generator = before, after, generator
        changed = [x for x in (before, after) if x.is_changed.any()]
        points = torch.cat([x.surface.points[matching.draw(x, _FEW_POINTS)] for x in changed])
        self.middle = points.median(0).values
        spacing = float(before.surface.spacing.median())
        self.size = max(float((points - self.middle).norm(dim=1).median()), spacing)

    def probes(self, count: int) -> list[Probe]:
        return matching.probes(self.before, self.after, count)

    def score(self, found: Joints, probes: list[Probe], slack: float | None = None) -> Scored:
        return score.evaluate(found, probes, slack, self.size)

    def run(self, begin: Callable[[str], None]) -> Scored:
        """The finalists of both kinds."""
        begin("scoring hypotheses")
        found = proposals.propose(self.before, self.after, _GUESSES, self.generator)
        slack = _SLACK * self.size
        scores = self._nearness(found)
        for count, points in _SIEVES:
            found = batches.select(found, _best_of_each_kind(found, scores, count))
            scores = self.score(found, self.probes(points), slack).score

        begin("ICP")
        # ICP may slide along a face to a worse position, so its intermediate results stay
        # candidates.
        steps = self._icp_steps(self._distinct(found, scores, _STARTS))
        found, probes = joints.join(steps[0], *steps[1::3]), self.probes(_FEW_POINTS)
        found = self._distinct(found, self.score(found, probes, slack / 8).score, _FINALISTS)

        begin("evolution")
        return self.score(self._evolve(found, probes), self.probes(POINTS))

    def refine(self, best: Joints, finalists: Joints) -> Joints:
        """Refine the chosen joint. A hinge is also tried without the prior for its direction."""
        probes = self._even_probes(2 * _FEW_POINTS)
        if best.is_slide:
            return self._evolve(self._shortest(best, probes).held(), probes)
        held = self._evolve(best, probes)
        is_near = cross(finalists.direction, held.direction).norm(dim=1) < _MOST_TILT
        free = joints.join(held, batches.select(finalists, is_near & ~finalists.is_slide[:, 0]))
        free = joints.join(free.freed(), self._icp_steps(free.freed())[-1])
        free = batches.select(free, self.score(free, probes).score_of_any_direction.argmax()[None])
        free = self._evolve(free, probes, is_free=True)

        probes = self._even_probes(POINTS)
        old, new = self.score(held, probes), self.score(free, probes)
        count = sum(float(matching.match(held, probe, None).fit.sum()) for probe in probes)
        gain = new.score_of_any_direction - old.score_of_any_direction
        is_significant = gain > math.log1p(_SIGNIFICANT / math.sqrt(count + 1))
        return free if is_significant and new.explained > old.explained else held

    def _shortest(self, slide: Joints, probes: list[Probe]) -> Joints:
        """The slide by the shortest distance that fits equally well.

        A plate that slides within its plane changes only at its two ends. The search then prefers
        to move one end onto the other, which is a slide by the plate's whole length.
        """
        shares = torch.arange(1, _DISTANCES + 1)[:, None] / _DISTANCES
        slides = slide.repeated(_DISTANCES)._replace(travel=shares * slide.travel)
        explained = self.score(slides, probes).explained
        return batches.select(slides, (explained >= _ALIKE * explained.max()).byte().argmax()[None])

    def polish(self, joint: Joints) -> Joints:
        """Run ICP to convergence, which is more accurate if the whole part is visible.

        ICP also starts around the axis, since a thin wall fits almost as well with its two faces
        exchanged.
        """
        angles = torch.arange(_AROUND, dtype=joint.pivot.dtype)[:, None] * (2 * math.pi / _AROUND)
        first, second = joint.across().unbind(1)
        ring = _ASIDE * self.size * (angles.cos() * first + angles.sin() * second)
        held = joints.join(joint, joint.repeated(_AROUND)._replace(pivot=joint.pivot + ring)).held()
        rough, fine = self._even_probes(2 * _FEW_POINTS), self._even_probes(2 * POINTS)
        held = self._converge(held, rough)
        held = batches.select(held, _fits(held, rough).sum(0).argmax()[None])
        # A free direction is more accurate, unless the part's shape lets the direction drift.
        two = self._converge(joints.join(held.freed(), held), fine)
        best = batches.select(two, self.score(two, fine).score.argmax()[None])
        return best if _fits(best, fine).min() > _WHOLE else joint

    def _converge(self, found: Joints, probes: list[Probe]) -> Joints:
        for _ in range(2 * _STEPS):
            found = icp.improve(self._centred(found), probes, 0, self.size)
        return found

    def _icp_steps(self, found: Joints) -> list[Joints]:
        """The joints before and after each step of ICP, whose tolerance shrinks."""
        steps, rough = [found], self.probes(_FEW_POINTS)
        for step in range(_STEPS):
            slack = _SLACK * self.size * 0.7**step
            steps.append(icp.improve(self._centred(steps[-1]), rough, slack, self.size))
        return steps

    def _even_probes(self, count: int) -> list[Probe]:
        """Probes without novelty, which would push an outline away from unchanged points."""
        return [
            replace(x, target=x.target._replace(novelty=torch.ones_like(x.target.novelty)))
            for x in self.probes(count)
        ]

    def _evolve(self, found: Joints, probes: list[Probe], is_free: bool = False) -> Joints:
        def objective(offspring: Joints) -> Tensor:
            scored = score.evaluate(offspring, probes, None, self.size, self.generator)
            return scored.score_of_any_direction if is_free else scored.score

        found = self._centred(found)
        return evolution.evolve(found, probes, self.size, objective, _GENERATIONS, self.generator)

    def _centred(self, found: Joints) -> Joints:
        """Move each pivot along its axis to the changes, where a tilt then causes no shift."""
        pivot = self.middle + reject(found.pivot - self.middle, found.direction)
        return found._replace(pivot=pivot)

    def _nearness(self, found: Joints) -> Tensor:
        """A cheap first score: 1 if the axis comes near the changes, plus a random tie-breaker."""
        radii = [found.radii(probe.points).amin(1) for probe in self.probes(_FEW_POINTS // 2)]
        is_near = torch.stack(radii).amax(0) < self.size / 2
        return is_near + torch.rand(len(is_near), generator=self.generator, dtype=torch.float64)

    def _distinct(self, found: Joints, scores: Tensor, hinges: int) -> Joints:
        """The best joints of each kind, after non-maximum suppression."""
        points = self.probes(_SIEVES[0][1])[0].points
        moved = dispatch.run(operations.XYZ, found.motors()[:, None], points).flatten(1)
        is_alike = torch.cdist(moved, moved) < _DISTINCT * self.size * len(points) ** 0.5
        is_alike &= found.is_slide == found.is_slide.mT
        is_alike &= found.is_aligned == found.is_aligned.mT
        scores, kept = scores.clone(), []
        for is_slide, count in ((False, hinges), (True, _slides_for(hinges))):
            left = scores.masked_fill(found.is_slide[:, 0] != is_slide, -math.inf)
            while count and left.max() > -math.inf:
                kept.append(int(left.argmax()))
                left[is_alike[kept[-1]]] = -math.inf
                left[kept[-1]] = -math.inf
                count -= 1
        return batches.select(found, torch.tensor(kept))


def _fits(found: Joints, probes: list[Probe]) -> Tensor:
    return torch.stack([matching.match(found, probe, 0).fit @ probe.shares for probe in probes])


def _best_of_each_kind(found: Joints, scores: Tensor, hinges: int) -> Tensor:
    order = scores.argsort(descending=True)
    is_slide = found.is_slide[order, 0]
    return torch.cat([order[~is_slide][:hinges], order[is_slide][: _slides_for(hinges)]])


def _slides_for(hinges: int) -> int:
    """A slide has fewer unknowns than a hinge, so fewer hypotheses are kept."""
    return math.ceil(hinges / 3)
