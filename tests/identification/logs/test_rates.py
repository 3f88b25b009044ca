import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from scbf.core import ScbfError
from scbf.identification import identify, read_log


def rows(**sensors):
    """A log in which each sensor, given as (times, values), writes its own rows."""
    parts = [pd.DataFrame({"time": times, name: values}) for name, (times, values) in sensors.items()]
    return pd.concat(parts).sort_values("time", kind="stable")


def read(log, **options):
    return read_log(log, **{"states": ["x", "y"], "inputs": ["u"], "time": "time", **options})


def ramps():
    """x = 2 t at 50 Hz, y = t at 20 Hz, and an input that steps at 1.02 s."""
    fast, slow = np.arange(200) / 50, 0.01 + np.arange(79) / 20
    return rows(x=(fast, 2 * fast), y=(slow, slow), u=(fast, 1.0 * (fast > 1.01)))


def test_states_meet_at_the_slowest_ones_readings_and_inputs_are_averaged():
    data = read(ramps())
    assert len(data) == 78 and np.allclose(data.dt, 0.05) and np.allclose(data.x[:, 0], 2 * data.x[:, 1])
    assert np.allclose(data.u[:, 0], np.r_[np.zeros(20), 0.8, np.ones(57)])
    assert "'y' every 0.05 s" in data.notes[1] and "interpolated" in data.notes[1]
    assert np.allclose(read(ramps()[::-1]).x, data.x)


@pytest.mark.parametrize("name", ["x", "y", "u"])
def test_no_transition_spans_a_sensors_silence(name):
    log = ramps()
    data = read(log[~(log[name].notna() & log.time.between(2, 3))])
    assert 50 < len(data) < 60 and not np.any((data.x_next[:, 1] > 2.05) & (data.x[:, 1] < 2.95))


@pytest.mark.parametrize("labelled", [False, True])
def test_runs_are_aligned_apart(labelled):
    first, second = ramps(), ramps()
    second[["x", "u"]] += 100
    data = read(pd.concat([first.assign(run=1), second.assign(run=2)] if labelled else [first, second]))
    assert np.allclose(data.x_next[:, 0] - data.x[:, 0], 0.1) and len(data) == 2 * 78
    assert np.array_equal(data.u[:, 0] > 50, data.x[:, 0] > 50)


def test_an_input_that_is_written_only_when_it_changes_is_held():
    t = np.arange(100) / 10
    data = read(rows(x=(t, t), y=(t, t), u=([0, 0.5, 1, 1.5, 8], [1, 2, 3, 4, 5])))
    assert np.array_equal(data.u[:, 0], np.repeat([1, 2, 3, 4, 5], [5, 5, 5, 65, 19]))


def test_an_angle_is_not_interpolated_across_its_wrap():
    fast, slow = np.arange(2000) / 50, 0.01 + np.arange(790) / 20
    data = read(rows(x=(fast, (3 * fast + np.pi) % (2 * np.pi) - np.pi), y=(slow, slow), u=(fast, fast)))
    assert np.cos(data.x[:, 0] - 3 * data.x[:, 1]).min() > 0.99


def closed_loop(gain, slow):
    """dx/dt = 3 u - x with a sigma of 0.3, under a controller at x's 50 Hz. y is read on every ``slow``-th row."""
    rng, t = np.random.default_rng(0), np.arange(12_000) / 50
    goal = np.repeat(rng.uniform(-0.3, 0.3, 500), 24)
    x = lfilter([0, 1], [1, 0.02 * (1 + 3 * gain) - 1], 0.06 * goal + 0.3 * 0.02**0.5 * rng.standard_normal(len(t)))
    y = rng.standard_normal(len(t)).cumsum()
    return rows(x=(t, x), y=(t[::slow], y[::slow]), u=(t, goal - gain * x))


def test_a_controller_that_acts_within_a_step_does_not_bias_its_gain():
    data = read(closed_loop(1.5, 2))
    assert identify(data, basis=["1", "x"]).coefficients["x"]["u"][0] == pytest.approx(3, abs=0.4)  # 3 errors
    assert "'u' reacts" in data.notes[2]
    assert len(read(closed_loop(0, 5)).notes) == 2


def test_a_controller_that_hides_the_noise_is_refused():
    with pytest.raises(ScbfError, match="too quiet"):
        read(closed_loop(4, 5))


def test_rows_of_their_own_need_a_clock():
    with pytest.raises(ScbfError, match="own rows, give time"):
        read(ramps(), time=None, dt=0.01)


@pytest.mark.parametrize(("fast", "slow"), [(2, 2), (2, 5), (4, 5), (5, 7)])
@pytest.mark.parametrize("sensor", [0, 0.3], ids=["process noise", "sensor noise"])
def test_interpolation_does_not_pass_for_low_noise(fast, slow, sensor):
    rng, t = np.random.default_rng(0), np.arange(40_000) / 100
    x = np.cumsum(0.1 * rng.standard_normal(len(t))) + sensor * rng.standard_normal(len(t))
    data = read(rows(x=(t[::fast], x[::fast]), y=(t[1::slow], t[1::slow]), u=(t[::fast], t[::fast])))
    # A line alone keeps 50 to 90% of the variance. The standard error is under 2.3%, and a sensor's noise errs upward.
    share = np.var(data.x_next[:, 0] - data.x[:, 0]) / (0.01 * slow + 2 * sensor**2)
    assert 0.93 < share < (1.35 if sensor else 1.07)


@pytest.mark.parametrize(("hold", "sigma"), [(100, 0.3), (4, 0.01)], ids=["slow input", "fast input, quiet plant"])
def test_the_model_of_an_aligned_log_has_the_plants_drift_and_noise(hold, sigma):
    rng, t = np.random.default_rng(0), np.arange(24_000) / 200
    u = np.repeat(rng.uniform(-1, 1, len(t) // hold), hold)
    x = lfilter([0, 1], [1, -0.995], 0.015 * u + sigma * 0.005**0.5 * rng.standard_normal(len(t)))  # dx/dt = 3 u - x
    y = lfilter([0, 1], [1, -0.995], 0.01 * x + 0.05 * 0.005**0.5 * rng.standard_normal(len(t)))  # dy/dt = 2 x - y
    model = identify(read(rows(x=(t[::4], x[::4]), y=(t[1::5], y[1::5]), u=(t[::4], u[::4]))), basis=["1", "x", "y"])
    found = [model.coefficients[state][term][0] for state, term in ("xx", "xu", "yx", "yy")]
    assert found == pytest.approx([-1, 3, 2, -1], abs=0.2)  # three standard errors of the least certain
    assert np.linalg.norm(model.noise([0, 0]), axis=-1) == pytest.approx([sigma, 0.05], rel=0.08)  # 1%, and Euler's 3%
