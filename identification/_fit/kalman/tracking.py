"""Follow transitions with a finished model, as a filter with memory would."""

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, Flags, dynamics
from ..._transitions import Transitions
from ..regression.linear import blocks
from .filter import Kalman, Linearised, Noise


def step_variance(model: Model, data: Transitions, floors: Array) -> tuple[Array, Array]:
    """What the noise, the drift's error and rounding add to each step, and the drift's error alone. Both (rows, n)."""
    noise = np.vstack([(model.noise(data.x[r]) ** 2).sum(axis=-1) for r in blocks(len(data), len(model.states))])
    doubt = model.drift_std(data.x, data.u) * data.dt[:, None]
    return noise * data.dt[:, None] + doubt**2 + (floors / 2) ** 2, doubt


def track(model: Model, data: Transitions, variance: Array, recorded: Flags | None = None) -> Kalman:
    """The model has no disturbances, and the data hold the inputs that acted. ``variance`` is each step's."""
    flaws, n = dynamics(model).flaws, len(model.states)
    sigma = model.noise(data.x[:: -(-len(data) // 200)])
    sigma = np.nan_to_num(sigma / np.maximum(np.linalg.norm(sigma, axis=-1, keepdims=True), 1e-150))
    correlation = 0.9999 * np.einsum("kis,kjs->ij", sigma, sigma) / len(sigma)
    np.fill_diagonal(correlation, 1.0)
    noise = Noise(np.ones(n), correlation, flaws.sensor**2, flaws.push**2, np.where(flaws.push > 0, flaws.fade, 1.0))

    def about(x: Array) -> Kalman:
        line = Linearised(dynamics(model).drift_tape.__call__, data, x, variance, noise.sensor)
        return Kalman(line, noise, recorded=recorded)

    first = about(data.x)
    return about(first.states()) if flaws.sensor.any() else first
