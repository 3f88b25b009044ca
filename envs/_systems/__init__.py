"""The registered systems, one file each, and the environments that Gymnasium makes of them."""

import inspect
from collections.abc import Callable
from typing import Any

from scbf.core._internal import unknown
from scbf.envs._env import SDEEnv
from scbf.envs._vector import SDEVectorEnv
from .acc import acc
from .cartpole import cartpole
from .definition import Definition
from .following import following
from .nonlinear import nonlinear
from .planar import planar
from .quadrotor import quadrotor
from .rover import rover

SYSTEMS: dict[str, Callable[..., Definition]] = {
    "ACC": acc,
    "Nonlinear": nonlinear,
    "Following": following,
    "CartPole": cartpole,
    "PlanarQuadrotor": planar,
    "Rover": rover,
    "Quadrotor": quadrotor,
}
"""Each is registered as ``scbf/KEY-v0``. The commands also know it by the name of its function."""


class RegisteredEnv(SDEEnv):
    def __init__(self, system: str, **settings: Any) -> None:
        found = _define(system, SDEEnv, settings)
        super().__init__(found.model, found.problem, found.reward, **settings)
        self._plant.scene = found.scene


class RegisteredVectorEnv(SDEVectorEnv):
    def __init__(self, system: str, **settings: Any) -> None:
        found = _define(system, SDEVectorEnv, settings)
        super().__init__(found.model, found.problem, found.reward, **settings)
        self._plant.scene = found.scene


def _define(system: str, base: type, settings: dict[str, Any]) -> Definition:
    """Take the system's own keywords out of ``settings``, and leave those of the environment."""
    own = inspect.signature(SYSTEMS[system]).parameters
    known = [*own, *(name for name, p in inspect.signature(base).parameters.items() if p.kind is p.KEYWORD_ONLY)]
    for name in settings:
        if name not in known:
            raise unknown("setting", name, known)
    return SYSTEMS[system](**{name: settings.pop(name) for name in own if name in settings})
