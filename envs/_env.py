"""Any SDE as a Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import Array, Disturb, Layout
from scbf.envs._plant import RENDER_MODES, Plant, Reward, check_render_mode, spaces_of, unobserved
from scbf.envs._rendered import RenderedEnv


class SDEEnv(RenderedEnv):
    """An environment whose observation is the state, shape (n,), and whose action is the input, shape (m,).

    An episode terminates on leaving the safe set and is truncated at the horizon. Actions are clipped to their
    limits. ``reset(options={"state": x})`` starts from a chosen state.

    If the problem has choices, the action is the number of one. If it has parameters, each reset lays them out, by
    ``options["layout"]`` if that is given, and every ``info`` holds their values under their names.

    It simulates whatever the model has. With sensor noise the observation is the measured state, while failure and
    reward go by the true one, which is ``info["true_state"]``. A step's disturbances are ``info["disturbance"]``.

    Args:
        model: The true dynamics, kept as ``.model``.
        problem: Limits, safe set, start, sample time and horizon, kept as ``.problem``.
        reward: A formula in the states and inputs, or a function of ``(state, action)``, taken at the state in
            which a step ends. The default is 1 a step.
        substeps: Euler-Maruyama steps in each sample time.
        disturbance: A function of ``(states, steps, rng)``: true states (batch, n), the steps that each episode has
            taken (batch,), and a generator. It gives the disturbances (batch, k), which are clipped to their bounds.
            The default holds random values for random times.
        layout: ``{parameter: number or vector}``; a function of ``(state, rng)`` that gives those for a start (n,); or
            how many entries to scatter within their ranges, clear of the start. The default scatters 4, but only
            one of a parameter that shares no constraint with another.
        render_mode: ``"rgb_array"``, or ``"human"`` with the ``render`` extra.
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 30, "resets_to_state": True}  # noqa: RUF012

    def __init__(
        self,
        model: Model,
        problem: Problem,
        reward: Reward = None,
        *,
        substeps: int = 1,
        disturbance: Disturb | None = None,
        layout: Layout = None,
        render_mode: str | None = None,
    ) -> None:
        self._plant = Plant(model, problem, reward, substeps, disturbance, layout)
        self._simulation, self._layouts = self._plant.simulation(1), self._plant.layouts(1)
        self.model, self.problem = model, problem
        self.observation_space, self.action_space = spaces_of(problem)
        self.render_mode = check_render_mode(render_mode)
        self._x: Array | None = None
        self._steps = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        x = self._plant.starts(self.np_random, 1, options)
        self._layouts.reset(x, self.np_random, given=(options or {}).get("layout"))
        self._x, self._steps, self._intervened = x, 0, False
        self._simulation.reset(self.np_random)
        return self._observe(self._x), self._info(self._x, stepped=False)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._x is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        self._x, reward, failed = self._plant.step(self._simulation, self._x, self._layouts, action, self.np_random)
        self._steps += 1
        truncated, info = self._steps >= self.problem.horizon, self._info(self._x, stepped=True)
        return self._observe(self._x), float(reward[0]), bool(failed[0]), truncated, info

    def _observe(self, x: Array) -> Array:
        self._draw(x[0], self._layouts.array[0], self._steps)
        return np.array(self._simulation.measure(x, self.np_random)[0])

    def _info(self, x: Array, stepped: bool) -> dict[str, Any]:
        return {key: rows[0] for key, rows in unobserved(self._simulation, x, self._layouts, stepped).items()}


def plant_of(env: SDEEnv) -> Plant:
    return env._plant  # noqa: SLF001
