"""Read the states out of what an environment returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import iterate
from numpy.typing import ArrayLike

from scbf.core._errors import ScbfError
from scbf.core._gym import layers
from scbf.core._support import checks
from scbf.core._support.checks import Array, Flags

StateFunction = Callable[[Any], ArrayLike]


class StateReader:
    """Gives states of shape (environments, n), also for a single environment.

    Args:
        state: From one observation to its state. By default they are the same.
        size: n, if it is known.
    """

    def __init__(self, env: Any, state: StateFunction | None, size: int | None) -> None:
        self.state, self.size, vector = state, size, isinstance(env, VectorEnv)
        self.direct = state is None  # whether the observation is all of the state, as it stands
        self.count = env.num_envs if vector else 1
        self.batched_space = env.observation_space if vector else None
        self.same_step = vector and layers.autoreset_mode(env) is AutoresetMode.SAME_STEP

    def after_reset(self, observation: Any, info: Any, fresh: Flags) -> Array:
        """``fresh`` are the environments that were reset."""
        if not isinstance(info, Mapping):
            raise ScbfError(
                f"The environment's info is a {type(info).__name__}, and must be a dictionary. "
                "If DictInfoToList makes a list of it, put that outside, or leave it out."
            )
        return self._all(observation)

    def after_step(self, observation: Any, info: dict[str, Any], real: Flags) -> tuple[Array, Array]:
        """Where each step ended, and the states now. They differ where an episode was reset in the same step.

        ``real`` is false where the step was only a reset.
        """
        x = self._all(observation)
        if not (self.same_step and "final_obs" in info):
            return x, x
        ends = x.copy()
        for i in np.flatnonzero(info["_final_obs"]):
            ends[i] = self._one(info["final_obs"][i])
        return ends, x

    def _all(self, observation: Any) -> Array:
        if self.batched_space is None:
            return self._one(observation)[None]
        if self.state is None and isinstance(observation, np.ndarray) and observation.shape == (self.count, self.size):
            return checks.floats(observation, "The state")
        return np.array([self._one(one) for one in iterate(self.batched_space, observation)])

    def _one(self, observation: Any) -> Array:
        if self.state is None and isinstance(observation, dict):
            raise ScbfError("The observation is a dictionary. Pass state=, a function from observation to state.")
        x = checks.floats(observation if self.state is None else self.state(observation), "The state").ravel()
        if self.size is not None and len(x) != self.size:
            source = "observation has" if self.state is None else "state function gives"
            raise ScbfError(
                f"The {source} {len(x)} numbers, but the problem has {self.size} states. "
                "Pass state=, a function from one observation to those states."
            )
        return x
