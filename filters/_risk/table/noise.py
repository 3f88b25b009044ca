"""One step's noise, as variances along directions of the lattice.

A covariance is split along the axes and, where states share noise, along diagonals. The table is blurred at the node
where a step lands, but the noise belongs to the state that it leaves, so a node gets the loudest that can lead there.
"""

import itertools

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Indices, domain, dynamics, noise_factor
from ..curves import draw_along, is_curved
from .grid import Grid, action_lattice

Variances = dict[tuple[int, ...], Array]
"""For each direction, in steps of it squared: one for each node, or one for all."""
_EVEN = 1.02
"""A variance that changes by less than this factor is taken at its greatest everywhere, which is quicker."""
_LONGEST, _LENGTH_PRICE, _FAINT = 4, 0.01, 0.05
"""Of a diagonal: its cells along a state, the excess that a cell is worth, and a variance too small to matter."""
_BETWEEN_LEVELS = 1.05
"""By which an action between a lattice's levels may land farther than they do."""


def step_variances(model: Model, problem: Problem, grid: Grid, live: Indices, radius: float) -> Variances:
    """Of steps from the ``live`` nodes, in the order in which to blur."""
    x = np.clip(grid.nodes()[live], *domain(problem).box)
    sigma = np.nan_to_num(credible_noise(model, x, radius), posinf=0, neginf=0)
    sigma *= np.sqrt(problem.dt) / grid.spacing[:, None]
    variances = {
        direction: v for direction, v in _split(np.einsum("bik,bjk->bij", sigma, sigma)).items() if np.any(v > 1e-12)
    }
    even = {direction: v.max(keepdims=True) for direction, v in variances.items() if v.max() <= _EVEN * v.min()}
    if len(even) == len(variances):
        return even
    landings, reach = _landings(model, problem, grid, x)
    uneven = {}
    for direction in sorted(variances.keys() - even.keys()):
        loudest = np.zeros(np.prod(grid.shape))
        loudest[live] = variances[direction]
        np.maximum.at(loudest, landings, variances[direction])
        uneven[direction] = np.maximum(grid.dilate(loudest, reach), variances[direction].min())
    return even | _in_order(grid, uneven)


def credible_noise(model: Model, x: Array, radius: float) -> Array:
    """Sigma at its upper credible bound, or at its lower one if the radius is negative."""
    sigma = model.noise(x)
    relative = abs(radius) * dynamics(model).variance_std(x) / np.maximum((sigma**2).sum(axis=-1), 1e-300)
    scaled: Array = sigma * noise_factor(relative)[..., None] ** np.sign(radius)
    return scaled


def constant_variances(covariance: Array, grid: Grid) -> Variances:
    found = _split((covariance / grid.spacing / grid.spacing[:, None])[None])
    return {direction: variance for direction, variance in found.items() if variance[0] > 1e-12}


def _split(covariance: Array) -> Variances:
    n = covariance.shape[1]
    variances = {tuple(axis): covariance[:, i, i].copy() for i, axis in enumerate(np.eye(n, dtype=int).tolist())}
    on_axis = list(variances.values())
    for i, j in itertools.combinations(range(n), 2):
        if not np.any(shared := covariance[:, i, j]):
            continue
        p, q = _best_diagonal(covariance[:, i, i].mean(), covariance[:, j, j].mean(), np.abs(shared).mean())
        for sign in (1, -1):
            direction = np.zeros(n, dtype=int)
            direction[[i, j]] = p, sign * q
            variances[tuple(direction.tolist())] = np.maximum(sign * shared, 0) / (p * q)
        # What the diagonal leaves over goes on the axes. Where it has taken too much, the excess is more noise.
        on_axis[i] -= np.abs(shared) * p / q
        on_axis[j] -= np.abs(shared) * q / p
    return {direction: np.maximum(variance, 0) for direction, variance in variances.items()}


def _best_diagonal(first: float, second: float, shared: float) -> tuple[int, int]:
    """The shortest step (p, q) on the lattice that carries the shared variance with little excess."""

    def excess(step: tuple[int, int]) -> float:
        p, q = step
        over = max(shared * p / q - first, 0) / (first + _FAINT) + max(shared * q / p - second, 0) / (second + _FAINT)
        return over + _LENGTH_PRICE * (p + q)

    return min(itertools.product(lengths := range(1, _LONGEST + 1), lengths), key=excess)


def _landings(model: Model, problem: Problem, grid: Grid, x: Array) -> tuple[Indices, Array]:
    """The node where each state lands under the middle action, and how many cells from it any action can land."""
    low, high = domain(problem).input_box
    middle = np.nan_to_num(model.drift(x, (low + high) / 2))
    if is_curved(model):  # the farthest landing need not be at a limit, nor the sum of each input's own
        swing, drawn = np.zeros_like(x), draw_along(model, problem, np.random.default_rng(0), len(x))
        for u in (*action_lattice(model, problem, grid), drawn):
            swing = np.fmax(swing, _BETWEEN_LEVELS * np.abs(model.drift(x, u) - middle))
    else:
        swing = np.sum([np.abs(model.drift(x, (low + high + span) / 2) - middle) for span in np.diag(high - low)], 0)
    for d in np.diag(domain(problem).disturbance_box[1]):
        swing += np.abs(model.drift(x, (low + high) / 2, d) - middle)
    cells = np.nan_to_num(swing, posinf=0).max(axis=0) * problem.dt / grid.spacing
    return grid.nearest(x + middle * problem.dt), cells + 1


def _in_order(grid: Grid, variances: Variances) -> Variances:
    """A blur reads its variance at a node that the later blurs have moved, so it takes the greatest within their reach.

    The one that this raises least goes first. So the order of the states does not matter.
    """
    ordered, left = {}, dict(variances)
    while left:
        spreads = {direction: np.square(direction) * variance.max() for direction, variance in left.items()}
        total = np.sum(list(spreads.values()), axis=0)
        raised = {
            direction: grid.dilate(v, 2 * np.sqrt(np.maximum(total - spreads[direction], 0)))
            for direction, v in left.items()
        }
        first = min(left, key=lambda direction: raised[direction].mean() / left[direction].mean())
        ordered[first] = raised[first]
        del left[first]
    return ordered
