"""Put a filter between any policy and a vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, StateFunction, domain, layers, quote, spaces
from .._filter import Filter
from .adapter import Adapter
from .penalty import Penalty
from .supervisor import ActiveFilter, Step, Supervisor, problem_of
from .tally import Tally


class VectorSupervised(VectorWrapper):  # type: ignore[type-arg, unused-ignore]
    """A vector environment whose every action passes through a supervisor."""

    def __init__(self, envs: VectorEnv, adapter: Adapter, supervisor: Supervisor) -> None:
        super().__init__(envs)
        self._adapter, self._supervisor, self._mode = adapter, supervisor, layers.autoreset_mode(envs)
        self._tally, self._shape = Tally(np.zeros(envs.num_envs, dtype=bool)), (envs.num_envs, *adapter.space.shape)
        inner = all(any("Autoreset" in layer.kinds for layer in stack) for stack in layers.stacks(envs))
        if inner and self._mode is AutoresetMode.DISABLED:
            self._mode = AutoresetMode.NEXT_STEP
        self._x: Array | None = None
        self._real = np.ones(envs.num_envs, dtype=bool)  # False where the next step is only a reset
        self._resets_twice = layers.autoreset_outlives_reset(envs)
        self._may_reset = np.full(envs.num_envs, self._resets_twice)  # True where it may be one, even after reset()
        self._drawn: Any = envs.unwrapped if envs.render_mode and envs.metadata.get("resets_to_state") else None

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask", True)
        self._may_reset |= ~self._real & self._resets_twice
        observations, info = self.env.reset(seed=seed, options=options)
        fresh = np.full(self.num_envs, mask, dtype=bool)
        self._real = self._real | fresh
        self._x, x = None, self._adapter.reader.after_reset(observations, info, fresh)
        self._adapter.layouts.after_reset(info, fresh)
        self._begin(x, fresh)
        return observations, info

    def action_masks(self) -> Flags:
        """Which actions would pass now, with a row for each environment. Each row has at least one."""
        if self._x is None:
            raise gym.error.ResetNeeded("Call reset before action_masks.")
        x = np.where(self._real[:, None], self._x, domain(self._adapter.problem).start_box[0])
        return self._adapter.actions.masks(self._supervisor.allowed(x, self._adapter.layouts.now))

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        x, adapter, real = self._x, self._adapter, self._real
        if x is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        proposals = adapter.actions.read(actions, self.num_envs, "The action")
        if not real.all():  # an episode may have ended in NaN
            x = np.where(real[:, None], x, domain(adapter.problem).start_box[0])
        u, intervened, feasible = self._supervisor.decide(x, proposals, adapter.layouts.now)
        applied, intervened = adapter.fit(u, proposals, intervened & real)

        observations, rewards, *cost, terminated, truncated, info = self._apply(applied, intervened)
        ended = np.logical_or(terminated, truncated)
        if self._resets_twice:  # a step that only resets earns nothing and ends nothing
            real = real & ~(self._may_reset & (rewards == 0) & ~ended)
            intervened, self._may_reset = intervened & real, np.zeros_like(real)
        self._x = None  # once a state or a parameter could not be read, the last ones must not stand in for it
        layouts, acted = adapter.layouts.after_step(info), adapter.effective(u, applied, info)
        ends, self._x = adapter.reader.after_step(observations, info, real)
        safe = adapter.safe(ends, layouts, info)
        step = Step(x, acted, ends, layouts, real, safe, ended, rewards, intervened, info)
        info = self._report(step, proposals, applied, feasible | ~real, cost)
        if np.count_nonzero(fresh := ended if self._mode is AutoresetMode.SAME_STEP else ~real):
            self._begin(self._x, fresh)
        if self._mode is AutoresetMode.NEXT_STEP:
            self._real = ~ended
        if adapter.price:
            prices = intervened * adapter.price(u, proposals, np.asarray(rewards)[real])
            rewards, info = rewards - prices, {**info, "penalty": prices, "_penalty": np.ones_like(real)}
        return observations, rewards, *cost, terminated, truncated, info  # type: ignore[return-value]

    def _begin(self, x: Array, fresh: Flags) -> None:
        self._x, self._tally.failed[fresh] = None, False  # a supervisor that is interrupted here needs a reset
        self._supervisor.begin(x, fresh, self._adapter.layouts.now)
        self._x = x

    def _apply(self, applied: Any, intervened: Flags) -> Any:
        if self._drawn is not None:
            spaces.show_intervention(self._drawn, intervened)
        result = self.env.step(applied.reshape(self._shape).copy())
        self._adapter.check_physics()
        return result

    def _report(self, step: Step, proposals: Array, applied: Any, feasible: Flags, cost: list[Any]) -> dict[str, Any]:
        """Count the step, have the supervisor review it, and give its ``info``."""
        info, count, unsafe, total = step.info, len(feasible), step.real & ~step.safe, np.count_nonzero
        self._tally.add(int(total(step.real)), int(total(step.intervened)), count - int(total(feasible)))
        if total(unsafe):
            self._tally.fail(unsafe)
        added = {
            "proposed_action": self._adapter.as_sent(proposals).reshape(self._shape),
            "applied_action": applied.reshape(self._shape),
            "intervened": step.intervened,
            "feasible": feasible,
            **{key: flags.copy() for key, flags in self._supervisor.review(step).items()},
        }
        if self._adapter.has_own_cost(info, cost):
            added |= {"unsafe": unsafe, "cost": np.asarray(cost[0])} if cost else {"unsafe": unsafe}
            info = {"cost": np.zeros(count), "_cost": np.full(count, "cost" in info), **info}
        else:
            added["cost"] = unsafe.astype(np.float64)
        masks = {f"_{key}": mask for key, mask in zip(added, np.ones((len(added), count), dtype=bool), strict=True)}
        return {**info, **added, **masks}


class VectorSafetyWrapper(VectorSupervised):
    """The vector twin of :class:`SafetyWrapper`: one filter call for all environments, in any autoreset mode.

    Each key of ``info`` has one entry for each environment. A step that only resets an environment counts as
    feasible, with no intervention and no cost.

    Args:
        envs: A Gymnasium vector environment.
        shield, state, penalty, watch: As for :class:`SafetyWrapper`. ``state`` takes one observation, not a batch.
    """

    def __init__(
        self,
        envs: VectorEnv,
        shield: Filter,
        state: StateFunction | None = None,
        *,
        penalty: Penalty = 0.0,
        watch: bool = True,
    ) -> None:
        if not isinstance(envs, VectorEnv):
            raise ScbfError(
                f"Expected a Gymnasium vector environment, got {quote(envs)}. Make one with gym.make_vec, "
                "or wrap each single environment in SafetyWrapper."
            )
        adapter = Adapter.checked(envs, problem_of(shield), state, penalty)
        super().__init__(envs, adapter, ActiveFilter.checked(shield, adapter, watch))
        self.shield = shield
