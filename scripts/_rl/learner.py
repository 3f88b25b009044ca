"""Train one Stable-Baselines3 agent."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize

from scbf.core import ScbfError
from scbf.core._internal import Array, action_space, progress, quote
from scbf.filters.sb3 import SafetyReplayBuffer
from .episodes import EpisodeLog
from .lagrangian import Lagrangian
from .settings import EPISODE, Episodes, Settings

_ROLLOUT = 2048
"""Steps of all environments between PPO's updates."""


@dataclasses.dataclass(frozen=True)
class Training:
    learner: Any
    mean: Array
    spread: Array
    """With ``mean``, how observations were normalised at the end."""
    episodes: Episodes
    findings: dict[str, Any]


def check_actions(batch: VectorEnv, algorithm: str) -> None:
    if isinstance(actions := action_space(batch), Box):
        return
    if algorithm != "ppo":
        raise ScbfError(
            f"{algorithm.upper()} takes only continuous actions, and these are {quote(actions)}. Use --algo ppo."
        )
    if np.any(getattr(actions, "start", 0)) or len(actions.shape) > 1:
        raise ScbfError(
            f"Stable-Baselines3 takes discrete actions only in one row that counts from 0, and these are "
            f"{quote(actions)}. Register the environment with a wrapper that renumbers them."
        )


def train_agent(guarded: VectorEnv, settings: Settings, each_step: Callable[[], None] = lambda: None) -> Training:
    """``guarded`` is as ``EpisodeLog`` takes it. It is closed at the end."""
    torch.set_num_threads(1)  # these networks are too small to share out
    envs, actions = guarded.num_envs, action_space(guarded)
    env = VecNormalize(log := EpisodeLog(guarded), clip_obs=np.inf)
    shared: dict[str, Any] = {"seed": settings.seed, "device": "cpu"}
    shared |= {"batch_size": settings.minibatch} if settings.minibatch else {}
    if settings.algo == "ppo":
        learner: Any = PPO("MlpPolicy", env, n_steps=max(_ROLLOUT // envs, 2), **shared)
        if isinstance(actions, Box):
            _centre(learner.policy, np.array([actions.low.ravel(), actions.high.ravel()]))
    else:
        buffer = None if settings.mode == "unfiltered" else SafetyReplayBuffer
        learner = SAC("MlpPolicy", env, gradient_steps=max(envs // 4, 1), replay_buffer_class=buffer, **shared)
    learner.set_logger(Logger(None, []))
    lagrangian = Lagrangian(settings.rate, settings.cost_limit or 0.0) if settings.rate else None
    with progress(f"{settings.algo.upper()}, {settings.method}, seed {settings.seed}", settings.steps) as report:
        learner.learn(settings.steps, callback=[_Reporter(report, each_step), *filter(None, [lagrangian])])
    env.close()
    learner.replay_buffer_class = None  # so that the saved agent loads without scbf
    findings: dict[str, Any] = {"unfinished_failures": int(np.count_nonzero(log.open["cost"]))}
    if lagrangian:
        findings["multiplier"] = lagrangian.multiplier.item()
    moments: Any = env.obs_rms
    spread = np.sqrt(moments.var + env.epsilon)
    return Training(learner, moments.mean, spread, np.array(log.finished, EPISODE), findings)


def _centre(policy: Any, limits: Array) -> None:
    """PPO starts by exploring [-1, 1], whatever the limits. Move that onto them, as SAC does for itself."""
    low, high = torch.as_tensor(limits, dtype=torch.float32)
    with torch.no_grad():
        policy.action_net.bias += (low + high) / 2
        policy.log_std += torch.log((high - low) / 2)


class _Reporter(BaseCallback):
    def __init__(self, report: Callable[[float], None], each_step: Callable[[], None]) -> None:
        super().__init__()
        self.report, self.each_step = report, each_step

    def _on_step(self) -> bool:
        self.report(self.num_timesteps)
        self.each_step()
        return True
