"""Run one chunk of episodes, from a seed of its own."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import ScbfError
from scbf.core._internal import Array, Flags, Policy, Step, check, rollout, unknown
from scbf.envs import scripted_policy
from scbf.envs._plant import Plant
from scbf.envs._policies import POLICIES
from scbf.filters import Decision, Filter, RiskFilter
from scbf.filters._internal import riskiest_policy, rule_of

AnyPolicy: TypeAlias = str | Mapping[str, str] | Callable[[Array], ArrayLike]
CHUNK = 1000


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that a worker needs. Chunk ``i`` gives the same answer wherever and however often it runs."""

    plant: Plant
    shield: Filter | None
    policy: AnyPolicy
    episodes: int
    seed: int

    @property
    def chunks(self) -> int:
        return -(-self.episodes // CHUNK)

    def steps(self, chunk: int) -> Iterator[tuple[Array, Decision, Step]]:
        """The state, the filter's decision and the outcome of each step."""
        noise, choices = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(chunk,))).spawn(2)
        plant, policy = self.plant, self.proposer(choices)
        count = min(CHUNK, self.episodes - chunk * CHUNK)
        never: Flags = np.zeros(count, dtype=bool)
        latest: list[tuple[Array, Decision]] = []

        def control(x: Array) -> Array:
            proposal = policy(x)
            if self.shield is None:
                decision = Decision(check.finite(proposal, "The policy's action"), never, ~never)
            else:
                decision = self.shield(x, proposal)
            latest[:] = [(x, decision)]
            return decision.action

        starts = plant.starts(noise, count, None)
        for step in rollout(plant.model, plant.problem, control, starts, noise, plant.substeps):
            yield *latest[0], step

    def proposer(self, rng: np.random.Generator) -> Policy:
        policy, problem = self.policy, self.plant.problem
        if callable(policy):
            return lambda x: _as_actions(policy(x.copy()), len(x), len(problem.inputs))
        if policy == "riskiest":
            if not isinstance(self.shield, RiskFilter):
                raise ScbfError(
                    "The riskiest policy reads a risk filter's own table. Give one, or choose another policy."
                )
            return riskiest_policy(rule_of(self.shield), rng)
        if not isinstance(policy, Mapping) and policy not in POLICIES:
            raise unknown("policy", policy, (*POLICIES, "riskiest"))
        return scripted_policy(policy, problem, rng)


def run_chunk(job: Job, chunk: int) -> Array:
    """Sums over a chunk: episodes, failures, steps, changed steps, infeasible steps, reward, and each state."""
    sums = np.zeros(6 + len(job.plant.model.states))
    for index, (x, decision, step) in enumerate(job.steps(chunk)):
        live = step.running
        rewards = job.plant.rewards(step.x_next, step.u)
        sums[0] += len(live) * (index == 0)
        sums[1:5] += [
            np.count_nonzero(f) for f in (step.failed, live, live & decision.intervened, live & ~decision.feasible)
        ]
        sums[5] += rewards.sum(where=live & np.isfinite(rewards))
        sums[6:] += np.einsum("i,ij->j", live, x)
    return sums


def _as_actions(values: ArrayLike, count: int, inputs: int) -> Array:
    actions = check.floats(values, "The policy's answer")
    if actions.shape not in ((count, inputs), (count * inputs,)) or (actions.ndim == 1 and min(count, inputs) > 1):
        raise ScbfError(f"For {count} states the policy gave shape {actions.shape}. It must give ({count}, {inputs}).")
    return actions.reshape(count, inputs)
