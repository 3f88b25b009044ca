"""A Gymnasium vector environment as one of Stable-Baselines3's."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorObservationWrapper
from gymnasium.wrappers.vector import DictInfoToList, NormalizeObservation, NormalizeReward
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvObs, VecEnvStepReturn

from scbf.core import ScbfError
from scbf.core._internal import Flags, layers, quote
from .sb3_members import Members


class BatchedVecEnv(VecEnv):
    """Lets Stable-Baselines3 step a whole batch, and so call a ``VectorSafetyWrapper``'s filter once for all of it.

    It steps as ``DummyVecEnv`` does. Wrap it in ``VecMonitor`` for episode statistics, and in ``VecNormalize`` if you
    like. ``set_attr`` and ``env_method`` take ``indices`` only on a ``SyncVectorEnv``: a natively batched environment
    is one object, and draws all its episodes from one seed. It refuses what cannot restart one episode alone:
    Gymnasium's vector ``NormalizeObservation`` and ``NormalizeReward``, an ``AsyncVectorEnv`` without shared memory in
    next-step mode, and a batch that ignores ``reset_mask``.

    Args:
        envs: A Gymnasium vector environment in any autoreset mode. Its observations are arrays, or a dictionary or
            tuple of them.
    """

    def __init__(self, envs: VectorEnv) -> None:
        if not isinstance(envs, VectorEnv):
            raise ScbfError(f"Expected a Gymnasium vector environment, got {quote(envs)}. Make one with gym.make_vec.")
        self._parts = _Parts(envs.single_observation_space)
        self.envs, self._same_step = envs, layers.autoreset_mode(envs) is AutoresetMode.SAME_STEP
        _check(envs, resets_in_part=not self._same_step and envs.num_envs > 1)
        self._members = Members(envs)
        self._observations: list[NDArray[Any]] = []
        self._reset_keys: set[str] = set()
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata = {**envs.metadata, **self.metadata}

    def reset(self) -> VecEnvObs:
        seed, options = self._seeds[0], self._options
        if len(options) != self.num_envs:
            raise ScbfError(f"Got options for {len(options)} environments, but there are {self.num_envs}.")
        shared, first = all(one is options[0] for one in options) or not any(options), not self._observations
        if shared or first:  # Gymnasium resets a part only once it has reset the whole
            observations, info = self.envs.reset(seed=seed, options=dict(options[0]) if shared and options[0] else None)
            self._observations = self._parts.split(observations)
            self._keep_reset_infos(info, np.ones(self.num_envs, dtype=bool))
        for i, one in enumerate([] if shared else options):
            if one or not first:
                self._reset_some(np.arange(self.num_envs) == i, seed, one)
        self._reset_seeds()
        self._reset_options()
        return self._parts.join(self._observations)

    def step_async(self, actions: np.ndarray[Any, Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        result: tuple[Any, ...] = self.envs.step(self._actions)
        observations, rewards, *cost, terminated, truncated, info = result
        self._observations = self._parts.split(observations)
        rewards, dones = np.array(rewards, dtype=np.float32), np.logical_or(terminated, truncated)
        infos = _split(info, self.num_envs)
        for i in np.flatnonzero(dones).tolist():
            last = self._last_observation(i, infos[i])
            infos[i] = {**(self._part(i, infos[i]) if self._same_step else infos[i]), "terminal_observation": last}
        for i, timed_out in enumerate((dones & np.logical_not(terminated)).tolist()):
            infos[i]["TimeLimit.truncated"] = timed_out
            if cost:
                infos[i]["cost"] = cost[0][i]
        if dones.any() and not self._same_step:
            self._reset_some(dones)
        return self._parts.join(self._observations), rewards, dones, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[Any]:
        return (self.render_mode == "rgb_array" and self.envs.render()) or [None] * self.num_envs

    def has_attr(self, attr_name: str) -> bool:
        return self._members.has(attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self._members.get(attr_name, list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._members.set(attr_name, value, list(self._get_indices(indices)))

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks" and (wrapper := self._members.owner(method_name)):  # one call serves all
            return list(wrapper.action_masks()[list(self._get_indices(indices))])
        return self._members.call(method_name, list(self._get_indices(indices)), args, kwargs)

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return self._members.are_wrapped(wrapper_class, list(self._get_indices(indices)))

    def _last_observation(self, i: int, info: dict[str, Any]) -> VecEnvObs:
        if self._same_step:
            return self._parts.join(self._parts.split(info.pop("final_obs")))
        return self._parts.join([part[i] for part in self._observations])

    def _reset_some(self, mask: Flags, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        observations, info = self.envs.reset(seed=seed, options=layers.PartialReset(mask, options))
        pairs, members = list(zip(self._observations, self._parts.split(observations), strict=True)), self._members
        if not (
            members.local
            or members.remote
            or all(np.array_equal(old[~mask], new[~mask], equal_nan=True) for old, new in pairs)
            or any(isinstance(layer, VectorObservationWrapper) for layer in members.layers)
        ):
            raise ScbfError(
                f"{type(members.base).__name__} ignores reset_mask among its options, and so restarts every episode "
                "with any one. Make it with gym.make_vec(..., vectorization_mode='sync')."
            )
        for old, new in pairs:
            old[mask] = new[mask]
        self._keep_reset_infos(info, mask)

    def _keep_reset_infos(self, info: dict[str, Any], mask: Flags) -> None:
        self._reset_keys.update(info)
        for i, one in enumerate(_split(info, self.num_envs)):
            if mask[i]:
                self.reset_infos[i] = one

    def _part(self, i: int, info: dict[str, Any]) -> dict[str, Any]:
        """The last step's info. Beside ``final_info`` stands the reset's, mixed with what vector wrappers add."""
        final, wrapped = info.pop("final_info", {}), len(self._members.layers) > 1
        added = {key: info.pop(key) for key in list(info) if wrapped and key not in self._reset_keys}
        self.reset_infos[i] = info
        return {**final, **added}


class _Parts:
    """Takes an observation, or a batch of them, apart into arrays, and puts it together again. Both make copies."""

    def __init__(self, space: gym.Space[Any]) -> None:
        self.space = space
        self.spaces: dict[Any, gym.Space[Any]] = {None: space}
        if isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
            self.spaces = dict(space.spaces if isinstance(space, gym.spaces.Dict) else enumerate(space.spaces))
        if any(part.shape is None or part.dtype is None for part in self.spaces.values()):
            raise ScbfError(
                f"Stable-Baselines3 takes arrays, or one dictionary or tuple of them, but not {quote(space)}. "
                "Put a wrapper that flattens the observations around the safety wrapper."
            )

    def split(self, observation: Any) -> list[NDArray[Any]]:
        return [
            np.array(observation if key is None else observation[key], dtype=part.dtype)
            for key, part in self.spaces.items()
        ]

    def join(self, parts: list[NDArray[Any]]) -> VecEnvObs:
        copies = [np.array(part) for part in parts]
        if isinstance(self.space, gym.spaces.Dict):
            return dict(zip(self.spaces, copies, strict=True))
        return tuple(copies) if isinstance(self.space, gym.spaces.Tuple) else copies[0]


def _check(envs: VectorEnv, resets_in_part: bool) -> None:
    """Stable-Baselines3 restarts each episode as it ends, which some of Gymnasium cannot follow."""
    for wrapper in layers.wrappers(envs):
        if isinstance(wrapper, DictInfoToList):
            raise ScbfError("BatchedVecEnv makes a list of the infos itself. Leave DictInfoToList out.")
        if resets_in_part and isinstance(wrapper, NormalizeObservation | NormalizeReward):
            raise ScbfError(
                f"Gymnasium's vector {type(wrapper).__name__} cannot restart one episode alone. "
                "Use VecNormalize(BatchedVecEnv(envs)) in its place."
            )
    if layers.autoreset_outlives_reset(envs):
        raise ScbfError(
            "With shared_memory=False, AsyncVectorEnv resets an episode that has ended twice. "
            "Give it autoreset_mode=AutoresetMode.SAME_STEP."
        )


def _split(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Gymnasium's dictionary of arrays as one dictionary for each environment."""
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in info.items():
        if not (isinstance(key, str) and key.startswith("_") and key[1:] in map(str, info)):
            values = _split(values, count) if isinstance(values, dict) else values
            mask = info.get(f"_{key}")
            for one, value, known in zip(infos, values, [True] * count if mask is None else mask.tolist(), strict=True):
                if known:
                    one[key] = value
    return infos
