"""Whether a model that was learned at one step can be used at another."""

import numpy as np

from scbf.core._errors import ScbfError
from scbf.core._model import Model, dynamics
from scbf.core._support.checks import Array

_SAME = 0.05
"""Steps that differ by this share are the same, as a jittering clock's are."""
_SHORTER, _LONGER = 30, 300
"""Data say nothing of what is far quicker than their step. A log may well be far quicker than a controller."""


def check_step(model: Model, dt: float, x: Array, u: Array) -> None:
    """Refuse a ``dt`` that makes no sense beside the model's own. ``x`` and ``u`` are a typical state and input."""
    if model.dt is None or abs(dt / model.dt - 1) <= _SAME:
        return
    both = f"The model was learned from steps of {model.dt:.4g} s, but the problem's dt is {dt:.4g} s"
    clock = "Check dt, and the unit of the log's clock (time_unit)"
    if not 1 / _SHORTER <= dt / model.dt <= _LONGER:
        raise ScbfError(f"{both}. {clock}, or record at a rate nearer the controller's.")
    if model.delay:
        raise ScbfError(
            f"{both}, and its delay of {model.delay} step(s) holds only at its own. Use the same dt, or learn from a "
            "log at the problem's. If the delay is far shorter than that, identify with delay=0."
        )
    if dt > 2 * model.dt and (rate := _quickest(model, x, u)) * dt > 2:
        raise ScbfError(f"{both}, far longer than the {1 / rate:.2g} s in which the model responds. {clock}.")


def _quickest(model: Model, x: Array, u: Array) -> float:
    """The largest eigenvalue of the drift's Jacobian, in size. The differences are wide, so as to pass over a kink."""
    posterior = dynamics(model).provenance
    nudges = np.maximum(0.25 * np.ptp(posterior.reach[:, : len(x)], axis=0) if posterior else np.zeros(len(x)), 1e-9)
    slopes = (model.drift(x + np.diag(nudges), u) - model.drift(x - np.diag(nudges), u)) / (2 * nudges[:, None])
    return float(np.abs(np.linalg.eigvals(slopes)).max()) if np.isfinite(slopes).all() else 0.0
