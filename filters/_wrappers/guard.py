"""What the single and the vector wrapper share: fit actions to the space, price corrections, and watch the plant."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core import ScbfError, ScbfWarning
from scbf.core._internal import Array, Flags, check, domain, quote, sde, spaces, survives
from .._filter import Filter, knows_noise
from .._risk.filter import RiskFilter
from .._risk.scope import Scope, warn_if_different
from .watch import Watch


class Guard:
    """Works on batches: states (count, n) and actions (count, m)."""

    def __init__(
        self,
        env: spaces.AnyEnv,
        shield: Filter,
        state: spaces.StateFunction | None,
        penalty: float,
        watch: bool,
        count: int,
    ) -> None:
        if not isinstance(shield, Filter):
            raise ScbfError(f"shield must be a filter, such as RiskFilter(model, problem), got {quote(shield)}.")
        spaces.check_environment(env, shield.problem, state)
        self.problem, self.space = shield.problem, spaces.action_box(env)
        self.other, different = None, False
        own = spaces.own_problem(env) if state is None else None
        self.observes_state = own is not None
        if own:
            different = warn_if_different(shield, own)
            self.other = (
                own if own.safe != self.problem.safe and list(own.states) == list(self.problem.states) else None
            )
        rounding, certified = _rounding(env, domain(self.problem).box), isinstance(shield, RiskFilter) and not different
        self.scope = Scope(self.problem, count, rounding + 6 * sde(shield.model).flaws.sensor) if certified else None
        self.loop = shield.loop()
        self.penalty = check.number(penalty, "penalty")
        if self.penalty < 0:
            raise ScbfError(f"penalty must be 0 or more, got {penalty:g}. It is taken off the reward.")
        self.watch = Watch(shield.model, self.problem, count, rounding) if watch and knows_noise(shield) else None
        self.flagged = self.watch.flagged if self.watch else np.zeros(count, dtype=bool)
        self.warned = self.costed = False
        self.low, self.high = self.space.low.ravel(), self.space.high.ravel()
        limits = domain(self.problem).input_box
        self.exact = bool(np.all(limits == np.clip(limits.astype(self.space.dtype), self.low, self.high)))

    def begin(self, x: Array, fresh: Flags) -> None:
        """Episodes start at these of the states."""
        self.loop.reset(fresh)
        if self.watch:
            self.watch.begin(x, fresh)
        if self.scope:
            self.scope.begin(x, fresh)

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

    def review(self, x: Array, applied: Array, x_next: Array, real: Flags, info: dict[str, Any]) -> Flags:
        """Whether each step ended safe for the filter and the environment. Warns when a plant is first flagged.

        Safety goes by the true state, if the environment tells it.
        """
        if self.watch and (plant := self.watch(x, applied, x_next, real)) >= 0 and not self.warned:
            self.warned = True
            warnings.warn(
                f"The plant no longer matches the filter's model: {self.watch.finding(plant)}. The certificate no "
                "longer applies, and info['model_mismatch'] is set. Collect new data and build the filter again.",
                ScbfWarning,
                stacklevel=3,
            )
        for part in (info, info.get("final_info", {})) if self.observes_state else ():
            if "true_state" in part:
                told = np.reshape(part.get("_true_state", True), (-1, 1))
                x_next = np.where(told, np.reshape(part["true_state"], x_next.shape), x_next)
        safe = survives(self.problem, domain(self.problem).wrap(x_next))
        return safe & survives(self.other, domain(self.other).wrap(x_next)) if self.other else safe

    def has_own_cost(self, info: dict[str, Any], returned: list[Any]) -> bool:
        """Whether the environment has ever given a cost, in ``info`` or as the third of six values."""
        for part in (info, info.get("final_info", ())):
            self.costed |= "cost" in part and ("intervened" not in part or "unsafe" in part)  # not an inner wrapper's
        self.costed |= bool(returned)
        return self.costed


def _rounding(env: spaces.AnyEnv, box: Array) -> Array:
    """How finely each state can be observed. Far from the origin, float32 is coarse."""
    precision = 1e-15 if env.observation_space.dtype == np.float64 else 2e-7
    rounding: Array = 1e-5 * np.ptp(box, axis=0) + precision * np.abs(box).max(axis=0)
    return rounding
