"""Find the steps that meet a stop at the end of a state's travel, which no SDE describes."""

from collections.abc import Iterator

import numpy as np

from scbf.core._internal import Array, Flags
from ..._transitions import Transitions, follows, increments, take

_SAMPLE = 6000
_LEVELS = 5
_RIM = 0.05
"""The share of a state's span, at each end, in which a soft stop is looked for."""


def find_stops(data: Transitions) -> tuple[Flags, list[str]]:
    """Which steps are clear of every stop, and a note on each stop."""
    keep, notes = np.ones(len(data), dtype=bool), []
    for finding, knocked, near in (*_hard_stops(data), *_soft_stops(data)):
        if (keep & knocked).any():
            keep &= ~near
            notes.append(f"{finding} on {near.sum():,} steps, which are left out.")
    return keep, notes


def clear_of_stops(data: Transitions, rows: Flags) -> tuple[Flags, list[str]]:
    """As :func:`find_stops`, among some of the rows."""
    clear = rows.copy()
    clear[rows], notes = find_stops(data if rows.all() else take(data, rows))
    return clear, notes


def _hard_stops(data: Transitions) -> Iterator[tuple[str, Flags, Flags]]:
    """Many equal values at the very extreme."""
    for i, (name, ends) in enumerate(zip(data.states, data.x_next.T, strict=True)):
        values, counts = np.unique(ends, return_counts=True)
        for end, inner in ((0, slice(1, 6)), (-1, slice(-6, -1))) if len(values) > 20 else ():
            stuck = ends == values[end]
            if np.mean(data.x[stuck, i] > values[-1] if end else data.x[stuck, i] < values[0]) > 0.5:
                continue  # steps that come from beyond it: many runs start alike, as a clock's do
            # A coarse sensor repeats its other values too.
            if counts[end] >= 3 * counts[inner].max() and not _rests(data, i, stuck, float(np.diff(values).min())):
                yield f"{name} sticks at {values[end]:.6g}", stuck, stuck


def _rests(data: Transitions, state: int, still: Flags, resolution: float) -> bool:
    """Whether a state is merely at rest, as in a step test: it arrives slowly, and stays under few inputs."""
    steps = np.abs(increments(data)[:, state])
    arrivals = still & (steps > 0)
    speeds = np.maximum(steps, np.roll(steps, 1) * follows(data))[arrivals]
    if len(speeds) and np.median(speeds) > max(3 * resolution, 0.1 * np.median(steps[steps > 0])):
        return False
    return len(np.unique(data.u[still], axis=0)) <= _LEVELS


def _soft_stops(data: Transitions) -> Iterator[tuple[str, Flags, Flags]]:
    """As in MuJoCo: a state is thrown back from the rim of its span, far harder than by anything within it."""
    lows, highs = np.minimum(data.x, data.x_next), np.maximum(data.x, data.x_next)
    low, high = lows.min(axis=0), highs.max(axis=0)
    span, bounded = high - low, np.array([name not in data.periods for name in data.states])
    inner = ~(((lows < low + _RIM * span) | (highs > high - _RIM * span)) & bounded).any(axis=1)
    if inner.sum() < 50 * (len(data.states) + len(data.inputs)):
        return
    kicks = _kicks(data, inner)
    for i in np.flatnonzero(bounded):
        usual = 2 * np.abs(kicks[inner, i]).max() + 1e-4 * span[i]
        for side, outward in ((-1, -lows[:, i]), (1, highs[:, i])):
            knocked = (outward > outward.max() - _RIM * span[i]) & (side * kicks[:, i] < -usual)
            if knocked.any():
                past = outward >= (stop := outward[knocked].min())
                # A glitch of the sensor also comes back from the rim, but it got there by a jump.
                if knocked.sum() >= 0.2 * past.sum() and (side * kicks[past, i]).max() < usual:
                    finding = f"{data.states[i]} meets a stop near {side * stop:.6g}"
                    yield finding, knocked, outward >= stop - 0.01 * span[i]


def _kicks(data: Transitions, inner: Flags) -> Array:
    """How far each step departs from a linear fit of the inner ones. A kick to its speed counts for a position too."""
    dt, changes = data.dt[:, None], increments(data)
    line = np.c_[data.x - data.x[0], data.u - data.u[0], np.ones(len(data))] * dt
    sizes = np.maximum(np.abs(line).max(axis=0), 1e-300)
    rows = np.flatnonzero(inner)[:: -(-inner.sum() // _SAMPLE)]
    slopes = np.linalg.lstsq(line[rows] / sizes, changes[rows], rcond=1e-12)[0] / sizes[:, None]
    misses = changes - line @ slopes
    kicks: Array = misses + dt * misses @ slopes[: len(data.states)]
    return kicks
