"""The faults of real recordings. Each takes tracks ``(T, N, 3)`` and their noise."""

import numpy as np


def _stretches(rng, count, share):
    """A mask of that share of the frames but the first: single frames, or up to three runs."""
    total = max(1, round(share * count))
    runs = total if rng.random() < 0.5 else min(total, rng.integers(1, 4))
    mask = np.zeros(count, bool)
    for start in rng.choice(np.arange(1, count - total // runs + 1), runs, replace=False):
        mask[start : start + total // runs] = True
    return mask


def _rest(rng, frame, count, noise):
    return frame + noise / 3**0.5 * rng.normal(size=(count, *frame.shape))


def _frames_with_data(tracks):
    return tracks[np.isfinite(tracks).any((1, 2))]


def long_rests(rng, tracks, noise):
    """Three quarters are rests at both ends: frozen, quieter than the motion, or as noisy."""
    noise, whole = noise * rng.choice([0, 0.2, 1]), _frames_with_data(tracks)
    before, after = (_rest(rng, x, 3 * len(tracks) // 2, noise) for x in (whole[0], whole[-1]))
    return np.concatenate([whole[:1], before, tracks, after])


def brief_motion(rng, tracks, noise):
    """The whole motion takes 25 frames of 300."""
    whole = _frames_with_data(tracks)
    motion = whole[np.linspace(0, len(whole) - 1, min(25, len(whole))).round().astype(int)]
    return np.concatenate([whole[:1], _rest(rng, whole[0], 299 - len(motion), noise), motion])


def heavy_tails(rng, tracks, noise):
    """Student's t with 1.5 degrees of freedom, at half the recording's own noise."""
    errors = rng.normal(size=tracks.shape) / np.sqrt(
        rng.chisquare(1.5, (*tracks.shape[:2], 1)) / 1.5
    )
    errors[0] = 0
    return tracks + noise / 2 / 3**0.5 * errors


def quantised_depth(rng, tracks, noise):
    """z is rounded to steps of one to three times the noise."""
    step, tracks = noise * rng.uniform(1, 3), tracks.copy()
    tracks[..., 2] = (tracks[..., 2] / step).round() * step
    return tracks


def swapped_labels(rng, tracks, noise):
    """Two markers are exchanged in 5% to 15% of the frames."""
    tracks, pair = tracks.copy(), rng.permutation(tracks.shape[1])[:2]
    frames = _stretches(rng, len(tracks), rng.uniform(0.05, 0.15)).nonzero()[0][:, None]
    tracks[frames, pair] = tracks[frames, pair[::-1]]
    return tracks


def dying_tracks(rng, tracks, noise):
    """Two tracks in three end between 50% and 90% of the frames."""
    tracks = tracks.copy()
    for marker in rng.permutation(tracks.shape[1])[: 2 * tracks.shape[1] // 3]:
        tracks[int(rng.uniform(0.5, 0.9) * len(tracks)) :, marker] = np.nan
    return tracks


def zeros(rng, tracks, noise):
    """1% to 10% of the frames were dropped, and saved as zeros."""
    return np.where(_stretches(rng, len(tracks), rng.uniform(0.01, 0.1))[:, None, None], 0, tracks)


def sentinels(rng, tracks, noise):
    """Up to 5% of some markers' observations hold a number that stands for "missing"."""
    tracks, value = tracks.copy(), rng.choice([9999999, -9999, -1])
    for marker in rng.permutation(tracks.shape[1])[: rng.integers(1, tracks.shape[1] + 1)]:
        tracks[_stretches(rng, len(tracks), rng.uniform(0, 0.05)), marker] = value
    return tracks


def shuffle(rng, tracks, noise):
    """Each coordinate is shuffled over all frames and markers, which leaves no answer."""
    return rng.permuted(tracks.reshape(-1, 3), axis=0).reshape(tracks.shape)


# A pair is applied in this order, which is that of the causes in a real recording.
ALL = [
    dying_tracks,
    brief_motion,
    long_rests,
    heavy_tails,
    quantised_depth,
    swapped_labels,
    zeros,
    sentinels,
    shuffle,
]
NEED_SEVERAL_MARKERS = {swapped_labels, dying_tracks, shuffle}
