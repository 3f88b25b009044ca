import re

import numpy as np
import pandas as pd
import pytest

from scbf.core import ScbfError
from scbf.identification import read_log

K = np.arange(60)


def read(clock, name="time", **options):
    log = {name: clock, "x": np.sin(np.arange(len(clock))), "u": np.ones(len(clock))}
    return read_log(log, states=["x"], inputs=["u"], time=name, **options)


@pytest.mark.parametrize(
    ("name", "clock", "step"),
    [
        ("time", K, 1),
        ("time", 5 * K, 5),
        ("time", 36_000 + 60 * K, 60),
        ("timestamp", 3600 * K, 3600),
        ("timestamp", 1_700_000_000 + 10 * K, 10),
        ("time", 45_355.5 + 0.02 * K, 0.02),  # seconds since midnight
        ("TimeUS", 83_000_000 + 2500 * K, 0.0025),
        ("time_boot_ms", 83_000 + 20 * K, 0.02),
        ("stamp", 17 * 10**17 + 20_000_000 * K, 0.02),
        ("%time", 20_000_000 * K, 0.02),
    ],
)
def test_a_clock_whose_unit_is_plain_is_read(name, clock, step):
    assert read(clock, name).dt == pytest.approx(np.full(59, step), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "clock", "step"),
    [
        ("timestamp", 83_000_000 + 4000 * K + K % 3, 0.004),
        ("timestamp", 1_500_000_000 + 20_000 * K, 0.02),  # microseconds from a boot, in the range of Unix seconds
        ("timestamp", 10 * K, 0.01),
        ("time", 83_000 + 20 * K, 0.02),
        ("time", 100 * K, 0.1),
        ("time", 17 * 10**11 + 5000 * K, 5),
        ("time", 17 * 10**14 + 1000 * K, 0.001),
        ("ticks", K, 0.001),
        ("time", 45_355.5 + K / 1440, 60),
        ("time", 45_355.5 + K / 24, 3600),
        ("time", 45_355 + K, 86_400),
        ("time", 739_315.5 + K / 288, 300),  # MATLAB's datenum
    ],
)
def test_ticks_and_day_numbers_get_a_question_with_the_likely_answer(name, clock, step):
    with pytest.raises(ScbfError, match="not seconds") as caught:
        read(clock, name)
    unit = re.search(r"time_unit='(\w+)'", str(caught.value))[1]
    assert read(clock, name, time_unit=unit).dt == pytest.approx(np.full(59, step), rel=1e-3)


def test_whole_seconds_get_a_note_and_a_tick_may_have_any_length():
    assert "read as seconds" in read(20 * K).notes[1]
    for unit in (2**-15, "3.0517578125e-5"):
        assert read(512 * K, time_unit=unit).dt == pytest.approx(np.full(59, 1 / 64))
    for unit in ("weeks", 0, "0"):
        with pytest.raises(ScbfError, match=r"time.unit"):
            read(K, time_unit=unit)


def test_rostopics_header_is_no_comment(tmp_path):
    (tmp_path / "log.csv").write_text(
        "%time,field.x,field.u\n" + "".join(f"{17 * 10**17 + k * 10**8},{k},1\n" for k in range(60))
    )
    for name in ("%time", "time"):
        data = read_log(tmp_path / "log.csv", states=["field.x"], inputs=["field.u"], time=name)
        assert data.dt == pytest.approx(np.full(59, 0.1), rel=1e-5)


@pytest.mark.parametrize("layout", ["%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d-%m-%Y %H:%M", "%m/%d/%Y %H:%M"])
@pytest.mark.parametrize(("begin", "step"), [("2024-03-04 23:30", 60), ("2024-02-01 12:00", 7200)])
def test_dates_run_past_midnight_in_either_order(layout, begin, step):
    stamps = pd.date_range(begin, periods=60, freq=f"{step}s").strftime(layout)
    assert np.array_equal(read(list(stamps)).dt, np.full(59, step))


def test_days_that_could_be_months_get_a_question():
    dates = [f"{day:02}/03/2023" for day in range(1, 6)]
    with pytest.raises(ScbfError, match="day_first=True"):
        read(dates)
    assert list(read(dates, day_first=True).dt / 86_400) == [1, 1, 1, 1]
    assert list(read(dates, day_first=False).dt / 86_400) == [31, 28, 31, 30]
