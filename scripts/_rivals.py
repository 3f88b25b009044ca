"""Tune the zeroing barrier ``(A + k_r) ... (A + k_1)(h - margin) >= 0`` as a careful user would, to compare with."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import progress
from scbf.filters import Filter
from scbf.filters._internal import LARGEST_MARGIN, MarginRule, derive_conditions
from scbf.scripts._evaluate import Evaluation

_PACES, _SPREADS, _HALVINGS = (0.5, 1, 2, 4, 8), (1, 8), 8


class Rival(NamedTuple):
    gains: tuple[float, ...]
    margin: float
    """With ``gains``, of the first constraint, in the units of its ``h``."""
    result: Evaluation


def tune_zeroing(
    model: Model, problem: Problem, risks: Sequence[float], measure: Callable[[Filter], Evaluation]
) -> tuple[list[Rival], str]:
    """Every setting tried while halving, for each set of gains and each risk, toward the least margin that holds.

    Or none, and why.
    """
    if problem.parameters:
        return [], "Their margins are tuned for fixed constraints, and this problem has parameters."
    try:
        conditions = derive_conditions(model, problem, as_written=True)
    except ScbfError as error:  # they need formulas that the risk filter does not
        return [], str(error)
    tried: dict[bytes, Rival] = {}
    searches = list(itertools.product(_PACES, _SPREADS, risks))
    with progress("Tuning zeroing barriers", len(searches)) as report:
        for done, (pace, spread, risk) in enumerate(searches):
            settings, low, high = conditions.natural_gains(pace, spread, problem.dt), 0.0, LARGEST_MARGIN
            for halving in range(_HALVINGS + 1):
                settings[:, 0] = margin = (low + high) / 2 if halving else 0.0
                if (key := settings.tobytes()) not in tried:
                    gains = tuple(settings[0, 1 : conditions.degrees[0] + 1].tolist())
                    tried[key] = Rival(
                        gains,
                        margin * conditions.spans[0],
                        measure(MarginRule(model, problem, conditions, settings.copy())),
                    )
                low, high = (low, margin) if tried[key].result.failure_rate <= risk else (margin, high)
            report(done)
    return list(tried.values()), ""
