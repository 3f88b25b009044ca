"""How large a step's residual can be from rounding alone. It is judged by the data's span, and not by their origin."""

import numpy as np

from scbf.core._internal import Array
from ..._transitions import Transitions

_FINE = 1e-3
"""Of the span. Coarser rounding is a sensor's noise, and is estimated as such."""


def rounding(values: Array) -> float:
    """For one state's values, which may have been float32 before some arithmetic, or may still be."""
    span, largest = float(np.ptp(values)), np.abs(values).max()
    with np.errstate(over="ignore"):
        single = np.array_equal(values.astype(np.float32), values)
    grid = float(np.spacing(np.float32(largest))) if single else 0.0
    return max(1e-6 * span, min(grid, _FINE * span), double_rounding(values))


def roundings(data: Transitions) -> Array:
    """For each state, and never 0."""
    return np.array([rounding(values) + 1e-150 for values in data.x_next.T])


def resolution(values: Array) -> float:
    """The step in which a fine sensor reads, such as 0.001 for three decimals. 0 if it is coarse, or there is none."""
    gaps = np.diff(np.unique(values[:: -(-len(values) // 20_000)]))
    if not len(gaps) or gaps.min() > _FINE * np.ptp(values):
        return 0.0
    return float(gaps.min()) if np.abs(gaps / gaps.min() - np.round(gaps / gaps.min())).mean() < 0.01 else 0.0


def double_rounding(values: Array) -> float:
    """For values that were float64 all along."""
    return 1e-13 * float(np.ptp(values)) + 2 * float(np.spacing(np.abs(values).max()))
