"""Refines the chosen joint on more points and for longer, with all matches weighted equally."""

import torch

from ..fit import tensors
from . import evolution, icp, matching, score
from .change import Scan
from .joints import THICKEST, Joints, join
from .matching import FEW_POINTS, MANY_POINTS, Probe
from .score import MARGIN, Scored
from .search import GENERATIONS


def refine(ranked: list[Scored], before: Scan, after: Scan) -> Joints:
    """The refined joint. ``ranked`` holds the best finalist of each kind, the better first."""
    close = [x.joints for x in ranked if ranked[0].score - x.score < MARGIN]
    rough, fine = (matching.even_probes(before, after, 2 * n) for n in (FEW_POINTS, MANY_POINTS))
    # Few joints remain, so the prior no longer has to outweigh errors of the model.
    weight = max(sum(len(x.points) for x in fine) / (2 * FEW_POINTS), 1) ** 0.5

    def choose(found: Joints, probes: list[Probe]) -> Joints:
        scores = score.evaluate(found, probes, None, weight).score
        return tensors.select(found, scores.argmax()[None])

    def refined(joint: Joints) -> Joints:
        joint = _shortest(joint, rough) if joint.is_slide else joint
        found = join(joint, icp.converge(joint.held(False), rough))
        if not before.image:
            # If the whole part is visible, ICP is more accurate than evolution. It also starts
            # around the axis, since a thin wall fits almost as well with its two faces exchanged.
            aside = THICKEST / 4 * torch.tensor([0, -1, 1], dtype=torch.float64)
            steps = torch.nn.functional.pad(torch.cartesian_prod(aside, aside), (2, 2))
            starts = choose(found, rough).held(True).stepped(steps[None], before.size)
            held = choose(icp.converge(starts, rough), rough)
            aligned = choose(icp.converge(join(held, held.held(False)), fine), fine)
            if matching.is_whole(aligned, fine):
                return aligned
        if joint.is_slide:  # the visible face of a part says little about the direction of a slide
            found = joint.held(True)
        return choose(evolution.evolve(found, rough, 2 * GENERATIONS, weight), fine)

    # In a view, a score without novelty would favour matches with shadows, so the kind is kept.
    return choose(join(*map(refined, close[:1] if before.image else close)), fine)


def _shortest(slide: Joints, probes: list[Probe]) -> Joints:
    """The slide by the shortest distance that fits equally well, in steps of 2%.

    A plate that slides within its plane changes only at its two ends. The search then prefers to
    move one end onto the other, which is a slide by the plate's whole length.
    """
    slides = join(*(slide._replace(travel=x * slide.travel) for x in torch.linspace(0.02, 1, 50)))
    explained = score.evaluate(slides, probes).explained
    fits = score.log_posterior(explained, 0 * explained, not probes[0].is_view)
    return tensors.select(slides, (fits > fits.max() - MARGIN).byte().argmax()[None])
