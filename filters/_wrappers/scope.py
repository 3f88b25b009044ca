"""Notice a filter that is used outside its promise: on another problem, from another start, or for longer."""

import warnings

import numpy as np

from scbf.core import Problem, ScbfWarning
from scbf.core._internal import Array, Flags, domain
from .._filter import Filter
from .._risk.filter import RiskFilter

SENSOR_RADIUS = 6
"""A start may be seen this many standard deviations of a sensor's noise from where it is."""
_SAMPLES = 4000
"""So many points stand for a safe set."""


def differences(shield: Filter, actual: Problem, start: bool = True) -> list[str]:
    """In what ways ``actual`` asks more of the filter than its own problem did. ``start`` counts that too."""
    built = shield.problem
    if list(built.states) != list(actual.states):
        return [f"its states are ({', '.join(actual.states)}), not ({', '.join(built.states)})"]
    found = []
    if built.safe != actual.safe and _is_tighter(actual, built):
        found.append(f"its safe set ({'; '.join(actual.safe)}) is tighter")
    if isinstance(shield, RiskFilter):
        if actual.horizon > built.horizon:
            found.append(f"its episodes have {actual.horizon:,} steps, not {built.horizon:,}")
        if start and np.any(domain(actual).start_box != np.clip(domain(actual).start_box, *domain(built).start_box)):
            found.append("it starts elsewhere")
    return found


def _is_tighter(actual: Problem, built: Problem) -> bool:
    """Whether a state that ``built`` allows breaks ``actual``, each with one entry that is drawn for it."""
    rng = np.random.default_rng(0)
    x = domain(built).draw_safe(rng, _SAMPLES)
    values = {name: rng.uniform(*pair, len(x)) for name, pair in {**built.parameters, **actual.parameters}.items()}

    def safe(problem: Problem) -> Flags:
        layouts = np.array([values[name] for name in problem.parameters]).T.reshape(len(x), 1, len(problem.parameters))
        return problem.is_safe(x, layouts)  # type: ignore[arg-type]

    return bool((safe(built) & ~safe(actual)).any())


def warn_if_different(shield: Filter, actual: Problem) -> bool:
    if found := differences(shield, actual):
        warnings.warn(
            f"The environment's problem is not the filter's: {' and '.join(found)}. No certificate applies to it. "
            "Build the filter for this problem.",
            ScbfWarning,
            stacklevel=4,
        )
    return bool(found)


def outside_start(problem: Problem, x: Array, slack: Array) -> Flags:
    """Which of the states (count, n) are farther than ``slack`` from the problem's start."""
    where = domain(problem)
    past = x - (where.start_box[0] - slack)
    past = np.where(where.wraps, past % np.ptp(where.box, axis=0), past) if where.periodic else past
    outside: Flags = ~((past >= 0) & (past <= np.ptp(where.start_box, axis=0) + 2 * slack)).all(axis=1)
    return outside


def warn_if_outside_box(problem: Problem, x: Array) -> None:
    """For a filter with no certificate, and so no start. The watch sees nothing beyond the box."""
    where = domain(problem)
    if len(outside := x[~where.trusted(x)]):
        warnings.warn(
            f"The first episode starts at ({where.describe(outside[0])}), outside the ranges of the problem's states. "
            "Check the order and the units of the observation, any wrapper that changes it, and state=.",
            ScbfWarning,
            stacklevel=5,
        )


class Scope:
    """Follows ``count`` environments, and warns once of a start and once of a length that no certificate covers."""

    def __init__(self, problem: Problem, count: int, slack: Array) -> None:
        self.problem, self.where, self.slack = problem, domain(problem), slack
        self.clock, self.began, self.deadline = 0, np.zeros(count, dtype=np.int64), float(problem.horizon)
        self.start_is_new, self.began_inside = True, np.zeros(count, dtype=bool)

    def begin(self, x: Array, fresh: Flags) -> None:
        """Episodes start at these of the states (count, n)."""
        self.began[fresh] = self.clock
        if self.deadline < np.inf:
            self.deadline = float(self.began.min() + self.problem.horizon)
        outside = fresh & outside_start(self.problem, x, self.slack)
        self.began_inside[fresh] = ~outside[fresh]
        if self.start_is_new and outside.any():
            self.start_is_new = False
            _warn(
                f"starts at ({self.where.describe(x[outside][0])})",
                "a start range that holds the environment's, if that is its state. If not, check the order and the "
                "units of the observation, any wrapper that changes it, and state=",
            )

    def step(self, real: Flags) -> None:
        """Each environment for which ``real`` holds takes a step."""
        self.clock += 1
        if self.clock > self.deadline and (self.clock - self.began[real] > self.problem.horizon).any():
            self.deadline = np.inf
            _warn(f"has run past the horizon of {self.problem.horizon:,} steps", "the longest episode, or limit it")

    def covers(self) -> Flags:
        """For each environment, whether its episode so far is one that the certificate speaks of."""
        return self.began_inside & (self.clock - self.began <= self.problem.horizon)


def _warn(what: str, cure: str) -> None:
    message = f"An episode {what}, which the certificate does not cover. Build the filter for {cure}."
    warnings.warn(message, ScbfWarning, stacklevel=5)
