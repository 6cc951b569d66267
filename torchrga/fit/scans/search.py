"""Narrows thousands of hypotheses down to a few refined joints."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...formulas.vectors import cross, reject
from ...kernel import dispatch, operations
from ..solver import batches
from . import evolution, icp, joints, matching, priors, proposals, score
from .change import Scan
from .joints import LEAST_ANGLE, Joints
from .matching import Probe
from .score import Scored

_GUESSES = 6000  # for each family, since only one pair in some hundreds nearly corresponds
# Each stage of preemptive scoring keeps this many joints, and scores them on this many points.
_SIEVES = ((8000, 24), (800, 120))
_STARTS = 40, 12  # the numbers of hinges and of slides that ICP refines
# For each round of evolution: the numbers of hinges and slides, of points, and of generations.
_ROUNDS = (((8, 3), 150, 12), ((3, 2), 400, 18))
_SHARP_POINTS, _SHARP_GENERATIONS = 400, 24
_STRAYED = 0.6  # a joint that keeps less of its support has moved to another surface
_MOST_TILT = 0.5  # the largest sine by which the prior may have pulled an axis
# A free direction must beat an aligned one by the factor _TILTED + _BY_PIXELS / √matches, since its
# two extra unknowns also fit the steps between pixels.
_TILTED, _BY_PIXELS = 1.05, 2.5
_WELL_SEEN = 1 / 3  # if less is explained, a tilted axis may be fitting the hand
_ROUGH_POINTS = 200
POINTS = 1000
_SLACK = 0.08  # the error of a useful hypothesis, relative to the size of the changes
_STEPS = 10
_DISTINCT = 0.15  # joints whose moved points are closer, relative to that size, are the same

# A drawer's front, rotated by 90°, also fits the drawer's side or floor. If such a hinge has the
# best score, the prior of a slide is multiplied by this factor.
_DRAWER = 1.6
_AROUND = 8  # starts around the axis, so that one lies near each face of a wall
_ASIDE = 0.2  # their distance from the axis, relative to the part's size
_ALIKE = 0.9  # the polished joint may lower the posterior by no more than this factor
_WHOLE = 0.7  # the mean fit of a completely visible part, of which noise takes a fifth


class Search:
    def __init__(self, before: Scan, after: Scan, generator: torch.Generator) -> None:
        self.before, self.after, self.generator = before, after, generator
        changed = [x for x in (before, after) if x.is_changed.any()]
        points = torch.cat([x.surface.points[matching.draw(x, _ROUGH_POINTS)] for x in changed])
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
            found = batches.select(found, _best_of_each(found, scores, count, count // 4))
            scores = self.score(found, self.probes(points), slack).score

        begin("ICP")
        # ICP may slide along a face to a worse position, so its intermediate results stay
        # candidates.
        steps = self._icp_steps(self._distinct(found, scores, *_STARTS))
        scored = self.score(
            joints.join(steps[0], *steps[1::3]), self.probes(_ROUGH_POINTS), slack / 8
        )

        for kinds, points, generations in _ROUNDS:
            begin("evolution")
            found = self._distinct(scored.joints, scored.score, *kinds)
            found = self.evolve(found, self.probes(points), generations)
            scored = self.score(found, self.probes(POINTS))
        best = batches.select(found, scored.score.argmax())
        if not best.is_slide and abs(best.travel.abs() - math.pi / 2) < LEAST_ANGLE:
            is_drawer = found.is_slide[:, 0] & (scored.part.lift > priors.THICKEST)
            scored = scored._replace(score=scored.score + math.log(_DRAWER) * is_drawer)
        return scored

    def sharpen(self, best: Scored, finalists: Joints) -> Joints:
        """Refine the chosen hinge, with all matches weighted equally."""
        if best.joints.is_slide:  # a prismatic axis has no position to refine
            return best.joints
        probes = self._even_probes(_SHARP_POINTS)
        # With few points the score is noisy and cheap, so evolution runs for twice as long.
        is_sparse = sum(len(probe.points) for probe in probes) < _SHARP_POINTS
        joint = self.evolve(best.joints, probes, _SHARP_GENERATIONS * (2 if is_sparse else 1))
        joint = self._tilted(joint, finalists, probes) or joint
        has_strayed = self.score(joint, self.probes(POINTS)).explained < _STRAYED * best.explained
        return best.joints if has_strayed else joint

    def _tilted(self, held: Joints, finalists: Joints, probes: list[Probe]) -> Joints | None:
        """A nearby free axis, if it fits clearly better than the one that the prior aligned."""
        is_near = cross(finalists.direction, held.direction).norm(dim=1) < _MOST_TILT
        free = joints.join(held, batches.select(finalists, is_near & ~finalists.is_slide[:, 0]))
        free = free._replace(is_aligned=torch.zeros_like(free.is_aligned))
        free = joints.join(free, self._icp_steps(free)[-1])
        free = batches.select(free, self.score(free, probes).score_of_any_direction.argmax()[None])
        free = self.evolve(free, probes, _SHARP_GENERATIONS, is_free=True)
        fine = self._even_probes(POINTS)
        old, new = self.score(held, fine), self.score(free, fine)
        count = sum(matching.match(held, probe, None).fit.sum() for probe in fine)
        gain = _TILTED + _BY_PIXELS / torch.as_tensor(count + 1).sqrt()
        is_better = (
            new.score_of_any_direction > old.score_of_any_direction + gain.log()
            and new.explained > old.explained
        )
        return free if is_better and new.explained > _WELL_SEEN else None

    def _icp_steps(self, found: Joints) -> list[Joints]:
        """The joints before and after each step of ICP, whose tolerance shrinks."""
        steps, rough = [found], self.probes(_ROUGH_POINTS)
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

    def evolve(
        self, found: Joints, probes: list[Probe], generations: int, is_free: bool = False
    ) -> Joints:
        def objective(offspring: Joints) -> Tensor:
            scored = score.evaluate(offspring, probes, None, self.size, self.generator)
            return scored.score_of_any_direction if is_free else scored.score

        found = self._centred(found)
        return evolution.evolve(found, probes, self.size, objective, generations, self.generator)

    def polish(self, joint: Joints, size: float) -> Joints | None:
        """Run ICP to convergence, without priors. None unless the whole part is visible.

        ICP also starts around the axis, since a thin wall fits almost as well with its two faces
        exchanged.
        """
        turns = torch.arange(_AROUND, dtype=joint.pivot.dtype)[:, None] * (2 * math.pi / _AROUND)
        first, second = joint.across().unbind(1)
        ring = turns.cos() * first + turns.sin() * second
        shifts = torch.cat([0 * first, _ASIDE * size * ring])
        held = batches.select(joint, torch.zeros(len(shifts), dtype=torch.long))
        held = held._replace(pivot=held.pivot + shifts, is_aligned=torch.ones_like(held.is_aligned))
        rough, fine = self._even_probes(2 * _ROUGH_POINTS), self._even_probes(2 * POINTS)
        held = self._settle(held, rough)
        held = batches.select(held, _fits(held, rough).sum(0).argmax()[None])
        two = self._settle(joints.join(held._replace(is_aligned=~held.is_aligned), held), fine)
        # A free direction is more accurate, unless the points are so sparse that it drifts.
        free_score, held_score = self.score(two, fine).score_of_any_direction
        best = batches.select(two, (free_score < held_score).long()[None])
        new, old = self.score(joints.join(best, joint), fine).score_of_any_direction
        return best if _fits(best, fine).min() > _WHOLE and new > old + math.log(_ALIKE) else None

    def _settle(self, found: Joints, probes: list[Probe]) -> Joints:
        for _ in range(2 * _STEPS):
            found = icp.improve(self._centred(found), probes, 0, self.size)
        return found

    def _centred(self, found: Joints) -> Joints:
        """Move each pivot along its axis to the changes, where a tilt then causes no shift."""
        pivot = self.middle + reject(found.pivot - self.middle, found.direction)
        return found._replace(pivot=pivot)

    def _nearness(self, found: Joints) -> Tensor:
        """A cheap first score: 1 if the axis comes near the changes, plus a random tie-breaker."""
        radii = [found.radii(probe.points).amin(1) for probe in self.probes(_ROUGH_POINTS // 2)]
        is_near = torch.stack(radii).amax(0) < self.size / 2
        return is_near + torch.rand(len(is_near), generator=self.generator, dtype=torch.float64)

    def _distinct(self, found: Joints, scores: Tensor, hinges: int, slides: int) -> Joints:
        """The best joints of each kind, after non-maximum suppression."""
        points = self.probes(_SIEVES[0][1])[0].points
        moved = dispatch.run(operations.XYZ, found.motors()[:, None], points).flatten(1)
        is_alike = torch.cdist(moved, moved) < _DISTINCT * self.size * len(points) ** 0.5
        is_alike &= found.is_slide == found.is_slide.mT
        is_alike &= found.is_aligned == found.is_aligned.mT
        scores, kept = scores.clone(), []
        for is_slide, count in ((False, hinges), (True, slides)):
            left = scores.masked_fill(found.is_slide[:, 0] != is_slide, -math.inf)
            while count and left.max() > -math.inf:
                kept.append(int(left.argmax()))
                left[is_alike[kept[-1]]] = -math.inf
                left[kept[-1]] = -math.inf
                count -= 1
        return batches.select(found, torch.tensor(kept))


def _fits(found: Joints, probes: list[Probe]) -> Tensor:
    return torch.stack([matching.match(found, probe, 0).fit @ probe.shares for probe in probes])


def _best_of_each(found: Joints, scores: Tensor, hinges: int, slides: int) -> Tensor:
    order = scores.argsort(descending=True)
    is_slide = found.is_slide[order, 0]
    return torch.cat([order[~is_slide][:hinges], order[is_slide][:slides]])
