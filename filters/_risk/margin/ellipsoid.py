"""An ellipsoid inside the safe set that a linear regulator can hold.

Zeroing barriers on the constraints themselves fail where one input must serve several, as on a cart-pole. The
level set of a regulator's cost is then a barrier of relative degree 1 that takes them all into account at once.
"""

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, domain

_INPUT_WEIGHTS = (0.1, 1.0, 10.0, 100.0)


def find_ellipsoid(model: Model, problem: Problem) -> str | None:
    """The largest of a few around the equilibrium nearest the start, as a constraint. None if none holds the start."""
    from scipy.linalg import solve_discrete_are

    where = domain(problem)
    rng, n = np.random.default_rng(0), len(model.states)
    size = np.r_[np.ptp(where.draw_safe(rng, 2000), axis=0), np.diff(where.input_box, axis=0)[0]] / 2
    if (point := _equilibrium(model, problem, size)) is None:
        return None
    probes = point + 1e-5 * np.array([np.diag(size), -np.diag(size)])
    slopes = np.subtract(*model.drift(probes[..., :n], probes[..., n:])).T / 2e-5 * problem.dt / size[:n, None]
    a, b = np.eye(n) + slopes[:, :n], slopes[:, n:]
    room = np.abs(where.input_box - point[n:]).min(axis=0) / size[n:]
    shapes = []
    for weight in _INPUT_WEIGHTS:
        try:
            cost = solve_discrete_are(a, b, np.eye(n), weight * np.eye(len(room)))
            root = np.linalg.cholesky(np.linalg.inv(cost))
        except (np.linalg.LinAlgError, ValueError):  # the inputs cannot stabilise this equilibrium
            continue
        gain = np.linalg.solve(weight * np.eye(len(room)) + b.T @ cost @ b, b.T @ cost @ a)
        unsaturated = np.min(room / np.maximum(np.linalg.norm(gain @ root, axis=1), 1e-12))
        root = size[:n, None] * root
        # A barrier needs less of the inputs than the regulator does, so the regulator may saturate a little.
        if (radius := _safe_radius(problem, point[:n], root, 1.3 * unsaturated, rng)) > 0:
            shape = np.linalg.inv(radius * root)
            if np.linalg.norm((where.start_points - point[:n]) @ shape.T, axis=1).max() < 1:
                shapes.append(shape)
    if not shapes:
        return None
    offsets = [f"({name} - {centre!r})" for name, centre in zip(model.states, point[:n].tolist(), strict=True)]
    rows = min(shapes, key=lambda shape: np.linalg.slogdet(shape)[1]).tolist()
    sums = (" + ".join(f"{k!r}*{offset}" for k, offset in zip(row, offsets, strict=True) if k) for row in rows)
    return " + ".join(f"({text})**2" for text in sums) + " <= 1"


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


def _safe_radius(problem: Problem, centre: Array, root: Array, most: float, rng: np.random.Generator) -> float:
    """How far ``centre + radius * root @ z``, for ``z`` in the unit ball, can grow before a sample is unsafe."""
    z = np.vstack([rng.standard_normal((5000, len(centre))), root, -root])  # the last reach farthest along each state
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    most = min(most, float(np.min(np.diff(domain(problem).box, axis=0) / np.linalg.norm(root, axis=1))))
    radii = np.linspace(0, most, 101)
    held = next(
        (i for i, radius in enumerate(radii) if not domain(problem).allowed(centre + radius * z @ root.T).all()), 101
    )
    return float(radii[max(held - 1, 0)])
