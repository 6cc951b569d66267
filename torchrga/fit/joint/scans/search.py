"""From thousands of guesses to a few refined joints, ranked by fit and by what joints are like."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....formulas.vectors import cross, perpendicular, reject
from ....kernel import dispatch, operations
from ...core import batches
from ...core.tolerances import TINY
from . import faces, joints, matching, surface
from .change import Scan
from .joints import LEAST_TURN, Joints
from .matching import Probe

_GUESSES = 6000  # of each family. One pair of points in some hundreds is near enough to its match.
# The sieves: how many joints are scored, and on how many points of each scan.
_SIEVES = ((8000, 24), (800, 120))
_STARTS = 40, 12  # hinges and slides that are refined
_FINALISTS = 8, 3
_ROUGH_POINTS = 200
POINTS = 1000
_SLACK = 0.08  # of the changes' size: how far off a useful guess may be
_STEPS = 10
_DISTINCT = 0.15  # of that size: joints that move the points more alike are one

# An axis this far from a part, beside the part's size, halves a hinge's rank.
_TOUCH = 0.4
# A symmetric part fits as well when it is also turned over, but it then travels farther. The rank
# goes as this power of the travel, so that twice the way costs a fifth.
_TRAVEL_POWER = -0.3
_SHORT = 0.5  # of the changes' size: a way that is shorter still is no likelier
# Few hinges open beyond a laptop's 135°, while every symmetry of a part gives a rival near 180°.
_WIDE = math.radians(135)
_HALF_TURN = 0.4  # the factor on a rank there
_SLIDE = 1.2  # the factor for a slide, which has half the unknowns with which to fit by chance
# A drawer's front also fits its side or its floor, turned by a right angle. This is the factor for
# a slide that has such a hinge for its rival.
_DRAWER = 1.35
# A shut lid and the face that it covers look like a slide by its thickness, which is up to this
# share of its size. So short a slide gets this factor in place of all others.
_THICKEST = 0.4
_COVERED = 0.6
_ALL = 0.9  # of the evidence: with this in one scan, the other shows no change to speak of
_SQUARE = 1.2  # the factor for an axis that is square to the base, as most are built
# Scores within this factor are alike: the outline that decides between them is often hidden.
_ALIKE = 0.93
_AROUND = 8  # starts, so that each sheet of a wall is near one
_ASIDE = 0.2  # of the part's size: about a thick wall
_WHOLE = 0.7  # the mean fit of a part that is seen whole. Noise alone costs a fifth.
_NEAR = 0.1  # radians between two directions that are the same but for noise


class Ranked(NamedTuple):
    joints: Joints
    score: Tensor  # (H,), the share of the evidence that is explained
    rank: Tensor
    shares: Tensor  # (H, 2), the same for each scan
    middle: Tensor  # (H, 3), of the explained points, before the motion
    size: Tensor  # (H,), their rms distance from it
    contact: Tensor  # (H,), from 0 to 1


class Search:
    def __init__(self, before: Scan, after: Scan, generator: torch.Generator) -> None:
        self.before, self.after, self.generator = before, after, generator
        points = torch.cat([probe.points for probe in self.probes(_ROUGH_POINTS)])
        self.middle = points.median(0).values
        spacing = float(before.surface.spacing.median())
        self.size = max(float((points - self.middle).norm(dim=1).median()), spacing)
        still = before.surface.points[~before.is_changed]
        self.base = surface.tree_of(still) if len(still) else None

    def probes(self, count: int) -> list[Probe]:
        return matching.probes(self.before, self.after, count)

    def run(self) -> Ranked:
        """The finalists of both kinds."""
        found = joints.propose(self.before, self.after, _GUESSES, self.generator)
        slack = _SLACK * self.size
        rank = self._nearness(found)
        for count, points in _SIEVES:
            found = batches.select(found, _best_of_each(found, rank, count, count // 4))
            rank = self.rank(found, self.probes(points), slack).rank
        found = self._distinct(found, rank, *_STARTS)
        rough, fine = self.probes(_ROUGH_POINTS), self.probes(POINTS)
        for step in range(_STEPS):
            found = matching.improve(found, rough, slack * 0.7**step, self.middle, self.size)
        found = self._distinct(found, self.rank(found, rough, 0).rank, *_FINALISTS)
        for _ in range(_STEPS):
            found = matching.improve(found, fine, 0, self.middle, self.size)
        plain = [
            self._plainest(batches.select(found, slice(i, i + 1)), fine)
            for i in range(len(found.travel))
        ]
        ranked = self.rank(joints.join(*plain), fine, 0)
        best = batches.select(ranked.joints, ranked.rank.argmax())
        if not best.is_slide and abs(best.travel.abs() - math.pi / 2) < LEAST_TURN:
            is_drawer = (ranked.joints.is_slide & ranked.joints.is_square)[:, 0]
            is_drawer &= ~is_by_a_thickness(ranked.joints, ranked.size)
            ranked = ranked._replace(rank=ranked.rank * _DRAWER**is_drawer)
        return ranked

    def polish(self, joint: Joints, size: float) -> Joints | None:
        """ICP to the end, with no guess about the joint. None unless both scans show all of it.

        It starts all round the axis too, since a thin wall also fits with its two faces exchanged.
        """
        turns = torch.arange(_AROUND, dtype=joint.pivot.dtype)[:, None] * (2 * math.pi / _AROUND)
        across = perpendicular(joint.direction)
        ring = turns.cos() * across + turns.sin() * cross(joint.direction, across)
        shifts = torch.cat([0 * across, _ASIDE * size * ring])
        free = batches.select(joint, torch.zeros(len(shifts), dtype=torch.long))
        free = free._replace(pivot=free.pivot + shifts, is_square=torch.zeros_like(free.is_square))
        for both in (self.probes(2 * _ROUGH_POINTS), self.probes(2 * POINTS)):
            for _ in range(2 * _STEPS):
                free = matching.improve(free, both, 0, self.middle, self.size)
            fits = torch.stack([matching.match(free.motors(), x, 0).fit.mean(1) for x in both])
            free = batches.select(free, fits.sum(0).argmax()[None])
        return free if fits.min() > _WHOLE else None

    def rank(self, found: Joints, both: list[Probe], slack: float) -> Ranked:
        motors = found.motors()
        shares, credits, places, radii = motors.new_zeros(len(motors), 2), [], [], []
        total = sum(probe.total for probe in both)
        for probe in both:
            matches = matching.match(motors, probe, slack)
            # A lid that is shut may be one with the base, so that its scan shows no change.
            counts = probe.target.is_changed[matches.nearest] | (probe.total > _ALL * total)
            shares[:, int(probe.is_after)] = (matches.fit * counts).mean(1)
            credits.append(matches.credit * probe.total / len(probe.points))
            places.append(
                matches.points if probe.is_after else probe.points.expand_as(matches.points)
            )
            radii.append(found.radii(probe.points))
        credit, place, radius = (torch.cat(x, 1) for x in (credits, places, radii))
        score = credit.sum(1) / total
        weights = batches.share(credit)
        middle = (weights[..., None] * place).sum(1)
        size = (weights * (place - middle[:, None]).square().sum(-1)).sum(1).sqrt() + TINY

        lever = (weights * radius**2).sum(1, keepdim=True).sqrt()
        travel = (found.travel.abs() * torch.where(found.is_slide, 1.0, lever))[:, 0]
        is_explained = credit > credit.amax(1, keepdim=True) / 4
        to_part = radius.masked_fill(~is_explained, math.inf).amin(1)
        contact = self._contact(found, to_part, middle, size, lever[:, 0])
        rank = score * contact * (travel / self.size).clamp_min(_SHORT) ** _TRAVEL_POWER
        beyond = ((found.travel.abs() - _WIDE) / (math.pi - _WIDE)).clamp(0, 1) * ~found.is_slide
        favour = _HALF_TURN**beyond * _SQUARE**found.is_square * _SLIDE**found.is_slide
        rank = rank * torch.where(is_by_a_thickness(found, size), _COVERED, favour[:, 0])
        rank = rank * (found.is_slide | (found.travel.abs() > LEAST_TURN))[:, 0]
        return Ranked(found, score, rank.nan_to_num(0), shares, middle, size, contact)

    def _contact(
        self, found: Joints, to_part: Tensor, middle: Tensor, size: Tensor, lever: Tensor
    ) -> Tensor:
        """A hinge's axis touches the part, and the base beside it."""
        if self.base is None:
            return torch.ones_like(size)
        # Next to the axis a part moves too little to count as changed.
        unseen = self.before.tolerance.median() / (found.travel[:, 0] / 2).sin().abs()
        to_part = (
            to_part - (unseen + self.before.surface.spacing.median()).minimum(size)
        ).clamp_min(0)
        foot = middle + reject(found.pivot - middle, found.direction)
        along = torch.linspace(-2, 2, 17, dtype=size.dtype)[:, None] * size[:, None, None]
        stops = foot[:, None] + along * found.direction[:, None]
        still = torch.from_numpy(self.base.data)[
            surface.nearest(self.base, stops, within=self.size)[..., 0]
        ]
        to_base = reject(still - stops, found.direction[:, None]).norm(dim=-1)
        to_base = to_base.maximum((still - stops).norm(dim=-1) - size[:, None] / 4).amin(1)
        to_base = (to_base - self.before.surface.spacing.median() / 2).clamp_min(0)
        gap = to_part.hypot(to_base) / (_TOUCH * size.maximum(lever))
        contact = 1 / (1 + gap**4)
        return torch.where(found.is_slide[:, 0], 1.0, contact)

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

    def _plainest(self, joint: Joints, both: list[Probe]) -> Joints:
        """The first that fits alike of: the joints that the largest face gives, and this one.

        A joint that is square to the base gives way only if a free direction fits clearly better.
        """
        if joint.is_square:
            free = joint._replace(is_square=~joint.is_square)
            for _ in range(_STEPS // 2):
                free = matching.improve(free, both, 0, self.middle, self.size)
            joint = self._first_alike(joints.join(joint, free), both)._replace(
                is_square=joint.is_square
            )
        face = faces.largest(joint, self.before, self.after, self.generator)
        if face is None:
            return joint
        options = face.plain_joints(bool(joint.is_slide))
        if joint.is_square:
            is_near = cross(options.direction, joint.direction).norm(dim=1) < _NEAR
            options = batches.select(options, is_near)
        return self._first_alike(joints.join(options, joint), both)._replace(
            is_square=joint.is_square
        )

    def _first_alike(self, options: Joints, both: list[Probe]) -> Joints:
        score = self.rank(options, both, 0).score.nan_to_num(0)
        first = int((score >= _ALIKE * score.max()).byte().argmax())
        return batches.select(options, slice(first, first + 1))


def is_by_a_thickness(found: Joints, size: Tensor) -> Tensor:
    return found.is_slide[:, 0] & (found.travel[:, 0].abs() < _THICKEST * size)


def _best_of_each(found: Joints, rank: Tensor, hinges: int, slides: int) -> Tensor:
    order = rank.argsort(descending=True)
    is_slide = found.is_slide[order, 0]
    return torch.cat([order[~is_slide][:hinges], order[is_slide][:slides]])
