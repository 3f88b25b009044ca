"""Cut a log into transitions that span no gap, missing value or change of episode."""

from collections import Counter

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags
from .bursts import respace
from .episodes import find_episodes
from .log import Log, Request
from .pace import GAP, follow_clock
from .rates import align

_BLOCK = 2**14
_OWN_ROWS = 0.1
"""Sensors write their own rows if complete ones give under this share of the steps, or readings lose more than it."""
_SAME_STEP = 0.1
"""How far a given dt may be from the step of a log's own clock, as a share of it."""


def cut(log: Log, dt: float | None, request: Request, counts: Counter[str]) -> list[Array]:
    """``x``, ``u``, ``x_next`` and ``dt``. Each column is given up as it is used, so that memory holds one copy."""
    states, same = request.states, find_episodes(log, request) if log.same is None else log.same
    stated = None
    if log.clock:  # one that the log brings by itself is followed, even if dt is given
        stated, dt, request = dt, None, request._replace(time=request.time or log.clock.name)
    if log.by_reading and log.same is not None:
        counts["gaps"] += int(np.count_nonzero(~same))
    elif log.episodes or log.same is not None or not same.all():
        counts["episodes"] += int(np.count_nonzero(~same)) + 1
    columns = [column.values for column in log.columns[: len(request.names)]]
    for column in log.columns:
        column.values = np.empty(0)
    counts["rows"] += len(columns[0])
    if not dt and is_newest_first(columns[-1], same):
        columns[:], same = [column[::-1] for column in columns], same[::-1]
    complete, keep = _complete(columns, same)
    least = 1 - _OWN_ROWS if log.by_reading else _OWN_ROWS
    if not dt and not complete.all() and keep.sum() < least * min(np.isfinite(c).sum() for c in columns[:states]):
        columns[:], same = align(columns, same, request, of_messages=log.same is not None)
        complete, keep = _complete(columns, same)
    steps = np.full(len(keep), dt) if dt else np.diff(columns.pop())
    if stated and keep.any():
        _even_out(steps, keep, stated, counts)
    elif not dt and keep.any():
        if (lost := respace(steps, same, columns[:states], request)) is not None:
            counts["gaps"] += int(np.count_nonzero(lost))
            keep &= ~lost
        follow_clock(steps, keep, same, counts, request)
    ends = keep & ~np.r_[keep, False][1:]
    counts.update(missing=int(np.count_nonzero(~complete)), runs=int(np.count_nonzero(ends)))
    steps, last = steps[keep], np.column_stack([column[1:][ends] for column in columns[:states]])
    x, u = (_take([columns.pop(0) for _ in range(n)], keep) for n in (states, len(columns) - states))
    x_next = np.roll(x, -1, axis=0)
    x_next[ends[keep]] = last
    return [x, u, x_next, steps]


def _even_out(steps: Array, keep: Flags, dt: float, counts: Counter[str]) -> None:
    """Put ``dt`` in place of steps that jitter about it."""
    usual = [float(np.median(steps[keep])), float(steps[keep].mean())]
    if not np.isclose(usual, dt, rtol=_SAME_STEP, atol=0).any():
        raise ScbfError(
            f"It brings its own clock, which steps by {usual[0]:.4g} s and not {dt:g} s. Leave out dt (--dt)."
        )
    counts["gaps"] += int(np.count_nonzero(keep & (steps > GAP * dt)))
    keep &= steps <= GAP * dt
    steps[:] = dt


def is_newest_first(time: Array, same: Flags) -> bool:
    """Whether nine in ten of a clock's moves go back."""
    forwards, backwards = (np.count_nonzero(same & way(time[1:], time[:-1])) for way in (np.greater, np.less))
    return bool(backwards > 9 * forwards)


def _complete(columns: list[Array], same: Flags) -> tuple[Flags, Flags]:
    """The rows that lack no value, and the steps between them."""
    complete = np.logical_and.reduce([np.isfinite(column) for column in columns])
    return complete, same & complete[1:] & complete[:-1]


def _take(columns: list[Array], keep: Flags) -> Array:
    """The rows at which a transition begins, gathered in blocks that fit the processor's cache."""
    table, done = np.empty((np.count_nonzero(keep), len(columns))), 0
    for start in range(0, len(keep), _BLOCK):
        count = np.count_nonzero(kept := keep[start : start + _BLOCK])
        for i, column in enumerate(columns):
            table[done : done + count, i] = column[start : start + len(kept)][kept]
        done += int(count)
    return table
