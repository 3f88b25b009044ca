"""What stands between the policy and the plant inside a wrapper: a filter in use, or something that learns one."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from scbf.core import ScbfWarning
from scbf.core._internal import Array, Flags, sde
from .._filter import Decision, Filter, knows_noise
from .scope import Scope
from .watch import Watch


class Step(NamedTuple):
    """One step of each environment. For a single one, ``safe`` and what follows it are plain numbers."""

    x: Array
    u: Array
    x_next: Array
    real: Flags
    """False where the step was only a reset."""
    safe: Any
    ended: Any
    rewards: Any
    intervened: Any
    info: dict[str, Any]


class Supervisor(Protocol):
    def begin(self, x: Array, fresh: Flags) -> None:
        """Episodes start at these of the states (count, n)."""

    def decide(self, x: Array, proposals: Array) -> Decision:
        """For one state, or for one of each environment."""

    def review(self, step: Step) -> Mapping[str, Flags]:
        """Take in a step, and give the keys that it adds to ``info``."""


class ActiveFilter:
    """One filter at work on ``count`` plants, whose states are observed to within ``rounding``."""

    def __init__(self, shield: Filter, count: int, rounding: Array, watch: bool, certified: bool) -> None:
        model, problem = shield.model, shield.problem
        self.loop = shield.loop()
        self.scope = Scope(problem, count, rounding + 6 * sde(model).flaws.sensor) if certified else None
        self.watch = Watch(model, problem, count, rounding) if watch and knows_noise(shield) else None
        self.report = {"model_mismatch": self.watch.flagged if self.watch else np.zeros(count, dtype=bool)}
        self.warned = False

    def begin(self, x: Array, fresh: Flags) -> None:
        self.loop.reset(fresh)
        if self.watch:
            self.watch.begin(x, fresh)
        if self.scope:
            self.scope.begin(x, fresh)

    def decide(self, x: Array, proposals: Array) -> Decision:
        return self.loop(x, proposals)

    def review(self, step: Step) -> Mapping[str, Flags]:
        if (finding := self.follow(step, step.real)) and not self.warned:
            self.warned = True
            warnings.warn(
                f"The plant no longer matches the filter's model: {finding}. The certificate no "
                "longer applies, and info['model_mismatch'] is set. Build the filter again, from new data or "
                "with a richer basis.",
                ScbfWarning,
                stacklevel=3,
            )
        return self.report

    def follow(self, step: Step, rows: Flags) -> str:
        """Take in the step of some plants. Returns what is off about one that has just been flagged, if any."""
        if self.scope:
            self.scope.step(rows)
        if self.watch and (plant := self.watch(step.x, step.u, step.x_next, rows)) >= 0:
            return self.watch.finding(plant)
        return ""
