"""Notice a filter that is used on another problem than the one it was built for."""

import warnings

import numpy as np

from scbf.core import Problem, ScbfWarning
from scbf.core._internal import domain
from .._filter import Filter
from .filter import RiskFilter


def differences(shield: Filter, actual: Problem) -> list[str]:
    """In what ways ``actual`` asks more of the filter than its own problem did."""
    built = shield.problem
    if list(built.states) != list(actual.states):
        return [f"its states are ({', '.join(actual.states)}), not ({', '.join(built.states)})"]
    found = []
    if built.safe != actual.safe and not actual.is_safe(domain(built).draw_safe(np.random.default_rng(0), 4000)).all():
        found.append(f"its safe set ({'; '.join(actual.safe)}) is tighter")
    if isinstance(shield, RiskFilter):
        if actual.horizon > built.horizon:
            found.append(f"its episodes have {actual.horizon:,} steps, not {built.horizon:,}")
        if np.any(domain(actual).start_box != np.clip(domain(actual).start_box, *domain(built).start_box)):
            found.append("it starts elsewhere")
    return found


def warn_if_different(shield: Filter, actual: Problem) -> None:
    if found := differences(shield, actual):
        warnings.warn(
            f"The environment's problem is not the filter's: {' and '.join(found)}. No certificate applies to it. "
            "Build the filter for this problem.",
            ScbfWarning,
            stacklevel=4,
        )
