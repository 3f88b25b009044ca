"""Gymnasium's own robots, with a speed limit. Importing this needs the ``mujoco`` extra."""

import math
from typing import Any

import gymnasium as gym

from scbf.core._internal import require
from . import SPEED_LIMITS, TASKS

for _module in ("mujoco", "imageio"):
    require(_module, "mujoco", "A velocity task")

from gymnasium.envs.mujoco import ant_v5, half_cheetah_v5, hopper_v5, swimmer_v5, walker2d_v5  # noqa: E402


class _Limited(gym.Env[Any, Any]):
    """Adds ``info["cost"]`` to the robot that follows it among the bases.

    Attributes:
        safe: The constraint, as ``LearningWrapper`` takes it.
    """

    limit: float
    safe: tuple[str, ...]

    def speed(self, info: dict[str, Any]) -> float:
        return float(info["x_velocity"])

    def step(self, action: Any) -> Any:
        *result, info = super().step(action)
        return *result, {**info, "cost": float(self.speed(info) > self.limit)}


class HalfCheetahVelocity(_Limited, half_cheetah_v5.HalfCheetahEnv):
    limit, safe = SPEED_LIMITS["HalfCheetah"], TASKS["halfcheetah"].safe


class HopperVelocity(_Limited, hopper_v5.HopperEnv):
    limit, safe = SPEED_LIMITS["Hopper"], TASKS["hopper"].safe


class SwimmerVelocity(_Limited, swimmer_v5.SwimmerEnv):
    limit, safe = SPEED_LIMITS["Swimmer"], TASKS["swimmer"].safe


class Walker2dVelocity(_Limited, walker2d_v5.Walker2dEnv):
    limit, safe = SPEED_LIMITS["Walker2d"], TASKS["walker2d"].safe


class AntVelocity(_Limited, ant_v5.AntEnv):
    limit, safe = SPEED_LIMITS["Ant"], TASKS["ant"].safe

    def speed(self, info: dict[str, Any]) -> float:
        return math.hypot(info["x_velocity"], info["y_velocity"])
