"""Turn a time column into seconds."""

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Indices, quote, unknown
from .cells import MISSING

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    **{unit: unit for unit in UNITS}, "sec": "s", "seconds": "s", "msec": "ms", "millis": "ms", "milliseconds": "ms",
    "\u03bcs": "us", "usec": "us", "micros": "us", "microseconds": "us", "nanoseconds": "ns", "minutes": "min",
    "hours": "h", "days": "d",
}  # fmt: skip
_STAMP = re.compile(
    r"(?:(?P<date>.*?\d)(?:T|,?\s+|_)|(?P<days>\d+) days?,? )??"
    r"(?:(?P<hour>\d+):)?(?P<minute>\d\d?):(?P<second>\d\d?)(?P<fraction>[.,]\d+)?"
    r"\s*(?P<half>[AaPp]\.?[Mm]\.?)?\s*(?:Z|UTC|GMT)?\s*(?:(?P<zone>[-+]\d\d):?(?P<zone_minute>\d\d)?)?"
)
_MONTH_NAMES = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%a %d %b %Y", "%A %B %d %Y", "%Y%m%d")


def is_clock(cell: str) -> bool:
    """Whether a cell holds a date or a time of day, and not a plain number."""
    return _stamp(cell, True) is not None or _stamp(cell, False) is not None


def from_clock(cells: Sequence[str], lines: Indices, name: str) -> Array:
    """Seconds from the first stamp. Whether the day or the month comes first matters only if it changes them."""
    readings, failure = [], 0
    for day_first in (True, False):
        stamps = [(np.nan, np.nan) if c.strip().casefold() in MISSING else _stamp(c, day_first) for c in cells]
        if None in stamps:
            failure = max(failure, stamps.index(None))
            continue
        whole, fraction = np.array(stamps, dtype=np.float64).T
        readings.append(whole - whole[np.isfinite(whole)][0] + fraction)
        if not any(re.match(r"\s*\d\d?[-/]", cell) for cell in cells[:100]):
            break
    if not readings:
        raise ScbfError(
            f"Line {lines[failure]}: {quote(cells[failure])} in {quote(name)} is not a time. "
            "Write times as seconds, or as in 2024-03-01 12:00:00.25."
        )
    if len(differ := np.flatnonzero(np.abs(readings[0] - readings[-1]) > 0)):
        raise ScbfError(
            f"Line {lines[differ[0]]}: {quote(cells[differ[0]])} in {quote(name)} could have the day or the month "
            "first. Write dates with the year first, as in 2024-03-01."
        )
    seconds: Array = readings[0]
    known = np.isfinite(seconds)
    # A time of day with no date falls back at midnight.
    seconds[known] += 86400 * np.cumsum(np.abs(np.diff(seconds[known], prepend=0.0) + 86400) < 600)
    return seconds


def from_numbers(values: Array, name: str, unit: str | None, notes: list[str]) -> Array:
    """Numbers are seconds, unless the caller or the column's name gives a unit."""
    if unit is not None and unit not in UNITS:
        raise unknown("time unit", unit, UNITS)
    last_word = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", re.sub(r"[\W_]+$", "", name.strip()))[-1].casefold()
    if unit is None and (unit := _SPELLINGS.get(last_word)) not in (None, "s"):
        notes.append(f"By its name, {quote(name)} is in {unit}, and it was turned into seconds.")
    known = values[np.isfinite(values)]
    if unit is None and len(known) > 1:
        step = np.median(np.abs(np.diff(known)))
        if abs(known[0]) > 1e11 or (30_000 < known[0] < 70_000 and 0 < step < 1e-4):
            raise ScbfError(
                f"{quote(name)} starts at {known[0]:.12g}, which does not look like seconds. "
                f"Give its unit with time_unit= (--time-unit): one of {', '.join(UNITS)}."
            )
    seconds: Array = (values - (known[0] if len(known) else 0.0)) * UNITS[unit or "s"]
    return seconds


def _stamp(cell: str, day_first: bool) -> tuple[float, float] | None:
    """Whole seconds and their fraction, apart so that no digit is lost."""
    text = cell.strip().strip("'\"")
    if len(text) > 60:
        return None
    if not (found := _STAMP.fullmatch(text)):
        day = _day(text, day_first) if re.search(r"\d[-/. ]\w+[-/., ]+\d", text) else None
        return None if day is None else (86400.0 * day, 0.0)
    day = _day(found["date"], day_first) if found["date"] else int(found["days"] or 0)
    hour, minute, second = int(found["hour"] or 0), int(found["minute"]), int(found["second"])
    if found["hour"] is None and not found["fraction"]:
        if not found["date"] and not found["half"]:
            return None  # 12:30 could be hours or minutes
        hour, minute, second = minute, second, 0
    if day is None or second > 60:
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"][0] in "Pp")
    if found["zone"]:
        hour, minute = hour - int(found["zone"]), minute - int(found["zone"][0] + (found["zone_minute"] or "0"))
    return 86400.0 * day + 3600 * hour + 60 * minute + second, float((found["fraction"] or "0").replace(",", "."))


@functools.lru_cache(maxsize=1024)
def _day(text: str, day_first: bool) -> int | None:
    words = " ".join(re.split(r"[-/., ]+", text))
    if re.fullmatch(r"\d{4} \d\d? \d\d?", words):
        formats: Sequence[str] = ("%Y %m %d",)
    elif re.fullmatch(r"\d\d? \d\d? \d+", words):
        order = "%d %m" if day_first or "." in text else "%m %d"
        formats = (f"{order} %Y", f"{order} %y")
    else:
        formats = _MONTH_NAMES
    for layout in formats:
        try:
            return datetime.datetime.strptime(words, layout).toordinal()
        except ValueError:
            continue
    return None
