"""Weigh increments by the noise that they carry, sensor noise included.

A sensor's error enters one increment and leaves in the next. A Kalman filter undoes that by summing each increment
with a fading share of those before it: a window of several steps, whose result is white and independent of the past.
Regressing over those windows stays unbiased under feedback. With no sensor noise a window is one step.

This is the closed form of ``kalman.Kalman`` for one state with no slope and no push, and a test holds the two together.
It has its own kernel since the search for a sensor's noise runs it on every row many times, and it is 3 times as fast.
"""

import dataclasses

import numpy as np

from scbf.core._internal import Array, Flags, kernel

SIGNIFICANT = 4.0
"""Standard errors at which an autocorrelation is believed."""
_LONGEST_LAG, _MOST_ROWS = 60, 200_000


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    carry: Array
    """The share of the previous window that each one keeps."""
    variance: Array
    """Of each window's sum, in the units of ``process``."""

    @classmethod
    def of(cls, process: Array, sensor: float, follows: Flags) -> "Windows":
        """For the variance that each step adds, and the variance of the sensor."""
        return cls(*_gains(np.array(process), float(sensor), follows))

    @classmethod
    def fading(cls, carry: float, follows: Flags) -> "Windows":
        """Plain fading sums within each run."""
        return cls(np.where(follows, float(carry), 0.0), np.ones(len(follows)))

    def sums(self, increments: Array, rows: slice = slice(None), last: Array | None = None) -> Array:
        """Window sums of increments (rows, columns). ``last`` carries the state from one block of rows to the next."""
        table = np.array(increments.reshape(len(increments), -1), order="C")
        _accumulate(table, self.carry[rows], np.zeros(table.shape[1]) if last is None else last)
        return table.reshape(increments.shape)

    def whiten(self, increments: Array) -> Array:
        """One series of increments, with unit variance if they are as the windows assume."""
        white: Array = self.sums(increments) / np.sqrt(self.variance)
        return white


@kernel
def _gains(process: Array, sensor: float, follows: Flags) -> tuple[Array, Array]:
    carry, variance = np.zeros(len(process)), np.empty(len(process))
    for k in range(len(process)):
        if k and follows[k] and sensor:
            carry[k] = sensor / variance[k - 1]
        variance[k] = process[k] + sensor * (2 - carry[k])
    return carry, variance


@kernel
def _accumulate(table: Array, carry: Array, last: Array) -> None:
    for k in range(len(table)):
        for j in range(table.shape[1]):
            table[k, j] += carry[k] * last[j]
            last[j] = table[k, j]


def correlation(series: Array, follows: Flags, lag: int) -> tuple[float, float]:
    """The autocorrelation within runs, and how many standard errors it is from zero."""
    run = np.cumsum(~follows)
    products = (series[lag:] * series[:-lag])[run[lag:] == run[:-lag]]
    if not products.any():
        return 0.0, 0.0
    return float(products.mean() / np.mean(series**2)), float(products.sum() / np.linalg.norm(products))


def has_sensor_noise(series: Array, follows: Flags, beyond: float = 0.03) -> bool:
    """Whether errors are taken back within a few steps, as process noise never is."""
    tests = (correlation(series, follows, lag) for lag in (1, 2, 3))
    return any(rho < -beyond and score < -SIGNIFICANT for rho, score in tests)


def likeliest_sensor(residuals: Array, process: Array, follows: Flags) -> float:
    """The ratio of the sensor's variance to that of ``process`` which explains the residual increments best."""
    from scipy.optimize import minimize_scalar

    def deviance(log_ratio: float) -> float:
        windows = Windows.of(process, typical * np.exp(log_ratio), follows)
        return float(np.log(np.mean(windows.whiten(residuals) ** 2)) + np.mean(np.log(windows.variance)))

    typical = float(np.median(process))
    return typical * float(np.exp(minimize_scalar(deviance, bounds=(-6, 9), options={"xatol": 0.01}).x))


def inflation(series: Array, follows: Flags) -> float:
    """How many rows count as one, where residuals persist: the long-run variance over that of one step."""
    total, noise, strongest = 1.0, 0.0, 0.0
    most = int(min(np.sqrt(len(series)), _LONGEST_LAG))
    for lag in range(1, most):
        rho, score = correlation(series[:_MOST_ROWS], follows[:_MOST_ROWS], lag)
        if lag > 4 and abs(score) < 2 and strongest < SIGNIFICANT:
            break
        total, strongest = total + 2 * rho * (1 - lag / most), max(strongest, score)
        noise += (2 * rho / score) ** 2 if score else 0.0
    return total if strongest > SIGNIFICANT and total > 1.1 + 3 * np.sqrt(noise) else 1.0
