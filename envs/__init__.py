"""Gymnasium environments for any SDE. Importing this registers seven systems, and seven benchmark tasks."""

import gymnasium as _gym

from scbf.envs._env import SDEEnv
from scbf.envs._policies import scripted_policy
from scbf.envs._systems import SYSTEMS as _SYSTEMS
from scbf.envs._tasks import TASKS as _TASKS
from scbf.envs._vector import SDEVectorEnv

__all__ = ["SDEEnv", "SDEVectorEnv", "scripted_policy"]

for _name in _SYSTEMS:
    _gym.register(
        f"scbf/{_name}-v0",
        entry_point="scbf.envs._systems:RegisteredEnv",
        vector_entry_point="scbf.envs._systems:RegisteredVectorEnv",
        kwargs={"system": _name},
    )

for _task in _TASKS.values():
    _gym.register(_task.id, entry_point=_task.entry_point, max_episode_steps=1000)
