"""A Gymnasium vector environment as one of Stable-Baselines3's."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvObs, VecEnvStepReturn

from scbf.core import ScbfError
from scbf.core._internal import quote, spaces


class BatchedVecEnv(VecEnv):
    """Lets Stable-Baselines3 step a whole batch, and so call a ``VectorSafetyWrapper``'s filter once for all of it.

    Wrap it in ``VecMonitor`` for episode statistics, and in ``VecNormalize`` if you like.

    Args:
        envs: A Gymnasium vector environment whose observations are a ``Box``, in any autoreset mode.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv) or not isinstance(envs.single_observation_space, gym.spaces.Box):
            raise ScbfError(
                f"Expected a Gymnasium vector environment that observes a Box, got {quote(envs)}. "
                "Make one with gym.make_vec, and flatten its observations."
            )
        self.envs, self._same_step = envs, spaces.autoreset_mode(envs) is AutoresetMode.SAME_STEP
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> VecEnvObs:
        observations: VecEnvObs = self.envs.reset(seed=self._seeds[0], options=self._options[0] or None)[0]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray[Any, Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        result: tuple[Any, ...] = self.envs.step(self._actions)
        observations, rewards, *_, terminated, truncated, info = result
        dones = terminated | truncated
        infos = _split(info, self.num_envs)
        if dones.any():
            for i in np.flatnonzero(dones):
                infos[i] = {**infos[i].pop("final_info", {}), **infos[i]}
                infos[i]["terminal_observation"] = infos[i].pop("final_obs", observations[i].copy())
                infos[i]["TimeLimit.truncated"] = bool(truncated[i] and not terminated[i])
            if not self._same_step:
                observations = self.envs.reset(options={"reset_mask": dones.copy()})[0]
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[Any]:
        return self.envs.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._owner(attr_name), attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._check_whole(indices)
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        self._check_whole(indices)
        return [getattr(self._owner(method_name), method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]  # a batch holds no single environments to wrap

    def _owner(self, name: str) -> Any:
        """The outermost layer that has an attribute."""
        layer: Any = self.envs
        while not hasattr(layer, name) and hasattr(layer, "env"):
            layer = layer.env
        return layer

    def _check_whole(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise ScbfError("A batched environment is one object, so it cannot be changed in part. Leave indices out.")


def _split(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Gymnasium's dictionary of arrays as one dictionary for each environment."""
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in info.items():
        if not key.startswith("_"):
            values = _split(values, count) if isinstance(values, dict) else values
            mask = info.get(f"_{key}")
            for one, value, known in zip(infos, values, [True] * count if mask is None else mask.tolist(), strict=True):
                if known:
                    one[key] = value
    return infos
