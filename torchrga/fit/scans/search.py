"""From thousands of guesses to a few refined joints."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...formulas.vectors import cross, reject
from ...kernel import dispatch, operations
from ..solver import batches
from . import joints, matching, priors, ranking, refine
from .change import Scan
from .joints import LEAST_TURN, Joints
from .matching import Probe
from .ranking import Ranked

_GUESSES = 6000  # of each family. One pair of points in some hundreds is near enough to its match.
# The sieves: how many joints are scored, and on how many points of each scan.
_SIEVES = ((8000, 24), (800, 120))
_STARTS = 40, 12  # hinges and slides for ICP
# The rounds of evolution: hinges and slides, points of each scan, and generations.
_ROUNDS = (((8, 3), 150, 12), ((3, 2), 400, 18))
_SHARP_POINTS, _SHARP_GENERATIONS = 400, 24
_STRAYED = 0.6  # a joint that keeps less of its score has left its part for some other surface
_MOST_TILT = 0.5  # the sine between an axis and the square one to which the rank may have drawn it
# Two more unknowns gain by the steps of the pixels: this over the root of the count of matches.
_TILTED, _BY_PIXELS = 1.05, 2.5
_WELL_SEEN = 1 / 3  # with a lower score, a tilt may gain by fitting a piece of the hand
_ROUGH_POINTS = 200
POINTS = 1000
_SLACK = 0.08  # of the changes' size: how far off a useful guess may be
_STEPS = 10
_DISTINCT = 0.15  # of that size: joints that move the points more alike are one

# A drawer's front also fits its side or its floor, turned by a right angle. This is the factor for
# a slide that has such a hinge for its rival.
_DRAWER = 1.6
_AROUND = 8  # starts, so that each sheet of a wall is near one
_ASIDE = 0.2  # of the part's size: about a thick wall
_ALIKE = 0.9  # ranks within this factor
_WHOLE = 0.7  # the mean fit of a part that is seen whole. Noise alone costs a fifth.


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

    def rank(self, found: Joints, both: list[Probe], slack: float | None = None) -> Ranked:
        return ranking.rank(found, both, slack, self.size)

    def run(self) -> Ranked:
        """The finalists of both kinds."""
        found = joints.propose(self.before, self.after, _GUESSES, self.generator)
        slack = _SLACK * self.size
        rank = self._nearness(found)
        for count, points in _SIEVES:
            found = batches.select(found, _best_of_each(found, rank, count, count // 4))
            rank = self.rank(found, self.probes(points), slack).rank

        # ICP may slide along a face to a worse place, so the joints on its way stay in the race.
        way = self._way(self._distinct(found, rank, *_STARTS))
        ranked = self.rank(joints.join(way[0], *way[1::3]), self.probes(_ROUGH_POINTS), slack / 8)

        for kinds, points, generations in _ROUNDS:
            found = self._distinct(ranked.joints, ranked.rank, *kinds)
            found = self.evolve(found, self.probes(points), generations)
            ranked = self.rank(found, self.probes(POINTS))
        best = batches.select(found, ranked.rank.argmax())
        if not best.is_slide and abs(best.travel.abs() - math.pi / 2) < LEAST_TURN:
            is_drawer = found.is_slide[:, 0] & (ranked.lift > priors.THICKEST)
            ranked = ranked._replace(rank=ranked.rank * _DRAWER**is_drawer)
        return ranked

    def sharpen(self, best: Ranked, finalists: Joints) -> Joints:
        """The chosen hinge, refined with every match counted alike."""
        if best.joints.is_slide:  # it has no place to be drawn from, and fits its own shadow too
            return best.joints
        both = self._even_probes(_SHARP_POINTS)
        # Few points give a noisy rank, and cost little.
        is_sparse = sum(len(probe.points) for probe in both) < _SHARP_POINTS
        joint = self.evolve(best.joints, both, _SHARP_GENERATIONS * (2 if is_sparse else 1))
        joint = self._tilted(joint, finalists, both) or joint
        has_strayed = self.rank(joint, self.probes(POINTS)).score < _STRAYED * best.score
        return best.joints if has_strayed else joint

    def _tilted(self, held: Joints, finalists: Joints, both: list[Probe]) -> Joints | None:
        """The rank draws an axis square to the base. This is one nearby that fits far better."""
        is_near = cross(finalists.direction, held.direction).norm(dim=1) < _MOST_TILT
        free = joints.join(held, batches.select(finalists, is_near & ~finalists.is_slide[:, 0]))
        free = free._replace(is_square=torch.zeros_like(free.is_square))
        free = joints.join(free, self._way(free)[-1])
        free = batches.select(free, self.rank(free, both).free_rank.argmax()[None])
        free = self.evolve(free, both, _SHARP_GENERATIONS, is_free=True)
        fine = self._even_probes(POINTS)
        old, new = self.rank(held, fine), self.rank(free, fine)
        count = sum(matching.match(held, probe, None).fit.sum() for probe in fine)
        gain = _TILTED + _BY_PIXELS / (count + 1) ** 0.5
        is_better = new.free_rank > gain * old.free_rank and new.score > old.score
        return free if is_better and new.score > _WELL_SEEN else None

    def _way(self, found: Joints) -> list[Joints]:
        """The steps of ICP, from rough to fine."""
        way, rough = [found], self.probes(_ROUGH_POINTS)
        for step in range(_STEPS):
            slack = _SLACK * self.size * 0.7**step
            way.append(refine.improve(self._centred(way[-1]), rough, slack, self.size))
        return way

    def _even_probes(self, count: int) -> list[Probe]:
        """Novelty tells joints apart, but it draws an outline away from what has not changed."""
        return [
            replace(x, target=x.target._replace(novelty=torch.ones_like(x.target.novelty)))
            for x in self.probes(count)
        ]

    def evolve(
        self, found: Joints, both: list[Probe], generations: int, is_free: bool = False
    ) -> Joints:
        def rank(offspring: Joints) -> Tensor:
            ranked = ranking.rank(offspring, both, None, self.size, self.generator)
            return ranked.free_rank if is_free else ranked.rank

        found = self._centred(found)
        return refine.evolve(found, both, self.size, rank, generations, self.generator)

    def polish(self, joint: Joints, size: float) -> Joints | None:
        """ICP to the end, with no guess about the axis's place. None unless all the part is seen.

        It starts all round the axis too, since a thin wall also fits with its two faces exchanged.
        """
        turns = torch.arange(_AROUND, dtype=joint.pivot.dtype)[:, None] * (2 * math.pi / _AROUND)
        first, second = joint.across().unbind(1)
        ring = turns.cos() * first + turns.sin() * second
        shifts = torch.cat([0 * first, _ASIDE * size * ring])
        held = batches.select(joint, torch.zeros(len(shifts), dtype=torch.long))
        held = held._replace(pivot=held.pivot + shifts, is_square=torch.ones_like(held.is_square))
        rough, fine = self._even_probes(2 * _ROUGH_POINTS), self._even_probes(2 * POINTS)
        held = self._settle(held, rough)
        held = batches.select(held, _fits(held, rough).sum(0).argmax()[None])
        two = self._settle(joints.join(held._replace(is_square=~held.is_square), held), fine)
        # A free direction is the more exact, unless sparse points let it drift from a square one.
        free_rank, held_rank = self.rank(two, fine).free_rank
        best = batches.select(two, (free_rank < held_rank).long()[None])
        new, old = self.rank(joints.join(best, joint), fine).free_rank
        return best if _fits(best, fine).min() > _WHOLE and new > _ALIKE * old else None

    def _settle(self, found: Joints, both: list[Probe]) -> Joints:
        for _ in range(2 * _STEPS):
            found = refine.improve(self._centred(found), both, 0, self.size)
        return found

    def _centred(self, found: Joints) -> Joints:
        """With the pivots beside the changes, so that a tilt of an axis does not shift it there."""
        pivot = self.middle + reject(found.pivot - self.middle, found.direction)
        return found._replace(pivot=pivot)

    def _nearness(self, found: Joints) -> Tensor:
        """A first rank, by chance and by whether the axis comes near the changes at all."""
        radii = [found.radii(probe.points).amin(1) for probe in self.probes(_ROUGH_POINTS // 2)]
        is_near = torch.stack(radii).amax(0) < self.size / 2
        return is_near + torch.rand(len(is_near), generator=self.generator, dtype=torch.float64)

    def _distinct(self, found: Joints, rank: Tensor, hinges: int, slides: int) -> Joints:
        """The best of each kind, without those that move the changes as a better one does."""
        points = self.probes(_SIEVES[0][1])[0].points
        moved = dispatch.run(operations.XYZ, found.motors()[:, None], points).flatten(1)
        is_alike = torch.cdist(moved, moved) < _DISTINCT * self.size * len(points) ** 0.5
        is_alike &= found.is_slide == found.is_slide.mT
        is_alike &= found.is_square == found.is_square.mT
        rank, kept = rank.clone(), []
        for is_slide, count in ((False, hinges), (True, slides)):
            left = rank.masked_fill(found.is_slide[:, 0] != is_slide, -1)
            while count and left.max() >= 0:
                kept.append(int(left.argmax()))
                left[is_alike[kept[-1]]] = -1
                left[kept[-1]] = -1
                count -= 1
        return batches.select(found, torch.tensor(kept))


def _fits(found: Joints, both: list[Probe]) -> Tensor:
    return torch.stack([matching.match(found, probe, 0).fit @ probe.shares for probe in both])


def _best_of_each(found: Joints, rank: Tensor, hinges: int, slides: int) -> Tensor:
    order = rank.argsort(descending=True)
    is_slide = found.is_slide[order, 0]
    return torch.cat([order[~is_slide][:hinges], order[is_slide][:slides]])
