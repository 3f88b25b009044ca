"""What a build is asked for."""

from typing import NamedTuple

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import dynamics
from .attack.episodes import Simulator
from .attack.plants import LoopedPlants, SampledPlants
from .nominal import Flawed
from .rule import Rule

ENTRIES = 16


class Request(NamedTuple):
    """The checked arguments of ``RiskFilter``. The model and the problem are the nominal ones that a rule sees."""

    model: Model
    problem: Problem
    risk: float
    confidence: float
    method: str | None
    seed: int
    flawed: Flawed | None = None
    previous: Rule | None = None
    """Built for an earlier model of the same plant. Its engine may start from it."""
    thorough: bool = True
    """If not, it is one build of many: engines try less, and a refusal finds neither its cause nor a better risk."""
    entries: int = ENTRIES
    """Of the problem's parameters, for which the certificate should hold."""

    @property
    def actual(self) -> Model:
        """With any flaws."""
        return self.flawed.model if self.flawed else self.model

    def plants(self, radius: float) -> SampledPlants:
        """What a rule will really meet, with noise at this credible radius. 0 gives the model's mean."""
        kind = LoopedPlants if dynamics(self.actual).flaws.needs_loop else SampledPlants
        return kind(self.actual, self.problem, radius)

    def simulator(self, radius: float, purpose: str) -> Simulator:
        return Simulator(self.plants(radius), self.rng(purpose))

    def rng(self, purpose: str) -> np.random.Generator:
        """The same numbers for the same purpose, whatever was tried before."""
        return np.random.default_rng([self.seed, *purpose.encode()])
