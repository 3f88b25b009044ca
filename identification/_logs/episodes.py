"""Find where a log's episodes end, from its labels and flags, checked against what the states do there."""

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, Indices, quote
from .log import SAMPLE, Column, Log, Request
from .names import starts_episode

_LEAP = 2.0
"""States that change this many times as much as in a usual step did not get there by a step."""
_SHORT = 0.1
"""Where a label changes on a greater share of the rows, a cut at each change would lose too many of them."""
_ALIKE = 1.2
"""Mean changes of state within this factor of each other do not tell two readings of a log apart."""
_FAR = 10
"""An interleaved episode that is silent for this many of its usual turns has ended. Its number is used again."""
_RESET, _RESETS = 5.0, 3
"""Unmarked resets are suspected from steps this many times the usual size, and from this many of them."""


def find_episodes(log: Log, request: Request) -> Flags:
    """Whether each row is in the episode of the row before it, shape (rows - 1,). Interleaved ones are sorted out."""
    same = np.ones(max(len(log.variables[0].values) - 1, 0), dtype=bool)
    if not len(same):
        return same
    for column in log.episodes:
        if np.isnan(labels := column.values).any():  # an empty cell continues the episode above it
            column.values = np.nan_to_num(labels[np.maximum.accumulate(np.arange(len(labels)) * (labels >= 0))])
    # A label that changes most often may tell interleaved episodes apart, and the others hold only within those.
    for column in sorted(log.episodes, key=lambda each: -np.count_nonzero(np.diff(each.values))):
        same = _by_label(column, same, log, request)
    for column in log.flags:
        same &= ~_by_flag(column.name, np.nan_to_num(column.values) != 0, log, request)
    return same


def _by_label(column: Column, same: Flags, log: Log, request: Request) -> Flags:
    labels, name, asked = column.values, quote(column.name), request.episode is not None
    changes: Flags = same & (labels[1:] != labels[:-1])
    rows, distinct = np.flatnonzero(changes), int(labels.max()) + 1
    recurs, short = len(rows) >= distinct, len(rows) > _SHORT * len(same)
    if distinct == 2 and recurs and asked:
        rare = labels == (labels.mean() < 0.5)
        if rare.mean() < 1 / 3 and not (rare[1:] & rare[:-1]).any():  # flags, under a name of their own
            return same & ~_by_flag(column.name, rare, log, request)
    if not short and not (recurs and distinct == 2):
        return same & ~changes
    size = _Changes(log, request)
    across, inside = size(rows), size(np.flatnonzero(same & ~changes))
    if recurs and short and same.all():
        order = np.argsort(labels, kind="stable")
        kept, apart = np.diff(labels[order]) == 0, np.diff(order)
        joins = np.flatnonzero(kept & (apart > 1))
        joined = size(order[joins], order[joins + 1])
        if not (joined > _ALIKE * across or joined > _LEAP * inside):
            stalls = log.clock is not None and (np.diff(log.clock.values) <= 0).mean() > _SHORT
            if not (asked or stalls or across > _ALIKE * joined or "episode" in name.casefold()):
                raise ScbfError(
                    f"The column {name} changes every few rows. If it tells interleaved episodes apart, say so with "
                    f"episode={name} (--episode). If not, rename it."
                )
            log.reorder(order)
            grouped: Flags = kept & (apart <= _FAR * np.median(apart[joins]))
            return grouped
    if asked or across > _LEAP * inside or not (recurs or len(rows) > len(same) / 2):
        return same & ~changes
    request.notes.append(f"The states carry on where {name} changes, so it was not taken for the episode.")
    return same


def _by_flag(name: str, flagged: Flags, log: Log, request: Request) -> Flags:
    """The steps that are resets. Loggers flag an episode's last row, the one before it, or the next one's first."""
    resets = np.zeros(len(flagged) - 1, dtype=bool)
    if not flagged.any() or flagged.all():
        return resets
    size, last = _Changes(log, request), np.flatnonzero(flagged & ~np.r_[flagged[1:], False])
    usual, default = size(np.flatnonzero(~flagged[:-1] & ~flagged[1:])), -int(starts_episode(name))
    steps = {shift: (last + shift)[(last + shift >= 0) & (last + shift < len(resets))] for shift in (-1, 0, 1)}
    leaps = {shift: change for shift, rows in steps.items() if (change := size(rows)) > _LEAP * usual}
    if not leaps and flagged.mean() > _SHORT and flagged.sum() > 2 * len(last) and np.isfinite(usual):
        request.notes.append(f"{quote(name)} stays on while the states carry on, so it was not taken to end episodes.")
        return resets
    resets |= flagged[:-1] & flagged[1:]  # padding after the end
    for shift in [s for s in leaps if s == default or _LEAP * leaps[s] > max(leaps.values())] or [default]:
        resets[steps[shift]] = True
    if resets.any():
        request.notes.append(f"Episodes were split at the flags in {quote(name)}.")
    return resets


class _Changes:
    """The mean change of state between pairs of rows, in units of the mean between any two neighbours. NaN if none."""

    def __init__(self, log: Log, request: Request) -> None:
        self.states = [column.values for column in log.variables[: request.states]]
        rows = np.arange(len(self.states[0]) - 1)
        self.scales = self._means(rows, rows + 1)

    def __call__(self, rows: Indices, to: Indices | None = None) -> float:
        return _finite_mean(self._means(rows, rows + 1 if to is None else to) / self.scales)

    def _means(self, rows: Indices, to: Indices) -> Array:
        some = slice(None, None, len(rows) // SAMPLE * 2 + 1)
        return np.array([_finite_mean(np.abs(x[to[some]] - x[rows[some]])) for x in self.states])


def _finite_mean(values: Array) -> float:
    return float(values[known].mean()) if (known := np.isfinite(values)).any() else np.nan


def doubt_resets(x: Array, u: Array, change: Array, request: Request) -> None:
    """Warn of steps that look like resets though no column marks them, whatever such a column may be called."""
    moving = np.abs(change[:, (change != 0).mean(axis=0) > 0.5])  # a switch or a slow sensor only ever leaps
    size = np.max(moving / moving.mean(axis=0), axis=1, initial=0)
    around = np.maximum(np.roll(size, 1), np.roll(size, -1))
    leaps = np.flatnonzero((size > _RESET) & (size > _LEAP * around))
    switches = (u != np.roll(u, 1, axis=0)).any(axis=1)
    if len(leaps) < _RESETS or (switches.mean() < _SHORT and switches[leaps].all()):  # a fast plant's step responses
        return
    homeward = np.isclose(x[leaps] + change[leaps], x[0], rtol=1e-9, atol=1e-12).all(axis=1)
    length = int(np.gcd.reduce(leaps + 1))
    if homeward.mean() > 0.5 or (len(leaps) > _RESETS and length > 1 / _SHORT):
        how = "back to the first state" if homeward.mean() > 0.5 else f"at multiples of {length} rows"
        request.doubts.append(
            f"{len(leaps):,} steps leap {how}, as resets do, and were kept. If they are resets, name the column that "
            "numbers the episodes or flags their ends, with episode= (--episode)."
        )
