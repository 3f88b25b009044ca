"""Run one chunk of episodes, from a seed of its own."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, Flags, Policy, check, unknown
from scbf.envs import scripted_policy
from scbf.envs._external import ExternalPlant
from scbf.envs._plant import Outcome, Plant
from scbf.envs._policies import POLICIES
from scbf.filters import Decision, Filter, RiskFilter
from scbf.filters._internal import riskiest_policy, rule_of

AnyPolicy: TypeAlias = str | Mapping[str, str] | Callable[[Array], ArrayLike]
COUNTS = 7
"""How many of a chunk's sums come before those of the states."""


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that a worker needs. Chunk ``i`` gives the same answer wherever and however often it runs.

    Attributes:
        attacked: The filter that the riskiest policy is aimed at, where that is not ``shield``.
    """

    plant: Plant | ExternalPlant
    shield: Filter | None
    policy: AnyPolicy
    episodes: int
    seed: int
    attacked: Filter | None = None

    @property
    def chunks(self) -> int:
        return -(-self.episodes // self.plant.batch)

    def steps(self, chunk: int) -> Iterator[tuple[Array, Decision, Outcome]]:
        """The state, the filter's decision and the outcome of each step."""
        noise, choices = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(chunk,))).spawn(2)
        policy = proposer(self.policy, self.plant.problem, self.attacked or self.shield, choices)
        count = min(self.plant.batch, self.episodes - chunk * self.plant.batch)
        never: Flags = np.zeros(count, dtype=bool)
        latest: list[tuple[Array, Decision]] = []
        loop = self.shield.loop() if self.shield else None

        def control(x: Array) -> Array:
            proposal = policy(x)
            if loop is None:
                decision = Decision(check.finite(proposal, "The policy's action"), never, ~never)
            else:
                decision = loop(x, proposal)
            latest[:] = [(x, decision)]
            return decision.action

        for outcome in self.plant.episodes(control, count, noise):
            yield *latest[0], outcome


def proposer(policy: AnyPolicy, problem: Problem, attacked: Filter | None, rng: np.random.Generator) -> Policy:
    """The policy, ready for one batch of episodes."""
    if callable(policy):
        return lambda x: _as_actions(policy(x.copy()), len(x), len(problem.inputs))
    if policy == "riskiest":
        if not isinstance(attacked, RiskFilter):
            raise ScbfError("The riskiest policy is aimed at a risk filter. Give one, or choose another policy.")
        return riskiest_policy(rule_of(attacked), rng)
    if not isinstance(policy, Mapping) and policy not in POLICIES:
        raise unknown("policy", policy, (*POLICIES, "riskiest"))
    return scripted_policy(policy, problem, rng)


def check_policy(policy: AnyPolicy, problem: Problem) -> None:
    """Report a mistake in a policy before the risk filter that it will meet is built."""
    if policy != "riskiest":
        proposer(policy, problem, None, np.random.default_rng(0))


def run_chunk(job: Job, chunk: int) -> Array:
    """Sums over a chunk: episodes, failures, early ends, steps, changed and infeasible steps, reward, each state."""
    sums = np.zeros(COUNTS + len(job.plant.problem.states))
    for index, (x, decision, step) in enumerate(job.steps(chunk)):
        live = step.running
        flags = step.failed, step.ended_early, live, live & decision.intervened, live & ~decision.feasible
        sums[0] += len(live) * (index == 0)
        sums[1:6] += [np.count_nonzero(each) for each in flags]
        sums[6] += step.rewards.sum(where=live & np.isfinite(step.rewards))
        sums[COUNTS:] += np.einsum("i,ij->j", live, x)
    return sums


def _as_actions(values: ArrayLike, count: int, inputs: int) -> Array:
    actions = check.floats(values, "The policy's answer")
    if actions.shape not in ((count, inputs), (count * inputs,)) or (actions.ndim == 1 and min(count, inputs) > 1):
        raise ScbfError(f"For {count} states the policy gave shape {actions.shape}. It must give ({count}, {inputs}).")
    return actions.reshape(count, inputs)
