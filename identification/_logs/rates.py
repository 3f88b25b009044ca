"""Align sensors that each write their own rows, at their own rates."""

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, quote
from .bursts import find_bursts
from .feedback import instrument
from .log import Request
from .pace import GAP
from .signals import Signal, interpolate, latest, mean_held

_TIMEOUT = 0.5
"""The seconds after which robots commonly stop obeying a command."""


def align(columns: list[Array], same: Flags, request: Request, of_messages: bool = False) -> tuple[list[Array], Flags]:
    """The columns at each reading of the slowest state, and which of those follow each other in a run.

    A value is NaN where its sensor had fallen silent.
    """
    (*variables, time), n = columns, request.states
    own = [np.flatnonzero(np.isfinite(column) & np.isfinite(time)) for column in variables]
    starts = np.r_[False, ~same]
    falls = [(rows[k + 1], rows[k]) for rows in own for k in np.flatnonzero(np.diff(time[rows]) < 0)]
    for row, previous in sorted(falls):  # each sensor sees a restart of the clock, and the first to see it marks it
        starts[row] |= not starts[previous + 1 : row].any()
    clock = time + np.cumsum(starts) * 3 * np.ptp(time[np.isfinite(time)])  # runs lie far apart, on one axis
    for rows, x in zip(own[:n], variables, strict=False):
        bursts = find_bursts(np.diff(time[rows]), np.diff(np.cumsum(starts)[rows]) == 0, [x[rows]], request)
        if bursts and bursts.sure:
            raise ScbfError(f"{bursts.finding} Such stamps cannot align sensors. Log the time of each reading itself.")
    own = [rows[np.diff(clock[rows], append=np.inf) > 0] for rows in own]
    if min(map(len, own)) < 2:
        return columns, same
    signals = [(clock[rows], column[rows]) for rows, column in zip(own, variables, strict=True)]
    usual = [float(np.median(np.diff(t))) for t, _ in signals]
    # The slowest state sets the pace. Under feedback it is the state that is read last before each command.
    slowest = int(np.argmax(usual[:n]))
    runs, grid, step, aligned = np.cumsum(starts, dtype=float), own[slowest], usual[slowest], []
    held = []
    for i, (t, _) in enumerate(signals):
        k = latest(t, at := clock[grid])
        on_change = i >= n and _is_occasional(signals[i], usual[i], step)
        patience = np.inf if on_change else max(GAP * usual[i], step)
        if i < n:
            result = interpolate(signals[i], at, signals[n:], np.random.default_rng(i))
            lost = (np.diff(t, append=np.inf)[k] > patience) & (at != t[k])
        else:
            result = mean_held(signals[i], at)
            silences = np.cumsum(np.r_[0, (np.diff(t) > patience) & (np.diff(runs[own[i]]) == 0)])[k]
            lost = (at - t[k] > patience) | (np.diff(silences, append=silences[-1]) > 0)
            longest = float(np.max(at - t[k], where=runs[own[i][k]] == runs[grid], initial=0))
            if on_change and longest > _TIMEOUT and of_messages:
                held.append(f"{quote(request.names[i])} for up to {longest:.3g} s")
        aligned.append(np.where(lost | (at < t[0]) | (runs[own[i][k]] != runs[grid]), np.nan, result))
    rates = ", ".join(f"{quote(name)} every {each:.3g} s" for name, each in zip(request.names, usual, strict=False))
    request.notes.append(
        f"The sensors write their own rows ({rates}), and were aligned at the readings of "
        f"{quote(request.names[slowest])}. Inputs are held, and averaged over each step. Other states are "
        "interpolated, and the noise that this smooths away is put back, at the size that their own readings show."
    )
    if held:
        request.notes.append(
            f"Commands were held until the next message: {', '.join(held)}. A plant that lets them time out differs."
        )
    instrument(aligned, signals, n, clock[grid], np.diff(runs[grid], append=-1) == 0, request)
    return [*aligned, time[grid]], np.diff(runs[grid]) == 0


def _is_occasional(signal: Signal, usual: float, step: float) -> bool:
    """Whether an input is written when there is news. The silence of one that is written at a rate is lost data."""
    intervals, values = np.diff(signal[0]) / usual, signal[1]
    has_no_rate = np.mean(np.abs(intervals - 1) < 0.25) < 0.5 and np.mean(intervals > GAP) > 0.2
    return bool(has_no_rate or (usual > 1.5 * step and np.mean(values[1:] == values[:-1]) < 0.5))
