"""Linear regulators about the equilibrium nearest the start."""

from typing import NamedTuple

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, domain, lqr


class Regulator(NamedTuple):
    """``point`` and ``size`` have the states and then the inputs. The rest is in units of ``size``, from ``point``."""

    point: Array
    size: Array
    gain: Array
    cost: Array


def regulators(model: Model, problem: Problem, weights: tuple[float, ...]) -> list[Regulator]:
    """One for each weight on the inputs. None if there is no equilibrium that they can stabilise."""
    where, n = domain(problem), len(model.states)
    safe = where.draw_safe(np.random.default_rng(0), 2000)
    size = np.r_[np.ptp(safe, axis=0), np.ptp(where.input_box, axis=0)] / 2
    if (point := _equilibrium(model, problem, size)) is None:
        return []
    probes = point + 1e-5 * np.array([np.diag(size), -np.diag(size)])
    slopes = np.subtract(*model.drift(probes[..., :n], probes[..., n:])).T / 2e-5 * problem.dt / size[:n, None]
    prices = np.multiply.outer(weights, np.eye(len(model.inputs)))
    designs = zip(*lqr(np.eye(n) + slopes[:, :n], slopes[:, n:], np.eye(n), prices), strict=True)
    return [Regulator(point, size, gain, cost) for gain, cost, stable in designs if stable and _is_invertible(cost)]


def _is_invertible(cost: Array) -> bool:
    """Whether its inverse, which shapes an ellipsoid, is positive definite in spite of rounding."""
    return bool(np.linalg.eigvalsh(np.linalg.inv(cost))[0] > 0)


def _equilibrium(model: Model, problem: Problem, size: Array) -> Array | None:
    """A safe state, and then the action that holds it still."""
    from scipy.optimize import least_squares

    where = domain(problem)
    n, bounds = len(model.states), np.hstack([where.box, where.input_box])
    guess = np.clip(np.r_[where.start_box.mean(axis=0), where.input_box.mean(axis=0)], *bounds)

    def misses(point: Array) -> Array:
        moved = model.drift(point[:n], point[n:]) * problem.dt * problem.horizon / size[:n]
        return np.concatenate([100 * np.nan_to_num(moved, nan=1e6), (point - guess) / size])

    if not size.min() > 0:
        return None
    point: Array = least_squares(misses, guess, bounds=bounds, x_scale=size).x
    return point if np.abs(misses(point)[:n]).max() < 1 and where.allowed(point[:n]) else None
