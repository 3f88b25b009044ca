"""The period of each state that is an angle: as given, as its unit says, or as its wraps show."""

import math
import re

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, check, quote
from .log import SAMPLE, Column, Request
from .units import stated_turn, turn_in

_WRAP, _FAST = 0.75, 0.25
"""As shares of a turn: a wrap jumps by more than the first, and an angle moves by less than the second in a step."""
_STRAYS = 0.2
"""The jumps of any other size, such as glitches, that are allowed for each wrap."""
_WRAPS = 3
"""Fewer wraps than this, at a period that is not an angle's alone, could as well be resets."""
_TURNS, _RARE = 8, 0.01
"""An angle may not be in radians if it then spans more turns than this, or moves fast in over this share of steps."""
_SLACK = 1e-3
"""How far a period or an angle may be off for its rounding, as a share of a turn."""


def period_of(
    column: Column, x: Array, x_next: Array, named: bool, given: float | str | None, request: Request
) -> float | None:
    """None for a state that is no angle."""
    name, stated = quote(column.name), stated_turn(column)
    cure = "Give its period, or its unit, as in angles={'a': 4096} or angles={'a': 'deg'} (--angles a=4096)."
    if isinstance(given, str):
        given = turn_in(given) or (float(given) if re.fullmatch(r"\d*\.?\d+", given.strip()) else given)
    if isinstance(given, str):
        raise ScbfError(f"{quote(given)} is no known unit for the angle {name}. {cure}")
    given = None if given is None else check.positive(given, f"The period of {name}")
    found, wraps = _wrapping(x, x_next, [each for each in (given, stated) if each])
    if given:
        turns = (found or stated or given) / given
        if abs(turns - max(round(turns), 1)) > 10 * _SLACK:
            raise ScbfError(
                f"The period of {name} is given as {given:.6g}, but a turn in the log is {found or stated:.6g}. "
                "Write the log, the problem and the period in one unit, such as radians or degrees."
            )
        return given
    if found and not (named or stated or wraps >= _WRAPS or found in (math.tau, 360) or found % 256 == 0):
        request.doubts.append(
            f"{name} jumps by {found:.6g} on {wraps} step(s), which were kept. If it wraps with that period, name it "
            "in angles (--angles). If it is reset, name the episode column."
        )
        return None
    period = found or (stated if named else None)
    if period and not (named and period == math.tau):
        why = f"wraps on {wraps:,} step(s)" if found else "states its unit"
        request.notes.append(f"{name} {why}, and is taken for an angle with a period of {period:.6g}.")
    if period or not named:
        return period
    span, fast = float(np.ptp(x)) / math.tau, np.mean(np.abs(_fold(x_next - x, math.tau)) > _FAST * math.tau) > _RARE
    counted = re.search(r"(?i)count|tick|pulse|step|cnt", " ".join([column.name, *column.labels]))
    if (fast and span > _TURNS) or (span > 1 and (counted or not (x % 1).any())):
        raise ScbfError(f"The angle {name} does not seem to be in radians, and shows no period of its own. {cure}")
    if span > _TURNS or (fast and span > 1 + 10 * _SLACK):
        request.doubts.append(f"The angle {name} spans {span:.3g} turns, if it is in radians and not degrees. {cure}")
    return math.tau


def _wrapping(x: Array, x_next: Array, likely: list[float]) -> tuple[float | None, int]:
    """The period at which a state wraps, if it does, and how often.

    It lies in [0, period] or [-period/2, period/2], comes close to both ends, and once its steps are taken the short
    way round, those across the ends are like their neighbours.
    """
    some = slice(None, None, len(x) // SAMPLE + 1)  # most states are cleared without a copy of a long log
    span, blocks = float(np.ptp(x[some])), (slice(k, k + SAMPLE) for k in range(0, len(x), SAMPLE))
    sizes = np.abs(x_next[some] - x[some])
    if np.mean((sizes > _FAST * span) & (sizes < _WRAP * span)) > _STRAYS / 2:
        return None, 0
    if not any(np.abs(x_next[block] - x[block]).max() > _WRAP * span for block in blocks):
        return None, 0
    low, high, steps = min(x.min(), x_next.min()), max(x.max(), x_next.max()), x_next - x
    span, whole = float(high - low), not (x % 1).any()
    wraps = np.abs(steps) > _WRAP * span
    count, others = int(wraps.sum()), np.abs(steps) < _FAST * span
    reset = count >= _WRAPS and not whole and not np.ptp(x_next[wraps])
    if reset or not count or (~wraps & ~others).sum() > _STRAYS * count or len(np.unique(x[some])) < 8:
        return None, 0
    circles = np.histogram(x[some], 8)[0].all()  # then noise that was added after the wrap may overshoot the ends
    for period in [*likely, math.tau, 360.0, *_round_numbers(span), *([span + 1] if whole else [])]:
        short = _fold(steps, period)
        surprise = short - (np.roll(short, 1) + np.roll(short, -1)) / 2
        noise = max(float(np.sqrt(np.mean(surprise[others] ** 2))), whole / 2, _SLACK**2 * period)
        slack = _SLACK * period + circles * 3 * noise
        inside = (low >= -slack and high <= period + slack) or max(-low, high) <= period / 2 + slack
        # Each wrap leaves a reading within a step of either end, so the nearest of them is within step / count.
        reaches = period - span <= 8 * np.abs(short[wraps]).mean() / count + whole + _SLACK * period
        if period >= 1 and inside and reaches and np.median(np.abs(surprise[wraps])) < 3 * noise:
            return period, count
    return None, 0


def _round_numbers(span: float) -> list[float]:
    """Near a span, the roundest first: powers of 2 and numbers of one digit, and then those of two and three."""
    decade = 10.0 ** math.floor(math.log10(span))
    first = [2.0 ** round(math.log2(span)), decade * round(span / decade)]
    finer = [unit * math.ceil(span / unit) for unit in (decade / 10, decade / 100) if unit >= 1]
    return sorted(first, key=lambda period: abs(period - span)) + finer


def _fold(steps: Array, period: float) -> Array:
    return np.asarray(steps - period * np.round(steps / period))
