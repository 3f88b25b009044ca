"""Put signals that each have their own stamps into the rows of one log, for ``rates.py`` to align."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags
from ..log import Column, Log, Request, check_size
from ..signals import Signal
from .catalogue import shown

JUMP = 10
"""A stamp that is this many usual steps out of order was not merely overtaken on its way."""


def merge(names: Sequence[str], signals: Sequence[Signal], cuts: Sequence[float], request: Request) -> Log:
    """The variables, and then the episode if one is asked for. Nothing is carried up to or past a time in ``cuts``."""
    for name, (_, values) in zip(names, signals, strict=True):
        if not np.isfinite(values).any():
            raise ScbfError(f"The signal {shown([name])} holds no value. Choose another.")
    signals, count, ends = [_in_order(*signal) for signal in signals], len(request.variables), [np.array(cuts)]
    ends += [t[1:][labels[1:] != labels[:-1]] for t, labels in signals[count:]]
    # A command of NaN hands over control, so the one before it must not be held.
    ends += [t[1:][np.isfinite(u[:-1]) & ~np.isfinite(u[1:])] for t, u in signals[request.states : count]]
    time, columns = np.unique(np.concatenate([t for t, _ in signals[:count]])), []
    check_size(8 * len(time) * count)
    for i, (name, (t, values)) in enumerate(zip(names[:count], signals, strict=False)):
        columns.append(Column(name, np.full(len(time), np.nan)))
        columns[i].values[np.searchsorted(time, t)] = values
        if i >= request.states and len(t) == 1:  # a lone command holds to the end
            columns[i].values[-1] = values[0]
    same = np.diff(np.searchsorted(np.sort(np.concatenate(ends)), time, side="right")) == 0
    return Log(columns, Column("timestamp", time), [], [], dated=True, by_reading=True, same=same)


def sound_stamps(stamps: Any, values: Array) -> tuple[Flags, Array]:
    """Which stamps are set and in their place, and the values, with NaN for one that is held for an unknown time."""
    from scipy.ndimage import median_filter

    sound = stamps > 0
    if len(stamps) > 1:
        far, t = JUMP * np.median(np.abs(np.diff(stamps))), stamps.astype(float)
        sound[:-1] |= (t[:-1] == 0) & (t[1:] > 0) & (t[1:] <= far)  # a simulator's clock starts at 0
        sound &= np.abs(t - median_filter(t, 5, mode="nearest")) <= far
    return sound, np.where(np.r_[sound[1:], True], values, np.nan)


def _in_order(t: Array, values: Array) -> Signal:
    """Of readings with one stamp, the last is kept."""
    if (t[1:] > t[:-1]).all():
        return t, values
    order = np.argsort(t, kind="stable")
    order = order[np.diff(t[order], append=np.inf) > 0]
    return t[order], values[order]
