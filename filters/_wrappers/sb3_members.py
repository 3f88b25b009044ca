"""Reach the single environments of a Gymnasium vector as Stable-Baselines3 reaches its own."""

from typing import Any

from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from scbf.core import ScbfError
from scbf.core._internal import layers


class Members:
    """What the single environments lack, or a natively batched one has, is looked up on the vector's layers."""

    def __init__(self, envs: VectorEnv) -> None:
        self.count = envs.num_envs
        self.base: Any = envs.unwrapped
        self.layers = [*layers.wrappers(envs), self.base]
        self.local, self.remote = isinstance(self.base, SyncVectorEnv), isinstance(self.base, AsyncVectorEnv)

    def has(self, name: str) -> bool:
        return self._inside(name, list(range(self.count))) or self.owner(name) is not None

    def get(self, name: str, indices: list[int]) -> list[Any]:
        if not self._inside(name, indices):
            name = f"single_{name}" if name in ("action_space", "observation_space") else name
            if (owner := self.owner(name)) is None:
                raise AttributeError(f"The environments have no attribute {name!r}.")
            return [getattr(owner, name)] * len(indices)
        if self.local:
            return [self.base.envs[i].get_wrapper_attr(name) for i in indices]
        if not self._inside(name, list(range(self.count))):
            raise ScbfError(f"Only some workers have the attribute {name!r}, and all are asked. Use SyncVectorEnv.")
        values = self.base.call("get_wrapper_attr", name)
        return [values[i] for i in indices]

    def set(self, name: str, value: Any, indices: list[int]) -> None:
        owner = None if self._inside(name, indices) else self.owner(name)
        if owner is None and self.local:
            for i in indices:
                setattr(self.base.envs[i], name, value)
            return
        self._check_whole(f"set_attr({name!r})", indices)
        if owner is None and self.remote:
            self.base.call("__setattr__", name, value)
        else:
            setattr(self.base if owner is None else owner, name, value)

    def call(self, name: str, indices: list[int], args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
        inside = self._inside(name, indices)
        if inside and name in ("reset", "step", "close") and (self.remote or len(self.layers) > 1):
            raise ScbfError(f"env_method({name!r}) would go behind the vector environment's back. Call {name} itself.")
        if inside and self.local:
            return [method(*args, **kwargs) for method in self.get(name, indices)]
        self._check_whole(f"env_method({name!r})", indices)
        if inside:
            results = self.base.call(name, *args, **kwargs)
            return [results[i] for i in indices]
        return [self.get(name, indices)[0](*args, **kwargs)] * len(indices)

    def are_wrapped(self, kind: type, indices: list[int]) -> list[bool]:
        if self.local:
            return [any(isinstance(one, kind) for one in layers.wrappers(self.base.envs[i])) for i in indices]
        stacks = layers.stacks(self.base) if self.remote else [[]] * self.count
        return [any(kind.__name__ in layer.kinds for layer in stacks[i]) for i in indices]

    def _inside(self, name: str, indices: list[int]) -> bool:
        found = self.base.call("has_wrapper_attr", name) if self.local or self.remote else [False] * self.count
        return all(found[i] for i in indices)

    def owner(self, name: str) -> Any:
        return next((layer for layer in self.layers if hasattr(layer, name)), None)

    def _check_whole(self, what: str, indices: list[int]) -> None:
        if len(set(indices)) < self.count:
            raise ScbfError(f"{what} reaches all of this batch or none. Leave indices out, or use SyncVectorEnv.")
