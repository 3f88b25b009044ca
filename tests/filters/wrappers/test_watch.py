import warnings

import numpy as np
import pytest

import systems
from scbf.core import ScbfWarning
from scbf.envs import SDEVectorEnv
from scbf.filters import VectorSafetyWrapper


def flagged_after(shield, plant, count, steps):
    """The step on which each plant was flagged, or infinity, and the warnings given."""
    envs, rng = VectorSafetyWrapper(SDEVectorEnv(*plant, num_envs=count), shield), np.random.default_rng(0)
    envs.reset(seed=0)
    first = np.full(count, np.inf)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(steps):
            flags = envs.step(rng.uniform(-0.5, 1, (count, 1)))[-1]["model_mismatch"]
            assert flags[first < step].all()
            first[flags] = np.minimum(first[flags], step)
    return first, caught


@pytest.mark.parametrize(
    ("change", "cause", "within"),
    [({"mass": 3300}, "v ", 500), ({"noise": 1.0}, "noise", 60), ({"lead_speed": 12}, "z drifts", 100)],
)
def test_the_watch_flags_a_changed_plant_soon_and_warns_once(change, cause, within, acc_filter):
    first, caught = flagged_after(acc_filter, systems.built_in("ACC", **change), 100, 2 * within)
    assert np.isfinite(first).all() and np.median(first) < within
    assert [warning.category for warning in caught] == [ScbfWarning]
    assert cause in str(caught[0].message)


@pytest.mark.parametrize("name", ["ACC", "Nonlinear", "stormy", "swing"])
def test_the_watch_gives_no_false_alarm_in_a_million_steps(name):
    first, caught = flagged_after(systems.risk_filter(name, 0.01), systems.named(name), 200, 5000)
    assert not np.isfinite(first).any() and not caught
