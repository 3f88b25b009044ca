"""Run one chunk of episodes, from a seed of its own."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Problem, ScbfError
from scbf.core._internal import Array, Flags, Policy, Values, check, domain, dynamics, nearest_action, rows_of, unknown
from scbf.envs import scripted_policy
from scbf.envs._external import ExternalPlant
from scbf.envs._plant import Outcome, Plant
from scbf.envs._policies import POLICIES
from scbf.filters import Decision, Filter, RiskFilter
from scbf.filters._internal import SENSOR_RADIUS, EntryScope, differences, outside_start, riskiest_policy, rule_of

AnyPolicy: TypeAlias = str | Mapping[str, str] | Callable[[Array], ArrayLike]
COUNTS = 9
"""How many of a chunk's sums come before those of the states."""
_ROUNDING = 1e-5
"""The share of a state's range by which a start may lie outside the problem's, as one in single precision does."""


class Record(NamedTuple):
    """One step of a batch: the states and parameters seen, the filter's decision there, and what followed."""

    x: Array
    values: Values
    decision: Decision
    outcome: Outcome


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

    def run(self, chunk: int) -> Array:
        return _sums(self, chunk)

    def steps(self, chunk: int) -> Iterator[Record]:
        noise, choices = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(chunk,))).spawn(2)
        policy = proposer(self.policy, self.plant.problem, self.attacked or self.shield, choices)
        count = min(self.plant.batch, self.episodes - chunk * self.plant.batch)
        never: Flags = np.zeros(count, dtype=bool)
        latest: list[tuple[Array, Values, Decision]] = []
        loop = self.shield.loop() if self.shield else None
        layouts = _Reader((self.shield or self.plant).problem, count)

        def control(x: Array, values: Values) -> Array:
            proposal = policy(x)
            if loop is None:
                decision = Decision(check.finite(proposal, "The policy's action"), never, ~never)
            else:
                decision = loop(x, proposal, layouts(values) if layouts.parameters else None)
            latest[:] = [(x, values, decision)]
            return decision.action

        for outcome in self.plant.episodes(control, count, noise):
            yield Record(*latest[0], outcome)


class _Reader:
    """From the plant's values to the layouts of a filter's problem. It reads them again only once they are others."""

    def __init__(self, problem: Problem, count: int) -> None:
        self.parameters, self.count = domain(problem).parameters, count
        self.values: Values | None = None
        self.layouts = self.parameters.none(count)

    def __call__(self, values: Values) -> Array:
        if self.parameters and values is not self.values:
            self.layouts, self.values = self.parameters.read(values, self.count), values
        return self.layouts


class _Coverage:
    """Which episodes of a batch a risk filter's certificate speaks of, from their first record on."""

    def __init__(self, shield: RiskFilter, actual: Problem, first: Record) -> None:
        problem, count = shield.problem, len(first.x)
        slack = _ROUNDING * np.ptp(domain(problem).box, axis=0) + SENSOR_RADIUS * dynamics(shield.model).flaws.sensor
        applies = not differences(shield, actual, start=False) and problem.dt == actual.dt
        self.covered = applies & ~outside_start(problem, first.x, slack)
        self.entries, self.layouts = EntryScope(shield, count, quiet=True), _Reader(problem, count)
        if problem.parameters:
            self.entries.begin(first.x, np.ones(count, dtype=bool), self.layouts(first.values))

    def step(self, outcome: Outcome) -> None:
        if self.layouts.parameters:
            self.entries.step(outcome.x_next, self.layouts(outcome.values), outcome.running)
            self.covered &= self.entries.covered


def proposer(policy: AnyPolicy, problem: Problem, attacked: Filter | None, rng: np.random.Generator) -> Policy:
    """The policy, as one that gives inputs, ready for one batch of episodes."""
    if callable(policy):
        return lambda x: _as_inputs(policy(x.copy()), len(x), problem)
    if policy == "riskiest":
        if not isinstance(attacked, RiskFilter):
            raise ScbfError("The riskiest policy is aimed at a risk filter. Give one, or choose another policy.")
        return riskiest_policy(rule_of(attacked), rng)
    if not isinstance(policy, Mapping) and policy not in POLICIES:
        raise unknown("policy", policy, (*POLICIES, "riskiest"))
    scripted = scripted_policy(policy, problem, rng)
    return (lambda x: domain(problem).actions.rows[scripted(x)]) if problem.choices else scripted


def check_policy(policy: AnyPolicy, problem: Problem) -> None:
    """Report a mistake in a policy before the risk filter that it will meet is built."""
    if policy != "riskiest":
        proposer(policy, problem, None, np.random.default_rng(0))


def _sums(job: Job, chunk: int) -> Array:
    """Sums over a chunk: episodes, failures, early ends, steps, changed and infeasible steps, reward, uncertified
    episodes and their failures, and each state.
    """
    sums, coverage = np.zeros(COUNTS + len(job.plant.problem.states)), None
    for index, record in enumerate(job.steps(chunk)):
        x, _, decision, step = record
        if index == 0:
            sums[0], failed = len(x), np.zeros(len(x), dtype=bool)
            coverage = _Coverage(job.shield, job.plant.problem, record) if isinstance(job.shield, RiskFilter) else None
        if coverage:
            coverage.step(step)
        live, failed = step.running, failed | step.failed
        flags = step.failed, step.ended_early, live, live & decision.intervened, live & ~decision.feasible
        sums[1:6] += [np.count_nonzero(each) for each in flags]
        sums[6] += step.rewards.sum(where=live & np.isfinite(step.rewards))
        sums[COUNTS:] += np.einsum("i,ij->j", live, x)
    if coverage:
        sums[7:COUNTS] = np.count_nonzero(~coverage.covered), np.count_nonzero(~coverage.covered & failed)
    return sums


def _as_inputs(values: ArrayLike, count: int, problem: Problem) -> Array:
    """With choices, integers of shape (count,) are their numbers, and floats of shape (count, m) are inputs."""
    actions, inputs = check.floats(values, "The policy's answer"), len(problem.inputs)
    if problem.choices:
        whole = np.asarray(values).dtype.kind in "biu"
        alike = problem.choices == tuple((k,) for k in range(len(problem.choices)))  # both readings agree
        if whole and actions.shape == (count,):
            return rows_of(problem, actions, "The policy's answer")
        if actions.shape == (count,) and alike:
            actions = actions[:, None]
        if actions.shape != (count, inputs) or (whole and inputs == 1 and not alike):
            raise ScbfError(
                f"For {count} states the policy gave {'integers' if whole else 'floats'} of shape {actions.shape}. "
                f"Give the numbers of choices as integers of shape ({count},), "
                f"or inputs as floats of shape ({count}, {inputs})."
            )
        return np.where(np.isfinite(actions), nearest_action(problem, actions), actions)
    if actions.shape not in ((count, inputs), (count * inputs,)) or (actions.ndim == 1 and min(count, inputs) > 1):
        raise ScbfError(f"For {count} states the policy gave shape {actions.shape}. It must give ({count}, {inputs}).")
    return actions.reshape(count, inputs)
