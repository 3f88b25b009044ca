"""How one build spends its significance level, ``alpha = 1 - confidence``.

A computed certificate can be false only if the plant lies outside the credible region, so that region takes all of
alpha. A simulated one can be false if the noise is above its credible bound, or if any of the build's tests passes by
luck. Those share alpha: a fixed part goes to the noise, and the rest to the engines in equal parts, of which an
engine's k-th test takes ``1 / (k (k + 1))``. That sums to 1 however often it tries.

The two do not add. Whether a build turns to simulation depends on the model and on its own random numbers, and tells
nothing more of the plant, so its chance of a false certificate is a mixture of two that are each at most alpha.
Only a build that is not thorough may test a rule first, and compute a bound if that fails. Its region pays for that.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from statistics import NormalDist

import numpy as np

from scbf.core._internal import Array, domain, dynamics
from ..curves import draw_along, is_curved
from ..request import Request

_NOISE_SHARE = 0.2
_POINTS, _DRAWS = 600, 4000
_BEYOND, _MOST_BATCHES = 40, 100
"""So many draws should lie beyond a radius, as far as this many batches of draws allow."""
_MOST_EPISODES = 80_000
"""That a test should need, with none failing."""


class Significance:
    """Of a build in which ``engines`` may take part."""

    def __init__(self, request: Request, engines: int) -> None:
        self.request, self.alpha, self.model = request, 1 - request.confidence, dynamics(request.actual)
        self.of_noise = _NOISE_SHARE * self.alpha if self.model.provenance else 0.0
        self.of_engine = (self.alpha - self.of_noise) / engines

    def levels(self) -> Iterator[float]:
        """Of one engine's tests, in turn."""
        return (self.of_engine / (k * (k + 1)) for k in itertools.count(1))

    @property
    def least_provable(self) -> float:
        """The least risk that simulation can show in a bearable time."""
        return -math.log(next(self.levels())) / _MOST_EPISODES

    @cached_property
    def region_radius(self) -> float:
        """How many posterior standard deviations hold the drift and the noise everywhere in the safe set at once."""
        if not self.model.provenance:
            return 0.0
        where, rng = domain(self.request.problem), np.random.default_rng(0)
        x = where.draw_safe(rng, _POINTS)
        u, (low, high) = where.actions.extremes(rng, len(x)), where.disturbance_box
        d, actions = np.where(rng.random((len(x), len(low))) < 0.5, low, high), [u, where.actions.draw(rng, len(x))]
        if is_curved(self.request.actual):
            actions.append(draw_along(self.request.actual, self.request.problem, rng, len(x)))
        points = np.vstack([np.hstack([x, u, d]) for u in actions])  # a band is narrowest inside an input's range
        drifts = self.model.drift_errors(points)
        both_sides = [np.vstack([errors, -errors]) for errors in drifts]
        spent = 0.0 if self.request.thorough else next(self.levels())
        return _simultaneous(both_sides + self.model.variance_errors(x), self.alpha - spent)

    @cached_property
    def noise_radius(self) -> float:
        """The same for the noise, the sensors and the pushes. A simulation averages over the drift's posterior."""
        if not self.model.provenance:
            return 0.0
        x, flaws = domain(self.request.problem).draw_safe(np.random.default_rng(0), _POINTS), self.model.flaws
        levels = [np.ones((1, 1))] * np.count_nonzero([flaws.sensor_error, flaws.push_error])
        return _simultaneous(self.model.variance_errors(x) + levels, self.of_noise)


def _simultaneous(loadings: list[Array], alpha: float) -> float:
    """The radius that any row of any ``L z`` passes, in its own standard deviations, with probability ``alpha``."""
    rng, batches = np.random.default_rng(0), min(math.ceil(_BEYOND / alpha / _DRAWS), _MOST_BATCHES)
    highest = np.zeros((batches, _DRAWS))
    for errors in map(np.nan_to_num, loadings):
        errors /= np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-300)
        for batch in highest:
            np.maximum(batch, (errors @ rng.standard_normal((errors.shape[1], _DRAWS))).max(axis=0), out=batch)
    return max(float(np.quantile(highest, 1 - alpha)), -NormalDist().inv_cdf(alpha))
