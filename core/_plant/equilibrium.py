"""Linear regulators about the equilibrium nearest the start."""

from typing import NamedTuple

import numpy as np

from scbf.core._plant.domain import Domain
from scbf.core._plant.dynamics import Dynamics
from scbf.core._plant.regulator import lqr
from scbf.core._support.checks import Array


class Regulator(NamedTuple):
    """``point`` and ``size`` have the states and then the inputs. The rest is in units of ``size``, from ``point``."""

    point: Array
    size: Array
    gain: Array
    cost: Array


def regulators(model: Dynamics, where: Domain, dt: float, horizon: int, weights: tuple[float, ...]) -> list[Regulator]:
    """One for each weight on the inputs. None if there is no equilibrium that they can stabilise."""
    n = len(model.states)
    safe = where.draw_safe(np.random.default_rng(0), 2000)
    size = np.r_[np.ptp(safe, axis=0), np.ptp(where.input_box, axis=0)] / 2
    if (point := _equilibrium(model, where, dt * horizon, size)) is None:
        return []
    probes = point + 1e-5 * np.array([np.diag(size), -np.diag(size)])
    slopes = np.subtract(*model.drift_tape(probes)).T / 2e-5 * dt / size[:n, None]
    prices = np.multiply.outer(weights, np.eye(len(model.inputs)))
    designs = zip(*lqr(np.eye(n) + slopes[:, :n], slopes[:, n:], np.eye(n), prices), strict=True)
    return [Regulator(point, size, gain, cost) for gain, cost, stable in designs if stable and _is_invertible(cost)]


def _is_invertible(cost: Array) -> bool:
    """Whether its inverse, which shapes an ellipsoid, is positive definite in spite of rounding."""
    return bool(np.linalg.eigvalsh(np.linalg.inv(cost))[0] > 0)


def _equilibrium(model: Dynamics, where: Domain, duration: float, size: Array) -> Array | None:
    """A safe state, and then the action that holds it still."""
    from scipy.optimize import least_squares

    n, bounds = len(model.states), np.hstack([where.box, where.input_box])
    guess = np.clip(np.r_[where.start_box.mean(axis=0), where.input_box.mean(axis=0)], *bounds)

    def misses(point: Array) -> Array:
        moved = model.drift_tape(point) * duration / size[:n]
        return np.concatenate([100 * np.nan_to_num(moved, nan=1e6), (point - guess) / size])

    if not size.min() > 0:
        return None
    point: Array = least_squares(misses, guess, bounds=bounds, x_scale=size).x
    return point if np.abs(misses(point)[:n]).max() < 1 and where.allowed(point[:n]) else None
