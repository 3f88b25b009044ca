"""Gymnasium environments for any SDE. Importing this registers seven systems, and seven benchmark tasks.

Each system takes the keywords ``noise``, ``dt``, ``horizon``, ``start``, ``substeps``, ``disturbance`` and
``render_mode``, and its own. Below, ``d`` is the distance to the goal, or to the central pillar's axis, and ``L`` the
rover's angular momentum about that axis, per kilogram.

``scbf/Nonlinear-v0``
    Keywords ``damping``, ``gain``. Reward ``x2**2``.
``scbf/ACC-v0``
    Keywords ``mass``, ``force``, ``drag``, ``lead_speed``, ``target_speed``, ``min_gap``.
    Reward ``1 - ((v - 22)/22)**2``.
``scbf/Following-v0``
    Keywords ``braking``, ``acceleration``, ``target_speed``, ``min_gap``. Reward ``1 - ((v - 30)/30)**2``.
``scbf/CartPole-v0``
    Keywords ``cart_mass``, ``pole_mass``, ``pole_length``, ``force``, ``goal``. Reward ``exp(-d/2)``.
``scbf/PlanarQuadrotor-v0``
    Keywords ``thrust``, ``torque``, ``goal``. Reward ``exp(-d/2 - a**2 - w**2/20)``.
``scbf/Rover-v0``
    Keyword ``drag``. Reward ``exp(1 - d)*(1 + tanh(L))/2``.
``scbf/Quadrotor-v0``
    Keywords ``thrust``, ``torque``, ``goal``.
    Reward ``exp(-d/2 - roll**2 - pitch**2 - yaw**2/4 - (p**2 + q**2 + r**2)/20)``.
"""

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
