"""Each episode's outcome, in training and in a test."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from gymnasium.wrappers.vector import FlattenObservation
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from scbf.core import Problem, ScbfError, ScbfWarning
from scbf.core._internal import Array, Flags, progress
from scbf.filters import Decision, Filter
from scbf.filters._internal import ActiveFilter, Adapter, Step, VectorSupervised
from scbf.filters.sb3 import BatchedVecEnv
from .settings import EPISODE, totals

_TESTED_AT_ONCE = 20


class EpisodeLog(VecEnvWrapper):
    """Sets each step's ``info["cost"]`` to 1 if it is unsafe. Returns are the environment's own, with no penalty.

    Args:
        guarded: A batch in one of the wrappers, or one that is ``judged``.

    Attributes:
        open: Each environment's episode so far, as an ``EPISODE``. One that ends is also ``info["outcome"]``.
    """

    def __init__(self, guarded: VectorEnv) -> None:
        flat = guarded if isinstance(guarded.single_observation_space, Box) else FlattenObservation(guarded)
        super().__init__(BatchedVecEnv(flat))
        self.open, self.steps = np.zeros(self.num_envs, EPISODE), 0
        self.finished: list[Any] = []

    def reset(self) -> VecEnvObs:
        self.open[:] = 0
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for info in infos:
            info["cost"] = float(info.get("unsafe", info["cost"]))
        self.steps, so_far = self.steps + self.num_envs, self.open
        so_far["step"] = self.steps
        so_far["length"] += 1
        so_far["return"] += rewards + [info.get("penalty", 0.0) for info in infos]
        so_far["cost"] += [info["cost"] for info in infos]
        so_far["changed"] += [info["intervened"] for info in infos]
        for i in np.flatnonzero(dones):
            early = infos[i].get("ended_early", not infos[i]["TimeLimit.truncated"])
            so_far["ended_early"][i] = early and not so_far["cost"][i]
            infos[i]["outcome"] = so_far[i].copy()
            self.finished.append(infos[i]["outcome"])
            so_far[i] = 0
        return observations, rewards, dones, infos


def judged(batch: VectorEnv, problem: Problem, shield: Filter | None = None) -> VectorEnv:
    """With a wrapper's ``info``, in which ``problem`` says what is unsafe, whatever region the filter was built for."""
    adapter = Adapter.checked(batch, problem, None, 0.0)
    guard = shield and ActiveFilter(shield, batch.num_envs, adapter.rounding, watch=False, certified=False)
    return VectorSupervised(batch, adapter, guard or _NoFilter())


def run_test(
    act: Callable[[Any], Any], make: Callable[[int], VectorEnv], problem: Problem, shield: Filter | None,
    episodes: int, seed: int,
) -> dict[str, Any]:  # fmt: skip
    """The totals of fresh episodes, which stop at the horizon. The seed fixes their starts."""
    outcomes: list[Any] = []
    with warnings.catch_warnings(), progress("Testing the agent", episodes) as report:
        warnings.simplefilter("ignore", ScbfWarning)  # it counts failures, and relies on no certificate
        env = EpisodeLog(judged(make(min(episodes, _TESTED_AT_ONCE)), problem, shield))
        try:
            for first in range(0, episodes, env.num_envs):
                env.seed(int(np.random.SeedSequence([seed, first]).generate_state(1)[0]))
                observations, live = env.reset(), np.arange(env.num_envs) < episodes - first
                for _ in range(problem.horizon):
                    observations, _, dones, infos = env.step(act(observations))
                    outcomes += [infos[i]["outcome"] for i in np.flatnonzero(dones & live)]
                    if not (live := live & ~dones).any():
                        break
                outcomes += list(env.open[live])
                report(len(outcomes))
        finally:
            env.close()
    return totals(np.array(outcomes, EPISODE))


class _NoFilter:
    def begin(self, x: Array, fresh: Flags, layouts: Array) -> None:
        """It remembers nothing."""

    def decide(self, x: Array, proposals: Array, layouts: Array) -> Decision:
        return Decision(proposals, np.zeros(len(x), dtype=bool), np.ones(len(x), dtype=bool))

    def allowed(self, x: Array, layouts: Array) -> Flags:
        raise ScbfError("With no filter, no action is masked.")

    def review(self, step: Step) -> Mapping[str, Flags]:
        return {}
