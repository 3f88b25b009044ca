"""Learn where the backup takes the states that entries constrain. Importing this imports JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scbf.core._internal import Array, Layers, Singles, network
from scbf.core._training import STEPS_A_CALL, descend
from .heads import WAYPOINTS, snapped

_WIDTH, _BATCH, _RATE = 48, 256, 6e-3
_SHORT = 0.15
"""An error counts as a share of its path's length, plus this share of the usual length."""
_BEND = 0.02
"""The relative error up to which the loss is quadratic."""
_STILL, _TRAVEL = 0.01, 0.25
"""In half-widths, the travel that matters little. And the weight of its logarithm in a policy's loss."""
SUFFIXES = 0, 1 / 32, 1 / 12, 1 / 5
"""A rollout also shows the paths from these shares of the way along it, which are those of slower states."""


def waypoints(moves: Array) -> Singles:
    """From the moves of rollouts (steps, batch, exposed), in half-widths, to shape (batch, WAYPOINTS * exposed)."""
    path = np.concatenate([np.zeros_like(moves[:1]), np.cumsum(moves, axis=0)])
    lengths = np.linalg.norm(moves, axis=2) + 1e-12
    arcs, rows, points = np.cumsum(lengths, axis=0), np.arange(moves.shape[1]), []
    for k in range(1, WAYPOINTS + 1):
        step = np.minimum((arcs < (goal := arcs[-1] * k / WAYPOINTS)).sum(axis=0), len(moves) - 1)
        back = (arcs[step, rows] - goal) / lengths[step, rows]
        points.append(path[step + 1, rows] - back[:, None] * moves[step, rows])
    return np.hstack(points).astype(np.float32)


def fit_path(features: Singles, paths: Singles, start: Layers, steps: int, rng: np.random.Generator) -> Layers:
    """``start`` may be empty."""
    lengths = np.linalg.norm(paths.reshape(len(paths), WAYPOINTS, -1), axis=2).max(axis=1, keepdims=True)
    usual = np.float32(lengths.mean() + 1e-9)
    targets, weights = paths / usual, 1 / (lengths / usual + _SHORT)
    if start:
        start = [*start[:-1], start[-1] / usual]
    else:
        start = network.new_layers([features.shape[1], _WIDTH, _WIDTH, paths.shape[1]], rng)

    def draw() -> tuple[Any, ...]:
        rows = rng.integers(len(features), size=(STEPS_A_CALL, _BATCH))
        return features[rows], targets[rows], weights[rows]

    *hidden, last = descend(_loss, start, None, draw, steps, _RATE)
    return [*hidden, last * usual]


def travel_loss(moves: Any) -> Any:
    """For a backup that should stop short, of moves whose first axis is time, and whose last are the exposed states.

    A plant that cannot stop can still turn, so the farthest point counts beside the length.
    """
    length = jnp.sqrt((moves**2).sum(axis=-1) + 1e-12).sum(axis=0)
    farthest = jnp.sqrt((jnp.cumsum(moves, axis=0) ** 2).sum(axis=-1).max(axis=0) + 1e-12)
    return _TRAVEL * jnp.log1p((length + farthest) / (2 * _STILL))


def straight_through(wishes: Any, places: Any) -> Any:
    """The nearest choices, with the gradient of the wishes themselves (Bengio et al., 2013)."""
    return wishes + jax.lax.stop_gradient(snapped(wishes, jnp.asarray(places)) - wishes) if len(places) else wishes


def _loss(layers: Layers, _: None, features: Any, targets: Any, weights: Any) -> Any:
    return jnp.sqrt(((network.forward(layers, features) - targets) * weights) ** 2 + _BEND**2).mean()
