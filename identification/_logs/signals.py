"""What a state or an input was between its readings."""

import numpy as np

from scbf.core._internal import Array, Indices

Signal = tuple[Array, Array]
"""Rising times, and the values read at them."""
_WINDOW, _QUARTILE = 51, 0.6745
"""Local noise is the median size of this many readings' bends, over the median size of a standard normal."""


def latest(t: Array, at: Array) -> Indices:
    """The last reading up to each moment, or else the first."""
    return np.maximum(np.searchsorted(t, at, side="right") - 1, 0)


def interpolate(state: Signal, at: Array, inputs: list[Signal], rng: np.random.Generator) -> Array:
    """A draw from the Brownian bridge between two readings. Its mean alone would pass for a quieter plant."""
    from scipy.ndimage import median_filter

    t, x = state
    if np.array_equal(t, at):
        return x
    h, change, k = np.diff(t), np.diff(x), np.minimum(latest(t, at), len(t) - 2)
    # What the inputs did between two readings is no noise, so it is taken out first, if that leaves a smoother path.
    pushed, pushed_at = (np.column_stack([_integral(held, times) for held in inputs]) for times in (t, at))
    terms = np.c_[np.diff(pushed, axis=0) / h[:, None], x[:-1], np.ones(len(h))]
    fitted = np.linalg.lstsq(terms, change / h, rcond=None)[0][:-2]
    bends = [np.abs(np.r_[np.diff(np.diff(x - pushed @ g) / h), 0]) for g in (0 * fitted, fitted)]
    helps = bool(np.median(bends[1]) < np.median(bends[0]))
    # From one interval to the next, the slope changes by N(0, sigma**2 (1/h + 1/h')).
    sigma = median_filter(bends[helps] / np.sqrt(1 / h + 1 / np.roll(h, -1)), _WINDOW)[k] / _QUARTILE
    a = np.clip((at - t[k]) / h[k], 0, 1)
    detour = (pushed_at - pushed[k] - a[:, None] * (pushed[k + 1] - pushed[k])) @ (helps * fitted)
    noise = sigma * np.sqrt(a * (1 - a) * h[k]) * rng.standard_normal(len(at))
    a = np.where(np.abs(change[k]) > np.ptp(x) / 2, a.round(), a)  # an angle that wraps has no middle
    return np.asarray((1 - a) * x[k] + a * x[k + 1] + detour + noise)


def mean_held(signal: Signal, at: Array) -> Array:
    """From each moment to the next. It is exact where the value does not change."""
    k = latest(signal[0], at)
    changes = np.cumsum(np.diff(signal[1], prepend=0) != 0)[k]
    means = np.r_[np.diff(_integral(signal, at)) / np.diff(at), 0]
    return np.where(np.diff(changes, append=changes[-1]), means, signal[1][k])


def _integral(signal: Signal, at: Array) -> Array:
    (t, held), k = signal, latest(signal[0], at)
    return np.asarray(np.cumsum(np.r_[0, held[:-1] * np.diff(t)])[k] + held[k] * (at - t[k]))
