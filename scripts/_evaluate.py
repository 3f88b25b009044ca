"""Measure how often a policy fails behind a filter."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from scbf.core import ScbfError
from scbf.core._internal import binomial, check, check_pair, progress, quote, spaces
from scbf.envs import SDEEnv
from scbf.envs._env import plant_of
from scbf.envs._external import ExternalEnv
from scbf.filters import Filter, RiskFilter, SafetyWrapper
from scbf.filters._internal import warn_if_different
from scbf.learning import LearningWrapper
from scbf.scripts._episodes import COUNTS, AnyPolicy, Job, proposer
from scbf.scripts._spread import spread


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """What happened over many episodes.

    Attributes:
        episodes: How many were run.
        failures: How many left the safe set.
        failure_rate: Their share.
        interval: Its two-sided 95% Clopper-Pearson interval.
        upper_bound: Its one-sided 95% bound.
        mean_return: The mean sum of an episode's rewards.
        mean_reward: The mean reward of a step.
        intervened, infeasible: The shares of steps that the filter changed, and could not make safe.
        mean_state: ``{state: mean over all steps}``, in each state's units.
        ended_early: How many a problem file's environment ended of its own accord, inside the safe set.
        uncertified, uncertified_failures: How many a risk filter's certificate did not cover, and how many of those
            failed. Both are ``None`` with any other filter, or none.
    """

    episodes: int
    failures: int
    failure_rate: float
    interval: tuple[float, float]
    upper_bound: float
    mean_return: float
    mean_reward: float
    intervened: float
    infeasible: float
    mean_state: Mapping[str, float]
    ended_early: int = 0
    uncertified: int | None = None
    uncertified_failures: int | None = None


def evaluate(
    env: gym.Env[Any, Any],
    shield: Filter | None = None,
    policy: AnyPolicy = "push",
    *,
    episodes: int = 1000,
    seed: int = 0,
    jobs: int = 1,
    cluster: Any = None,
) -> Evaluation:
    """Simulate episodes in batches. One seed gives the same result however the work is spread.

    Args:
        env: An ``SDEEnv``, such as one of the registered ones. Wrappers around it take no part.
        shield: Any filter, or none.
        policy: What ``scripted_policy`` takes; ``"riskiest"``, the riskiest action that a risk filter allows; or a
            function from states (batch, n) to actions (batch, m), which should keep no state of its own. With
            choices it gives their numbers, as integers (batch,), or floats (batch, m), which mean the nearest.
        episodes: How many. They run in chunks of 1,000, each with its own seed, in constant memory.
        seed: Fixes the starts, the noise and a scripted policy.
        jobs: Local processes. With more than 1, a script needs ``if __name__ == "__main__":``.
        cluster: A Dask scheduler's address, a cluster or a client. Needs the ``cluster`` extra.

    Example:
        >>> evaluate(gym.make("scbf.envs:scbf/ACC-v0"), policy="push", episodes=100).failures
        100
    """
    return measure(make_job(env, shield, policy, episodes, seed), jobs, cluster)


def measure(job: Job, jobs: int = 1, cluster: Any = None) -> Evaluation:
    total = np.zeros(COUNTS + len(job.plant.problem.states))
    with progress("Evaluating", job.episodes) as report:
        for part in spread(job, jobs, cluster):
            total += part
            report(total[0])
    runs, failures, ended_early, steps, intervened, infeasible, reward, uncertified, excused, *states = total.tolist()
    counts, promised = (int(failures), int(runs)), isinstance(job.shield, RiskFilter)
    return Evaluation(
        episodes=int(runs),
        failures=int(failures),
        failure_rate=failures / runs,
        interval=binomial.interval(*counts),
        upper_bound=binomial.upper_bound(*counts, 0.95),
        mean_return=reward / runs,
        mean_reward=reward / steps,
        intervened=intervened / steps,
        infeasible=infeasible / steps,
        mean_state={name: value / steps for name, value in zip(job.plant.problem.states, states, strict=True)},
        ended_early=int(ended_early),
        uncertified=int(uncertified) if promised else None,
        uncertified_failures=int(excused) if promised else None,
    )


def make_job(
    env: gym.Env[Any, Any],
    shield: Filter | None,
    policy: AnyPolicy,
    episodes: int,
    seed: int,
    attacked: Filter | None = None,
) -> Job:
    """Every mistake is reported here, before any worker starts."""
    if not isinstance(base := getattr(env, "unwrapped", None), SDEEnv | ExternalEnv):
        raise ScbfError(f"evaluate simulates an SDEEnv, got {quote(env)}. Make one with SDEEnv(model, problem).")
    layer = env
    while isinstance(layer, gym.Wrapper):
        if isinstance(layer, SafetyWrapper) and layer.shield is not shield:
            raise ScbfError(
                "evaluate does not step wrappers, so this one's filter would be left out. Pass it as shield."
            )
        if isinstance(layer, LearningWrapper) and layer.shield is not shield:
            raise ScbfError("evaluate does not step wrappers, so nothing would be learned. Pass env.shield as shield.")
        layer = layer.env
    plant = plant_of(base) if isinstance(base, SDEEnv) else base.plant
    if shield is not None:
        if not isinstance(shield, Filter):
            raise ScbfError(f"shield must be a filter or None, got {quote(shield)}.")
        check_pair(shield.model, plant.problem)
        spaces.check_environment(base, shield.problem, None)
        if missing := [name for name in shield.problem.parameters if name not in plant.problem.parameters]:
            raise ScbfError(
                f"The filter needs the parameter {missing[0]}, which the environment's problem lacks. Add it."
            )
        warn_if_different(shield, plant.problem)
    proposer(policy, plant.problem, attacked or shield, np.random.default_rng(0))
    return Job(plant, shield, policy, check.count(episodes, "episodes"), check.count(seed, "seed", least=0), attacked)
