"""Judge the steps of a clock: its restarts, its gaps and its rounding."""

from collections import Counter

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, quote
from .log import SAMPLE, Request

GAP = 1.75
"""A step this many times the usual has lost a sample, and with it an input."""
_FENCE, _AROUND = 2.5, 7
"""A gap also lies this many spreads of the jitter above the upper quartile, and beyond this many steps each side."""
_STALLED, _BACKWARDS = 0.1, 0.25
"""The shares of the steps on which a clock may stand still, and go back."""
_COARSE, _FEWEST = 0.1, 8
"""Rounding gets a note where it is over this share of a step, and shows on more steps than this."""


def follow_clock(steps: Array, keep: Flags, same: Flags, counts: Counter[str], request: Request) -> None:
    """Take the restarts and the gaps out of ``keep``."""
    count = np.count_nonzero(keep)
    if (stalled := np.count_nonzero(keep & (steps == 0)) / count) > _STALLED:
        raise ScbfError(
            f"{stalled:.0%} of the rows have the same time as the one before, so the clock is too coarse, rows are "
            "stamped in bursts, or runs are interleaved. Give dt in place of time, or name the episode column."
        )
    if np.count_nonzero(keep & (steps < 0)) > _BACKWARDS * count:
        raise ScbfError(
            "The rows are not in the order of time. Sort them, or name the episode column. If only their stamps are "
            "irregular, give dt in place of time."
        )
    keep &= steps > 0
    counts["restarts"] += int(count - np.count_nonzero(keep))
    edges = np.flatnonzero(~same)
    if not len(edges) or steps.max(where=keep, initial=0) > GAP * steps.min(where=keep, initial=np.inf):
        for part, kept in zip(np.split(steps, edges), np.split(keep, edges), strict=True):
            kept[kept] = ~(gaps := _gaps(part if kept.all() else part[kept]))
            counts["gaps"] += int(np.count_nonzero(gaps))
    _note_rounding(steps[:SAMPLE][keep[:SAMPLE]], request)


def _gaps(steps: Array) -> Flags:
    """Steps far longer than those around them, and than the run's own jitter explains."""
    gaps: Flags = steps > GAP * steps.min(initial=np.inf)
    if not gaps.any():
        return gaps
    calm = steps.max(where=~gaps, initial=0)
    # Few gaps, well clear of the other steps, lie beyond the fence wherever the quantiles are.
    if np.count_nonzero(gaps) > 0.2 * (len(steps) - 1) or steps[gaps].min() <= calm + _FENCE * (calm - steps.min()):
        lower, middle, upper = np.quantile(steps, [0.1, 0.5, 0.75])
        gaps &= steps > upper + _FENCE * min(upper - lower, 1.5 * middle)
    last, offsets = len(steps) - 1, np.arange(-_AROUND, _AROUND + 1)
    around = last - np.abs((np.flatnonzero(gaps)[:, None] + offsets) % (2 * last) - last)  # mirrored
    gaps[gaps] = steps[gaps] > GAP * np.median(steps[around], axis=1)
    return gaps


def _note_rounding(steps: Array, request: Request) -> None:
    """Steps of only n and n + 1 milliseconds, say, are those of a steady clock that was written too coarsely."""
    if len(steps) > _FEWEST and (digit := float(np.ptp(steps))) > _COARSE * steps.mean():
        digits = np.r_[steps / digit, np.log10(digit)]
        if np.allclose(digits, digits.round(), atol=0.01):
            request.notes.append(
                f"{quote(request.time)} steps by {steps.min():.4g} or {steps.max():.4g} s, as if it were rounded. "
                f"If the rows are evenly spaced, give dt={steps.mean():.4g} (--dt) in place of time."
            )
