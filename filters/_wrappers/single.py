"""Put a filter between any policy and one Gymnasium environment."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, check, domain, layers, spaces
from .._filter import Filter
from .adapter import Adapter, problem_of
from .supervisor import Step, Supervisor

_REAL, _RESET = np.ones(1, dtype=bool), np.zeros(1, dtype=bool)


class Supervised(gym.Wrapper[Any, Any, Any, Any]):
    """An environment whose every action passes through a supervisor."""

    def __init__(self, env: gym.Env[Any, Any], adapter: Adapter, supervisor: Supervisor) -> None:
        super().__init__(env)
        self._adapter, self._supervisor = adapter, supervisor
        self._x: Array | None = None
        self._autoresets = [layer for layer in layers.wrappers(env) if isinstance(layer, gym.wrappers.Autoreset)]
        self._drawn: Any = env.unwrapped if env.render_mode and hasattr(env.unwrapped, "_intervened") else None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._x = spaces.read_state(observation, self._adapter.state, len(self._adapter.problem.states))
        self._supervisor.begin(self._x[None], _REAL)
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        x, adapter, shape = self._x, self._adapter, self._adapter.space.shape
        if x is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        proposal = check.floats(action, "The action").ravel()
        restarts = bool(self._autoresets) and any(layer.autoreset for layer in self._autoresets)
        # An episode may have ended in NaN.
        u, intervened, feasible = self._supervisor.decide(
            domain(adapter.problem).start_box[0] if restarts else x, proposal
        )
        applied, intervened = adapter.fit(u, proposal, intervened & (not restarts))
        if self._drawn is not None:
            spaces.show_intervention(self._drawn, intervened)
        result: Any = self.env.step(applied.reshape(shape).copy())
        layers.check_physics(self.env)
        observation, reward, *cost, terminated, truncated, info = result
        self._x = spaces.read_state(observation, adapter.state, len(x))
        ends, real, ended = self._x[None], _RESET if restarts else _REAL, terminated or truncated
        safe = restarts or adapter.safe(ends, info)[0]
        report = self._supervisor.review(Step(x[None], u[None], ends, real, safe, ended, reward, intervened, info))
        if restarts:
            self._x = None  # a supervisor that is interrupted here needs a reset
            self._supervisor.begin(ends, _REAL)
            self._x = ends[0]
        if intervened and adapter.penalty:
            reward = float(reward) - float(adapter.price(u, proposal))
        costs = {"cost": 0.0 if safe else 1.0}
        if adapter.has_own_cost(info, cost):
            costs = {"cost": cost[0] if cost else info.get("cost", 0.0), "unsafe": not safe}
        info = {
            **info,
            "proposed_action": proposal.reshape(shape),
            "applied_action": applied.reshape(shape),
            "intervened": bool(intervened),
            "feasible": restarts or feasible,
            **costs,
        }
        for key, flags in report.items():
            info[key] = bool(flags[0])
        return observation, reward, *cost, terminated, truncated, info  # type: ignore[return-value]


class SafetyWrapper(Supervised, gym.utils.RecordConstructorArgs):
    """Passes every action through ``shield`` before the environment gets it.

    Each step adds to ``info``: ``proposed_action`` and ``applied_action``, in the action's shape; ``intervened``;
    ``feasible``; ``cost``, 1.0 if the step ends outside the safe set; and ``model_mismatch``, true from the step on
    which the plant is found not to match the model, so that a certificate no longer applies. It warns once
    of a start, and once of an episode's length, that a risk filter's certificate does not cover.

    An environment's own cost stays in ``cost``, and ``unsafe`` then says whether the step ended outside the safe set.
    One whose step gives Safety-Gymnasium's six values still gives six. A step that an inner ``Autoreset`` spends on
    a reset starts a new episode, and counts as feasible, with no intervention and no cost.

    Args:
        env: Its action space is a ``Box``, in the units of the problem's inputs.
        shield: Any filter.
        state: A function from one observation to the state, shape (n,). By default they are the same.
        penalty: This times the squared size of the correction, in input units, is taken off the reward.
        watch: Whether to compare each step with the model.

    Example:
        >>> from scbf.filters import ZeroingFilter
        >>> env = gym.make("scbf.envs:scbf/ACC-v0", start=(16, 11))
        >>> env = SafetyWrapper(env, ZeroingFilter(env.unwrapped.model, env.unwrapped.problem))
        >>> _ = env.reset(seed=0)
        >>> info = env.step([1.0])[-1]
        >>> info["intervened"], info["applied_action"]
        (True, array([-1.], dtype=float32))
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        shield: Filter,
        state: spaces.StateFunction | None = None,
        *,
        penalty: float = 0.0,
        watch: bool = True,
    ) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise ScbfError("This is a vector environment. Wrap it in VectorSafetyWrapper.")
        adapter = Adapter(env, problem_of(shield), state, penalty)
        gym.utils.RecordConstructorArgs.__init__(
            self, shield=shield, state=state, penalty=penalty, watch=watch, _disable_deepcopy=True
        )
        Supervised.__init__(self, env, adapter, adapter.activate(shield, 1, watch))
        self.shield = shield
