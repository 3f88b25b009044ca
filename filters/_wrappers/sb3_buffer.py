"""A replay buffer that stores what happened behind a filter."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3.common.buffers import ReplayBuffer

from scbf.core import ScbfError

_ROUNDING = 1e-4
"""Of an action that is scaled to [-1, 1] in single precision."""


class SafetyReplayBuffer(ReplayBuffer):
    """For SAC, TD3 and DQN behind any of the wrappers. Pass it as ``replay_buffer_class``.

    A corrected step is stored twice: under the applied action with the environment's own reward, and under the
    proposal with the penalty taken off. Both are true of the filtered plant. A step on which a learning wrapper
    explored says nothing of the proposal, and is stored only under the applied action.

    Observations must be arrays. No wrapper outside the filter may change actions or rewards, but ``VecNormalize`` may.
    """

    def __init__(self, buffer_size: int, observation_space: Any, action_space: Any, **options: Any) -> None:
        if isinstance(observation_space, spaces.Dict) or options.get("optimize_memory_usage"):
            raise ScbfError(
                "SafetyReplayBuffer takes neither a dictionary of observations nor optimize_memory_usage. "
                "Flatten the observations outside the filter, and leave that option out."
            )
        super().__init__(buffer_size, observation_space, action_space, **options)

    def add(
        self, obs: NDArray[Any], next_obs: NDArray[Any], action: NDArray[Any], reward: NDArray[Any],
        done: NDArray[Any], infos: list[dict[str, Any]],
    ) -> None:  # fmt: skip
        proposed, applied = action.reshape(self.n_envs, -1), self._as_stored(infos, "applied_action")
        if not np.allclose(self._as_stored(infos, "proposed_action"), proposed, rtol=0, atol=_ROUNDING):
            raise ScbfError(
                "A wrapper outside the filter changes the actions, so applied_action is not in the agent's units. "
                "Remove it: Stable-Baselines3 scales actions itself."
            )
        earned = reward + np.array([info.get("penalty", 0.0) for info in infos])
        super().add(obs, next_obs, applied, earned, done, infos)
        corrected = np.array([info["intervened"] and not info.get("exploring") for info in infos])
        if corrected.any():  # a row holds a step of each environment, so the others are repeated
            actions, rewards = np.where(corrected[:, None], proposed, applied), np.where(corrected, reward, earned)
            super().add(obs, next_obs, actions, rewards, done, infos)

    def _as_stored(self, infos: list[dict[str, Any]], key: str) -> NDArray[Any]:
        if not all(key in info for info in infos):
            raise ScbfError("SafetyReplayBuffer found no filter. Wrap the environment in SafetyWrapper.")
        actions, space = np.array([np.ravel(info[key]) for info in infos]), self.action_space
        if not isinstance(space, spaces.Box):
            return actions
        scaled: NDArray[Any] = 2 * (actions - space.low.ravel()) / (space.high - space.low).ravel() - 1
        return scaled
