"""A wrapper's running totals."""

import dataclasses

import numpy as np

from scbf.core._internal import Flags


@dataclasses.dataclass
class Tally:
    """It counts the plant's own steps, which an outer wrapper that repeats actions hides from the agent.

    Attributes:
        failed: For each environment, whether its open episode has left the safe set.
        failures: Episodes that have, each counted once.
    """

    failed: Flags
    steps: int = 0
    interventions: int = 0
    infeasible_steps: int = 0
    failures: int = 0

    def add(self, steps: int, interventions: int, infeasible_steps: int) -> None:
        self.steps += steps
        self.interventions += interventions
        self.infeasible_steps += infeasible_steps

    def fail(self, unsafe: Flags) -> None:
        self.failures += int(np.count_nonzero(unsafe & ~self.failed))
        self.failed |= unsafe
