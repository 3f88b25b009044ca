"""Gymnasium environments for any SDE. Importing this registers ``scbf/Nonlinear-v0`` and ``scbf/ACC-v0``."""

import gymnasium as _gym

from scbf.envs._env import SDEEnv
from scbf.envs._policies import scripted_policy
from scbf.envs._vector import SDEVectorEnv

__all__ = ["SDEEnv", "SDEVectorEnv", "scripted_policy"]

for _name in ("Nonlinear", "ACC"):
    _gym.register(
        f"scbf/{_name}-v0",
        entry_point=f"scbf.envs._systems:{_name}Env",
        vector_entry_point=f"scbf.envs._systems:{_name}VectorEnv",
    )
