"""What the training of a backup is given, and what it gives. It runs in a process of its own."""

from typing import NamedTuple

from scbf.core import Model, Problem
from scbf.core._internal import Array, train_apart
from ..attack.plans import Plans
from .rule import Learned

STRETCH = 0.15
"""The least share of a path's length that is allowed for its error, and for noise on the way."""


class Budget(NamedTuple):
    """Updates of the policy; rounds of relabelling; and for each round, new states and updates of the value."""

    policy_steps: int
    rounds: int
    states: int
    value_steps: int
    width: int

    def warm(self) -> "Budget":
        """For networks that start from those of an earlier filter."""
        return self._replace(policy_steps=self.policy_steps // 2, rounds=(self.rounds + 1) // 2)


def budget_for(model: Model) -> Budget:
    if len(model.states) <= 8:
        return Budget(1000, 7, 14_000, 2000, 64)
    return Budget(1400, 7, 20_000, 3500, 80)


class Job(NamedTuple):
    model: Model
    problem: Problem
    radius: float
    budget: Budget
    seed: int
    spread: Array | None = None
    """How far the true state is from the one that the rule sees, as a covariance."""
    earlier: Learned | None = None
    """Networks to start from."""


class Result(NamedTuple):
    learned: Learned
    plans: Plans | None
    """The attackers that evolved in training. None if no value was fitted: no rounds, or a hopeless backup."""
    errors: Array
    """By how much the value overstates a clearance, at each of some fresh states near the edge."""
    path_error: float = 0.0
    """By how much the path is wrong, rarely, beyond the share of its length that is allowed for."""


def train(job: Job, title: str) -> Result:
    result: Result = train_apart(f"{__package__}.training", job, title)
    return result
