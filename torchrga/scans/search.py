"""Narrows thousands of hypotheses down to a few refined joints, the finalists."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..fit import spatial, tensors
from . import evolution, icp, matching, proposals, score
from .change import Scan
from .joints import Joints, join
from .matching import FEW_POINTS, MANY_POINTS, Probe
from .score import Scored

# Preemptive scoring (Nistér 2003) compares all hypotheses on _FIRST_POINTS of each scan. These
# numbers of hinges then go on to a score on more points, to ICP, and to the evolution strategy.
_FIRST_POINTS = 24
_SIEVED, _STARTS, _FINALISTS = 800, 40, 8
GENERATIONS = 20  # the evolution strategy needs about this many to reach a finalist's optimum


def finalists(before: Scan, after: Scan, begin: Callable[[str], None]) -> Scored:
    """The best hinges and slides. ``begin`` is called with the name of each stage."""
    begin("scoring hypotheses")
    first, few, many = (
        matching.probes(before, after, count) for count in (_FIRST_POINTS, FEW_POINTS, MANY_POINTS)
    )
    found = proposals.propose(before, after)
    found = _best(found, score.evaluate(found, first, icp.SLACK).score, _SIEVED)
    found = _best(*_distinct(score.evaluate(found, few, icp.SLACK), first[0]), _STARTS)

    begin("ICP")
    # ICP may slide along a face to a worse position, so its intermediate results stay candidates.
    found = join(found, *icp.iterate(found, few, icp.SLACKS)[::3])
    found = _best(*_distinct(score.evaluate(found, few, icp.SLACK / 8), first[0]), _FINALISTS)

    begin("evolution")
    return score.evaluate(evolution.evolve(found, few, GENERATIONS), many)


def _distinct(found: Scored, probe: Probe) -> tuple[Joints, Tensor]:
    """The joints and their scores after non-maximum suppression, by where they move the probe."""
    joints = found.joints
    moved = spatial.apply(joints.motors()[:, None], probe.points).flatten(1)
    is_alike = torch.cdist(moved, moved) < 2 * icp.SLACK * probe.size * len(probe.points) ** 0.5
    is_alike &= (joints.is_slide == joints.is_slide.mT) & (joints.is_held == joints.is_held.mT)
    is_kept = torch.zeros(len(moved), dtype=torch.bool)
    for index in found.score.argsort(descending=True).tolist():
        is_kept[index] = not (is_kept & is_alike[index]).any()
    return tensors.select((joints, found.score), is_kept)


def _best(found: Joints, scores: Tensor, hinges: int) -> Joints:
    """The best hinges, and a third as many slides, since a slide has fewer unknowns."""
    order = scores.argsort(descending=True)
    is_slide = found.is_slide[order, 0]
    kept = order[~is_slide][:hinges], order[is_slide][: math.ceil(hinges / 3)]
    return tensors.select(found, torch.cat(kept))
