"""PPO-Lagrangian (Ray, Achiam and Amodei, 2019), as a callback on Stable-Baselines3's PPO."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import create_mlp

_HIDDEN = [64, 64]
"""As in PPO's own critic."""


class Lagrangian(BaseCallback):
    """After each rollout, the advantage becomes ``(A - multiplier * A_cost) / (1 + multiplier)``.

    ``A`` is standardised, and ``A_cost`` is centred and comes from a critic of its own. The multiplier starts at 0,
    and takes one step of Adam at ``rate`` along the excess of an episode's mean cost over ``limit``.
    """

    def __init__(self, rate: float, limit: float) -> None:
        super().__init__()
        self.limit, self.multiplier = limit, torch.zeros((), requires_grad=True)
        self.ascent = torch.optim.Adam([self.multiplier], rate, maximize=True)
        self.episode_costs: list[float] = []

    def _init_callback(self) -> None:
        ppo: Any = self.model
        self.ppo = ppo
        self.critic = torch.nn.Sequential(
            *create_mlp(int(np.prod(ppo.observation_space.shape)), 1, _HIDDEN, torch.nn.Tanh)
        )
        self.descent = torch.optim.Adam(self.critic.parameters(), ppo.learning_rate)
        self.costs = RolloutBuffer(
            ppo.n_steps, ppo.observation_space, ppo.action_space, "cpu", ppo.gae_lambda, ppo.gamma, ppo.n_envs
        )

    def _on_rollout_start(self) -> None:
        self.episode_costs = self.episode_costs[-self.ppo.n_envs :]  # an episode may be longer than a rollout
        self.kept = len(self.episode_costs)

    def _on_step(self) -> bool:
        costs = self.costs.rewards[self.ppo.rollout_buffer.pos]
        for i, info in enumerate(self.locals["infos"]):
            costs[i] = info["cost"]
            if "outcome" in info:
                self.episode_costs.append(float(info["outcome"]["cost"]))
            if info["TimeLimit.truncated"]:
                costs[i] += self.ppo.gamma * self._values(info["terminal_observation"]).item()
        return True

    def _on_rollout_end(self) -> None:
        rollout, costs = self.ppo.rollout_buffer, self.costs
        costs.episode_starts = rollout.episode_starts
        costs.values = self._values(rollout.observations).numpy().reshape(costs.rewards.shape)
        costs.compute_returns_and_advantage(self._values(self.locals["new_obs"]), self.locals["dones"])
        self._fit_critic(self._rows(rollout.observations), torch.as_tensor(costs.returns.ravel()))
        self._move_multiplier()
        weight, advantages = self.multiplier.item(), rollout.advantages
        standardised = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        advantages[:] = (standardised - weight * (costs.advantages - costs.advantages.mean())) / (1 + weight)

    def _move_multiplier(self) -> None:
        """By the episodes that have ended in this rollout, or the last of as many as there are environments."""
        if recent := self.episode_costs[-max(len(self.episode_costs) - self.kept, self.ppo.n_envs) :]:
            self.multiplier.grad = torch.tensor(sum(recent) / len(recent) - self.limit)
            self.ascent.step()
            self.multiplier.data.clamp_(min=0)

    def _fit_critic(self, observations: torch.Tensor, returns: torch.Tensor) -> None:
        for _ in range(self.ppo.n_epochs):
            for rows in torch.randperm(len(returns)).split(self.ppo.batch_size):  # type: ignore[no-untyped-call]
                self.descent.zero_grad()
                loss = torch.nn.functional.mse_loss(self.critic(observations[rows])[:, 0], returns[rows])
                loss.backward()  # type: ignore[no-untyped-call]
                self.descent.step()

    def _rows(self, observations: Any) -> torch.Tensor:
        size = int(np.prod(self.ppo.observation_space.shape))
        return torch.as_tensor(observations, dtype=torch.float32).reshape(-1, size)

    def _values(self, observations: Any) -> torch.Tensor:
        with torch.no_grad():
            values: torch.Tensor = self.critic(self._rows(observations))[:, 0]
        return values
