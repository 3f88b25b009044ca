import warnings

import numpy as np
import pytest

from lag_logs import lag, read, steps_of, true_steps
from scbf.core import ScbfError, ScbfWarning

pytestmark = pytest.mark.filterwarnings("error")
LOG, K = lag(), np.arange(2000)


def arrivals(sizes, within=0.002, jitter=0.0, seed=0):
    """A buffer hands each burst over when its last row has been sampled."""
    burst = np.repeat(np.arange(2000), np.resize(sizes, 2000))[:2000]
    first, last = np.searchsorted(burst, burst), np.searchsorted(burst, burst, side="right") - 1
    late = np.random.default_rng(seed).exponential(jitter, 2000)[burst]
    return np.sort(0.1 * last + late + within * (K - first))


BURSTS = {
    **{f"of {size}": arrivals(size) for size in (2, 3, 4, 10, 50)},
    "one stamp each": arrivals(5, within=0),
    "slowly handed over": arrivals(4, within=0.04),
    "late": arrivals(4, jitter=0.05),
    "of any size": arrivals(np.random.default_rng(1).integers(1, 12, 2000), jitter=0.02),
    "now and then": arrivals([1] * 40 + [6]),
    "out of order": arrivals(8, within=0.0005) + np.random.default_rng(2).normal(0, 0.001, 2000),
    "whole seconds": K // 10 + 0.0,
}


@pytest.mark.parametrize("how", BURSTS)
def test_rows_that_are_stamped_in_bursts_are_spaced_evenly(how):
    data = read({**LOG, "t": BURSTS[how]})
    assert data.dt == pytest.approx(0.1, rel=0.02) and len(data) > 1900 and steps_of(data) <= true_steps(LOG)
    assert "bursts" in " ".join(data.notes)


def test_rows_that_are_lost_between_bursts_still_split_the_run():
    kept = ~np.isin(K // 4, [50, 51, 130, *range(300, 400)])
    data = read({name: column[kept] for name, column in {**LOG, "t": arrivals(4)}.items()})
    assert data.dt == pytest.approx(0.1) and steps_of(data) <= true_steps(LOG) and len(data) > 0.98 * kept.sum()


@pytest.mark.parametrize("clock", [arrivals(150), arrivals(400), arrivals(700), arrivals(4, within=0.07)], ids=range(4))
def test_bursts_that_could_be_something_else_get_a_warning(clock):
    with pytest.warns(ScbfWarning, match="bursts.*give dt"):
        read({**LOG, "t": clock})


def test_bursts_do_not_align_sensors():
    with pytest.raises(ScbfError, match="bursts"):
        read({**LOG, "t": arrivals(4), "u": np.where(K % 2, np.nan, LOG["u"])})


@pytest.mark.parametrize("sensor", [0, 0.02, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_true_gaps_and_uneven_samples_keep_their_stamps(seed, sensor):
    log, rng, k = lag(20_000, seed=seed), np.random.default_rng(seed), np.arange(20_000)
    log["x"] += sensor * rng.standard_normal(20_000)
    for kept in (k % 40 < 4, k % 500 < 50, k % 3 > 0, k % 4000 < 900, *(rng.random(20_000) < p for p in (0.2, 0.8))):
        data = read({name: column[kept] for name, column in log.items()})
        times = dict(zip(log["x"], log["t"], strict=True))
        assert data.dt == pytest.approx(
            [times[b] - times[a] for a, b in zip(data.x[:, 0], data.x_next[:, 0], strict=True)]
        )


def test_two_plants_that_share_their_stamps_are_no_burst():
    other = lag(seed=1)
    with pytest.raises(ScbfError, match="interleaved"):
        read({name: np.c_[LOG[name], other[name]].ravel() for name in LOG})


def test_a_clock_that_is_rounded_to_most_of_a_step_gets_a_note():
    assert "rounded" in read({**LOG, "t": (0.0025 * K + 1e-9).round(3)}).notes[1]


def test_an_input_that_settles_within_each_burst_does_not_hide_the_bursts():
    for seed in range(8):
        with warnings.catch_warnings(action="ignore"):  # a warning is among the notes too
            assert "bursts" in " ".join(read({**lag(hold=20, seed=seed), "t": arrivals(20)}).notes)


def test_a_few_dropouts_are_no_bursts_though_the_state_may_end_where_it_began():
    for seed in range(40):
        kept = ~np.isin(K // 200, [1, 4, 8])
        assert len(read({name: column[kept] for name, column in lag(seed=seed).items()})) == 1396
