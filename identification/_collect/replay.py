"""Notice episodes that replay each other's noise, as they do when every reset brings the same seed.

A fit takes each step for a fresh draw, so its error bars would then be too narrow. The test is on the data, and so
holds whatever the cause: after a regression, the residuals of such episodes agree step by step, under other inputs.
"""

import numpy as np

from scbf.core._internal import Array, Flags, Indices
from .._transitions import Transitions, ages, increments

REPLAYED = (
    "The episodes repeat the same noise, so their steps are not independent, and no error bar or certificate that "
    "rests on them holds. The environment seems to get one seed again and again: seed it once, and each copy apart."
)
_EPISODES, _STEPS, _LEAST_STEPS = 64, 200, 5
"""How many episodes are compared, over at most and at least how many steps."""
_CORRELATION = 0.8
"""Replayed residuals agree nearly in full. Less than this is rather a signal in time that the states leave out."""
_SIGNIFICANCE = 1e-9
_WHITE = 0.5
"""Residuals whose autocorrelation is higher are misfit, which repeats along like paths, and no noise."""
_NEIGHBOURS = 300
"""So many are also compared with their nearest neighbours, since misfit is white under an input that chatters."""
_ROUNDING = 1e-6
"""Nor are those under this share of a state's size."""
_OTHER_INPUTS = 0.1
"""Two episodes count only if the mean squared difference of their inputs is this share of the inputs' variance."""


def replays_noise(data: Transitions, second_run: int = 0) -> bool:
    """Whether many episodes have the noise of another, among the first, and the first from the row ``second_run``."""
    age = ages(data)
    number = np.cumsum(age == 0) - 1
    if not len(data) or number[-1] == 0:
        return False
    later = number - number[min(second_run, len(data) - 1)]
    rows = ((number < _EPISODES) | ((later >= 0) & (later < _EPISODES))) & (age < _STEPS)
    episode = np.cumsum(age[rows] == 0) - 1

    def by_episode(values: Array) -> Array:
        """Shape (episodes, steps), with NaN after each one's end."""
        table = np.full((episode[-1] + 1, age[rows].max() + 1), np.nan)
        table[episode, age[rows]] = values
        return table

    differ = np.any([_differ(by_episode(u)) for u in data.u[rows].T], axis=0)
    points = np.hstack([data.x, data.u, data.d])[rows]
    z = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    residuals = _residuals(z, increments(data)[rows])
    noisy = np.median(np.abs(residuals), axis=0) > _ROUNDING * np.abs(data.x[rows]).max(axis=0)
    scores = map(_normal_scores, residuals.T[noisy])
    return any(_agree(by_episode(one), differ) and not _is_misfit(one, z, age[rows]) for one in scores)


def _residuals(z: Array, changes: Array) -> Array:
    """Of a regression on as many powers of each variable as the rows allow."""
    degree = int(np.clip(len(z) // (20 * z.shape[1]), 1, 3))
    terms = np.hstack([np.ones((len(z), 1)), *(z**power for power in range(1, degree + 1))])
    residuals: Array = changes - terms @ np.linalg.lstsq(terms, changes, rcond=1e-9)[0]
    return residuals


def _is_misfit(scores: Array, z: Array, age: Indices) -> bool:
    """Whether residuals follow those at the nearest state and input of another time, as noise does not."""
    asked = np.arange(0, len(z), 1 + len(z) // _NEIGHBOURS)
    distances = (z**2).sum(axis=1) - 2 * z[asked] @ z.T
    nearest = np.where(age[asked, None] == age, np.inf, distances).argmin(axis=1)
    return bool(scores[asked] @ scores[nearest] > _WHITE * scores[asked] @ scores[asked])


def _normal_scores(values: Array) -> Array:
    """So that no single knock makes two episodes alike."""
    from scipy.special import ndtri

    scores: Array = ndtri((values.argsort().argsort() + 0.5) / len(values))
    return scores


def _sums(table: Array) -> tuple[Array, Array, Array, Array]:
    """Over the steps that two episodes share: their number, the first's sum and sum of squares, and the product's."""
    known, values = np.isfinite(table).astype(np.float64), np.nan_to_num(table)
    return known @ known.T, values @ known.T, values**2 @ known.T, values @ values.T


def _differ(inputs: Array) -> Flags:
    count, _, squares, products = _sums(inputs - np.nanmean(inputs))
    differ: Flags = squares + squares.T - 2 * products > _OTHER_INPUTS * count * np.nanvar(inputs)
    return differ


def _agree(scores: Array, comparable: Flags) -> bool:
    """Each episode's best match gets a p-value from the t-test of a correlation. Too many are too small for chance."""
    from scipy.special import bdtrc, betainc

    if np.nansum(scores[:, 1:] * scores[:, :-1]) > _WHITE * np.nansum(scores**2):
        return False
    count, sums, squares, products = _sums(scores)
    spreads = np.maximum(count * squares - sums**2, 1e-12)
    r = np.clip((count * products - sums * sums.T) / np.sqrt(spreads * spreads.T), 0, 1)
    tested = np.tril(comparable & (count >= _LEAST_STEPS) & (r > _CORRELATION), -1)
    p = np.where(tested, betainc(np.maximum(count - 2, 1) / 2, 0.5, 1 - r**2), 1.0)
    best = np.sort(np.minimum(p.min(axis=1) * len(p), 1))
    return bool(bdtrc(np.arange(len(best)), len(best), best).min() < _SIGNIFICANCE)
