"""How one environment, single or vector, meets a problem: its states, its actions, and the verdict on each step."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core import Problem, ScbfWarning
from scbf.core._internal import (
    ActionMap,
    Array,
    DivergenceCheck,
    Flags,
    LayoutReader,
    StateFunction,
    StateReader,
    domain,
    infos,
    reader_for,
    spaces,
    survives,
)
from .penalty import Penalty, Pricing

_OVERRIDDEN = 1e-3
"""An inner filter that moves an action by less than this share of its range has only rounded it."""


class Adapter:
    """Works on batches: states (count, n) and actions (count, m).

    Attributes:
        own: The environment's own problem, if it has one and its observation is the state.
        rounding: How finely each state can be observed.
    """

    def __init__(self, env: spaces.AnyEnv, problem: Problem, reader: StateReader, penalty: Penalty) -> None:
        self.problem, self.reader, self.actions = problem, reader, ActionMap(env, problem)
        self.space, self.layouts = self.actions.space, LayoutReader(env, domain(problem).parameters)
        self.price = Pricing(penalty, domain(problem).input_box)
        self.own = own = spaces.own_problem(env) if reader.direct else None
        self.other = own if own and own.safe != problem.safe and list(own.states) == list(problem.states) else None
        self.other_layouts = LayoutReader(env, domain(self.other).parameters) if self.other else None
        self.rounding = _rounding(env, domain(problem).box)
        self.check_physics, self.inner = DivergenceCheck(env), infos.InnerFilter(env)
        self.costed = self.overridden = False
        limits = domain(problem).input_box
        self.exact = not self.actions.sizes and bool(np.all(limits == self.actions.write(limits)))

    @classmethod
    def checked(cls, env: spaces.AnyEnv, problem: Problem, state: StateFunction | None, penalty: Penalty) -> "Adapter":
        """For a problem that the user wrote, and that the environment may not fit."""
        spaces.check_environment(env, problem, state)
        return cls(env, problem, reader_for(env, problem, state), penalty)

    def fit(self, actions: Array, proposals: Array, intervened: Flags) -> tuple[NDArray[Any], Flags]:
        """Actions that the space contains. Where a limit is not one of its floats, rounding is no intervention."""
        if self.exact:
            return actions.astype(self.space.dtype), intervened
        applied = self.actions.write(actions)
        return applied, intervened if self.actions.sizes else intervened & (applied != proposals).any(axis=-1)

    def as_sent(self, proposals: Array) -> NDArray[Any]:
        """Proposed inputs, as the actions that they were read from."""
        return self.actions.write(proposals) if self.actions.sizes else proposals

    def effective(self, u: Array, sent: NDArray[Any], info: dict[str, Any]) -> Array:
        """The inputs that took effect: ``u``, unless a safety wrapper farther in changed them. NaN where unknown."""
        if not self.inner.present:
            return u
        applied = self.actions.known(self.inner.applied(info, sent.reshape(len(u), -1).astype(np.float64)))
        slack = _OVERRIDDEN * np.ptp(domain(self.problem).input_box, axis=0)
        if not (self.overridden or np.all(np.abs(applied - u) <= slack)):
            self.overridden = True
            warnings.warn(
                "A safety wrapper inside this one has changed the applied_action, so this one's certificate does not "
                "apply. Give one filter all the constraints.",
                ScbfWarning,
                stacklevel=3,
            )
        return applied

    def safe(self, x_next: Array, layouts: Array, info: dict[str, Any]) -> Flags:
        """For the filter and the environment. It goes by the true state, if one of this library's gives that."""
        x_next = infos.read(info, "true_state", x_next) if self.own else x_next
        safe = survives(self.problem, domain(self.problem).wrap(x_next), layouts)
        if self.other and self.other_layouts:
            safe &= survives(self.other, domain(self.other).wrap(x_next), self.other_layouts.after_step(info))
        return safe

    def has_own_cost(self, info: dict[str, Any], returned: list[Any]) -> bool:
        """Whether the environment has ever given a cost, in ``info`` or as the third of six values."""
        key = "unsafe" if self.inner.present else "cost"  # an inner wrapper gives a cost of its own otherwise
        self.costed = self.costed or bool(returned) or key in info or key in info.get("final_info", ())
        return self.costed


def _rounding(env: spaces.AnyEnv, box: Array) -> Array:
    """Far from the origin, float32 is coarse."""
    precision = 1e-15 if env.observation_space.dtype == np.float64 else 2e-7
    rounding: Array = 1e-5 * np.ptp(box, axis=0) + precision * np.abs(box).max(axis=0)
    return rounding
