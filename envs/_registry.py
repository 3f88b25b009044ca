"""Make the Gymnasium environment that a problem file names. The file's text never causes an import."""

import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from scbf.core import ScbfError
from scbf.core._internal import Environment, quote, require, unknown

_OURS = "scbf.envs"


def make(named: Environment, trusted: Sequence[str], horizon: int | None, render_mode: str | None) -> gym.Env[Any, Any]:
    """``trusted`` are the modules that the user asked to import. A horizon replaces the registered time limit."""
    spec = _find(named.id, trusted)
    if str(spec.entry_point).startswith(("gymnasium.envs.mujoco.", "scbf.envs._tasks.velocity:")):
        for module in ("mujoco", "imageio"):
            require(module, "mujoco", spec.id)
        if render_mode and sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
            os.environ.setdefault("MUJOCO_GL", "egl")  # its default needs a window
    keywords = {**named.keywords, **({"render_mode": render_mode} if render_mode else {})}
    try:
        env = gym.make(spec, max_episode_steps=-1, disable_env_checker=True, **keywords)  # -1 is no time limit
    except (ImportError, gym.error.DependencyNotInstalled) as error:
        raise ScbfError(f"{spec.id} needs a package that is not installed: {reason(error)}.") from error
    except Exception as error:  # someone else's constructor can raise anything
        cure = " Check keywords in [environment]." if named.keywords else ""
        raise ScbfError(f"{spec.id} could not be made: {reason(error)}.{cure}") from error
    steps = horizon or spec.max_episode_steps
    return gym.wrappers.TimeLimit(_FiveValues(env), steps) if steps else _FiveValues(env)


class _FiveValues(gym.Wrapper[Any, Any, Any, Any]):
    """Safety-Gymnasium's steps have a cost as the third of six values, which Gymnasium's wrappers cannot unpack."""

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        observation, reward, *cost, terminated, truncated, info = result
        return observation, reward, terminated, truncated, {**info, "cost": cost[0]} if cost else info


def reason(error: Exception) -> str:
    """What someone else's error says, without the whole list of keywords that Gymnasium adds to it."""
    return (str(error).partition(" was raised from the environment creator")[0] or type(error).__name__).rstrip(". ")


def _find(name: str, trusted: Sequence[str]) -> EnvSpec:
    module, _, key = name.rpartition(":")
    if module and module not in (_OURS, *trusted):
        raise ScbfError(
            f"The id {quote(name)} would import the module {quote(module)}, which runs its code, and a problem file "
            f"is never trusted with that. If you trust the module, add --import {module} to the command."
        )
    for each in trusted:
        try:
            importlib.import_module(each)
        except Exception as error:  # and so can someone else's module
            raise ScbfError(f"Cannot import {quote(each)}: {reason(error)}. Install it, or check --import.") from error
    if key not in gym.registry:
        cure = "Check the id, or give the module that registers it with --import."
        raise ScbfError(f"{str(unknown('environment', key, gym.registry)).partition(' Use one of')[0]} {cure}")
    return gym.registry[key]
