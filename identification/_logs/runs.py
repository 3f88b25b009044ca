"""Cut a table into transitions that span no gap, missing value or change of episode."""

from collections import Counter

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, Indices
from .cells import MISSING
from .request import Table

_GAP = 1.75
"""A step this many times the usual has lost a sample, and with it an input."""


def cut(table: Table, dt: float | None, counts: Counter[str]) -> tuple[Array, Array, Array]:
    """The rows at which transitions begin, those at which they end, and their durations.

    Adds to ``counts`` what it meets: ``rows``, ``runs``, ``missing``, ``gaps``, ``restarts`` and ``episodes``.
    """
    values, episodes = table.values, _number_episodes(table)
    order = np.argsort(episodes, kind="stable")
    values, episodes = values[order], episodes[order]
    complete = np.asarray(np.isfinite(values).all(axis=1))
    keep = (episodes[1:] == episodes[:-1]) & complete[1:] & complete[:-1]
    steps = np.full(len(keep), dt) if dt else np.diff(np.where(complete, values[:, -1], 0.0))
    if not dt and keep.any():
        if np.mean(steps[keep] < 0) > 0.9:  # newest first
            return cut(Table(table.values[::-1], None if table.episodes is None else table.episodes[::-1]), dt, counts)
        _check_clock(steps[keep])
        counts["restarts"] += int((keep & (steps <= 0)).sum())
        keep &= steps > 0
        gaps = _gaps(steps[keep], episodes[1:][keep])
        counts["gaps"] += int(gaps.sum())
        keep[keep] = ~gaps
    counts.update(rows=len(values), missing=int((~complete).sum()), runs=int(np.sum(keep & ~np.r_[False, keep][:-1])))
    counts["episodes"] += len(np.unique(episodes)) if table.episodes is not None else 0
    return values[:-1][keep], values[1:][keep], steps[keep]


def _number_episodes(table: Table) -> Indices:
    """In order of first appearance. An empty cell continues the episode above it."""
    numbers, known = np.zeros(len(table.values), dtype=np.int64), dict[str, int]()
    for row, label in enumerate(() if table.episodes is None else table.episodes):
        numbers[row] = numbers[row - 1] if label.casefold() in MISSING else known.setdefault(label, len(known))
    return numbers


def _check_clock(steps: Array) -> None:
    if np.mean(steps == 0) > 0.1:
        raise ScbfError(
            f"{np.mean(steps == 0):.0%} of the rows have the same time as the one before, so the clock is too coarse "
            "or runs are interleaved. Give dt in place of time, or name the episode column."
        )
    if np.mean(steps < 0) > 0.25:
        raise ScbfError("The rows are not in the order of time. Sort them, or name the episode column.")


def _gaps(steps: Array, episodes: Indices) -> Flags:
    """Steps far longer than those around them, and than the run's own jitter explains."""
    from scipy.ndimage import median_filter

    gaps = []
    for run in np.split(steps, np.flatnonzero(np.diff(episodes)) + 1):
        lower, upper = np.quantile(run, [0.1, 0.75]) if len(run) else (0, 0)
        nearby = median_filter(run, 15, mode="mirror")
        gaps.append(run > np.maximum(_GAP * nearby, upper + 2.5 * min(upper - lower, 1.5 * np.median(nearby))))
    return np.concatenate(gaps)
