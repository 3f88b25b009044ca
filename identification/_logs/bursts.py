"""Notice stamps that tell when rows arrived, in bursts, and not when they were sampled.

The clock alone cannot tell such a pause from a gap. The states can: across a gap they move further than in a step.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Flags, Indices, quote
from .log import SAMPLE, Request
from .pace import GAP

_UNEVEN = 1.15
"""Steps that are shorter than the mean by less than this factor would do the model little harm."""
_PAUSES, _CYCLES, _LARGEST = 2, 8, 100
"""Bursts are suspected from 2 pauses. Rows are respaced from 8, if no burst is long enough to be an experiment."""
_BUSY = 0.1
"""A buffer hands over its rows within this share of the time that it took to fill."""
_STEADY = 0.1
"""The spread, as a share of the period, within which the bursts must agree on it."""
_ERRORS, _CHANCE = 3, 0.005
"""Standard errors by which changes of state must differ to count, and the significance level for bursts."""


class Bursts(NamedTuple):
    least: float  # a step below this is a restart of the clock, and no jitter
    pause: float  # a step from this on is not within a burst
    sure: bool
    finding: str


def respace(steps: Array, same: Flags, states: Sequence[Array], request: Request) -> Flags | None:
    """If rows are stamped in bursts, give each step the sampling period, in place, and return where rows were lost."""
    if (bursts := find_bursts(steps, same, states, request)) is None:
        return None
    ticking = same & (steps >= bursts.least)
    times, ends = np.cumsum(steps[ticking]), np.flatnonzero(steps[ticking] >= bursts.pause)
    largest = int(np.diff(ends, prepend=-1, append=len(times)).max())
    if not (bursts.sure and len(ends) >= _CYCLES and largest <= _LARGEST and (period := _period(times[ends], ends))):
        request.doubts.append(f"{bursts.finding} If so, the model's rates are wrong: give dt (--dt) in place of time.")
        return None
    from scipy.ndimage import minimum_filter1d

    # A stamp is late by a latency that falls back to its floor in each burst. Only lost rows raise that floor.
    window, latency = 4 * largest + 1, np.r_[0, times] - period * np.arange(len(times) + 1)
    before, after = (minimum_filter1d(latency, window, origin=side * (window // 2)) for side in (1, -1))
    lost = np.zeros(len(steps), dtype=bool)
    lost[ticking] = after[1:] - before[:-1] > period * (GAP - 1 + _STEADY**2 * window)
    lost &= steps > GAP * period
    steps[ticking] = period
    request.notes.append(
        f"{quote(request.time)} stamps rows in bursts of up to {largest}: the states move as far within a burst as "
        f"across a pause. So the rows were spaced evenly, {period:.4g} s apart."
    )
    return lost


def find_bursts(steps: Array, same: Flags, states: Sequence[Array], request: Request) -> Bursts | None:
    """None if the steps are even, or the states bear them out."""
    steps, states = steps[:SAMPLE], [x[: SAMPLE + 1] for x in states]
    if np.count_nonzero(ticking := same[:SAMPLE] & np.isfinite(steps)) < 2 * _CYCLES:
        return None
    ticking &= steps >= (least := -2 * _ERRORS * float(np.median(np.abs(steps[ticking]))))
    while ticking.sum() >= 2 * _CYCLES and (mean := float(steps[ticking].mean())) > 0:
        for factor in (GAP, _UNEVEN):
            short, long = ticking & (steps < mean / factor), ticking & (steps >= mean / factor)
            if min(short.sum(), long.sum()) < _PAUSES or steps[long].mean() < GAP * steps[short].mean():
                continue
            verdicts = {_bears_out(x, steps / mean, short, long) for x in states}
            # The less the states can tell, the more the clock must have the look of bursts.
            sizes = np.diff(np.flatnonzero(long), prepend=-1)
            many, alike, brief = len(sizes) >= _CYCLES, not np.ptp(sizes), steps[short].mean() < _BUSY * mean
            if False in verdicts:
                suspect = many or alike or brief
            else:
                suspect = (alike and brief) or (many and factor == GAP and 1.5 < sizes.mean() <= _LARGEST)
            if suspect and True not in verdicts:
                finding = (
                    f"{quote(request.time)} steps by {steps[short].mean():.3g} s, with pauses of "
                    f"{steps[long].mean():.3g} s in which the states move no further. The rows may be {mean:.3g} s "
                    "apart, and stamped in bursts as they arrived."
                )
                return Bursts(least, mean / factor, factor == GAP and False in verdicts, finding)
        if not (gaps := ticking & (steps > _ERRORS * mean)).any():
            break
        ticking &= ~gaps  # true gaps may hide bursts, by swelling the mean
    return None


def _bears_out(x: Array, steps: Array, short: Flags, long: Flags) -> bool | None:
    """Whether a state moves further in the long steps. None if it is too noisy to tell, or rests.

    The mean square change over a time h (the variogram) is the sensor's noise plus a part that grows with h. Its slope,
    taken over several rows, gives the excess that long steps should have over short ones. ``steps`` have a mean of 1.
    """
    lag, breaks = max(round(steps[long].mean()), 2), np.cumsum(np.r_[0, ~(short | long)])
    near, far = np.diff(x) ** 2, ((x[lag:] - x[:-lag]) ** 2)[breaks[lag:] == breaks[:-lag]]
    groups = [near[short], near[long], far]
    within, across, far = (group[np.isfinite(group)] for group in groups)
    if min(len(within), len(across), len(far)) < _PAUSES:
        return None
    most = np.quantile(np.r_[within, across], 0.98)  # clipped, so that an outlier or a wrap decides nothing
    within, across, far = np.minimum(within, most), np.minimum(across, most), np.minimum(far, np.quantile(far, 0.98))
    near, excess = np.r_[within, across], across.mean() - within.mean()
    expected = (far.mean() - near.mean()) / (lag - 1) * (steps[long].mean() - steps[short].mean())
    error = _ERRORS * near.std() * np.sqrt(1 / len(within) + 1 / len(across))
    # Inputs that change in step with the bursts leave a small excess of their own.
    if abs(excess) > error + np.clip(expected / 6, 0, near.mean() / 3):
        return True if excess > 0 else None
    from scipy.special import chdtr

    # Across a few true gaps, a state may end where it began by chance.
    chance = chdtr(len(across), across.sum() / (within.mean() + expected))
    return False if expected / 2 > excess + error and chance < _CHANCE else None


def _period(times: Array, rows: Indices) -> float | None:
    """The time a row, over the fewest bursts at which it is steady."""
    for span in itertools.takewhile(lambda span: 4 * span <= len(rows), (2**k for k in itertools.count())):
        low, middle, high = np.quantile((times[span:] - times[:-span]) / (rows[span:] - rows[:-span]), [0.1, 0.5, 0.75])
        if high - low < _STEADY * middle:
            return float(middle)
    return None
