"""Independent answers to test against. Nothing here shares code with the filters."""

import itertools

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
    """False only if a filter that holds its risk would fail this often less than once in 1,000 tries."""
    return stats.binom.sf(failures - 1, episodes, risk) > 1e-3
