"""What an environment is wrapped in, also inside worker processes.

``AsyncVectorEnv`` shuts a worker down on any error, such as a missing attribute or an answer that does not pickle. So
a worker is asked only what cannot fail.
"""

import contextlib
import re
import sys
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from scbf.core._errors import ScbfError
from scbf.core._support.checks import Flags


class Layer(NamedTuple):
    """One wrapper: the names of its class and that class's bases, and the action space inside it, if known."""

    kinds: tuple[str, ...]
    inside: gym.Space[Any] | None = None


_in_workers: weakref.WeakKeyDictionary[Any, list[list[Layer]]] = weakref.WeakKeyDictionary()


def wrappers(env: Any) -> Iterator[Any]:
    """From the outermost inward, down to a single or a vector environment."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env


def stacks(env: Any) -> list[list[Layer]]:
    """The layers around each environment, outermost first. A natively batched one has one stack for all."""
    outer, base = [], env
    for wrapper in wrappers(env):
        base = wrapper.env
        inside = base.single_action_space if isinstance(base, VectorEnv) else base.action_space
        outer.append(Layer(_kinds(type(wrapper)), inside))
    if isinstance(base, SyncVectorEnv):
        return [outer + stacks(one)[0] for one in base.envs]
    if isinstance(base, AsyncVectorEnv):
        if base not in _in_workers:
            _in_workers[base] = _ask_workers(base)
        return [outer + stack for stack in _in_workers[base]]
    return [outer]


def _ask_workers(envs: Any) -> list[list[Layer]]:
    """Workers tell their wrappers' names. Where those do not suffice, one more copy is made here, and closed."""
    texts, normalising = envs.call("__str__"), envs.call("has_wrapper_attr", "obs_rms")
    space, known = envs.single_action_space, vars(gym.wrappers)
    unbounded = isinstance(space, gym.spaces.Box) and not space.is_bounded()
    found: dict[str, list[Layer]] = {}
    for text, normalises, make in zip(texts, normalising, envs.env_fns, strict=True):
        if text in found:
            continue
        names = [name for name in re.findall(r"<(\w+)(?=<)", text) if name != "SDEEnv"]
        if names and (unbounded or (envs.metadata.get("resets_to_state") and not set(names) <= set(known))):
            with contextlib.closing(make()) as copy:
                found[text] = stacks(copy)[0]
        else:
            found[text] = [Layer(_kinds(known[name]) if name in known else (name,)) for name in names]
            found[text] += [Layer(("NormalizeObservation",))] * normalises  # under whatever name
    return [found[text] for text in texts]


def _kinds(kind: type) -> tuple[str, ...]:
    return tuple(base.__name__ for base in kind.__mro__)


def attribute(env: Any, name: str) -> Any:
    """An environment's attribute, or that of the first in a vector. ``None`` if any lacks it."""
    base = env.unwrapped
    if isinstance(base, SyncVectorEnv | AsyncVectorEnv):
        return base.call("get_wrapper_attr", name)[0] if all(base.call("has_wrapper_attr", name)) else None
    return getattr(base, name, None)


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


def check_physics(env: Any) -> None:
    """MuJoCo answers a simulation that diverges by putting it back at rest, which would pass for a safe step."""
    if (mujoco := sys.modules.get("mujoco")) is None:
        return
    base, kinds = env.unwrapped, mujoco.mjtWarning
    for one in base.envs if isinstance(base, SyncVectorEnv) else [base]:
        if isinstance(data := getattr(one.unwrapped, "data", None), mujoco.MjData):
            counts = data.warning.number
            if any(counts[int(kind)] for kind in (kinds.mjWARN_BADQPOS, kinds.mjWARN_BADQVEL, kinds.mjWARN_BADQACC)):
                raise ScbfError(
                    "MuJoCo's simulation diverged, and MuJoCo put it back at rest, so its steps are not the plant's. "
                    "Narrow the inputs, or give its model a smaller timestep."
                )
