"""The rule seam: what an engine builds. It is plain arrays, and needs no sympy to run or to load."""

import abc
from collections.abc import Mapping
from typing import Any

import numpy as np

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, Indices, check, domain
from .._export.source import Source
from .._filter import Filter
from .._status import Status

_LOOK_AHEAD = 3
"""Substeps of one step. In one Euler step, a force would not yet have moved a position."""


class Weaknesses:
    """What attackers are told of a filter. One that can tell them more overrides these."""

    targets = 1
    """How many boundaries they can aim at."""
    entries = 0
    """How many they may lay out, of the problem's parameters."""
    worth_threads = 700
    """With fewer episodes than this, Python takes longer than the filter does, and a second thread only waits."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def clearance(self, x: Array) -> Array:
        """How far each state is from each boundary, shape (batch, boundaries): about 1 when far, below 0 when past."""
        return domain(self.problem).clearances.tape(x)

    def facing(self, layouts: Array) -> "Weaknesses":
        """The same, for a batch of states that each have these entries around them."""
        return self

    def room(self, x: Array, layouts: Array) -> Array:
        """How much more room each entry leaves than it must when it appears, shape (batch, entries, pieces)."""
        return domain(self.problem).parameters.evaluate(domain(self.problem).parameters.clearances.tape, x, layouts)

    def least_room(self) -> float:
        """About what that is at rest, in half-widths of the box."""
        return 0.0

    def steepest(self, x: Array, targets: Indices) -> Array:
        """The direction in [-1, 1] that most attacks each state's target (-1: the nearest). NaN if none stands out."""
        return np.full((len(x), len(self.problem.inputs)), np.nan)

    def tracking(self, x: Array, targets: Indices, reaches: Array) -> Array:
        """What a regulator proposes whose setpoint lies ``reaches`` half-widths of the box toward two ``targets``."""
        return self.steepest(x, targets[:, 0])

    def worst_disturbances(self, x: Array, layouts: Array, targets: Indices) -> Array:
        """The bound, -1 or 1, at which each disturbance most attacks each state's target. NaN if neither does."""
        return np.full((len(x), len(self.problem.disturbances)), np.nan)


class Rule(Filter, Weaknesses):
    """A filter for the nominal model that can be stored and attacked."""

    _checks_pair = False  # its RiskFilter has

    @abc.abstractmethod
    def decide(self, x: Array, u: Array, status: Status) -> int:
        """As ``Filter._solve``. Feasible means that the state is allowed, and the action meets the condition."""

    def decide_among(self, x: Array, u: Array, layouts: Array, status: Status) -> int:
        """As ``Filter._solve_among``, for a rule whose engine takes parameters."""
        return super()._solve_among(x, u, layouts, status)

    def rate_choices(self, x: Array, layouts: Array) -> Array:
        """As ``Filter._rate_choices``, for one whose engine takes choices."""
        return super()._rate_choices(x, layouts)

    @abc.abstractmethod
    def to_stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Settings for JSON, and arrays."""

    def to_c(self) -> Source:
        return self._to_c()

    def risks(self, x: Array, u: Array | None) -> Array:
        """The least risk from each state (batch, n), or after each action (batch, m)."""
        raise ScbfError("This filter has no risk map. Only one computed on a grid, up to three states, does.")

    def worst_disturbances(self, x: Array, layouts: Array, targets: Indices) -> Array:
        """By the clearance after one mean step."""
        where, count = domain(self.problem), len(self.problem.disturbances)
        middle, swing = where.disturbance_box.mean(axis=0), np.diag(np.ptp(where.disturbance_box, axis=0) / 2)
        d, ahead = np.repeat(middle + np.vstack([swing, -swing]), len(x), axis=0), np.tile(x, (2 * count, 1))
        with np.errstate(all="ignore"):
            for _ in range(_LOOK_AHEAD):
                rates = self.model.drift(ahead, where.actions.middle, d)
                ahead = where.wrap(ahead + self.problem.dt / _LOOK_AHEAD * rates)
            clearances, aims = self.clearance(ahead), np.tile(targets, 2 * count)
            least = clearances.min(axis=1)
            if where.parameters:
                entries = where.parameters.clearance(ahead, np.tile(layouts, (2 * count, 1, 1))).min(axis=1)
                least = np.where(np.isfinite(entries) & (aims >= 0), entries, np.minimum(least, entries))
            aimed = np.flatnonzero((aims >= 0) & (aims < clearances.shape[1]) & (self.targets > 1))
            least[aimed] = clearances[aimed, aims[aimed]]
            high, low = least.reshape(2, count, len(x))
            return np.where(high != low, np.sign(low - high), np.nan).T

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        return self.decide(x, u, status)

    def _solve_among(self, x: Array, u: Array, layouts: Array, status: Status) -> int:
        return self.decide_among(x, u, layouts, status)

    def _rate_choices(self, x: Array, layouts: Array) -> Array:
        return self.rate_choices(x, layouts)


def stored_units(problem: Problem, arrays: Mapping[str, Any]) -> Array:
    """In which each input's change is measured. Version 1 of the format has none, and measures in the user's."""
    units = check.floats(arrays.get("units", np.ones(len(problem.inputs))), "units")
    if units.shape != (len(problem.inputs),) or not np.all((units >= 1) & (units < np.inf)):
        raise ScbfError("Its units do not fit its inputs. Build the filter again.")
    return units
