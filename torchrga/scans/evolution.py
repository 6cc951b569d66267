"""Refines joints by an evolution strategy, since outlines and priors give the score no gradient."""

import math

import torch

from ..fit import tensors
from ..fit.tensors import TINY
from . import icp, matching, score
from .joints import Joints
from .matching import Probe

_WIDEST = 0.1, 0.1, 0.25, 0.25, 0.1, 0.1  # the standard deviations of an unconstrained step
_OFFSPRING = 30  # five for each unknown, of which the best third is selected
_LEARNING = 0.25  # the share of the covariance that a generation replaces


def evolve(joints: Joints, probes: list[Probe], generations: int, weight: float = 1) -> Joints:
    """Maximise each joint's score by the rank-μ update of CMA-ES (Hansen 2016).

    The first steps are small enough to keep the matched points within their tolerance. The score is
    noisy, so the result is the mean of the later generations.
    """
    size, generator = probes[0].size, torch.Generator().manual_seed(0)
    joints = joints.centred(probes[0].target.middle)
    jacobian = icp.linearize(joints, probes)[0]
    matched = sum(matching.match(joints, x, 0).support @ x.areas for x in probes)
    hessian = 4 * jacobian.mT @ jacobian / torch.as_tensor(matched + TINY)[:, None, None]
    covariance = torch.linalg.inv(hessian + hessian.new_tensor(_WIDEST).pow(-2).diag())
    ranks = torch.arange(1, _OFFSPRING // 3 + 1, dtype=hessian.dtype)
    weights = tensors.share(math.log(len(ranks) + 0.5) - ranks.log())[:, None]
    mean = hessian.new_zeros(len(hessian), 1, 6)
    means = []
    for _ in range(generations):
        draws = torch.randn(len(mean), _OFFSPRING, 6, generator=generator, dtype=mean.dtype)
        draws = draws @ torch.linalg.cholesky_ex(covariance).L.mT
        offspring = score.evaluate(joints.stepped(mean + draws, size), probes, jitter=generator)
        data, prior = (x.view(-1, _OFFSPRING) for x in (offspring.explained, offspring.log_prior))
        scores = score.log_posterior(data, prior, not probes[0].is_view, weight)
        best = draws.take_along_dim(scores.topk(len(weights)).indices[..., None], 1)
        mean = mean + (weights * best).sum(1, keepdim=True)
        covariance = covariance.lerp((weights * best).mT @ best, _LEARNING)
        means.append(mean)
    return joints.stepped(torch.stack(means[generations // 2 :]).mean(0), size)
