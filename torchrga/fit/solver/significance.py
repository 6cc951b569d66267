"""Whether chance could have produced a consensus."""

import torch
from torch import Tensor

_FALSE_ALARMS = 0.01  # the accepted probability that a lucky subset passes for all the inliers
_FEW_DOF = 4  # with more degrees of freedom, the gate is wider than a lucky subset could make it


def is_significant(inliers: Tensor, count: Tensor, minimal: Tensor | int, chance: Tensor) -> Tensor:
    """The a-contrario test (Moisan and Stival 2004), for k ``inliers`` among n = ``count`` data.

    The expected number of false alarms, (n − s) C(n, k) C(k, s) p^(k − s), must be below 1. Here s
    data determine a hypothesis, and p is the ``chance`` that an outlier passes for an inlier.
    Where every datum is an inlier, nothing was selected, and the test does not apply.
    """
    n, k = count.double(), inliers.double()
    s = torch.zeros_like(k) + minimal
    beyond = (k - s).clamp_min(0)
    # C(n, k) C(k, s) = n! / ((n − k)! (k − s)! s!)
    log_subsets = (n + 1).lgamma() - (n - k + 1).lgamma() - (beyond + 1).lgamma() - (s + 1).lgamma()
    log_alarms = (n - s).log() + log_subsets + torch.xlogy(beyond, chance)
    return (k == n) | ((k > s) & (log_alarms < 0))


def may_be_lucky(
    draws: int, errors: Tensor, inliers: Tensor, usable: Tensor, dof: Tensor
) -> Tensor:
    """Whether the outliers may be good data that only look far off beside a lucky subset.

    The luckiest of m subsets shows about m^(−2 / dof) of the true variance. That matters only
    where the noise is estimated from hardly more data than there are unknowns.
    """
    dof = dof.clamp_min(1)
    variance = errors.masked_fill(~inliers, 0).sum(-1) / dof
    nearest = errors.nan_to_num(torch.inf).masked_fill(inliers | ~usable, torch.inf).amin(-1)
    return (dof <= _FEW_DOF) & (nearest < (draws / _FALSE_ALARMS) ** (2 / dof) * variance)
