"""What an environment is wrapped in, also inside worker processes.

``AsyncVectorEnv`` shuts a worker down on any error, such as a missing attribute or an answer that does not pickle. So
a worker is asked only what cannot fail.
"""

import contextlib
import re
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from scbf.core._support.checks import Flags

SUPERVISED = {"Supervised", "VectorSupervised"}
"""The bases of this library's wrappers."""
REPEATING = {"RepeatAction", "MaxAndSkipObservation"}


class Layer(NamedTuple):
    """One wrapper.

    Attributes:
        kinds: The names of its class and of that class's bases.
        wrapper: Itself, or its like in a copy of a worker's environment. ``None`` if only its name is known.
    """

    kinds: tuple[str, ...]
    wrapper: Any = None

    @property
    def inner_actions(self) -> gym.Space[Any] | None:
        inner = getattr(self.wrapper, "env", None)
        return getattr(inner, "single_action_space" if isinstance(inner, VectorEnv) else "action_space", None)

    @property
    def changes_observations(self) -> bool:
        return "ObservationWrapper" in self.kinds or "VectorObservationWrapper" in self.kinds


_in_workers: weakref.WeakKeyDictionary[Any, list[list[Layer]]] = weakref.WeakKeyDictionary()


def wrappers(env: Any) -> Iterator[Any]:
    """From the outermost inward, down to a single or a vector environment."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env


def stacks(env: Any) -> list[list[Layer]]:
    """The layers around each environment, outermost first. A natively batched one has one stack for all."""
    outer = [Layer(_kinds(type(wrapper)), wrapper) for wrapper in wrappers(env)]
    base = outer[-1].wrapper.env if outer else env
    if isinstance(base, SyncVectorEnv):
        return [outer + stacks(one)[0] for one in base.envs]
    if isinstance(base, AsyncVectorEnv):
        if base not in _in_workers:
            _in_workers[base] = _ask_workers(base)
        return [outer + stack for stack in _in_workers[base]]
    return [outer]


def _ask_workers(envs: Any) -> list[list[Layer]]:
    """Workers give their wrappers' names. Where those do not suffice, one more copy is made here, and closed."""
    texts, space, known = envs.call("__str__"), envs.single_action_space, vars(gym.wrappers)
    observing, supervised = (envs.call("has_wrapper_attr", name) for name in ("observation", "_supervisor"))
    unbounded = isinstance(space, gym.spaces.Box) and not space.is_bounded()
    found: dict[str, list[Layer]] = {}
    for i, text in enumerate(texts):
        if text in found:
            continue
        names = [name for name in re.findall(r"<(\w+)(?=<)", text) if name != "SDEEnv"]
        ours_in_others = envs.metadata.get("resets_to_state") and not set(names) <= set(known)
        if names and (unbounded or observing[i] or REPEATING.intersection(names) or ours_in_others):
            with contextlib.closing(envs.env_fns[i]()) as copy:
                found[text] = stacks(copy)[0]
        else:
            found[text] = [Layer(_kinds(known[name]) if name in known else (name,)) for name in names]
            found[text] += [Layer(("Supervised",))] * supervised[i]  # under whatever name
    return [found[text] for text in texts]


def _kinds(kind: type) -> tuple[str, ...]:
    return tuple(base.__name__ for base in kind.__mro__)


def attributes(env: Any, name: str) -> list[Any]:
    """An attribute of each environment, from the outermost layer that has it. Empty if any lacks it."""
    base = env.unwrapped
    if isinstance(base, SyncVectorEnv | AsyncVectorEnv):
        return list(base.call("get_wrapper_attr", name)) if all(base.call("has_wrapper_attr", name)) else []
    return [getattr(layer, name) for layer in (*wrappers(env), base) if hasattr(layer, name)][:1]


def autoreset_mode(envs: VectorEnv) -> AutoresetMode:
    # Sync and Async environments may share one metadata dictionary among instances, so their attribute comes first.
    default = envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(envs.unwrapped, "autoreset_mode", default))


def autoreset_outlives_reset(env: Any) -> bool:
    """Without shared memory, a worker whose episode has ended spends its next step on a reset, even after one."""
    base = env.unwrapped
    return (
        isinstance(base, AsyncVectorEnv) and not base.shared_memory and autoreset_mode(env) is AutoresetMode.NEXT_STEP
    )


class PartialReset(dict[str, Any]):
    """Options that reset some of a vector. Gymnasium pops the mask, and its wrappers look for it afterwards."""

    def __init__(self, mask: Flags, options: dict[str, Any] | None = None) -> None:
        super().__init__(options or {}, reset_mask=mask.copy())
        self.mask = self["reset_mask"]

    def __contains__(self, key: object) -> bool:
        return key == "reset_mask" or super().__contains__(key)

    def __missing__(self, key: str) -> Flags:
        if key != "reset_mask":
            raise KeyError(key)
        return self.mask  # type: ignore[no-any-return]

    def pop(self, key: str, *default: Any) -> Any:
        return super().pop(key, self.mask) if key == "reset_mask" else super().pop(key, *default)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
