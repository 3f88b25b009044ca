"""A model's predictions of transitions, one step ahead and several."""

import math
from typing import NamedTuple

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, Indices, dynamics
from ..._transitions import Transitions, follows, increments, shortest, step_misses, take
from ..kalman.filter import MOST_ENTRIES
from ..kalman.tracking import step_variance, track
from ..residuals.rounding import roundings

AHEAD, _PATHS, _STARTS = 10, 40, 1000
_BAND = 2.023 * math.sqrt(1 + 1 / _PATHS)
"""The 95% band for one more path, in standard deviations of ``_PATHS`` others: Student's."""


class Prediction(NamedTuple):
    """The first four have the shape (rows, n), and those of ``AHEAD`` steps (n,)."""

    changes: Array
    misses: Array
    white: Array
    """The misses in standard deviations."""
    drift_error: Array
    """The standard deviation that the drift's error adds to each step."""
    error_ahead: Array
    coverage_ahead: Array


class Starts(NamedTuple):
    """Rows from which to look ahead, and the mean and covariance there of the sensors' errors and the pushes."""

    rows: Indices
    means: Array
    covariances: Array


def predict(model: Model, data: Transitions) -> Prediction:
    """The model has no disturbances, and the data hold the inputs that acted."""
    floors = roundings(data)
    variance, drift_error = step_variance(model, data, floors)
    misses, spread, starts = _one_step(model, data, variance)
    return Prediction(increments(data), misses, misses / spread, drift_error, *_ahead(model, data, starts, floors / 2))


def _one_step(model: Model, data: Transitions, variance: Array) -> tuple[Array, Array, Starts]:
    """The miss of each step and its standard deviation, both (rows, n), given each step's own ``variance``."""
    run, n = np.cumsum(~follows(data)), len(model.states)
    firsts = np.flatnonzero(run[: 1 - AHEAD] == run[AHEAD - 1 :])
    firsts = firsts[np.linspace(0, len(firsts) - 1, min(len(firsts), _STARTS)).astype(int)]
    if not (model.sensor or model.memory):
        return step_misses(model, data), np.sqrt(variance), Starts(firsts, np.zeros((len(firsts), 2 * n)), np.zeros(0))
    recorded, piece = np.isin(np.arange(len(data)), firsts), np.arange(len(data)) // max(MOST_ENTRIES // n**2, 1000)
    parts = []
    for rows in (piece == i for i in range(piece[-1] + 1)):
        kalman = track(model, take(data, rows), variance[rows], recorded[rows])
        parts.append((*kalman.marginal(), kalman.estimates[recorded[rows]], kalman.covariances))
    misses, variances, means, covariances = map(np.concatenate, zip(*parts, strict=True))
    return misses, np.sqrt(variances), Starts(firsts, means, covariances)


def _ahead(model: Model, data: Transitions, starts: Starts, rounding: Array) -> Array:
    """Error and coverage, shape (2, n), of simulated paths under the recorded inputs.

    They take an Euler step of their own, since each row has its own ``dt``, and a ``Simulation`` has one for all.
    """
    flaws, firsts, n, rng = dynamics(model).flaws, starts.rows, len(model.states), np.random.default_rng(0)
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
