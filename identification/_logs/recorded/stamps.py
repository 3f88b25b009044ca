"""Put a bag's messages on one clock.

A header's stamp says when a reading was taken. The bag's own time says when it arrived, which jitters, and is all that
a message with no header has. The two may be of different clocks, as under a simulator or across two computers.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scbf.core._internal import Array
from ..log import Request
from ..signals import Signal
from .catalogue import shown
from .topics import JUMP, sound_stamps

_NANO = 1e9
_EARLY, _LATE = 5e-3, 1.0
"""On one clock, a message arrives between these many seconds before and after its stamp."""
_FEW = 0.1
"""The share of a topic's stamps that may be unset, or stand still while its value moves."""
_WINDOW = 20
"""Among this many messages, the quickest to arrive shows the offset between two clocks."""


class Readings(NamedTuple):
    name: str
    values: Array
    stamps: Any  # whole nanoseconds, and 0 where there is no header
    arrivals: Any


def on_one_clock(topics: Sequence[Readings], request: Request) -> tuple[list[Signal], list[float]]:
    """Each signal in the seconds of the first that has stamps, and the times at which that clock restarts."""
    stamped = [_stamped(each) if request.time != "arrival" else None for each in topics]
    if bare := [each.name for each, own in zip(topics, stamped, strict=True) if own is None]:
        request.notes.append(f"Timed by arrival, and not by a header's stamp: {shown(bare)}.")
    if (first := next(filter(None, stamped), None)) is None:
        return [((each.arrivals - topics[0].arrivals[0]) / _NANO, each.values) for each in topics], []
    clock, signals, moved = _Clock(first), [], []
    for each, own in zip(topics, stamped, strict=True):
        arrivals, values = (own or each).arrivals, (own or each).values
        t = clock.seconds(arrivals) if clock.is_recorders else clock.at(arrivals)
        if own is None:
            moved += [] if clock.is_recorders else [each.name]
        elif np.array_equal(own.stamps, first.stamps):
            t = clock.stamps
        elif request.time == "header" or clock.agrees(own):
            # Beside a restart, a message may arrive in one run with the stamp of another.
            kept = (np.abs(clock.lag(own)) < _LATE) | (not len(clock.restarts))
            t, arrivals, values = clock.seconds(own.stamps)[kept], arrivals[kept], values[kept]
        else:
            t = clock.at(_Clock(own).steady_arrivals())
            moved.append(each.name)
            if own.stamps.min() < first.stamps.max() and first.stamps.min() < own.stamps.max():
                request.doubts.append(
                    f"By their arrivals, the stamps of {shown([each.name])} are {np.median(clock.lag(own)):.3g} s "
                    f"behind those of {shown([first.name])}, and were moved. If the messages were just that late, give "
                    "time='header' (--time)."
                )
        signals.append((t + clock.spacing * np.searchsorted(clock.restarts, arrivals, side="right"), values))
    if moved:
        request.notes.append(
            f"The stamps of {shown([first.name])} are of another clock than the times of {shown(moved)}. Those were "
            "moved onto it by their arrivals, and may be off by the difference in their latencies."
        )
    elif bare:
        request.notes.append(f"{shown([first.name])} arrives {np.median(clock.latency):.2g} s after its stamps.")
    return signals, [clock.stamps.mean() + (run + 0.5) * clock.spacing for run in range(len(clock.restarts))]


def _stamped(topic: Readings) -> Readings | None:
    """The readings whose stamps are sound. None if the publisher does not keep its stamps."""
    stalls = (np.diff(topic.stamps) == 0)[np.diff(topic.values) != 0]
    sound, values = sound_stamps(topic.stamps, topic.values)
    if not np.ptp(topic.stamps) or stalls.sum() > _FEW * len(stalls) or sound.mean() < 1 - _FEW:
        return None
    return Readings(topic.name, values[sound], topic.stamps[sound], topic.arrivals[sound])


class _Clock:
    """A topic's clock as a function of the recorder's: ``stamp = rate * arrival + offset``, with a local offset."""

    def __init__(self, topic: Readings) -> None:
        from scipy.ndimage import maximum_filter1d

        self.origin, self.opening = topic.stamps[0], topic.arrivals[0]
        self.stamps, self.arrivals = self.seconds(topic.stamps), (topic.arrivals - self.opening) / _NANO
        self.latency = (topic.arrivals - topic.stamps) / _NANO
        usual, most = np.quantile(self.latency, [0.5, 1 - _FEW])
        self.is_recorders = bool(usual > -_EARLY and most < _LATE)
        steps = np.diff(self.stamps)
        falls = steps < -JUMP * np.median(np.abs(steps))
        self.restarts, self.spacing = topic.arrivals[1:][falls], 4 * (float(np.ptp(self.stamps)) + _LATE)
        lag = min(5 * _WINDOW, len(steps) // 4 + 1)
        running = (np.r_[0, np.cumsum(each * ~falls)] for each in (steps, np.diff(self.arrivals)))
        gained, passed = (t[lag:] - t[:-lag] for t in running)
        self.rate = float(np.median(gained[passed > 0] / passed[passed > 0])) if (passed > 0).any() else 1.0
        # Only later messages are looked at, so that a pause of a simulator or a restart does not mislead.
        lead = self.stamps - self.rate * self.arrivals
        self.offsets: Array = maximum_filter1d(lead, _WINDOW, mode="nearest", origin=-(_WINDOW // 2))

    def seconds(self, nanoseconds: Any) -> Array:
        return np.asarray((nanoseconds - self.origin) / _NANO)

    def at(self, arrivals: Any) -> Array:
        """What the clock showed when these arrived. It is no less than the stamp of the message before."""
        t = (arrivals - self.opening) / _NANO
        before = np.searchsorted(self.arrivals, t, side="right") - 1
        reading = self.rate * t + self.offsets[np.minimum(before + 1, len(self.offsets) - 1)]
        return np.asarray(np.where(before < 0, reading, np.maximum(reading, self.stamps[before])))

    def lag(self, topic: Readings) -> Array:
        return self.at(topic.arrivals) - self.seconds(topic.stamps)

    def agrees(self, topic: Readings) -> bool:
        """Whether a topic's stamps are of this clock: they arrive in step with it, or begin and end with it."""
        ends = self.seconds(topic.stamps[[0, -1]]) - self.stamps[[0, -1]]
        return bool(abs(np.median(self.lag(topic))) < _LATE or np.abs(ends).max() < _LATE)

    def steady_arrivals(self) -> Any:
        """The topic's arrivals without their jitter."""
        return self.opening + np.rint((self.stamps - self.offsets) / self.rate * _NANO).astype(np.int64)
