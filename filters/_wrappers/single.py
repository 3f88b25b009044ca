"""Put a filter between any policy and one Gymnasium environment."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, StateFunction, check, domain, layers, spaces
from .._filter import Filter
from .adapter import Adapter
from .penalty import Penalty
from .supervisor import ActiveFilter, Step, Supervisor, problem_of
from .tally import Tally

_YES, _NO = np.ones(1, dtype=bool), np.zeros(1, dtype=bool)


class Supervised(gym.Wrapper[Any, Any, Any, Any]):
    """An environment whose every action passes through a supervisor."""

    def __init__(self, env: gym.Env[Any, Any], adapter: Adapter, supervisor: Supervisor) -> None:
        super().__init__(env)
        self._adapter, self._supervisor, self._tally = adapter, supervisor, Tally(_NO.copy())
        self._x: Array | None = None  # shape (1, n)
        self._autoresets = [layer for layer in layers.wrappers(env) if isinstance(layer, gym.wrappers.Autoreset)]
        self._drawn: Any = env.unwrapped if env.render_mode and hasattr(env.unwrapped, "_intervened") else None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._x, x = None, self._adapter.reader.after_reset(observation, info, _YES)
        self._adapter.layouts.after_reset(info, _YES)
        self._begin(x)
        return observation, info

    def action_masks(self) -> Flags:
        """Which actions would pass now, as MaskablePPO asks. At least one always does."""
        if self._x is None:
            raise gym.error.ResetNeeded("Call reset before action_masks.")
        x = self._x if np.isfinite(self._x).all() else domain(self._adapter.problem).start_box[:1]
        masks: Flags = self._adapter.actions.masks(self._supervisor.allowed(x, self._adapter.layouts.now))[0]
        return masks

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        x, adapter = self._x, self._adapter
        if x is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        proposal = (
            adapter.actions.read(action, 1)[0] if adapter.actions.sizes else check.floats(action, "The action").ravel()
        )
        restarts = bool(self._autoresets) and any(layer.autoreset for layer in self._autoresets)
        if restarts:  # the episode may have ended in NaN
            x = domain(adapter.problem).start_box[:1]
        u, intervened, feasible = self._supervisor.decide(x[0], proposal, adapter.layouts.now)
        applied, intervened = adapter.fit(u, proposal, intervened & (not restarts))

        observation, reward, *cost, terminated, truncated, info = self._apply(applied, intervened)
        real, ended = _NO if restarts else _YES, terminated or truncated
        self._x = None  # once a state or a parameter could not be read, the last ones must not stand in for it
        layouts = adapter.layouts.after_step(info)
        ends, self._x = adapter.reader.after_step(observation, info, real)
        safe = restarts or adapter.safe(ends, layouts, info)[0]
        acted = adapter.effective(u[None], applied, info)
        step = Step(x, acted, ends, layouts, real, safe, ended, reward, intervened, info)
        info = {**info, **self._report(step, proposal, applied, restarts or feasible, cost)}
        if restarts:
            self._begin(ends)
        if adapter.price:
            info["penalty"] = float(intervened * adapter.price(u, proposal, [] if restarts else [reward]))
            reward = float(reward) - info["penalty"]
        return observation, reward, *cost, terminated, truncated, info  # type: ignore[return-value]

    def _begin(self, x: Array) -> None:
        self._x, self._tally.failed[0] = None, False  # a supervisor that is interrupted here needs a reset
        self._supervisor.begin(x, _YES, self._adapter.layouts.now)
        self._x = x

    def _apply(self, applied: Any, intervened: Any) -> Any:
        if self._drawn is not None:
            spaces.show_intervention(self._drawn, intervened)
        result = self.env.step(self._adapter.actions.shaped(applied))
        self._adapter.check_physics()
        return result

    def _report(self, step: Step, proposal: Array, applied: Any, feasible: bool, cost: list[Any]) -> dict[str, Any]:
        """Count the step, have the supervisor review it, and give what is added to ``info``."""
        shape, intervened = self._adapter.space.shape, bool(step.intervened)
        self._tally.add(step.real is _YES, intervened, not feasible)
        if not step.safe:
            self._tally.fail(_YES)
        added = {
            "proposed_action": self._adapter.as_sent(proposal).reshape(shape)[()],
            "applied_action": applied.reshape(shape)[()],
            "intervened": intervened,
            "feasible": feasible,
            "cost": 0.0 if step.safe else 1.0,
        }
        if self._adapter.has_own_cost(step.info, cost):
            added |= {"cost": cost[0] if cost else step.info.get("cost", 0.0), "unsafe": not step.safe}
        for key, flags in self._supervisor.review(step).items():
            added[key] = bool(flags[0])
        return added


class SafetyWrapper(Supervised, gym.utils.RecordConstructorArgs):
    """Passes every action through ``shield`` before the environment gets it.

    Each step adds to ``info``: ``proposed_action`` and ``applied_action``, in the action's shape; ``intervened``;
    ``feasible``; ``cost``, 1.0 if the step ends outside the safe set; and ``model_mismatch``, true from the step on
    which the plant is found not to match the model, so that a certificate no longer applies. It warns once
    of a start, and once of an episode's length, that a risk filter's certificate does not cover.

    The problem's parameters are read from ``info`` at every reset and step. A risk filter then also adds ``certified``,
    which is false for the rest of an episode that its certificate does not cover.

    An environment's own cost stays in ``cost``, and ``unsafe`` then says whether the step ended outside the safe set.
    One whose step gives Safety-Gymnasium's six values still gives six. A step that an inner ``Autoreset`` spends on
    a reset starts a new episode, and counts as feasible, with no intervention and no cost.

    Args:
        env: Its action space is a ``Box``, in the units of the problem's inputs, or has an action for each choice.
        shield: Any filter.
        state: A function from one observation to the state, shape (n,). By default they are the same.
        penalty: This times the squared size of the correction, in input units, is taken off the reward, and is
            ``info["penalty"]``. With ``"auto"``, moving every input by half its range costs a mean step's reward.
        watch: Whether to compare each step with the model.

    **Wrappers inside this one** are checked, by tracing made-up observations through copies of them and ``state``. For
    an ``AsyncVectorEnv`` that may take one more copy of the environment, in the calling process.

    - Refused: ``NormalizeObservation`` and ``RescaleObservation``, unless ``state`` undoes them; ``RescaleAction``,
      unless the problem is in its units; ``DictInfoToList``; and a flattened dictionary in which a state would be read
      from another's key.
    - A warning: any other wrapper that reorders or rescales observations, ``StickyAction``, ``DelayObservation``, and
      another safety wrapper that changes an action.
    - ``ClipAction``'s limits count as the action space. Any other wrapper is taken as part of the plant, with a warning
      on this library's environments.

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
        state: StateFunction | None = None,
        *,
        penalty: Penalty = 0.0,
        watch: bool = True,
    ) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise ScbfError("This is a vector environment. Wrap it in VectorSafetyWrapper.")
        adapter = Adapter.checked(env, problem_of(shield), state, penalty)
        gym.utils.RecordConstructorArgs.__init__(
            self, shield=shield, state=state, penalty=penalty, watch=watch, _disable_deepcopy=True
        )
        Supervised.__init__(self, env, adapter, ActiveFilter.checked(shield, adapter, watch))
        self.shield = shield
