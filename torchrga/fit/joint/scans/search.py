"""From thousands of guesses to a few refined joints, ranked by fit and by what joints are like."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....formulas.vectors import dot, reject
from ....kernel import dispatch, operations
from ...core import batches
from ...core.tolerances import TINY
from . import change, joints, matching, surface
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
_TOUCH = 0.35
# A symmetric part fits as well when it is also turned over, but it then travels farther. The rank
# goes as this power of the travel, so that twice the way costs a fifth.
_TRAVEL_POWER = -0.3
# Scores within this factor are alike: the outline that decides between them is often hidden.
ALIKE = 0.93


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
        return self.rank(joints.join(*plain), fine, 0)

    def rank(self, found: Joints, both: list[Probe], slack: float) -> Ranked:
        motors = found.motors()
        shares, credits, places, radii = motors.new_zeros(len(motors), 2), [], [], []
        for probe in both:
            matches = matching.match(motors, probe, slack)
            shares[:, int(probe.is_after)] = matches.credit.mean(1)
            credits.append(matches.credit * probe.total / len(probe.points))
            places.append(
                matches.points if probe.is_after else probe.points.expand_as(matches.points)
            )
            radii.append(found.radii(probe.points))
        credit, place, radius = (torch.cat(x, 1) for x in (credits, places, radii))
        score = credit.sum(1) / sum(probe.total for probe in both)
        weights = batches.share(credit)
        middle = (weights[..., None] * place).sum(1)
        size = (weights * (place - middle[:, None]).square().sum(-1)).sum(1).sqrt() + TINY

        lever = (weights * radius**2).sum(1, keepdim=True).sqrt()
        travel = (found.travel.abs() * torch.where(found.is_slide, 1.0, lever))[:, 0]
        is_explained = credit > credit.amax(1, keepdim=True) / 4
        to_part = radius.masked_fill(~is_explained, math.inf).amin(1)
        contact = self._contact(found, to_part, middle, size)
        rank = score * contact * (travel / self.size).clamp_min(_SLACK) ** _TRAVEL_POWER
        rank = rank * (found.is_slide | (found.travel.abs() > LEAST_TURN))[:, 0]
        return Ranked(found, score, rank.nan_to_num(0), shares, middle, size, contact)

    def _contact(self, found: Joints, to_part: Tensor, middle: Tensor, size: Tensor) -> Tensor:
        """A hinge's axis touches the part, and the base beside it."""
        if self.base is None:
            return torch.ones_like(size)
        # Next to the axis a part moves too little to count as changed.
        unseen = self.before.tolerance.median() / (2 * (found.travel[:, 0] / 2).sin().abs())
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
        contact = 1 / (1 + (to_part**2 + to_base**2) / (_TOUCH * size) ** 2)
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
        """Lets the part's largest face decide what only its outline has, if that fits alike.

        A slide is then along the face's normal. An axis is parallel to the face, or lies in it.
        """
        probe, motors = both[0], joint.motors()
        scan = self.after if probe.is_after else self.before
        changed = scan.is_changed.nonzero()[:, 0]
        matches = matching.match(motors, Probe.of(scan, probe.target, probe.is_after, changed), 0)
        weights = (
            torch.zeros_like(scan.tolerance).index_put((changed,), matches.credit[0])
            * scan.evidence
        )
        if (weights > 0).sum() < surface.NEIGHBOURS:
            return joint
        face = change.largest_plane(scan.surface, weights, scan.tolerance, self.generator)
        points = scan.surface.points[changed]
        on_face = weights[changed] * ((points @ face[:3] + face[3]).abs() < scan.tolerance[changed])
        if not on_face.any():
            return joint
        landed = probe.target.surface.points[matches.index[0]]
        p, q = (batches.share(on_face)[None] @ x for x in (points, matches.points[0]))
        other = surface.plane_of(landed, on_face)
        n, m = face[None, :3], other[None, :3]
        q = q - m * (dot(q, m) + other[3])
        if probe.is_after:
            p, n, q, m = q, m, p, n
        turned = dispatch.run(operations.XYZ, motors, p + n) - dispatch.run(
            operations.XYZ, motors, p
        )
        m = m * dot(turned, m).sign()
        if joint.is_slide:
            normal = (n + m) / (n + m).norm()
            options = joints.join(joints.slides(normal * dot(q - p, normal), p), joint)
        else:
            parallel = joints.hinges(torch.linalg.cross(n, m), p, n, q, m)
            options = joints.join(joints.meeting(p, n, q, m), parallel, joint)
        score = self.rank(options, both, 0).score.nan_to_num(0)
        first = int((score >= ALIKE * score.max()).byte().argmax())
        return batches.select(options, slice(first, first + 1))


def _best_of_each(found: Joints, rank: Tensor, hinges: int, slides: int) -> Tensor:
    order = rank.argsort(descending=True)
    is_slide = found.is_slide[order, 0]
    return torch.cat([order[~is_slide][:hinges], order[is_slide][:slides]])
