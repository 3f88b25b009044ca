"""Long-format logs, with a row for each reading."""

import numpy as np
import pandas as pd
import pytest

from lag_logs import lag, read, steps_of, true_steps
from scbf.core import ScbfError

pytestmark = pytest.mark.filterwarnings("error")
LOG = lag(600)
BY_SENSOR = pd.DataFrame(LOG).melt("t", var_name="sensor")
LONG = BY_SENSOR.sort_values("t", kind="stable")
STATUS = pd.DataFrame({"t": LOG["t"][::7], "sensor": "status", "value": "OK"})

LAYOUTS = {
    "by time": LONG,
    "by sensor": BY_SENSOR,
    "newest first": LONG[::-1],
    "other names": LONG.rename(columns={"sensor": "what", "value": "y"})[["what", "y", "t"]],
    "other sensors, with text": pd.concat([STATUS] * 4 + [LONG]),
    "other columns": LONG.assign(quality=192, unit=LONG.sensor.map({"x": "m", "u": "V"})),
    "dates": LONG.assign(t=pd.to_datetime(1.7e9 + LONG.t, unit="s").dt.round("ms")),
    "a coarse clock": LONG.assign(t=np.floor(LONG.t + 1e-9)),
    "an input in its own column": pd.DataFrame(LOG).melt(["t", "u"]),
}


@pytest.mark.parametrize("how", LAYOUTS)
def test_a_long_log_reads_like_a_wide_one(how, tmp_path):
    LAYOUTS[how].to_csv(tmp_path / "a.csv", index=False)
    LAYOUTS[how].to_csv(tmp_path / "b.csv", sep=";", decimal=",")
    for source in (LAYOUTS[how], tmp_path / "a.csv", tmp_path / "b.csv"):
        data = read(source)
        assert steps_of(data) == true_steps(LOG) and data.dt == pytest.approx(0.1)


def test_it_may_be_any_kind_of_file_and_lack_a_header_or_a_clock(tmp_path):
    LONG.to_parquet(tmp_path / "a.parquet")
    LONG.to_excel(tmp_path / "a.xlsx")
    LONG.to_csv(tmp_path / "a.csv", header=False, index=False)
    LONG[["sensor", "value"]].to_csv(tmp_path / "b.csv", index=False)
    given = {"a.parquet": {}, "a.xlsx": {}, "a.csv": {"columns": list(LONG)}, "b.csv": {"dt": 0.1}}
    for name, options in given.items():
        assert read(tmp_path / name, **options).x[:, 0] == pytest.approx(LOG["x"][:-1])


@pytest.mark.parametrize("by_sensor", [False, True])
def test_sensors_at_their_own_rates_are_aligned_run_by_run(by_sensor):
    fast, slow = np.arange(200) / 50, 0.01 + np.arange(79) / 20
    signals = {"x": (fast, 2 * fast), "y": (slow, slow), "u": (fast, 1.0 * (fast > 1.01))}
    run = pd.concat(pd.DataFrame({"t": t, "sensor": name, "value": v}) for name, (t, v) in signals.items())
    log = pd.concat([run.sort_values("t", kind="stable").assign(value=lambda f, k=k: f.value + k) for k in (0, 100)])
    data = read(log.sort_values("sensor", kind="stable") if by_sensor else log, states=["x", "y"])
    assert np.allclose(data.x[:78, 0], 2 * data.x[:78, 1]) and np.allclose(data.x[78:], data.x[:78] + 100)
    assert np.allclose(data.u[:78, 0], np.r_[np.zeros(20), 0.8, np.ones(57)])


def test_units_and_flags_hold_in_a_long_log():
    other = LONG.assign(value=LONG.value.where(LONG.sensor == "u", 100 * LONG.value))
    logs = [log.assign(unit=log.sensor.map({"x": unit})) for log, unit in ((LONG, "m"), (other, "cm"))]
    assert read(logs).x[:, 0] == pytest.approx(np.tile(LOG["x"][:-1], 2))
    assert len(read(pd.DataFrame({**LOG, "done": 1.0 * (np.arange(600) == 300)}).melt("t"))) == 598


@pytest.mark.parametrize(
    ("log", "options", "cause"),
    [
        (LONG, {"inputs": ["force"]}, "Unknown sensor 'force'.*long.*'u', 'x'"),
        (LONG.rename(columns={"value": "a"}).assign(b=1), {}, "long.*'a' or 'b'"),
        (LONG.assign(unit=np.where(LONG.t < 9, "m", "cm")), {}, "unit of .* changes"),
        (LONG[1:], {"dt": 0.1}, "Give time"),
        (LONG.assign(value=["oops" if k == 7 else v for k, v in enumerate(LONG.value)]), {}, "Line 9: 'oops' in 'u'"),
    ],
    ids=range(5),
)
def test_what_is_wrong_with_a_long_log_is_named(log, options, cause, tmp_path):
    log.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(ScbfError, match=cause):
        read(tmp_path / "a.csv", **options)
