"""Many copies of an SDE, stepped as one array."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Disturb, Flags, Layout, check, unknown
from scbf.envs._env import SDEEnv
from scbf.envs._plant import Plant, Reward, check_render_mode, spaces_of, unobserved

if TYPE_CHECKING:
    from scbf.envs._render import Renderer


class SDEVectorEnv(VectorEnv):  # type: ignore[type-arg, unused-ignore]
    """The natively batched twin of :class:`SDEEnv`: observations (num_envs, n), actions (num_envs, m).

    ``reset`` takes the options ``"state"``, of shape (n,) or (num_envs, n); ``"layout"``, or a list with one for
    each copy; and ``"reset_mask"``. In ``info``, NaN pads the parameters of a copy that has fewer entries.

    Args:
        model, problem, reward, substeps, disturbance, layout, render_mode: As for :class:`SDEEnv`.
        num_envs: How many copies.
        autoreset_mode: Any of Gymnasium's three.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        reward: Reward = None,
        *,
        num_envs: int = 1,
        substeps: int = 1,
        disturbance: Disturb | None = None,
        layout: Layout = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        self._plant = Plant(model, problem, reward, substeps, disturbance, layout)
        self.model, self.problem = model, problem
        self.num_envs = check.count(num_envs, "num_envs")
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown("autoreset mode", autoreset_mode, [mode.value for mode in AutoresetMode]) from None
        self.metadata = {**SDEEnv.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = check_render_mode(render_mode)
        self.single_observation_space, self.single_action_space = spaces_of(problem)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._x: Array | None = None
        self._simulation, self._layouts = self._plant.simulation(self.num_envs), self._plant.layouts(self.num_envs)
        self._measured = np.zeros((self.num_envs, len(model.states)))
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._intervened = np.zeros(self.num_envs, dtype=bool)  # a safety wrapper sets it, for the picture
        self._renderers: list[Renderer] = []

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ScbfError(f"reset_mask must hold {self.num_envs} booleans, got {mask.dtype} of shape {mask.shape}.")
        x = self._restart(mask, options)
        return self._observe(x), self._info(x, mask, None)

    def step(self, actions: Any) -> tuple[Array, Array, Flags, Flags, dict[str, Any]]:
        waiting = self._ended
        if self._x is None or (self.autoreset_mode is AutoresetMode.DISABLED and waiting.any()):
            raise gym.error.ResetNeeded("Call reset before step, with options={'reset_mask': ended} once episodes end.")
        x, rewards, terminated = self._plant.step(self._simulation, self._x, self._layouts, actions, self.np_random)
        self._x, self._measured = x, self._simulation.measure(x, self.np_random)
        truncated = self._simulation.steps >= self.problem.horizon
        if waiting.any():
            rewards[waiting], terminated[waiting], truncated[waiting] = 0.0, False, False
            x = self._restart(waiting)
        self._ended = ended = terminated | truncated
        info = self._info(x, None, ~waiting)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, dtype=object)
            for i in np.flatnonzero(ended):
                final[i] = self._measured[i].copy()
            last, x = self._info(x, ended, ended), self._restart(ended)
            info = self._info(x, None, ~ended)
            info |= {"final_obs": final, "_final_obs": ended.copy(), "final_info": last, "_final_info": ended.copy()}
        return self._observe(x), rewards, terminated, truncated, info

    def render(self) -> Any:
        """One RGB picture for each copy in ``"rgb_array"`` mode. ``"human"`` shows the first copy."""
        return tuple(renderer.frame() for renderer in self._renderers) if self.render_mode == "rgb_array" else None

    def close_extras(self, **kwargs: Any) -> None:
        for renderer in self._renderers:
            renderer.close()

    def _restart(self, mask: Flags, options: dict[str, Any] | None = None) -> Array:
        starts = self._plant.starts(self.np_random, self.num_envs, options)
        mask = mask | (self._x is None)
        self._layouts.reset(starts, self.np_random, mask, (options or {}).get("layout"))
        self._x = starts if self._x is None else np.where(mask[:, None], starts, self._x)
        self._simulation.reset(self.np_random, mask)
        self._measured = np.where(mask[:, None], self._simulation.measure(self._x, self.np_random), self._measured)
        self._ended = self._ended & ~mask
        return self._x

    def _info(self, x: Array, shown: Flags | None, stepped: Flags | None) -> dict[str, Any]:
        """With Gymnasium's masks: the states of those ``shown``, by default all, and the steps of those ``stepped``."""
        info: dict[str, Any] = {}
        for key, rows in unobserved(self._simulation, x, self._layouts, stepped is not None).items():
            mask = stepped if key == "disturbance" else shown
            info |= {key: rows, f"_{key}": np.ones(self.num_envs, dtype=bool) if mask is None else mask.copy()}
        return info

    def _observe(self, x: Array) -> Array:
        if self.render_mode is not None:
            from scbf.envs._render import Renderer

            self._renderers = self._renderers or [Renderer(self._plant, self.metadata["render_fps"]) for _ in x]
            for renderer, state, layout, steps, intervened in zip(
                self._renderers, x, self._layouts.array, self._simulation.steps, self._intervened, strict=True
            ):
                renderer.add(state, layout, int(steps), bool(intervened and steps > 0))
            if self.render_mode == "human":
                self._renderers[0].show()
        return self._measured.copy()
