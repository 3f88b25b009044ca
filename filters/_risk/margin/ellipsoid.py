"""An ellipsoid inside the safe set that a linear regulator can hold.

Zeroing barriers on the constraints themselves fail where one input must serve several, as on a cart-pole. The
level set of a regulator's cost is then a barrier of relative degree 1 that takes them all into account at once.
"""

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, domain, dynamics, regulators

_INPUT_WEIGHTS = (0.1, 1.0, 10.0, 100.0)
_SATURATION = 1.3
"""A barrier needs less of the inputs than the regulator does, so the regulator may ask for this much of them."""
_DIRECTIONS, _RADII = 5000, 101


def find_ellipsoid(model: Model, problem: Problem) -> str | None:
    """The largest of a few around the equilibrium nearest the start, as a constraint. None if none holds the start."""
    where, rng, n, shapes = domain(problem), np.random.default_rng(0), len(model.states), []
    for point, size, gain, cost in regulators(dynamics(model), where, problem.dt, problem.horizon, _INPUT_WEIGHTS):
        room, root = np.abs(where.input_box - point[n:]).min(axis=0) / size[n:], np.linalg.cholesky(np.linalg.inv(cost))
        unsaturated = np.min(room / np.maximum(np.linalg.norm(gain @ root, axis=1), 1e-12))
        root = size[:n, None] * root
        if (radius := _safe_radius(problem, point[:n], root, _SATURATION * unsaturated, rng)) > 0:
            shape = np.linalg.inv(radius * root)
            if np.linalg.norm((where.start_points - point[:n]) @ shape.T, axis=1).max() < 1:
                shapes.append(shape)
    if not shapes:
        return None
    offsets = [f"({name} - {centre!r})" for name, centre in zip(model.states, point[:n].tolist(), strict=True)]
    rows = min(shapes, key=lambda shape: np.linalg.slogdet(shape)[1]).tolist()
    sums = (" + ".join(f"{k!r}*{offset}" for k, offset in zip(row, offsets, strict=True) if k) for row in rows)
    return " + ".join(f"({text})**2" for text in sums) + " <= 1"


def _safe_radius(problem: Problem, centre: Array, root: Array, most: float, rng: np.random.Generator) -> float:
    """How far ``centre + radius * root @ z``, for ``z`` in the unit ball, can grow before a sample is unsafe."""
    z = np.vstack(
        [rng.standard_normal((_DIRECTIONS, len(centre))), root, -root]
    )  # the last reach farthest along each state
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    most = min(most, float(np.min(np.diff(domain(problem).box, axis=0) / np.linalg.norm(root, axis=1))))
    radii = np.linspace(0, most, _RADII)
    held = next(
        (i for i, radius in enumerate(radii) if not domain(problem).allowed(centre + radius * z @ root.T).all()), _RADII
    )
    return float(radii[max(held - 1, 0)])
