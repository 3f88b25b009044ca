"""The credible region of a learned model: a band around the drift, and a ceiling on the noise."""

import itertools
from typing import Any

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, domain, sde

_DRAWS = 4000


def credible_radius(model: Model, problem: Problem, confidence: float) -> float:
    """How many posterior standard deviations hold the drift and the noise everywhere in the safe set at once."""
    if sde(model).posterior is None:
        return 0.0
    rng = np.random.default_rng(0)
    x = domain(problem).draw_safe(rng, 600)
    u = domain(problem).input_box[rng.integers(2, size=(len(x), len(model.inputs))), np.arange(len(model.inputs))]
    worst = np.zeros(_DRAWS)
    fits = itertools.chain(
        ((fit, sde(model).join(x, u), True) for fit in sde(model).drift_features),
        ((fit, x, False) for fit in sde(model).variance_features),
    )
    for (features, factor), points, both_sides in fits:
        loadings = np.nan_to_num(features(points) @ factor.T)
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
        errors = loadings @ rng.standard_normal((len(factor), _DRAWS))
        worst = np.maximum(worst, (np.abs(errors) if both_sides else errors).max(axis=0))
    return float(np.quantile(worst, confidence))


def noise_factor(model: Model, x: Array, radius: float) -> Array:
    """By how much to scale each state's noise, shape (..., n), to reach its upper bound (lower, if radius < 0)."""
    variance = (model.noise(x) ** 2).sum(axis=-1)
    relative = abs(radius) * sde(model).variance_std(x) / np.maximum(variance, 1e-300)
    factor: Array = louder(relative) ** np.sign(radius)
    return factor


def louder(relative: Any) -> Any:
    """The posterior of a variance is skewed. To second order, its quantile is 1 + r + r**2 times the estimate."""
    return np.sqrt(1 + relative + relative * np.minimum(relative, 1.0))
