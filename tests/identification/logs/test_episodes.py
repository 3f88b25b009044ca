import numpy as np
import pandas as pd
import pytest

from lag_logs import lag, read, steps_of, true_steps
from scbf.core import ScbfError, ScbfWarning

pytestmark = pytest.mark.filterwarnings("error")
PARTS = [lag(100, decay=0.3, seed=seed) for seed in range(20)]
LOG, K = {name: np.concatenate([part[name] for part in PARTS]) for name in "xu"}, np.arange(2000)
LAST, FIRST = K % 100 == 99, K % 100 == 0

MARKED = {
    "done": {"done": LAST},
    "two causes": {"terminated": LAST & (K < 700), "info/TimeLimit.truncated": 1.0 * (LAST & (K > 700))},
    "words": {"Is Terminal": np.where(LAST, "yes", "no")},
    "blank unless set": {"dones": np.where(LAST, 1, np.nan)},
    "starts": {"episode_start": FIRST},
    "done on the next episode's first row": {"done": FIRST},
    "done before the last observation": {"done": K % 100 == 98},
    "numbers that start again": {"episode": K // 100 % 10},
    "two numbers in turn": {"episode": K // 100 % 2},
    "one number in each run": {"run": K // 300, "episode": K // 100 % 3 // 2, "trial": K // 100 % 3 > 0},
}


@pytest.mark.parametrize("how", MARKED)
def test_every_true_step_is_read_and_no_reset(how, tmp_path):
    pd.DataFrame(log := {**LOG, **MARKED[how]}).to_csv(tmp_path / "log.csv", index=False)
    for source in (log, tmp_path / "log.csv"):
        assert steps_of(read(source, dt=0.1)) == true_steps(*PARTS)
    assert steps_of(read({**log, "t": 0.1 * K})) == true_steps(*PARTS)


def test_resets_under_any_other_name_are_noticed_and_can_be_named():
    for shift in (0, np.repeat(np.random.default_rng(0).normal(size=20), 100)):  # one start, and random ones
        with pytest.warns(ScbfWarning, match="resets.*episode="):
            read({**LOG, "x": LOG["x"] + shift, "fin": LAST}, dt=0.1)
    assert steps_of(read({**LOG, "fin": LAST}, dt=0.1, episode="fin")) == true_steps(*PARTS)


@pytest.mark.parametrize("name", ["run", "trial", "done"])
def test_a_column_that_is_merely_so_named_changes_nothing(name):
    log, rng = lag(), np.random.default_rng(0)
    others = [] if name == "done" else [K % 2, K // 3 % 4, rng.integers(2, size=2000), 0.37 * K]
    for column in (K // 50 % 2, np.ones(2000), *others):
        assert steps_of(read({**log, name: column}, dt=0.1)) == true_steps(log)
    assert len(read({**log, name: 7, "timeout": [1, 2]})) == 1999


def test_interleaved_episodes_are_sorted_out_though_their_numbers_start_again():
    order = K.reshape(5, 4, 100).transpose(0, 2, 1).ravel()  # four environments at a time
    for marks in ({"episode": K // 100}, {"run": K // 100 % 8}, {"env_id": K // 100 % 4, "done": LAST}):
        log = {name: column[order] for name, column in {**LOG, **marks}.items()}
        assert steps_of(read(log, dt=0.1)) == true_steps(*PARTS)


def test_a_label_that_the_states_cannot_judge_is_asked_about():
    log = {"x": np.random.default_rng(0).normal(size=2000), "u": LOG["u"], "run": K % 2}
    with pytest.raises(ScbfError, match="episode='run'"):
        read(log, dt=0.1)
    assert len(read(log, dt=0.1, episode="run")) == 1998
