"""Find the whole number of steps after which an input acts, and pair each step with the input that acted in it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, Flags, Indices
from scbf.core._symbolic import parse, sde, symbols
from ..._transitions import Transitions, ages, follows, increments
from ..regression.basis import Basis
from ..residuals.rounding import roundings
from ..residuals.windows import SIGNIFICANT, Windows, correlation

_REACHES = (4, 16, 50)
"""The longest delay of each pass. A pass must leave out that many steps of each run, so the short ones come first."""
_CONVINCING = 16.0
"""Twice the log likelihood ratio at which a delay is believed."""
_UNEVEN = 1.4
"""Where long steps are this many times the short ones, a time is no fixed number of steps."""
_OPEN = 0.25
"""In steps: the standard error at which the 95% interval of a delay reaches halfway to the next."""
_ROWS, _STRETCH, _TERMS = 12_000, 200, 100
_FILTERS = ((0, 0), (0, 0.3), (0, 0.6), (0, 0.85), (0, 0.95), (0.5, 0), (0.9, 0), (0.9, 0.6), (0.95, 0.85))
"""``(a, b)`` of ``w[k] = e[k] - a e[k-1] + b w[k-1]``. These whiten a sensor's errors (b), and a push (a)."""


class Delay(NamedTuple):
    steps: int = 0
    error: float = 0.0
    concerns: tuple[str, ...] = ()


def delayed(data: Transitions, steps: int) -> tuple[Transitions, Flags]:
    """With the inputs that acted, and the rows in which those are known. What preceded a run is never presumed."""
    if not steps:
        return data, np.ones(len(data), dtype=bool)
    known = ages(data) >= steps
    return dataclasses.replace(data, u=data.u[np.arange(len(data)) - steps * known]), known


def find_delay(data: Transitions, basis: Basis, known: Model, usable: Flags) -> Delay:
    """Compare regressions on the input of each earlier step.

    Under feedback, earlier inputs also tell of a sensor's error or of a push, and would pass for a delay. So each
    delay is judged at its own best filter of the residuals.

    Args:
        basis: In the states, inputs and disturbances.
        known: The part of the drift that needs no learning.
        usable: Which steps may be fitted.
    """
    age, best, error, reach = ages(data), 0, 0.0, 0
    longest = min(int(np.quantile(age, 0.8)), len(data) // 10)
    filters: Sequence[tuple[float, float]] = _FILTERS
    for limit in _REACHES:
        rows = excited_rows(data, usable & (age >= min(limit, longest)))
        if longest <= reach or len(rows) < 30:
            break
        reach, scan = min(limit, longest), _Scan(data, basis, known, rows)
        scores = scan.scores(reach, filters[:1])
        white = scan.is_white(int(scores.sum(axis=2).argmin()))
        scores = scores if white else scan.scores(reach, filters)
        totals = scores.min(axis=1).sum(axis=1)
        if totals[best] - totals.min() > _CONVINCING:
            best, weights = int(totals.argmin()), np.exp((totals.min() - totals) / 2)
            error = math.sqrt(weights @ (np.arange(len(totals)) - best) ** 2 / weights.sum())
        if white and best < reach and totals.max() - totals[best] > 4 * _CONVINCING:
            break
        if not white:
            filters = [filters[i] for i in sorted({0, *scores[best].argmin(axis=0).tolist()})]
    return _judged(data, best, error, reach)


def _judged(data: Transitions, steps: int, error: float, reach: int) -> Delay:
    if not steps:
        return Delay()
    short, usual, long = np.quantile(data.dt, [0.1, 0.5, 0.9])
    if long > _UNEVEN * short:
        late = f"The inputs act about {steps * usual:.2g} s late, but the steps differ in length"
        return Delay(concerns=(f"{late}, so the model has no delay. Log at one rate.",))
    concerns = []
    if steps == reach:
        concerns.append(f"The delay may be longer than {steps} step(s), which is the most that these runs can show.")
    if error > _OPEN:
        concerns.append(
            f"The data leave the delay open by about {2 * error:.1f} step(s). Vary the inputs more quickly."
        )
    return Delay(steps, max(error, 1e-3), tuple(concerns))


def excited_rows(data: Transitions, usable: Flags) -> Indices:
    """Stretches spread over the log, among those in which an input changes."""
    rows = np.flatnonzero(usable)
    if len(rows) <= _ROWS:
        return rows
    stretch = np.arange(len(rows)) // _STRETCH
    moves = (data.u[rows] != data.u[np.maximum(rows - 1, 0)]).any(axis=1)
    excited = np.unique(np.r_[stretch[moves], stretch[moves] + 1, 0])
    return rows[np.isin(stretch, excited[:: -(-len(excited) * _STRETCH // _ROWS)])]


class _Scan:
    """Regressions on some rows, at any delay."""

    def __init__(self, data: Transitions, basis: Basis, known: Model, rows: Indices) -> None:
        self.data, self.known, self.rows, self.changes = data, known, rows, increments(data)[rows]
        self.basis = basis.simplest(min(_TERMS, len(rows) // 10))
        self.follows = follows(data)[rows] & (np.diff(rows, prepend=-2) == 1)
        inputs = set(symbols(data.inputs))
        named = [parse(term, basis.names).free_symbols for term in self.basis.terms]
        # The terms with no input, then the bare inputs, then the products: three nested models.
        kinds = np.array([bool(each & inputs) + bool(each & inputs and each - inputs) for each in named])
        self.order, self.sizes = np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds, minlength=3))
        self.floors = roundings(data) ** 2 / np.median(data.dt)

    def scores(self, reach: int, filters: Sequence[tuple[float, float]]) -> Array:
        """Schwarz's criterion of each state's best model. Shape (delays, filters, n)."""
        found = []
        for steps in range(reach + 1):
            table = self._table(steps)
            before = np.roll(table, 1, axis=0) * self.follows[:, None]
            sums = (Windows.fading(b, self.follows).sums(table - a * before) for a, b in filters)
            found.append([self._score(each) for each in sums])
        return np.array(found)

    def is_white(self, steps: int) -> bool:
        features, targets = np.split(self._table(steps), [len(self.order)], axis=1)
        features /= np.maximum(np.linalg.norm(features, axis=0), 1e-300)
        gram = features.T @ features + 1e-12 * np.eye(len(self.order))
        residuals = (targets - features @ np.linalg.solve(gram, features.T @ targets)).T
        noisy = residuals[np.mean(residuals**2, axis=1) > self.floors]
        return all(abs(correlation(each, self.follows, lag)[1]) < SIGNIFICANT for each in noisy for lag in (1, 2))

    def _table(self, steps: int) -> Array:
        data, rows = self.data, self.rows
        root, points = np.sqrt(data.dt[rows, None]), np.c_[data.x[rows], data.u[rows - steps], data.d[rows]]
        targets = self.changes / root - sde(self.known).drift_tape(points) * root
        return np.hstack([self.basis(points)[:, self.order] * root, targets])

    def _score(self, table: Array) -> Array:
        size, gram = len(self.order), table.T @ table
        lengths = np.sqrt(np.diag(gram)[:size]) + 1e-300
        lower = np.linalg.cholesky(gram[:size, :size] / lengths / lengths[:, None] + 1e-11 * np.eye(size))
        parts, total = np.linalg.solve(lower, gram[:size, size:] / lengths[:, None]) ** 2, np.diag(gram)[size:]
        left = np.array([total - parts[:count].sum(axis=0) for count in self.sizes])
        variance = (np.maximum(left, 0) + 1e-7 * total) / len(table) + self.floors
        scores: Array = (len(table) * np.log(variance) + math.log(len(table)) * self.sizes[:, None]).min(axis=0)
        return scores
