"""Turn a time column into seconds."""

import contextlib
import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, check, quote, unknown
from .cells import is_missing, refusal
from .log import SAMPLE, Column
from .units import seconds_in, stated_tick

_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
STAMP = re.compile(
    r"(?:(?P<date>.*?\d)(?:T|,?\s+|_)|(?P<days>\d+) days?,? )??"
    r"(?:(?P<hour>\d+):)?(?P<minute>\d\d?):(?P<second>\d\d?)(?P<fraction>[.,]\d+)?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?:Z|UTC|GMT)?\s*(?:(?P<zone>[-+]\d\d):?(?P<zone_minute>\d\d)?)?"
)
_MONTH_NAMES = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%a %d %b %Y", "%A %B %d %Y", "%Y%m%d")
_MINUTES = np.array([2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440, 10080])
_UNIX = 9e8, 2.5e9
"""Unix time in seconds, from 1998 to 2049."""
_DAY_NUMBERS = (30_000, 70_000), (7.2e5, 7.6e5), (2.44e6, 2.48e6)
"""Recent dates as spreadsheets, MATLAB and the Julian calendar count them."""
_MIDNIGHT = 600
"""A time of day that falls back by a day less this many seconds has passed midnight, and not restarted."""


def to_seconds(clock: Column, unit: str | float | None, notes: list[str]) -> None:
    """In place. Numbers are seconds, unless the caller or the log gives a unit, or they look otherwise."""
    known = clock.values[np.isfinite(clock.values).argmax() :][:SAMPLE]
    known, name = known[np.isfinite(known)], quote(clock.name)
    if unit is None and isinstance(unit := stated_tick(clock), str):
        raise ScbfError(
            f"The clock {name} is marked {quote(unit)}, which is not one known unit of time. Give its unit with "
            f"time_unit (--time-unit): {', '.join(_UNITS)}, or the seconds a tick."
        )
    if isinstance(unit := _unit_by_size(known, clock.name, notes) if unit is None else unit, str):
        if not (size := float(unit) if re.fullmatch(r"\d*\.?\d+(e-?\d+)?", unit) else seconds_in(unit)):
            raise unknown("time unit", unit, _UNITS)
        unit = size
    clock.values -= known[0]
    if (tick := check.positive(unit, "time_unit")) != 1:
        clock.values *= tick
        notes.append(f"{name} was read in units of {tick:g} s, and turned into seconds.")


def _unit_by_size(known: Array, name: str, notes: list[str]) -> str:
    steps = np.abs(np.diff(known))
    start, step = abs(known[0]), float(np.median(steps[steps > 0])) if steps.any() else 0.0
    unix, whole = _UNIX[0] < start < _UNIX[1], not (known % 1).any() and (step > 1 or start > 1000)
    if whole and (_UNIX[0] < start / 1e9 < _UNIX[1] or (name == "%time" and step > 1e5)):  # or ROS's simulated clock
        return "ns"
    # Seconds come in steps such as 90 or 3600, or in small steps from about 0 or from Unix time. Ticks run from a boot.
    booted = "stamp" in name.lower() or (start > 1000 and step > 1)
    odd = step % (30 if step <= 1800 else 1800) and (step >= 1000 if unix else step > 30 or booted)
    ticks = start > 1e11 or (whole and odd) or re.search(r"(?<![a-z])tick", name.lower())
    dated = any(first < start < last for first, last in _DAY_NUMBERS)
    days = dated and (0 < step < 9e-4 or np.isclose(1440 * step, _MINUTES, rtol=0.02).any())
    if ticks or days:
        size = start / _UNIX[1] if start > 1e11 and step <= 1e6 else step
        likely = "d" if days else "ms" if size <= 1e3 else "us" if size <= 1e6 else "ns"
        raise ScbfError(
            f"The clock {quote(name)} starts at {known[0]:.12g} and steps by {step:.6g}, which may be "
            f"{'day numbers' if days else 'ticks'} and not seconds. Give its unit: time_unit='{likely}' (--time-unit) "
            f"makes the step {step * _UNITS[likely]:.4g} s. The units are {', '.join(_UNITS)}, or the seconds a tick."
        )
    if whole and not unix:
        notes.append(f"{quote(name)} was read as seconds, a step of {step:g} s. If it counts ticks, give time_unit.")
    return "s"


def is_clock(cell: str) -> bool:
    """Whether a cell holds a date or a time of day, and not a plain number."""
    return min(_stamp(cell)[:2]) < np.inf


def to_stamps(cells: Sequence[str], lines: Sequence[int], name: str) -> Array:
    """Shape (rows, 3): whole seconds with the day first and with the month first, or infinity, and the fraction."""
    stamps = np.array([(np.nan,) * 3 if is_missing(cell) else _stamp(cell) for cell in cells])
    for i in np.flatnonzero(np.isinf(stamps[:, :2]).all(axis=1))[:1]:
        raise refusal(lines[i], cells[i], name, "is not a time. Write seconds, or as in 2024-03-01 12:00:00.25.")
    return stamps


def from_stamps(stamps: Array, name: str, day_first: bool | None) -> Array:
    """Where both orders of day and month make dates, the right one keeps the clock's pace past midnight."""
    known = ~np.isnan(stamps[:, 2])
    orders = [i for i in (0, 1) if day_first in (None, i == 0) and not np.isinf(stamps[:, i]).any()]
    if len(orders) == 2 and np.nanmax(apart := stamps[:, 0] - stamps[:, 1]) > np.nanmin(apart):
        steps = np.abs(np.diff(stamps[known, :2], axis=0))
        differ = steps[:, 0] != steps[:, 1]
        orders = [int(steps[differ].sum(axis=0).argmin())] if differ.mean() <= 0.5 else []
    if not orders:
        raise ScbfError(
            f"The dates in {quote(name)} do not settle whether the day or the month comes first. Say which with "
            "day_first=True or day_first=False (--day-first, --month-first), and write all of them alike."
        )
    seconds: Array = stamps[:, orders[0]] - stamps[known.argmax(), orders[0]] + stamps[:, 2]
    if abs(stamps[known.argmax(), orders[0]]) < 2 * 86400:  # a time of day with no date falls back at midnight
        seconds[known] += 86400 * np.cumsum(np.abs(np.diff(seconds[known], prepend=0.0) + 86400) < _MIDNIGHT)
    return seconds


def _stamp(cell: str) -> tuple[float, float, float]:
    text = cell.strip().strip("'\"") if len(cell) < 100 else ""
    if not (found := STAMP.fullmatch(text)):
        return (*_midnights(text), 0.0) if re.search(r"\d[-/. ]\w+[-/., ]+\d", text) else (np.inf, np.inf, 0.0)
    hour, minute, second = int(found["hour"] or 0), int(found["minute"]), int(found["second"])
    if short := found["hour"] is None and not found["fraction"]:
        hour, minute, second = minute, second, 0
    if second > 60 or (short and not found["date"] and not found["half"]):  # 12:30 could be hours or minutes
        return np.inf, np.inf, 0.0
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"][0] in "Pp")
    if found["zone"]:
        hour, minute = hour - int(found["zone"]), minute - int(found["zone"][0] + (found["zone_minute"] or "0"))
    time = 86400 * int(found["days"] or 0) + 3600 * hour + 60 * minute + second
    first, other = _midnights(found["date"]) if found["date"] else (0.0, 0.0)
    return first + time, other + time, float((found["fraction"] or "0").replace(",", "."))


@functools.lru_cache(maxsize=1024)
def _midnights(date: str) -> tuple[float, float]:
    """Seconds since 1970, with the day first and with the month first."""
    words, found = " ".join(re.split(r"[-/., ]+", date)), [np.inf, np.inf]
    for i, order in enumerate(("%d %m", "%d %m" if "." in date else "%m %d")):
        numeric = ("%Y %m %d",) if words[:4].isdigit() else (f"{order} %Y", f"{order} %y")
        for layout in numeric if re.fullmatch(r"\d+ \d+ \d+", words) else _MONTH_NAMES:
            with contextlib.suppress(ValueError):
                found[i] = (datetime.datetime.strptime(words, layout) - datetime.datetime(1970, 1, 1)).total_seconds()
    return found[0], found[1]
