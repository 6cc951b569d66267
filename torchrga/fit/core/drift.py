"""Noise that drifts from frame to frame, taken as a first-order autoregression."""

import torch
from torch import Tensor

from .batches import where
from .estimator import Noise
from .uncertainty import with_copies

# The correlations that are tried: 1 − ρ falls from 1 to a thousandth, by a sixth each time.
_STEPS = 40
_LEAST_CHANGE = 1e-3
_SIGNIFICANT = 2.5  # standard deviations of white noise's own correlation, 1 / √n
_FEWEST_SIGHTINGS = 6  # of a marker, on average: fewer do not tell drift from a wrong mean


def noise(
    residuals: Tensor, slopes: Tensor, copies: Tensor, rank: Tensor, inverse: Tensor
) -> Noise:
    """The Noise of S series of L sightings, each of C numbers, whose means have been fitted.

    Args:
        residuals: ``(B, S, L, C)``, times the root of their weights.
        slopes: ``(B, S, L, C, P)``, likewise.
        copies: ``(B, S, L)``, as ``repeats.copies`` gives them.
        rank: ``(B,)``, how many of a sighting's numbers are left free by each frame's unknowns.
        inverse: of the Hessian, ``(B, P, P)``.
    """
    is_seen = copies > 0
    count, series = is_seen.sum((1, 2)), is_seen.any(2).sum(1).clamp_min(1)
    cost = residuals.square().sum((1, 2, 3))
    white = Noise(cost, rank * (count - series), _gram(slopes))
    if (copies > 1).any():
        residuals, slopes = residuals * is_seen[..., None], slopes * copies[..., None, None]
        cost = residuals.square().sum((1, 2, 3))
        white = with_copies(white, _gram(slopes), cost)

    # Von Neumann's ratio, halved: 1 − ρ, but for what the fit has taken out of the cost.
    is_pair = is_seen[..., 1:] & is_seen[..., :-1]
    pairs = is_pair.sum((1, 2)).clamp_min(1)
    changes = (residuals.diff(dim=2).square().sum(-1) * is_pair).sum((1, 2))
    ratio = (changes / pairs) / (2 * cost / count)
    length = count / series
    drifts = ratio * (1 - 1 / length) < 1 - _SIGNIFICANT / (rank * pairs).sqrt()
    drifts &= length >= _FEWEST_SIGHTINGS
    if not drifts.any():
        return white

    # The fit takes out the slow part of a drift, and so hides it. So each ρ is asked what ratio it
    # would leave, and the first that leaves as little is taken.
    change = _LEAST_CHANGE ** torch.linspace(0, 1, _STEPS, dtype=cost.dtype, device=cost.device)
    rho, lags = 1 - change, torch.arange(is_seen.shape[2], device=cost.device)
    scatters = torch.einsum("kl,blpq->bkpq", rho[:, None] ** lags, _lagged_products(slopes))
    span = length[:, None]
    in_a_mean = (1 + rho) / change - 2 * rho * (1 - rho**span) / (span * change**2)
    absorbed = (scatters * inverse[:, None]).sum((-2, -1)) / (rank * count)[:, None]
    kept = (1 - in_a_mean / span - absorbed).clamp_min(change / 2)
    fits = change / kept <= ratio[:, None]
    fits[:, -1] = True
    index = fits.byte().argmax(1)
    items = torch.arange(len(index), device=index.device)
    # The variance is cost / (rank · count · kept), and the judge divides by white noise's dof.
    plain_dof = (white.redundancy - (white.hessian * inverse).sum((1, 2))).clamp_min(1)
    gain = plain_dof / (rank * count * kept[items, index]) * cost / white.cost
    plain = white.hessian if white.scatter is None else white.scatter
    scatter = where(drifts, scatters[items, index] * gain[:, None, None], plain)
    return white._replace(scatter=scatter, drifts=drifts)


def _gram(slopes: Tensor) -> Tensor:
    return slopes.flatten(1, 3).mT @ slopes.flatten(1, 3)


def _lagged_products(slopes: Tensor) -> Tensor:
    """Σ Jₗᵀ Jₘ over all pairs that are so many sightings apart, ``(B, L, P, P)``, by the FFT."""
    length = slopes.shape[2]
    spectra = torch.fft.rfft(slopes, 2 * length, dim=2).transpose(1, 2).flatten(2, 3)
    products = torch.fft.irfft((spectra.mH @ spectra).real, 2 * length, dim=1)[:, :length]
    products[:, 1:] *= 2  # each lag stands for both orders
    return products
