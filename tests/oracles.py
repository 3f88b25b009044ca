"""Independent answers to test against. Nothing here shares code with the filters."""

import itertools
import math

import numpy as np
from scipy import stats
from scipy.optimize import lsq_linear


def nearest(a, b, low, high, proposal, tolerance=1e-9):
    """argmin |u - proposal| with a u + b >= 0 within the limits, by trying every active set. None if there is none."""
    m = len(proposal)
    rows = np.vstack([np.c_[a, b], np.c_[np.eye(m), -low], np.c_[-np.eye(m), high]])
    rows = rows[np.isfinite(rows[:, -1])]
    rows /= np.maximum(np.linalg.norm(rows[:, :-1], axis=1, keepdims=True), 1e-12)
    found = [proposal[None]]
    for size in range(1, m + 1):
        active = rows[list(itertools.combinations(range(len(rows)), size))]
        normals, residuals = active[..., :-1], active[..., :-1] @ proposal + active[..., -1]
        found.append(proposal - (np.linalg.pinv(normals) @ residuals[..., None])[..., 0])
    found = np.vstack(found)
    found = found[(found @ rows[:, :-1].T + rows[:, -1] >= -tolerance).all(axis=1)]
    return found[np.argmin(np.linalg.norm(found - proposal, axis=1))] if len(found) else None


def filtered(a, b, low, high, proposal):
    """(action, feasible). Infeasible: the least sum of squared violations, then the nearest such action."""
    if (action := nearest(a, b, low, high, proposal)) is not None:
        return action, True
    bounds = np.r_[low, np.zeros(len(b))], np.r_[high, np.full(len(b), np.inf)]
    least = lsq_linear(np.c_[a, -np.eye(len(b))], -b, bounds, method="bvls", tol=1e-15, max_iter=500).x[: len(low)]
    return nearest(a, b - np.minimum(a @ least + b, 0), low, high, proposal), False


def within_risk(failures, episodes, risk):
    """Twice the risk passes at most one time in ten, so too few episodes never do. Nor does a clear excess."""
    return stats.binom.cdf(failures, episodes, 2 * risk) <= 0.1 and stats.binom.sf(failures - 1, episodes, risk) > 1e-3


def holds(count, risk):
    """Wald's test on ``count(episodes, seed)``, which gives failures.

    Twice the risk passes at most one time in 20, and the risk itself fails at most one time in 1,000.
    """
    episodes, odds, seeds = math.ceil(5 / risk), 1.0, itertools.count()
    while 0.05 < odds < 1000:
        failures = count(episodes, next(seeds))
        odds *= 2.0 ** min(failures, 1000) * ((1 - 2 * risk) / (1 - risk)) ** (episodes - failures)
    return odds < 1


def failures_of(shield, step, is_safe, start, policy):
    """A ``count`` for ``holds``, on a plant in plain NumPy: ``step(x, u, dw)``, where ``dw`` has the variance dt."""

    def count(episodes, seed):
        rng, x, alive = (
            np.random.default_rng(seed),
            np.tile(np.array(start, float), (episodes, 1)),
            np.ones(episodes, bool),
        )
        for _ in range(shield.problem.horizon):
            x_next = step(x, shield(x, policy(x)).action, shield.problem.dt**0.5 * rng.standard_normal(x.shape))
            alive &= is_safe(x_next)
            x = np.where(alive[:, None], x_next, x)
        return episodes - alive.sum()

    return count
