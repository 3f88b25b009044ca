"""What a risk engine is. Each is a folder whose ``__init__`` meets :class:`Engine`."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, check, domain, sde
from .._filter import Filter, Status
from .attackers import Weaknesses
from .ideal import Real
from .plants import LoopedPlants, SampledPlants

CRUDE = "You accept a filter that all but replaces the policy"
"""The start of a caveat that deserves a warning."""


class Request(NamedTuple):
    """The checked arguments of ``RiskFilter``. The model and the problem are the ideal ones that a rule sees."""

    model: Model
    problem: Problem
    risk: float
    confidence: float
    method: str | None
    seed: int
    real: Real | None = None
    previous: "Rule | None" = None
    """Built for an earlier model of the same plant. Its engine may start from it."""
    thorough: bool = True
    """If not, it is one build of many: engines try less, and a refusal finds neither its cause nor a better risk."""

    def plants(self, radius: float) -> SampledPlants:
        """What a rule will really meet."""
        model = self.real.model if self.real else self.model
        return (LoopedPlants if sde(model).flaws.needs_loop else SampledPlants)(model, self.problem, radius)

    def rng(self, purpose: str) -> np.random.Generator:
        """The same numbers for the same purpose, whatever was tried before."""
        return np.random.default_rng([self.seed, *purpose.encode()])


class Tally(NamedTuple):
    failures: int
    episodes: int


class Evidence(NamedTuple):
    """What is known of a rule's risk. It holds the risk if ``least_risk`` is within it."""

    kind: str
    least_risk: float
    tallies: Mapping[str, Tally]
    """Under each hostile policy."""
    caveat: str = ""
    catches: float | None = None
    """The true risk that the check of a computed bound would catch nine times in ten."""
    cause: str = ""
    """Why it falls short, if that was found on the way."""


class Rule(Filter, Weaknesses):
    """What an engine builds: a filter that can be stored and attacked."""

    def decide(self, x: Array, u: Array, status: Status) -> int:
        return self._solve(x, u, status)

    @abc.abstractmethod
    def export(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Settings for JSON, and arrays."""

    def risks(self, x: Array, u: Array | None) -> Array:
        """The least risk from each state (batch, n), or after each action (batch, m)."""
        raise ScbfError("This filter has no risk map. Only one computed on a grid, up to three states, does.")


class Attempt(NamedTuple):
    rule: Rule
    evidence: Evidence


class Draft(Protocol):
    """What an engine has worked out that does not depend on the risk."""

    def outlook(self) -> float:
        """The least interference that it may reach, from a quick look. Infinite if it is only a last resort."""

    def attempt(self, risk: float) -> Attempt:
        """Its best for a risk. The same risk gives the same answer, so a refusal can try the risk that it names."""

    def blame(self, failed: Attempt) -> tuple[str, str]:
        """Why the attempt at the risk that was asked for fell short: a cause, and what was found about it."""


class Engine(Protocol):
    NAME: str
    """What a stored filter calls it."""

    def applies(self, request: Request) -> bool: ...

    def draft(self, request: Request) -> Draft: ...

    def restore(self, model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> Rule:
        """From what ``Rule.export`` gave, which may since have been damaged."""


def input_units(problem: Problem) -> Array:
    """A rule measures each input's change against its range, so that its units do not decide which one yields."""
    ranges: Array = np.ptp(domain(problem).input_box, axis=0)
    return ranges / float(ranges.min())


def stored_units(problem: Problem, arrays: Mapping[str, Any]) -> Array:
    """Version 1 of the format has none, and measures in the user's units."""
    units = check.floats(arrays.get("units", np.ones(len(problem.inputs))), "units")
    if units.shape != (len(problem.inputs),) or not np.all((units >= 1) & (units < np.inf)):
        raise ScbfError("Its units do not fit its inputs. Build the filter again.")
    return units
