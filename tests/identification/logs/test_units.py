import math

import numpy as np
import pytest

from lag_logs import lag, read
from scbf.core import ScbfError, ScbfWarning
from scbf.identification import identify

pytestmark = pytest.mark.filterwarnings("error")
LOG = lag(200)


def written(path, header, scale=1.0, offset=0.0, tick=1.0, delimiter=","):
    table = np.c_[LOG["t"] / tick, scale * LOG["x"] + offset, LOG["u"]]
    np.savetxt(path, table, delimiter=delimiter, header=header, comments="", encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("name", "tick"),
    [
        ("Time (hr)", 3600), ("Time [Mins.]", 60), ("t (MSECS)", 1e-3), ("t/µs", 1e-6), ("Zeit (Std)", 3600),
        ("time in milli-seconds", 1e-3), ("ms_since_boot", 1e-3), ("elapsedHours", 3600), ("timems", 1e-3),
        ("t (10 ms)", 0.01), ("t [1/100 s]", 0.01), ("time_0.1s", 0.1), ("t (unix ms)", 1e-3), ("t (ms) (UTC)", 1e-3),
        ("Time (days since 2020-01-01)", 86_400), ("time_of_day", 1), ("Time (UTC+1)", 1), ("min_time", 1), ("t[0]", 1),
    ],
)  # fmt: skip
def test_a_clocks_unit_is_read_in_any_spelling(name, tick):
    assert read({**LOG, name: LOG["t"]}, time=name).dt == pytest.approx(0.1 * tick)


@pytest.mark.parametrize(
    "name", ["t (jiffies)", "t [m]", "t (1/s)", "time/shakes", "t_ms (s)", "t (tenths of a second)"]
)
def test_an_unknown_unit_of_time_is_asked_about(name):
    with pytest.raises(ScbfError, match="time_unit"):
        read({**LOG, name: LOG["t"]}, time=name)
    assert read({**LOG, name: LOG["t"]}, time=name, time_unit="hrs").dt == pytest.approx(360)


@pytest.mark.parametrize(
    ("header", "tick"),
    [
        ("t,x,u\nmin,m,V", 60), ("t,x,u\n[ms],[m/s2],[-]", 1e-3), ("t,x,u\nms,m/s^2,1", 1e-3), ("t,x,u\nh,,", 3600),
        ("# t,x,u\n# min,m,V", 60), ("t,x,u\n# units: ms, m, V", 1e-3), ("ms,m,V\nt,x,u", 1e-3),
        ("t,x,u\nElapsed time,Position,Drive\n\n(ms),(m),(V)", 1e-3), ("t,x,u\nfloat64,float64,float64", 1),
        ("t x u\nms m %", 1e-3), ("t x u\n# logged by rig", 1), ("rig,A,B\nt,x,u", 1),
    ],
)  # fmt: skip
def test_a_row_of_units_gives_the_clock_its_unit(header, tick, tmp_path):
    data = read(written(tmp_path / "a.csv", header, delimiter="," if "," in header else " "))
    assert data.dt == pytest.approx(np.full(199, 0.1 * tick))


def test_a_row_of_units_may_be_unknown_or_come_again(tmp_path):
    with pytest.raises(ScbfError, match=r"'jiffies'.*time_unit"):
        read(written(tmp_path / "a.csv", "t,x,u\njiffies,m,V"))
    text = written(file := tmp_path / "b.csv", "t,x,u\nms,m,V").read_text()
    file.write_text(2 * text)
    assert len(read(file)) == 2 * 199
    file.write_text(text + text.replace(",m,", ",cm,"))
    with pytest.raises(ScbfError, match="'cm'"):
        read(file)


@pytest.mark.parametrize("layout", ["t ({}),x ({}),u", "t,x,u\n{},{},V"], ids=["names", "row"])
@pytest.mark.parametrize(
    ("first", "second", "scale", "offset"),
    [
        ("m", "cm", 100, 0), ("m/s", "km/h", 3.6, 0), ("°C", "deg F", 1.8, 32), ("C", "K", 1, 273.15),
        ("rad", "Degrees", 180 / math.pi, 0), ("rad/s", "RPM", 30 / math.pi, 0), ("Nm", "mNm", 1000, 0),
        ("m/s²", "ft/s^2", 1 / 0.3048, 0), ("V", "mV", 1000, 0), ("m", "Metres", 1, 0), ("Counts", "counts", 1, 0),
    ],
)  # fmt: skip
def test_logs_take_the_units_of_the_first(layout, first, second, scale, offset, tmp_path):
    a = written(tmp_path / "a.csv", layout.format("s", first))
    data = read([a, written(tmp_path / "b.csv", layout.format("ms", second), scale, offset, tick=1e-3)])
    assert data.x[:, 0] == pytest.approx(np.tile(LOG["x"][:-1], 2), abs=1e-9) and data.dt == pytest.approx(0.1)


@pytest.mark.parametrize(
    "units",
    [("rad", "counts"), ("Hz", "rad/s"), ("V", "%"), ("m", "bananas"), ("m", "m**9**9"), ("g", "m/s2"), ("m", "-")],
)
def test_units_that_cannot_be_converted_are_not_pooled(units):
    logs = [{"t": LOG["t"], "x": LOG["x"], f"u ({unit})": 100**k * LOG["u"]} for k, unit in enumerate(units)]
    with pytest.raises(ScbfError, match=r"'u .*Log 1.*Log 2.*unit"):
        read(logs)


def test_a_given_unit_of_time_is_for_the_logs_that_lack_one(tmp_path):
    logs = [written(tmp_path / "a.csv", "t (s),x (m),u"), written(tmp_path / "b.csv", "t,x,u", tick=1e-3)]
    data = read(logs, time_unit="ms")
    assert data.dt == pytest.approx(0.1) and "taken to be the same" in " ".join(data.notes)


def turning(period, name="x", *, rate=0.2, wrap=True, centred=False, whole=False, seed=0):
    """An angle that turns by ``rate`` of a turn a second for each unit of the input."""
    log = lag(gain=rate * period, decay=0, sigma=0.005 * period, seed=seed)
    x = log.pop("x").round(0 if whole else 12)
    return {**log, name: (x + centred * period / 2) % period - centred * period / 2 if wrap else x}


@pytest.mark.parametrize("angles", [(), ["x"]], ids=["unnamed", "named"])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("period", [math.tau, 360, 1, 400, 1000, 1024, 4096, 65_536, 3600])
def test_an_angles_period_is_found_from_its_wraps(period, centred, angles):
    for seed in range(3):
        data = read(turning(period, rate=0.6, centred=centred, whole=period > 400, seed=seed), angles=angles)
        assert data.periods == {"x": period}


def test_an_encoder_that_wraps_gives_its_gain():
    model = identify(read(turning(4096, whole=True)))
    assert model.drift([1000], [1]) - model.drift([1000], [0]) == pytest.approx(0.2 * 4096, rel=0.02)


@pytest.mark.parametrize(
    ("name", "angles", "period"),
    [("x (°)", ["x"], 360), ("x [Revs]", ["x"], 1), ("x", {"x": "deg"}, 360), ("x", {"x": 500}, 500)],
)
def test_an_angle_that_never_wraps_takes_its_period_from_its_unit(name, angles, period):
    assert read(turning(period, name, wrap=False), angles=angles).periods == {"x": period}


def test_an_angle_whose_unit_is_open_or_contradicted_is_asked_about():
    for log in (turning(360, wrap=False), turning(500, wrap=False, rate=0.01, whole=True)):
        with pytest.raises(ScbfError, match=r"radians.*period"):
            read(log, angles=["x"])
    for log in (turning(360), turning(360, "x (deg)", wrap=False)):
        with pytest.raises(ScbfError, match="a turn in the log is 360"):
            read(log, angles={"x": math.tau})
    with pytest.warns(ScbfWarning, match="radians and not degrees"):
        read(lag(gain=7, decay=0), angles=["x"])
    assert read(lag(), angles=["x"]).periods == {"x": math.tau}


def test_relays_spikes_and_shifts_of_level_are_no_angles():
    k, noise = np.arange(2000), 0.004 * np.random.default_rng(0).standard_normal(2000)
    relay = np.repeat(np.random.default_rng(1).integers(2, size=100), np.resize([13, 27], 100))
    for x in (
        relay,
        255 * relay,
        relay + noise,
        0.02 + 0.96 * relay + noise,
        (k > 900) + noise,
        999 * (k == 77) + noise,
    ):
        assert not read({**lag(), "x": x}).periods
