"""An input that is logged in another row than the step in which it acted, and feedback, which looks like that."""

import numpy as np
import pytest

from scbf.core import Problem, ScbfWarning
from scbf.core._symbolic import sde
from scbf.filters import RiskFilter
from scbf.identification import Transitions, identify

DT = 0.1
LAWS = {
    "none": lambda y, before, earlier: 0 * y,
    "proportional": lambda y, before, earlier: -3 * y,
    "derivative": lambda y, before, earlier: -y - 0.4 * (y - before) / DT,
    "a step behind": lambda y, before, earlier: -2 * before,
    "derivative, a step behind": lambda y, before, earlier: -before - 0.4 * (before - earlier) / DT,
    "saturating derivative": lambda y, before, earlier: -np.clip(2 * y + 0.4 * (y - before) / DT, -0.2, 0.2),
    "saturating": lambda y, before, earlier: -np.clip(10 * y, -1, 1),
}


def logged(late=(0,), law="none", hold=1, dither=1.0, sigma=0.05, sensor=0.0, gain=1.0, runs=10, seed=0):
    """``dx = (gain u - x) dt + sigma dW`` for each entry of ``late``, the rows by which that input is late."""
    rng, n = np.random.default_rng(seed), len(late)
    x, read, sent = rng.uniform(-1, 1, (runs, n)), [np.zeros((runs, n))] * 2, []
    for k in range(2000 // runs + 16):
        if k % hold == 0:
            added = dither * rng.uniform(-1, 1, x.shape)
        read.append(x + sensor * rng.standard_normal(x.shape))
        sent.append(added + LAWS[law](*read[:-4:-1]))
        x = x + DT * (gain * sent[-1] - x) + sigma * DT**0.5 * rng.standard_normal(x.shape)
    y, u = np.stack(read[2:], axis=1), np.stack(sent, axis=1)
    u = np.stack([np.roll(u[..., j], rows, axis=1) for j, rows in enumerate(late)], axis=2)
    columns = (part.reshape(-1, n) for part in (y[:, 8:-8], u[:, 8:-8], y[:, 9:-7]))
    return Transitions(*columns, dt=DT, states=["x", "y"][:n], inputs=["u", "w"][:n])


def shifts(data):
    return [each for each in sde(identify(data, basis=["1", *data.states])).posterior.concerns if "shift" in each]


@pytest.mark.parametrize("rows", [1, 2, 7])
@pytest.mark.parametrize(
    "how",
    [{}, {"hold": 5, "runs": 1}, {"hold": 5, "sensor": 0.02}, {"law": "proportional", "hold": 5}, {"sigma": 0}],
    ids=str,
)
def test_a_late_input_is_a_concern_that_says_how_far_to_shift_it(rows, how):
    (concern,) = shifts(logged((rows,), **how))
    assert f"shift u up by {rows} row(s)" in concern


def test_only_the_input_that_is_late_is_named():
    (concern,) = shifts(logged((0, 2), hold=3))
    assert "shift w up by 2 row(s)" in concern


def test_an_early_input_is_a_delay_with_a_note_that_the_log_may_be_at_fault():
    model = identify(logged((-2,)))
    assert model.delay == 2 and "move its inputs down" in str(model) and not sde(model).posterior.concerns


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "how",
    [{}, {"dither": 0.1, "sigma": 0.3}, {"dither": 0.1, "hold": 10}, {"dither": 0.2, "sensor": 0.05}],
    ids=str,
)
def test_feedback_is_not_taken_for_a_late_input(law, how):
    assert not shifts(logged(law=law, **how))


def test_nor_is_an_input_that_reacts_to_a_state_which_it_cannot_move():
    assert not shifts(logged(law="proportional", gain=0.0, dither=0.2, sigma=0.3))


def test_a_certificate_repeats_the_concern():
    problem = Problem({"x": (-1, 1)}, {"u": (-1, 1)}, ["abs(x) <= 0.9"], {"x": 0}, DT, 20)
    with pytest.warns(ScbfWarning, match="shift u up by 1 row"):
        assert "shift u" in " ".join(RiskFilter(identify(logged((1,), hold=5)), problem, 0.05).certificate.concerns)
