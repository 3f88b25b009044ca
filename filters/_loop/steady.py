"""How the estimator's prediction moves, and how far it errs, once it has settled."""

from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array
from .estimator import Dynamics

_SETTLING = 200


class Steady(NamedTuple):
    """Covariances, of shape (n, n)."""

    moves: Array
    """Of one step of the prediction, about the model's drift."""
    error: Array
    """Of the true state, about the prediction."""


def steady(dynamics: Dynamics, x: Array, u: Array, noise: Array) -> Steady:
    """The means over the linearisations at states ``x`` under the input ``u``. ``noise`` is a step's covariance."""
    n, pushed, dt = dynamics.n, dynamics.pushed, dynamics.dt
    _, width, _, sensor, push, kept = dynamics.states
    size, extra = n + len(pushed), n + np.arange(len(pushed))
    probes = x[:, None] + 1e-6 * np.vstack([np.zeros(n), np.diag(width)])
    rates = dynamics.drift(np.concatenate([probes, np.broadcast_to(u, (*probes.shape[:2], len(u)))], axis=-1))
    a, q = np.tile(np.eye(size), (len(x), 1, 1)), np.zeros((size, size))
    a[:, :n, :n] += np.nan_to_num(
        dt * (rates[:, 1:] - rates[:, :1]).swapaxes(1, 2) / (1e-6 * width), posinf=0, neginf=0
    )
    a[:, pushed, extra], a[:, extra, extra] = dt, kept[pushed]
    q[:n, :n], q[extra, extra] = noise + np.diag(1e-5 * width) ** 2, (push * (1 - kept**2))[pushed]

    after = before = np.broadcast_to(np.diag(np.r_[sensor, push[pushed]]), a.shape)
    for _ in range(_SETTLING):
        after = before = a @ (after + after.swapaxes(1, 2)) / 2 @ a.swapaxes(1, 2) + q
        for i in range(n):
            after = after - after[:, :, i, None] * after[:, None, :, i] / (after[:, i, i] + sensor[i])[:, None, None]
    news = before - after
    for _ in range(dynamics.delay):
        news, after = a @ news @ a.swapaxes(1, 2), a @ after @ a.swapaxes(1, 2) + q
    moves, error = news.mean(axis=0)[:n, :n], after.mean(axis=0)
    # What is known of a push goes on acting. Until it fades it does about as much as this white noise.
    known = np.maximum(push[pushed] - error[extra, extra], 0)
    moves[pushed, pushed] += known * dt**2 / (1 - kept[pushed])
    return Steady(moves, error[:n, :n] * (np.diag(error)[:n] > 0) * (np.diag(error)[:n, None] > 0))
