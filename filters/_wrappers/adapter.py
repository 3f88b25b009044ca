"""What the single and the vector wrapper share: fit actions to the space, price corrections, and judge each step."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, Flags, check, domain, infos, quote, spaces, survives
from .._filter import Filter
from .._risk.filter import RiskFilter
from .scope import warn_if_different
from .supervisor import ActiveFilter


class Adapter:
    """Works on batches: states (count, n) and actions (count, m)."""

    def __init__(
        self, env: spaces.AnyEnv, problem: Problem, state: spaces.StateFunction | None, penalty: float
    ) -> None:
        spaces.check_environment(env, problem, state)
        self.problem, self.state, self.space = problem, state, spaces.action_box(env)
        self.own = own = spaces.own_problem(env) if state is None else None
        self.other = own if own and own.safe != problem.safe and list(own.states) == list(problem.states) else None
        self.rounding = _rounding(env, domain(problem).box)
        self.penalty = check.number(penalty, "penalty")
        if self.penalty < 0:
            raise ScbfError(f"penalty must be 0 or more, got {penalty:g}. It is taken off the reward.")
        self.costed = False
        self.low, self.high = self.space.low.ravel(), self.space.high.ravel()
        limits = domain(problem).input_box
        self.exact = bool(np.all(limits == np.clip(limits.astype(self.space.dtype), self.low, self.high)))

    def activate(self, shield: Filter, count: int, watch: bool) -> ActiveFilter:
        different = self.own is not None and warn_if_different(shield, self.own)
        return ActiveFilter(shield, count, self.rounding, watch, isinstance(shield, RiskFilter) and not different)

    def fit(self, actions: Array, proposals: Array, intervened: Flags) -> tuple[NDArray[Any], Flags]:
        """Actions that the space contains. Where a limit is not one of its floats, rounding is no intervention."""
        applied = actions.astype(self.space.dtype)
        if self.exact:
            return applied, intervened
        applied = np.clip(applied, self.low, self.high)
        return applied, intervened & (applied != proposals).any(axis=-1)

    def price(self, applied: Array, proposals: Array) -> Array:
        """The penalty on each correction. Mere clipping is free, and a NaN costs the most."""
        low, high = domain(self.problem).input_box
        change = np.where(np.isnan(proposals), high - low, applied - np.clip(proposals, low, high))
        prices: Array = self.penalty * (change**2).sum(axis=-1)
        return prices

    def safe(self, x_next: Array, info: dict[str, Any]) -> Flags:
        """For the filter and the environment. It goes by the true state, if the environment tells it."""
        x_next = infos.true_states(info, x_next) if self.own else x_next
        safe = survives(self.problem, domain(self.problem).wrap(x_next))
        return safe & survives(self.other, domain(self.other).wrap(x_next)) if self.other else safe

    def has_own_cost(self, info: dict[str, Any], returned: list[Any]) -> bool:
        """Whether the environment has ever given a cost, in ``info`` or as the third of six values."""
        for part in (info, info.get("final_info", ())):
            self.costed |= "cost" in part and ("intervened" not in part or "unsafe" in part)  # not an inner wrapper's
        self.costed |= bool(returned)
        return self.costed


def problem_of(shield: Filter) -> Problem:
    if not isinstance(shield, Filter):
        raise ScbfError(f"shield must be a filter, such as RiskFilter(model, problem), got {quote(shield)}.")
    return shield.problem


def _rounding(env: spaces.AnyEnv, box: Array) -> Array:
    """How finely each state can be observed. Far from the origin, float32 is coarse."""
    precision = 1e-15 if env.observation_space.dtype == np.float64 else 2e-7
    rounding: Array = 1e-5 * np.ptp(box, axis=0) + precision * np.abs(box).max(axis=0)
    return rounding
