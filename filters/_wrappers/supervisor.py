"""What stands between the policy and the plant inside a wrapper: a filter in use, or something that learns one."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from scbf.core import Problem, ScbfError, ScbfWarning
from scbf.core._internal import Array, Flags, dynamics, quote
from .._filter import Decision, Filter, knows_noise
from .._risk.filter import RiskFilter
from .adapter import Adapter
from .entries import EntryScope
from .scope import SENSOR_RADIUS, Scope, warn_if_different, warn_if_outside_box
from .watch import Watch


class Step(NamedTuple):
    """One step of each environment. For a single one, ``safe`` and what follows it are plain numbers."""

    x: Array
    u: Array
    """The inputs that took effect. NaN where a safety wrapper farther in has hidden them."""
    x_next: Array
    layouts: Array
    """Of the parameters, where the step ended."""
    real: Flags
    """False where the step was only a reset."""
    safe: Any
    ended: Any
    rewards: Any
    intervened: Any
    info: dict[str, Any]


class Supervisor(Protocol):
    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        """Episodes start at these of the states (count, n)."""

    def decide(self, x: Array, proposals: Array, layouts: Array) -> Decision:
        """For one state, or for one of each environment."""

    def allowed(self, x: Array, layouts: Array) -> Flags:
        """The choices that would pass, shape (count, choices)."""

    def review(self, step: Step) -> Mapping[str, Flags]:
        """Take in a step, and give the keys that it adds to ``info``."""


class ActiveFilter:
    """One filter at work on ``count`` plants, whose states are observed to within ``rounding``."""

    def __init__(self, shield: Filter, count: int, rounding: Array, watch: bool, certified: bool) -> None:
        model, problem = shield.model, shield.problem
        self.loop = shield.loop()
        self.scope = (
            Scope(problem, count, rounding + SENSOR_RADIUS * dynamics(model).flaws.sensor) if certified else None
        )
        self.watch = Watch(model, problem, count, rounding) if watch and knows_noise(shield) else None
        self.report = {"model_mismatch": self.watch.flagged if self.watch else np.zeros(count, dtype=bool)}
        self.warned, self.has_parameters = False, bool(problem.parameters)
        self.entries = EntryScope(shield, count) if isinstance(shield, RiskFilter) and problem.parameters else None
        self.unchecked = None if isinstance(shield, RiskFilter) else problem

    @classmethod
    def checked(cls, shield: Filter, adapter: Adapter, watch: bool) -> "ActiveFilter":
        """It warns if the environment's own problem asks more than the filter's."""
        different = adapter.own is not None and warn_if_different(shield, adapter.own)
        certified = isinstance(shield, RiskFilter) and not different
        return cls(shield, adapter.reader.count, adapter.rounding, watch, certified)

    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        if self.unchecked:
            problem, self.unchecked = self.unchecked, None
            warn_if_outside_box(problem, x)
        self.loop.reset(fresh)
        if self.watch:
            self.watch.begin(x, fresh)
        if self.scope:
            self.scope.begin(x, fresh)
        if self.entries:
            self.entries.begin(x, fresh, layouts)

    def decide(self, x: Array, proposals: Array, layouts: Array) -> Decision:
        return self.loop(x, proposals, layouts if self.has_parameters else None)

    def allowed(self, x: Array, layouts: Array) -> Flags:
        return self.loop.allowed(x, layouts)

    def review(self, step: Step) -> Mapping[str, Flags]:
        if (finding := self.follow(step, step.real)) and not self.warned:
            self.warned = True
            warnings.warn(
                f"The plant no longer matches the filter's model: {finding}. The certificate no "
                "longer applies, and info['model_mismatch'] is set. Build the filter again, from new data or "
                "with a richer basis.",
                ScbfWarning,
                stacklevel=4,
            )
        if not self.entries:
            return self.report
        covered = self.entries.covered & (self.scope.covers() if self.scope else False)
        return {**self.report, "certified": covered & ~self.report["model_mismatch"]}

    def follow(self, step: Step, rows: Flags) -> str:
        """Take in the step of some plants. Returns what is off about one that has just been flagged, if any."""
        if self.scope:
            self.scope.step(rows)
        if self.entries:
            self.entries.step(step.x_next, step.layouts, rows)
        if self.watch and (plant := self.watch(step.x, step.u, step.x_next, rows)) >= 0:
            return self.watch.finding(plant)
        return ""


def problem_of(shield: Filter) -> Problem:
    if not isinstance(shield, Filter):
        raise ScbfError(
            f"shield must be a filter, from RiskFilter(model, problem) or RiskFilter.load(path), got {quote(shield)}."
        )
    return shield.problem
