"""A model's predictions of transitions, one step ahead and several."""

import math
from typing import NamedTuple

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, Indices
from scbf.core._symbolic import sde
from ..._transitions import Transitions, follows, increments, shortest, take
from ..kalman.tracking import track

AHEAD, _PATHS, _STARTS = 10, 40, 1000
_BAND = 2.023 * math.sqrt(1 + 1 / _PATHS)
"""The 95% band for one more path, in standard deviations of ``_PATHS`` others: Student's."""


class Starts(NamedTuple):
    """Rows from which to look ahead, and the mean and covariance there of the sensors' errors and the pushes."""

    rows: Indices
    means: Array
    covariances: Array


def predict(model: Model, data: Transitions, variance: Array) -> tuple[Array, Array, Starts]:
    """The miss of each step and its standard deviation, both (rows, n), given each step's own ``variance``."""
    run, n = np.cumsum(~follows(data)), len(model.states)
    firsts = np.flatnonzero(run[: 1 - AHEAD] == run[AHEAD - 1 :])
    firsts = firsts[np.linspace(0, len(firsts) - 1, min(len(firsts), _STARTS)).astype(int)]
    if not (model.sensor or model.memory):
        misses = increments(data) - model.drift(data.x, data.u) * data.dt[:, None]
        return misses, np.sqrt(variance), Starts(firsts, np.zeros((len(firsts), 2 * n)), np.zeros(0))
    watched, piece = np.isin(np.arange(len(data)), firsts), np.arange(len(data)) // max(2_000_000 // n**2, 1000)
    parts = []
    for rows in (piece == i for i in range(piece[-1] + 1)):
        kalman = track(model, take(data, rows), variance[rows], watched[rows])
        parts.append((*kalman.marginal(), kalman.estimates[watched[rows]], kalman.covariances))
    misses, variances, means, covariances = map(np.concatenate, zip(*parts, strict=True))
    return misses, np.sqrt(variances), Starts(firsts, means, covariances)


def look_ahead(model: Model, data: Transitions, starts: Starts, rounding: Array) -> Array:
    """Error and coverage, shape (2, n), of simulated paths under the recorded inputs."""
    flaws, firsts, n, rng = sde(model).flaws, starts.rows, len(model.states), np.random.default_rng(0)
    if not len(firsts):
        return np.full((2, n), np.nan)
    x, push = data.x[firsts] + rounding * rng.standard_normal((_PATHS, len(firsts), n)), np.zeros(n)
    if starts.covariances.size:
        sizes = np.sqrt(np.abs(np.einsum("kii->ki", starts.covariances)))[:, :, None] + 1e-150
        values, axes = np.linalg.eigh(np.nan_to_num(starts.covariances / sizes / sizes.swapaxes(1, 2)))
        draws = np.sqrt(np.maximum(values, 0)) * rng.standard_normal((_PATHS, *values.shape))
        hidden = starts.means + np.einsum("kij,pkj->pki", sizes * axes, draws)
        x, push = x - hidden[..., :n], hidden[..., n:]
    drift_error = rng.standard_normal(x.shape)
    with np.errstate(all="ignore"):  # a poor model may diverge, which shows as a miss
        for rows in firsts + np.arange(AHEAD)[:, None]:
            dt, sigma = data.dt[rows, None], model.noise(x)
            rate = model.drift(x, data.u[rows]) + drift_error * model.drift_std(data.x[rows], data.u[rows]) + push
            shocks = rng.standard_normal(sigma[..., 0, :].shape)
            x += rate * dt + np.einsum("...ij,...j->...i", sigma, shocks) * np.sqrt(dt)
            if flaws.push.any():
                kept = np.exp(-dt / np.maximum(flaws.fade, 1e-300))
                push = kept * push + flaws.push * np.sqrt(1 - kept**2) * rng.standard_normal(x.shape)
        x += np.hypot(flaws.sensor, rounding) * rng.standard_normal(x.shape)
        misses = shortest(data.x_next[firsts + AHEAD - 1] - x.mean(axis=0), data.states, data.periods)
        return np.array(
            [np.sqrt(np.mean(misses**2, axis=0)), np.mean(np.abs(misses) <= _BAND * x.std(axis=0, ddof=1), axis=0)]
        )
