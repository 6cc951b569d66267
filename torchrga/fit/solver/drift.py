"""Noise that drifts from frame to frame, modelled as a first-order autoregression."""

import torch
from torch import Tensor

from .batches import where
from .covariance import Noise, scatter_of, with_copies

# The correlations ρ that are tried: 1 − ρ falls geometrically from 1 to a thousandth.
_STEPS = 40
_LEAST_CHANGE = 1e-3
_SIGNIFICANT = 2.5  # in standard deviations, 1 / √n, of the sample correlation of white noise
_FEWEST_OBSERVATIONS = 6  # per marker, on average. Fewer do not tell drift from a wrong mean.


def noise(
    residuals: Tensor, jacobian: Tensor, copies: Tensor, rank: Tensor, inverse: Tensor
) -> Noise:
    """The Noise of S series of L observations with C components, whose means have been fitted.

    Args:
        residuals: ``(B, S, L, C)``, times the root of their weights.
        jacobian: ``(B, S, L, C, P)``, likewise.
        copies: ``(B, S, L)``, as ``repeats.count`` gives them.
        rank: ``(B,)``, the components of an observation, less its share of its frame's unknowns.
        inverse: of the Hessian, ``(B, P, P)``.
    """
    is_seen = copies > 0
    count, series = is_seen.sum((1, 2)), is_seen.any(2).sum(1).clamp_min(1)
    cost = residuals.square().sum((1, 2, 3))
    white = Noise(cost, rank * (count - series), _gram(jacobian))
    if (copies > 1).any():
        residuals, jacobian = residuals * is_seen[..., None], jacobian * copies[..., None, None]
        cost = residuals.square().sum((1, 2, 3))
        white = with_copies(white, _gram(jacobian), cost)

    # Half of von Neumann's ratio is 1 − ρ, apart from what the fit has absorbed.
    is_pair = is_seen[..., 1:] & is_seen[..., :-1]
    pairs = is_pair.sum((1, 2)).clamp_min(1)
    changes = (residuals.diff(dim=2).square().sum(-1) * is_pair).sum((1, 2))
    ratio = (changes / pairs) / (2 * cost / count)
    length = count / series
    drifts = ratio * (1 - 1 / length) < 1 - _SIGNIFICANT / (rank * pairs).sqrt()
    drifts &= length >= _FEWEST_OBSERVATIONS
    if not drifts.any():
        return white
    white = white._replace(drift=torch.where(drifts, 1 - ratio, 0.0).clamp_min(0))
    if not jacobian.shape[-1]:
        return white

    # The fit absorbs the slow part of a drift, which makes the ratio too large. So compute the
    # ratio that each ρ would leave after the fit, and take the least ρ that reaches the observed.
    change = _LEAST_CHANGE ** torch.linspace(0, 1, _STEPS, dtype=cost.dtype, device=cost.device)
    rho, lags = 1 - change, torch.arange(is_seen.shape[2], device=cost.device)
    scatters = torch.einsum("kl,blpq->bkpq", rho[:, None] ** lags, _lagged_products(jacobian))
    span = length[:, None]
    in_a_mean = (1 + rho) / change - 2 * rho * (1 - rho**span) / (span * change**2)
    absorbed = (scatters * inverse[:, None]).sum((-2, -1)) / (rank * count)[:, None]
    kept = (1 - in_a_mean / span - absorbed).clamp_min(change / 2)
    fits = change / kept <= ratio[:, None]
    fits[:, -1] = True
    index = fits.byte().argmax(1)
    items = torch.arange(len(index), device=index.device)
    # The variance is cost / (rank · count · kept), but ``judge`` divides by white noise's dof.
    white_dof = (white.redundancy - (white.hessian * inverse).sum((1, 2))).clamp_min(1)
    gain = white_dof / (rank * count * kept[items, index]) * cost / white.cost
    scatter = where(drifts, scatters[items, index] * gain[:, None, None], scatter_of(white))
    return white._replace(scatter=scatter)


def _gram(jacobian: Tensor) -> Tensor:
    return jacobian.flatten(1, 3).mT @ jacobian.flatten(1, 3)


def _lagged_products(jacobian: Tensor) -> Tensor:
    """``(B, L, P, P)``: for each lag, Σ Jₗᵀ Jₘ over the pairs with |l − m| = lag, by the FFT."""
    length = jacobian.shape[2]
    spectra = torch.fft.rfft(jacobian, 2 * length, dim=2).transpose(1, 2).flatten(2, 3)
    products = torch.fft.irfft((spectra.mH @ spectra).real, 2 * length, dim=1)[:, :length]
    products[:, 1:] *= 2  # each lag stands for both orders of its pair
    return products
