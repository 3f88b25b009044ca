"""Cut a table into transitions that span no gap, missing value or change of episode."""

from collections import Counter

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags
from .rates import align
from .table import Request

_BLOCK = 2**14
_GAP = 1.75
"""A step this many times the usual has lost a sample, and with it an input."""


def cut(columns: list[Array], states: int, dt: float | None, request: Request, counts: Counter[str]) -> list[Array]:
    """``x``, ``u``, ``x_next`` and ``dt``. Each column is given up as it is used, so that memory holds one copy."""
    labelled = len(columns) > len(request.names)
    episodes = columns.pop() if labelled else np.broadcast_to(0.0, len(columns[0]))
    if labelled:
        if np.isnan(episodes).any():  # an empty cell continues the episode above it
            episodes = np.nan_to_num(episodes[np.maximum.accumulate(np.arange(len(episodes)) * (episodes >= 0))])
        if (episodes[1:] < episodes[:-1]).any():
            order = np.argsort(episodes, kind="stable")
            columns[:], episodes = [column[order] for column in columns], episodes[order]
        counts["episodes"] += int(episodes.max(initial=-1)) + 1
    counts["rows"] += len(episodes)
    same = episodes[1:] == episodes[:-1]
    forwards, backwards = (
        np.count_nonzero(same & way(columns[-1][1:], columns[-1][:-1])) for way in (np.greater, np.less)
    )
    if not dt and backwards > 9 * forwards:  # newest first
        columns[:], episodes, same = [column[::-1] for column in columns], episodes[::-1], same[::-1]
    complete = np.logical_and.reduce([np.isfinite(column) for column in columns])
    keep = same & complete[1:] & complete[:-1]
    if not dt and not complete.all() and keep.sum() < 0.1 * min(np.isfinite(c).sum() for c in columns[:states]):
        columns[:], episodes = align(columns, episodes, states, request)
        complete = np.logical_and.reduce([np.isfinite(column) for column in columns])
        keep = (episodes[1:] == episodes[:-1]) & complete[1:] & complete[:-1]
    steps = np.full(len(keep), dt) if dt else np.diff(columns.pop())
    if not dt and keep.any():
        _follow_clock(steps, keep, episodes, counts)
    del episodes
    ends = keep & ~np.r_[keep, False][1:]
    counts.update(missing=int(np.count_nonzero(~complete)), runs=int(np.count_nonzero(ends)))
    steps, last = steps[keep], np.column_stack([column[1:][ends] for column in columns[:states]])
    x, u = (_take([columns.pop(0) for _ in range(n)], keep) for n in (states, len(columns) - states))
    x_next = np.roll(x, -1, axis=0)
    x_next[ends[keep]] = last
    return [x, u, x_next, steps]


def _take(columns: list[Array], keep: Flags) -> Array:
    """The rows at which a transition begins, gathered in blocks that fit the processor's cache."""
    table, done = np.empty((np.count_nonzero(keep), len(columns))), 0
    for start in range(0, len(keep), _BLOCK):
        count = np.count_nonzero(kept := keep[start : start + _BLOCK])
        for i, column in enumerate(columns):
            table[done : done + count, i] = column[start : start + len(kept)][kept]
        done += int(count)
    return table


def _follow_clock(steps: Array, keep: Flags, episodes: Array, counts: Counter[str]) -> None:
    """Take the restarts and the gaps out of ``keep``."""
    if (stalled := np.count_nonzero(keep & (steps == 0)) / np.count_nonzero(keep)) > 0.1:
        raise ScbfError(
            f"{stalled:.0%} of the rows have the same time as the one before, so the clock is too coarse "
            "or runs are interleaved. Give dt in place of time, or name the episode column."
        )
    if np.count_nonzero(keep & (steps < 0)) > 0.25 * np.count_nonzero(keep):
        raise ScbfError("The rows are not in the order of time. Sort them, or name the episode column.")
    counts["restarts"] += int(np.count_nonzero(keep & (steps <= 0)))
    keep &= steps > 0
    edges = np.flatnonzero(episodes[1:] != episodes[:-1])
    if len(edges) and steps.max(where=keep, initial=0) <= _GAP * steps.min(where=keep, initial=np.inf):
        return
    for part, kept in zip(np.split(steps, edges), np.split(keep, edges), strict=True):
        kept[kept] = ~(gaps := _gaps(part if kept.all() else part[kept]))
        counts["gaps"] += int(np.count_nonzero(gaps))


def _gaps(steps: Array) -> Flags:
    """Steps far longer than those around them, and than the run's own jitter explains."""
    gaps: Flags = steps > _GAP * steps.min(initial=np.inf)
    if not gaps.any():
        return gaps
    calm = steps.max(where=~gaps, initial=0)
    if np.count_nonzero(gaps) > 0.2 * (len(steps) - 1) or steps[gaps].min() <= calm + 2.5 * (
        calm - steps.min()
    ):  # else no quantile can matter
        lower, middle, upper = np.quantile(steps, [0.1, 0.5, 0.75])
        gaps &= steps > upper + 2.5 * min(upper - lower, 1.5 * middle)
    last = len(steps) - 1
    around = last - np.abs((np.flatnonzero(gaps)[:, None] + np.arange(-7, 8)) % (2 * last) - last)  # mirrored
    gaps[gaps] = steps[gaps] > _GAP * np.median(steps[around], axis=1)
    return gaps
