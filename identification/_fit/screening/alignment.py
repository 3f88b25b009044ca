"""Notice an input that is logged some rows after the step in which it acted.

A later row's input then explains each step. So it does under feedback, where it reacts to the step's noise. Three
things tell a shifted column from a controller:

1. Beside the later input, the step's own input explains next to nothing of any state.
2. The later input still explains the step, given the states that a controller had seen by then.
3. It does not seem to act against the step's own input, as a controller that takes a disturbance back does.
   If it is mostly held, it must instead explain the steps equally well while it is held and when it moves.

An input that is logged too early cannot be told from a delay, and is found as one.
"""

from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Flags, Indices
from ..._transitions import Transitions, ages, follows, increments
from ..regression.basis import Basis
from ..residuals.rounding import roundings
from .delay import excited_rows

_FARTHEST = 12
"""Rows ahead that are tried."""
_FEWEST_ROWS, _MOST_TERMS = 30, 60
_CONVINCING = 30.0
"""Twice the log likelihood ratio at which a later input counts. Chance passes it once in 20 million tests."""
_SIGNIFICANT = 16.0
"""That at which the step's own input counts: four standard errors."""
_MATERIAL = 0.02
"""The same for each row, which is about the share of the variance explained. A sensor's errors can feign less."""
_MINOR = 0.25
"""Evidence under this share of that for the later input is no rival to it, up to this much for each row."""
_HELD = 0.45
"""An input that stays exactly as it was on this share of the rows, as on every other, does not answer each step."""
_ALIKE = 2.0
"""The most that the residual variance may differ between the rows in which it is held and those in which it moves."""


def find_late_inputs(data: Transitions, state_terms: Basis, usable: Flags, delay: int) -> list[str]:
    """A concern for each such input. ``data`` are as they were logged, and ``delay`` is the model's, in steps."""
    left = _rows_left(data)
    reach = min(_FARTHEST, int(np.median(left)))
    rows = excited_rows(data, usable & (left >= reach) & (ages(data) >= delay))
    if not reach or len(rows) < _FEWEST_ROWS:
        return []
    steps = _Steps(data, state_terms.simplest(min(_MOST_TERMS, len(rows) // 10)), rows, sorted({0, delay}))
    return [
        f"The steps follow {name} as it is logged {lead} row(s) later, so its gain may be wrong. A row must hold a "
        f"state and the input that was applied from it: shift {name} up by {lead} row(s), and identify again. If the "
        f"rows are already so, feedback hides the gain: add noise to {name}."
        for j, name in enumerate(data.inputs)
        if (lead := steps.lead(j, reach))
    ]


def _rows_left(data: Transitions) -> Indices:
    """How many rows of its run come after each."""
    run = np.cumsum(~follows(data))
    left: Indices = np.bincount(run)[run] - 1 - ages(data)
    return left


class _Effect(NamedTuple):
    """Of some inputs on each state's step: twice the log likelihood ratio, and the sum of their gains."""

    evidence: Array
    gain: Array


class _Steps:
    """Regressions of some rows' steps on the inputs of other rows."""

    def __init__(self, data: Transitions, terms: Basis, rows: Indices, lags: list[int]) -> None:
        self.data, self.terms, self.rows, self.lags = data, terms, rows, lags
        self.rates = increments(data)[rows] / data.dt[rows, None]
        self.floors = roundings(data) ** 2 / np.median(data.dt) ** 2
        self.u = data.u - data.u.mean(axis=0)
        self.drift = _span(np.c_[terms(data.x[rows]), data.d[rows]])

    def lead(self, j: int, reach: int) -> int:
        """By how many rows input ``j`` is logged late, or 0."""
        sent = np.stack([self.u[self.rows - lag] for lag in self.lags], axis=2)
        own, others = sent[:, j], np.delete(sent, j, axis=1).reshape(len(sent), -1)
        ahead = self.u[self.rows[:, None] + np.arange(1, reach + 1), j]
        rates, own_left, ahead_left = _residuals([self.rates, own, ahead], self.drift, others)
        lead = 1 + int(np.argmax([self._effect(rates, each[:, None]).evidence.sum() for each in ahead_left.T]))
        later = ahead_left[:, [lead - 1]]

        for_later = self._effect(*_residuals([rates, later], _span(own_left))).evidence
        state, negligible = int(for_later.argmax()), _MATERIAL * len(rates)
        if for_later[state] < max(_CONVINCING, negligible):
            return 0
        # The three tests above, in turn.
        for_own = self._effect(*_residuals([rates, own_left], _span(later))).evidence
        if np.any(for_own > np.maximum(_MINOR * np.minimum(for_later, len(rates)), max(_SIGNIFICANT, negligible))):
            return 0
        seen = [self.terms(self.data.x_next[self.rows]), *(self.data.x_next[self.rows + k] for k in range(1, lead))]
        unseen = self._effect(*_residuals([self.rates, ahead[:, [lead - 1]]], _span(np.hstack([*seen, others, own]))))
        if unseen.evidence[state] < _MINOR * for_later[state]:
            return 0
        held = ahead[:, lead - 1] == self.u[self.rows + lead - 1, j]
        if lead > 1 and _HELD < held.mean() < 1:  # a fixed hold gives the own input an opposed sign, from two rows on
            # A controller that saturates, or runs at a slower rate, is held too, but answers only some of the steps.
            misses = _residuals([rates[:, state]], _span(later))[0] ** 2
            lesser, greater = sorted([misses[held].mean(), misses[~held].mean()])
            return lead if greater < _ALIKE * (lesser + self.floors[state]) else 0
        # If the input is late, those in between came just before the one that acted, and leave its own little to tell.
        alone = self._effect(*_residuals([rates, own_left], _span(ahead_left[:, : lead - 1])))
        opposed = alone.gain[state] * self._effect(rates, later).gain[state] < 0
        # Under feedback, the share of the noise that the later input leaves would still show the own input's effect.
        expected = alone.evidence[state] * np.exp(-for_later[state] / len(rates))
        refuted = expected > _SIGNIFICANT and for_own[state] < _MINOR * expected
        return 0 if opposed and alone.evidence[state] > _SIGNIFICANT and not refuted else lead

    def _effect(self, rates: Array, inputs: Array) -> _Effect:
        gains = np.linalg.lstsq(inputs, rates, rcond=1e-8)[0]
        before, after = (np.mean(each**2, axis=0) + self.floors for each in (rates, rates - inputs @ gains))
        return _Effect(len(rates) * np.log(before / after), gains.sum(axis=0))


def _span(columns: Array) -> Array:
    """An orthonormal basis of the columns."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    values, axes = np.linalg.eigh(columns.T @ columns)
    basis: Array = columns @ (axes[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))
    return basis


def _residuals(tables: list[Array], span: Array, more: Array | None = None) -> list[Array]:
    """What is left of each table, beside an orthonormal ``span`` and some ``more`` columns."""
    if more is not None:
        *tables, more = _residuals([*tables, more], span)
        span = _span(more)
    return [table - span @ (span.T @ table) for table in tables]
