"""Put a filter between any policy and a vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from scbf.core import ScbfError
from scbf.core._internal import Array, check, domain, layers, quote, spaces
from .._filter import Filter
from .adapter import Adapter, problem_of
from .supervisor import Step, Supervisor


class VectorSupervised(VectorWrapper):  # type: ignore[type-arg, unused-ignore]
    """A vector environment whose every action passes through a supervisor."""

    def __init__(self, envs: VectorEnv, adapter: Adapter, supervisor: Supervisor) -> None:
        super().__init__(envs)
        self._adapter, self._supervisor, self._mode = adapter, supervisor, layers.autoreset_mode(envs)
        inner = all(any("Autoreset" in layer.kinds for layer in stack) for stack in layers.stacks(envs))
        if inner and self._mode is AutoresetMode.DISABLED:
            self._mode = AutoresetMode.NEXT_STEP
        self._x: Array | None = None
        self._real = np.ones(envs.num_envs, dtype=bool)  # False where the next step is only a reset
        self._stubborn = layers.autoreset_outlives_reset(envs)
        self._doubtful = np.full(envs.num_envs, self._stubborn)  # True where it may be one, although reset was called
        self._drawn: Any = envs.unwrapped if envs.render_mode and envs.metadata.get("resets_to_state") else None

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask", True)
        self._doubtful |= ~self._real & self._stubborn
        observations, info = self.env.reset(seed=seed, options=options)
        self._x = spaces.read_states(self.env, observations, self._adapter.state, len(self._adapter.problem.states))
        self._real = self._real | mask
        self._supervisor.begin(self._x, np.full(len(self._x), mask, dtype=bool))
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        x, adapter, real = self._x, self._adapter, self._real
        if x is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        proposals, shape = check.floats(actions, "The actions"), (len(x), *adapter.space.shape)
        if proposals.size != len(x) * len(adapter.low):
            raise ScbfError(f"The actions have shape {proposals.shape}, but the environments take {shape}.")
        proposals = proposals.reshape(len(x), -1)
        if not real.all():  # an episode may have ended in NaN
            x = np.where(real[:, None], x, domain(adapter.problem).start_box[0])
        u, intervened, feasible = self._supervisor.decide(x, proposals)
        applied, intervened = adapter.fit(u, proposals, intervened & real)
        if self._drawn is not None:
            spaces.show_intervention(self._drawn, intervened)

        result: Any = self.env.step(applied.reshape(shape).copy())
        layers.check_physics(self.env)
        observations, rewards, *cost, terminated, truncated, info = result
        self._x = spaces.read_states(self.env, observations, adapter.state, x.shape[1])
        ended = np.logical_or(terminated, truncated)
        if self._stubborn:  # a step that only resets earns nothing and ends nothing
            real = real & ~(self._doubtful & (rewards == 0) & ~ended)
            intervened, self._doubtful = intervened & real, np.zeros_like(real)
        safe = adapter.safe(ends := spaces.read_ends(self._x, info, adapter.state), info)
        report = self._supervisor.review(Step(x, u, ends, real, safe, ended, rewards, intervened, info))
        report = {key: flags.copy() for key, flags in report.items()}
        if (fresh := ended if self._mode is AutoresetMode.SAME_STEP else ~real).any():
            starts, self._x = self._x, None  # a supervisor that is interrupted here needs a reset
            self._supervisor.begin(starts, fresh)
            self._x = starts
        if self._mode is AutoresetMode.NEXT_STEP:
            self._real = ~ended
        if adapter.penalty:
            rewards = rewards - intervened * adapter.price(u, proposals)
        added = {
            "proposed_action": proposals.reshape(shape),
            "applied_action": applied.reshape(shape),
            "intervened": intervened,
            "feasible": feasible | ~real,
            "cost": (real & ~safe).astype(np.float64),
            **report,
        }
        if adapter.has_own_cost(info, cost):
            added["unsafe"] = added.pop("cost") > 0
            added |= {"cost": np.asarray(cost[0])} if cost else {}
            info = {"cost": np.zeros(len(x)), "_cost": np.full(len(x), "cost" in info), **info}
        masks = {f"_{key}": mask for key, mask in zip(added, np.ones((len(added), len(x)), dtype=bool), strict=True)}
        info = {**info, **added, **masks}
        return observations, rewards, *cost, terminated, truncated, info  # type: ignore[return-value]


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
        state: spaces.StateFunction | None = None,
        *,
        penalty: float = 0.0,
        watch: bool = True,
    ) -> None:
        if not isinstance(envs, VectorEnv):
            raise ScbfError(
                f"Expected a Gymnasium vector environment, got {quote(envs)}. Make one with gym.make_vec, "
                "or wrap each single environment in SafetyWrapper."
            )
        adapter = Adapter(envs, problem_of(shield), state, penalty)
        super().__init__(envs, adapter, adapter.activate(shield, envs.num_envs, watch))
        self.shield = shield
