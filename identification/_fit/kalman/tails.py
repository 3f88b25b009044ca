"""The degrees of freedom of heavy-tailed noise, seen through whatever else the innovations hold.

An innovation is a weighted sum of Student's t shocks, of this step and of earlier ones, and of a Gaussian rest that
comes from sensors and pushes. Its density follows from the product of their characteristic functions.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Flags, student
from ..residuals.neighbours import predictable_variance
from .filter import Kalman

_WEIGHTS = np.linspace(0, 0.44, 45)
"""The values of 1 / (degrees of freedom) that are tried."""
_SCALES = np.exp(np.linspace(-0.5, 1.0, 76))
_GRID = np.arange(-2048, 2048) * 0.05
_FREQUENCIES = 2 * np.pi * np.fft.rfftfreq(len(_GRID), 0.05)
_BINS = np.sinh(np.linspace(0, math.asinh(50), 300))
_CONVINCING = 13.0
"""Twice the log likelihood ratio. Gaussian noise passes it once in 6,000 times."""
_LIGHTEST = 30.0
_LAGS = 31


class Tails(NamedTuple):
    freedom: float
    error: float
    variances: dict[int, float]
    """Of each state's innovations, by the fitted law. It is steadier than their mean square."""


def find_tails(kalman: Kalman, states: Sequence[int], shown: Flags) -> Tails | None:
    """Those of the heaviest state, pooled with each that agrees. ``shown`` (rows, n) says which steps count."""
    shares, white, fits = _shares(kalman), kalman.white, {}
    for i in states:
        rows = np.flatnonzero(shown[:, i])
        if len(rows) >= 50 and shares[i].sum() > 0.01:
            fit = _profile(white[rows, i], shares[i])
            if not _is_heteroscedastic(
                kalman.line.points[rows], white[rows, i], _WEIGHTS[fit[0].argmax()] * shares[i].max() ** 2
            ):
                fits[i] = fit
    if not fits:
        return None
    ranges = {i: _WEIGHTS[curve >= curve.max() - 4.5][[0, -1]] for i, (curve, _) in fits.items()}
    least = max(low for low, _ in ranges.values())
    pooled = [i for i in fits if ranges[i][1] >= least]
    curve = sum((fits[i][0] for i in pooled), np.zeros(len(_WEIGHTS)))
    if 2 * (curve.max() - curve[0]) < _CONVINCING + 2 * math.log(len(fits) / len(pooled)):
        return None
    fine = np.linspace(0, _WEIGHTS[-1], 881)
    posterior = np.exp(_smooth(curve - curve.max(), fine))
    weight = float(posterior @ fine / posterior.sum())
    spread = math.sqrt(posterior @ (fine - weight) ** 2 / posterior.sum())
    if weight < 1 / _LIGHTEST:
        return None
    # A shock that shows in several innovations is one look at the tails, and not several.
    repetitions = max(float(np.sum(shares[i] ** 2) / shares[i].max() ** 2) for i in pooled)
    variances = {i: float(np.interp(weight, _WEIGHTS, fits[i][1]) ** 2) for i in pooled if shares[i].max() > 0.9}
    return Tails(1 / weight, spread * math.sqrt(repetitions) / weight**2, variances)


def exceeds(white: Array, freedom: float) -> bool:
    """Whether far more values lie far out on one side than Student's t at unit variance allows."""
    from scipy.special import pdtrc

    for chance in (2e-3, 5e-4, 1e-4, 1e-5, 1e-6):
        far = -student.quantile(freedom, chance)
        count = max(int(np.sum(white > far)), int(np.sum(white < -far)))
        if count and pdtrc(count - 1, 1.5 * chance * len(white)) < 3e-4:
            return True
    return False


def _shares(kalman: Kalman) -> list[Array]:
    """For each state, the largest shares of its innovation's variance that single shocks have."""
    rows, n = kalman.variances.shape
    shocks, hit = np.zeros((rows, n, n)), slice(_LAGS // 2, None, _LAGS)
    shocks[hit] = np.sqrt(kalman.line.shape[hit])[:, :, None] * np.linalg.cholesky(kalman.noise.correlation)
    squares = kalman.whiten(shocks)[hit.start :] ** 2
    means = squares[: len(squares) // _LAGS * _LAGS].reshape(-1, _LAGS, n, n).mean(axis=0)
    largest = [np.sort(means[:, i].ravel())[-12:] for i in range(n)]
    return [each[each >= 0.01 * each.max()] / max(each.sum(), 1.0) for each in largest]


def _profile(white: Array, shares: Array) -> tuple[Array, Array]:
    """For each weight of tail, the log likelihood at the best scale, and that scale."""
    size = float(np.quantile(np.abs(white), 0.8) / 1.2816) + 1e-300
    middles = (_BINS[1:] + _BINS[:-1]) / 2
    counts = np.histogram(np.minimum(np.abs(white) / size, middles[-1]), _BINS)[0]
    fine, found = np.linspace(math.log(_SCALES[0]), math.log(_SCALES[-1]), 1501), []
    for weight in _WEIGHTS.tolist():
        logs = -(1 - shares.sum()) * _FREQUENCIES**2 / 2
        for share in shares:
            logs += np.interp(math.sqrt(share) * _FREQUENCIES, *_log_characteristic(weight))
        density = np.log(np.maximum(np.fft.irfft(np.exp(logs))[: len(_GRID) // 2], 1e-14))
        curve = np.interp(middles / _SCALES[:, None], _GRID[len(_GRID) // 2 :], density) @ counts
        curve = _smooth(curve - len(white) * np.log(_SCALES), fine)
        found.append((curve.max(), size * math.exp(fine[curve.argmax()])))
    likelihoods, scales = np.array(found).T
    return likelihoods, scales


def _smooth(values: Array, fine: Array) -> Array:
    from scipy.interpolate import Akima1DInterpolator

    return np.asarray(Akima1DInterpolator(np.linspace(fine[0], fine[-1], len(values)), values)(fine))


@functools.cache
def _log_characteristic(weight: float) -> tuple[Array, Array]:
    """A table of it, for Student's t at unit variance. It is finest near 0, which decides the far tails."""
    from scipy.special import gammaln, kve

    at = _FREQUENCIES[-1] * np.linspace(0, 1, 20_000) ** 2
    if not weight:
        return at, -(at**2) / 2
    half, scaled = 0.5 / weight, math.sqrt(1 / weight - 2) * at[1:]
    logs = np.log(kve(half, scaled)) - scaled + half * np.log(scaled) - gammaln(half) - (half - 1) * math.log(2)
    return at, np.r_[0.0, np.where(np.isfinite(logs), logs, -(at[1:] ** 2) / 2)]


def _is_heteroscedastic(points: Array, white: Array, weight: float) -> bool:
    """Whether the noise is merely louder in some places or at some times, which also looks like heavy tails.

    Student's t is a Gaussian whose log scale varies at random by about ``weight / 2``, in variance.
    """
    if weight < 0.01:
        return False
    logs = np.log(np.maximum(np.abs(white) / np.median(np.abs(white)), 0.02))
    logs -= logs.mean()
    products = logs[8:] * sum(logs[8 - lag : -lag] for lag in range(3, 9)) / 6
    lasting = products.mean() if products.sum() > 5 * np.linalg.norm(products) else 0.0
    return bool(max(lasting, predictable_variance(points, logs, 2.5)) > weight / 4)
