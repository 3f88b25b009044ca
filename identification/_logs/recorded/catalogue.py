"""The signals of a recording: finding one by name, and describing it."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, quote

_NEAREST, _LONGEST = 5, 200
_SAME_START = 0.1
"""What a shared first word, such as the topic, adds to the likeness of two names."""


class Summary(NamedTuple):
    name: str
    readings: int  # those that are finite
    rate: float | None  # their mean number a second, where there is a clock
    low: float
    high: float


def summarise(name: str, values: Array, seconds: Array | None = None) -> Summary:
    known = np.isfinite(values)
    times = np.empty(0) if seconds is None else seconds[known & np.isfinite(seconds)]
    span = float(np.maximum(np.diff(times), 0).sum())  # a restart of the clock takes no time
    low, high = (float(values[known].min()), float(values[known].max())) if known.any() else (np.nan, np.nan)
    return Summary(name, int(known.sum()), (len(times) - 1) / span if span else None, low, high)


def spelling(name: str) -> str:
    """``/imu.gyro[0]``, ``imu/gyro/0`` and ``imu_gyro_0`` are spelled alike. ``gyro[-1]`` is not ``gyro[1]``."""
    return re.sub(r"[\W_]+", "_", re.sub(r"\[\s*-", "[minus", name.casefold())).strip("_")


def in_order(names: Iterable[str]) -> list[str]:
    """Sorted, with ``run_2`` before ``run_10``."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def candidates(name: str, signals: Mapping[str, Sequence[str]]) -> list[str]:
    """The signals, each given with its other names, that a name fits best."""
    if name in signals:
        return [name]
    wanted = spelling(name)
    return [each for each in signals if spelling(each) == wanted] or [
        each for each, others in signals.items() if wanted in map(spelling, others)
    ]


def choose(names: Sequence[str], signals: Mapping[str, Sequence[str]]) -> list[str]:
    """The one signal that each name means."""
    chosen = [only(name, candidates(name, signals), signals) for name in names]
    check_distinct(chosen)
    return chosen


def only(name: str, found: Sequence[str], known: Iterable[str]) -> str:
    if len(found) > 1:
        raise ScbfError(f"The name {shown([name])} fits {shown(found[:_NEAREST])}. Give it in full.")
    if not found:
        raise unknown_signal(name, known)
    return found[0]


def check_distinct(names: Sequence[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise ScbfError(f"The signal {shown(twice[:1])} is asked for twice. Give each role its own.")


def unknown_signal(name: str, known: Iterable[str]) -> ScbfError:
    """A recording has thousands of signals, so only the nearest are named."""
    wanted = spelling(name)[:_LONGEST]

    def likeness(other: str) -> float:
        words = spelling(other)[:_LONGEST]
        same_topic, is_part = words.split("_")[0] == wanted.split("_")[0], f".{name}".casefold() in other.casefold()
        return difflib.SequenceMatcher(None, wanted, words).ratio() + _SAME_START * same_topic + is_part

    if not (nearest := sorted(known, key=likeness, reverse=True)[:_NEAREST]):
        return ScbfError("It holds no numeric signals. It may have been cut short before the first. Check the file.")
    return ScbfError(f"Unknown signal {shown([name])}. The nearest are {shown(nearest)}. 'scbf signals LOG' lists all.")


def shown(names: Iterable[str]) -> str:
    return ", ".join(quote(name, _LONGEST) for name in names)
