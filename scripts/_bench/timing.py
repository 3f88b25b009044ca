"""Time calls against each other, in turns, so that a busy machine slows both alike."""

import functools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

from scbf.core._internal import Array

Call = Callable[[Array, Array], Any]
_TURN = 0.05


def seconds(*calls: Callable[[], Any], rounds: int) -> list[float]:
    """The median time of each call. A short one is repeated to fill its turn, so that all turns are about as long."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):  # the first round warms up
        for call, record in zip(calls, times, strict=True):
            began, count = time.perf_counter(), 0
            while (taken := time.perf_counter() - began) < _TURN:
                call()
                count += 1
            record.append(taken / count)
    return [statistics.median(record[1:]) for record in times]


def single_calls(*cases: tuple[Call, Array, Array], rounds: int) -> list[float]:
    """For each (filter, states, proposals), the mean time of a call over the states."""
    loops = [functools.partial(call_each, call, list(zip(x, u, strict=True))) for call, x, u in cases]
    return [total / len(case[1]) for total, case in zip(seconds(*loops, rounds=rounds), cases, strict=True)]


def call_each(call: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> None:
    for each in arguments:
        call(*each)


def duration(taken: float) -> str:
    scale, unit = (1, "s") if taken >= 1 else (1e3, "ms") if taken >= 1e-3 else (1e6, "us")
    return f"{taken * scale:.3g} {unit}"
