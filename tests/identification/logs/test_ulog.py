import gzip
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

from recordings import plant, write_ulog
from scbf.core import ScbfError, ScbfWarning
from scbf.identification import identify, read_log

T, X, U = plant(400)
T = T + 112.5
TOPICS = {("rate", 0): (T, X), ("motor_0", 0): (T[::10], U[::10])}


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path, **options):
    return read_log(path, **{"states": ["rate.x"], "inputs": ["motor_0.x"], **options})


def assert_steps_are_true(data):
    rows = np.argsort(X)[np.searchsorted(np.sort(X), data.x[:, 0])]
    assert np.array_equal(data.x_next[:, 0], X[rows + 1]) and np.allclose(data.u[:, 0], U[rows])
    assert np.allclose(data.dt, 0.02)


def test_topics_at_their_own_rates_give_the_plant():
    t, x, u = plant(12_000, dt=0.005, hold=20)
    data = read(write_ulog("a.ulg", {("rate", 0): (5 + t[::2], x[::2]), ("motor_0", 0): (5 + t[::5], u[::5])}))
    found = identify(data, basis=["1", "rate_x"]).coefficients["rate_x"]
    assert [found["rate_x"][0], found["motor_0_x"][0]] == pytest.approx([-1, 3], abs=0.12)  # three standard errors


def test_pyulogs_own_copy_and_a_packed_one_read_alike():
    from pyulog import ULog

    ULog(write_ulog("a.ulg", TOPICS)).write_ulog("copy")
    Path("a.ulg.gz").write_bytes(gzip.compress(Path("a.ulg").read_bytes()))
    for path in ("a.ulg", "copy", "a.ulg.gz"):
        assert_steps_are_true(data := read(path))
        assert len(data) == 399
    assert len(read(["a.ulg", "copy"], time="timestamp")) == 2 * 399


@pytest.mark.parametrize(
    ("name", "factor"),
    [("rate.x", 1), ("rate[0].x", 1), ("rate[1].x", 2), ("rate_1.x", 2), ("rate.01/x", 2), ("Rate[1].v[1]", -2)],
)
def test_an_instance_is_chosen_by_its_number(name, factor):
    data = read(write_ulog("a.ulg", {**TOPICS, ("rate", 1): (T, 2 * X)}), states=[name])
    assert np.allclose(data.x[:, 0], factor * X[:-1], atol=1e-6)
    assert any("next is 'rate[1].x'" in note for note in data.notes) == (factor == 1)


def test_no_command_is_held_across_a_dropout_that_may_have_lost_the_next():
    data = read(write_ulog("a.ulg", TOPICS, dropouts=[(T[100] - 0.005, T[100] + 0.005)]))
    assert_steps_are_true(data)
    assert len(data) == 399 - 11 and "1 dropout(s), of 0.01 s" in " ".join(data.notes)


def test_no_command_is_held_past_one_of_nan():
    data = read(
        write_ulog("a.ulg", {**TOPICS, ("motor_0", 0): (T[::10], np.where(np.arange(40) == 7, np.nan, U[::10]))})
    )
    assert_steps_are_true(data)
    assert len(data) == 399 - 11


def test_stamps_that_are_unset_or_wild_cost_only_their_own_steps():
    t = T.copy()
    t[[0, 50, 200, 399]] = 0, 9e12, 3, 9e12
    assert_steps_are_true(data := read(write_ulog("a.ulg", {**TOPICS, ("rate", 0): (t, X)})))
    assert len(data) > 385
    with pytest.raises(ScbfError, match="stand still"):
        read(write_ulog("b.ulg", {**TOPICS, ("rate", 0): (0 * T + 2, X)}))


def test_a_step_response_has_one_command():
    assert len(read(write_ulog("a.ulg", {**TOPICS, ("motor_0", 0): (T[100:101], [1.0])}))) == 299


def test_a_flight_mode_can_end_episodes():
    data = read(write_ulog("a.ulg", {**TOPICS, ("mode", 0): (T[::100], [1, 1, 2, 2])}), episode="mode.x")
    assert len(data) == 398 and X[199] not in data.x


def test_dt_must_be_the_logs_own_step():
    jitter = np.random.default_rng(0).uniform(0, 0.004, 400)
    write_ulog("a.ulg", {**TOPICS, ("rate", 0): (T + jitter, X)})
    assert np.all(read("a.ulg", dt=0.02).dt == 0.02)
    with pytest.raises(ScbfError, match="its own clock"):
        read("a.ulg", dt=0.1)


@pytest.mark.parametrize("tail", [b"", bytes(600)], ids=["cut", "then zeros"])
def test_a_file_that_a_crash_cut_short_gives_what_it_has(tail):
    whole, lengths = Path(write_ulog("a.ulg", TOPICS)).read_bytes(), []
    for size in range(3000, len(whole), 997):
        Path("cut.ulg").write_bytes(whole[:size] + tail)
        with warnings.catch_warnings(action="ignore"):
            lengths.append(len(data := read("cut.ulg")))
        assert np.array_equal(data.x[:, 0], X[: len(data)])
    assert lengths == sorted(set(lengths)) and lengths[-1] > 370


def test_damage_is_a_warning_or_one_line_and_prints_nothing(capsys):
    whole, rng = Path(write_ulog("a.ulg", TOPICS)).read_bytes(), np.random.default_rng(0)
    Path("bad.ulg").write_bytes(whole[:6000] + bytes(300) + whole[6300:])
    with pytest.warns(ScbfWarning, match="damaged in places"):
        assert len(read("bad.ulg")) > 160
    for size in range(5, 280, 7):
        Path("bad.ulg").write_bytes(whole[:size] + rng.bytes(size % 3 * 500))
        with pytest.raises(ScbfError, match=r"bad\.ulg") as caught, warnings.catch_warnings(action="ignore"):
            read("bad.ulg")
        assert "\n" not in str(caught.value)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "nearest"),
    [("rates.x", "rate.x"), ("rate.v[2]", r"rate.v\[0"), ("rate.v[-1]", "rate.v"), ("gyr.x", "gyro.x")],
)
def test_a_wrong_name_gets_the_nearest(name, nearest):
    with pytest.raises(ScbfError, match=f"nearest are '{nearest}.*scbf signals"):
        read(write_ulog("a.ulg", {**TOPICS, ("gyro", 0): (T, X)}), states=[name])


def test_other_topics_are_not_held_in_memory():
    t = np.linspace(T[0], T[-1], 30_000)
    read(write_ulog("a.ulg", {**TOPICS, ("imu", 0): (t, t)}))
    tracemalloc.start()
    read("a.ulg")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("a.ulg").stat().st_size / 3


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(ScbfError, match=r"pip install.*\[ulog\]"):
        read(write_ulog("a.ulg", TOPICS))
