"""Compare a new model with the one that came before."""

import numpy as np

from scbf.core import Model
from scbf.core._internal import dynamics
from scbf.identification import Transitions
from ._region import Coverage

_APART = 3.0
"""Standard deviations."""
_TOLERATED_DRIFT, _TOLERATED_NOISE, _TOLERATED_SENSOR = 0.01, 1.03, 1.1
"""Beyond that, a drift may differ by this share of its usual rate, and the noises may be louder by these factors."""
_MOSTLY = 0.9
"""Two models agree if they do at this share of the rows."""
_WORTH, _NARROWER = 0.005, 1 / 4
"""A build is worth it if the error bars narrow by this share of a usual rate, and by this share of themselves."""


def agree(old: Model, new: Model, data: Transitions) -> bool:
    """Whether both can be the same plant, on the data from which the new one alone was learned."""
    points = data.x, data.u, data.d
    error = np.hypot(old.drift_std(*points), new.drift_std(*points))
    drifts = np.abs(old.drift(*points) - new.drift(*points)) - _APART * error
    levels = [np.linalg.norm(model.noise(data.x), axis=-1) for model in (old, new)]
    noises = levels[1] - _TOLERATED_NOISE * levels[0] - _APART * np.hypot(old.noise_std(data.x), new.noise_std(data.x))
    slight = _TOLERATED_DRIFT * np.sqrt(np.mean(new.drift(*points) ** 2, axis=0))
    excess = np.quantile(np.maximum(drifts, noises / data.dt[:, None] ** 0.5), _MOSTLY, axis=0)
    sensors = (
        dynamics(new).flaws.sensor
        > _TOLERATED_SENSOR * dynamics(old).flaws.sensor + _APART * dynamics(new).flaws.sensor_error
    )
    return old.delay == new.delay and not np.any((excess > slight) | sensors)


def is_sharper(old: Model, new: Model, coverage: Coverage) -> bool:
    """Whether the error bars have narrowed by enough to be worth a build, or a flaw has come to light."""
    flaws = [(model.delay, set(model.sensor), set(model.memory), model.tails is None) for model in (old, new)]
    before, after = coverage.roughness(old), coverage.roughness(new)
    return before - after > max(_WORTH, _NARROWER * before) or flaws[0] != flaws[1]
