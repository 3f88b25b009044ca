"""What the single and the vector wrapper share: fit actions to the space, price corrections, and watch the plant."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core import ScbfError, ScbfWarning, _checks, _spaces
from scbf.core._checks import Array, Flags
from scbf.core._errors import quote
from scbf.core._simulation import survives
from scbf.filters._filter import Filter
from scbf.filters._scope import warn_if_different
from scbf.filters._watch import Watch


class Guard:
    """Works on batches: states (count, n) and actions (count, m)."""

    def __init__(
        self,
        env: _spaces.AnyEnv,
        shield: Filter,
        state: _spaces.StateFunction | None,
        penalty: float,
        watch: bool,
        count: int,
    ) -> None:
        if not isinstance(shield, Filter):
            raise ScbfError(f"shield must be a filter, such as RiskFilter(model, problem), got {quote(shield)}.")
        _spaces.check_environment(env, shield.problem, state)
        self.problem, self.space = shield.problem, _spaces.action_box(env)
        self.judges = [self.problem]
        if state is None and (own := _spaces.own_problem(env)):
            warn_if_different(shield, own)
            self.judges += (
                [own] if own.safe != self.problem.safe and list(own.states) == list(self.problem.states) else []
            )
        self.penalty = _checks.number(penalty, "penalty")
        if self.penalty < 0:
            raise ScbfError(f"penalty must be 0 or more, got {penalty:g}. It is taken off the reward.")
        self.watch = Watch(shield.model, self.problem, count) if watch and shield._knows_noise else None
        self.flagged = self.watch.flagged if self.watch else np.zeros(count, dtype=bool)
        self.warned = False
        self.low, self.high = self.space.low.ravel(), self.space.high.ravel()
        limits = self.problem._input_box
        self.exact = bool(np.all(limits == np.clip(limits.astype(self.space.dtype), self.low, self.high)))

    def fit(self, actions: Array, proposals: Array, intervened: Flags) -> tuple[NDArray[Any], Flags]:
        """Actions that the space contains. Where a limit is not one of its floats, rounding is no intervention."""
        applied = actions.astype(self.space.dtype)
        if self.exact:
            return applied, intervened
        applied = np.clip(applied, self.low, self.high)
        return applied, intervened & (applied != proposals).any(axis=-1)

    def price(self, applied: Array, proposals: Array) -> Array:
        """The penalty on each correction. Mere clipping is free, and a NaN costs the most."""
        low, high = self.problem._input_box
        change = np.where(np.isnan(proposals), high - low, applied - np.clip(proposals, low, high))
        prices: Array = self.penalty * (change**2).sum(axis=-1)
        return prices

    def review(self, x: Array, applied: Array, x_next: Array, real: Flags) -> Flags:
        """Whether each step ended safe for the filter and the environment. Warns when a plant is first flagged."""
        if self.watch and (plant := self.watch(x, applied, x_next, real)) >= 0 and not self.warned:
            self.warned = True
            warnings.warn(
                f"The plant no longer matches the filter's model: {self.watch.finding(plant)}. The certificate no "
                "longer applies, and info['model_mismatch'] is set. Collect new data and build the filter again.",
                ScbfWarning,
                stacklevel=3,
            )
        first, *others = (survives(problem, problem._wrap(x_next)) for problem in self.judges)
        return first & others[0] if others else first
