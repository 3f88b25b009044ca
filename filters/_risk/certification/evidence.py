"""What is known of a rule, and why it may fall short, as values."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

from ..attack.plans import Plans
from ..rule import Rule


class Cause(enum.Enum):
    """What limits the risk that can be certified. ``RiskUnreachable.cause`` is the value."""

    DATA = "data"
    START = "start"
    INPUTS = "inputs"
    GRID = "grid"
    SEARCH = "search"
    SIMULATION = "simulation"

    @property
    def is_the_engines(self) -> bool:
        """Whether another engine might not share it."""
        return self in (Cause.GRID, Cause.SEARCH)


class Diagnosis(NamedTuple):
    cause: Cause = Cause.SEARCH
    detail: str = ""


class Tally(NamedTuple):
    failures: int
    episodes: int

    @property
    def rate(self) -> float:
        return self.failures / self.episodes


class Caveat(NamedTuple):
    """One more assumption of a certificate. A ``crude`` filter hardly listens to the policy, and earns a warning."""

    text: str
    crude: bool = False

    @classmethod
    def of_crude(cls, finding: str) -> "Caveat":
        return cls(f"You accept a filter that all but replaces the policy: {finding}.", crude=True)


class Attempt(NamedTuple):
    """A rule, and the evidence on its risk."""

    rule: Rule
    least_risk: float = 1.0
    """The bound that was shown, or if it does not hold, the risk at which to try again."""
    holds: bool = False
    """Whether it is certified at the risk that was asked for. Only the certifier sets this."""
    tallies: Mapping[str, Tally] = {}
    """Under each hostile policy."""
    worst: Plans | None = None
    """The most dangerous that a search found."""
    catches: float | None = None
    """For a computed bound, the true risk that its check would catch nine times in ten."""
    caveat: Caveat | None = None
    cause: Cause = Cause.SEARCH
    """Why it falls short, as far as that was found on the way."""

    @property
    def kind(self) -> str:
        return "simulated" if self.catches is None else "computed"

    @property
    def rate(self) -> float:
        """Of failure, under the policy that failed most."""
        return max(tally.rate for tally in self.tallies.values())
