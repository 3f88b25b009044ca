"""What a risk engine is. Each is a folder whose ``__init__`` meets :class:`Engine`."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array
from .._filter import Filter, Status
from .attackers import Weaknesses


class Request(NamedTuple):
    """The checked arguments of ``RiskFilter``."""

    model: Model
    problem: Problem
    risk: float
    confidence: float
    method: str | None
    rng: np.random.Generator


class Evidence(NamedTuple):
    """Why a rule holds the risk. ``failures`` of ``episodes`` are those of the worst hostile policy."""

    kind: str
    least_risk: float
    failures: int
    episodes: int
    caveat: str = ""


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


class Engine(Protocol):
    NAME: str
    """What a stored filter calls it."""

    def applies(self, request: Request) -> bool: ...

    def build(self, request: Request) -> tuple[Rule, Evidence]:
        """Or raise ``RiskUnreachable``."""

    def restore(self, model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> Rule:
        """From what ``Rule.export`` gave, which may since have been damaged."""
