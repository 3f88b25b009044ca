"""Keep a controller that acts within an aligned step from biasing the model."""

import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, quote
from .log import Request
from .signals import Signal, latest, mean_held

_HIDDEN = 0.1
"""The share of sigma that a controller may cancel within a step."""
_FEWEST = 30
"""The steps that it takes to see feedback."""
_ERRORS, _CORRELATION = 5, 0.15
"""Feedback shows by this many standard errors, and by more than a staircase beside a slow sensor can feign."""


def instrument(aligned: list[Array], signals: list[Signal], n: int, at: Array, steps: Flags, request: Request) -> None:
    """A step's mean input answers that step's noise, which biases ``g``. So predict it from the start, in place."""
    table, usual = np.column_stack(aligned), np.array([np.median(np.diff(t)) for t, _ in signals])
    fastest, faster = usual[:n].min(), usual < 0.9 * usual[:n].min()
    complete = np.asarray(np.isfinite(table).all(axis=1))
    rows = np.flatnonzero(steps[:-1] & complete[:-1] & complete[1:])
    readings = np.r_[np.sort(np.concatenate([t for t, _ in signals[:n]])), np.inf] - 1e-3 * fastest
    given, known, loops = table[rows], table[rows], []
    for i, (t, u) in enumerate(signals[n:], start=n):
        # A controller no faster than the sensors learns nothing until their next reading.
        until = at if faster[i] else readings[np.searchsorted(readings, at, side="right")]
        first, clock = u[latest(t, until[rows])], signals[usual[:n].argmin()][0] if faster[i] else t
        moves = len(rows) > _FEWEST and not np.allclose(first, given[:, i])
        if moves and _reacts(clock, u[latest(t, clock)], signals, n):
            known[:, i] = first
            loops.append(i)
    if not loops:
        return
    earlier = [u[latest(t, at[rows])] for t, u in signals[n:]]
    foreseen = given - _residuals(np.column_stack([known, *earlier]), given)
    rates = (table[rows + 1, :n] - given[:, :n]) / np.diff(at)[rows, None]
    gains = np.linalg.lstsq(foreseen - foreseen.mean(axis=0), rates - rates.mean(axis=0), rcond=None)[0]
    closed, own = ((rates - each @ gains).std(axis=0) + 1e-300 for each in (foreseen, given))
    if faster[loops].all() and np.any(closed > 2 * own):  # a quiet plant shows when a fast input moved: no feedback
        return
    name, hidden = quote(request.names[loops[0]]), max(float(np.max(1 - closed / own)), 0)
    finding = f"{name} reacts to the states within a step of the slowest sensor, and cancels {hidden:.0%} of the noise."
    if hidden > _HIDDEN:
        raise ScbfError(f"{finding} The plant would seem too quiet. Log that sensor faster, or leave its state out.")
    for i in loops:
        aligned[i][rows] = foreseen[:, i]
    request.notes.append(f"{finding} Sigma is that much too low. The input is predicted from each step's start.")


def _reacts(t: Array, u: Array, signals: list[Signal], n: int) -> bool:
    """Whether an input follows what a state has just done, beyond what the past foretold."""
    if len(t) < _FEWEST:
        return False
    x = np.column_stack([values[latest(times, t)] for times, values in signals[:n]])
    held = np.column_stack([column for s in signals[n:] for column in (s[1][latest(s[0], t)], mean_held(s, t))])
    news = _residuals(np.c_[x[:-3], held[:-3], held[1:-2], held[2:-1]], np.c_[u[3:], x[1:-2], x[2:-1], x[3:]])
    products, sizes = news[:, :1] * news[:, 1:], np.linalg.norm(news, axis=0)
    least = np.maximum(_ERRORS * np.linalg.norm(products, axis=0), _CORRELATION * sizes[0] * sizes[1:])
    return bool(np.any(np.abs(products.sum(axis=0)) > least))


def _residuals(terms: Array, targets: Array) -> Array:
    """Of least squares with a constant, in any units."""
    terms, targets = (terms - terms.mean(axis=0)) / (terms.std(axis=0) + 1e-300), targets - targets.mean(axis=0)
    return np.asarray(targets - terms @ np.linalg.lstsq(terms, targets, rcond=None)[0])
