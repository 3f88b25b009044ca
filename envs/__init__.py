"""Gymnasium environments for any SDE. Importing this registers the paper's two systems and five more."""

import gymnasium as _gym

from scbf.envs._env import SDEEnv
from scbf.envs._policies import scripted_policy
from scbf.envs._systems import SYSTEMS as _SYSTEMS
from scbf.envs._vector import SDEVectorEnv

__all__ = ["SDEEnv", "SDEVectorEnv", "scripted_policy"]

for _name in _SYSTEMS:
    _gym.register(
        f"scbf/{_name}-v0",
        entry_point="scbf.envs._systems:RegisteredEnv",
        vector_entry_point="scbf.envs._systems:RegisteredVectorEnv",
        kwargs={"system": _name},
    )
