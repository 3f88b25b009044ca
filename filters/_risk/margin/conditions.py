"""The conditions ``(A + k_r) ... (A + k_1)(h - margin) >= 0``, as arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Indices, Tape, check
from ..rule import stored_units

_FASTEST = 0.7
"""A gain is at most this many times the sample rate."""


class Conditions(NamedTuple):
    """One for each constraint or edge that an input reaches. Its *settings* are a row ``[margin, k_1, ..., k_r]``."""

    rows: Tape
    """From the states, and then the settings, to the rows of the QP."""
    clearance: Tape
    """Each one's ``h``, and then that of any others, as shares of their spans."""
    units: Array
    degrees: Indices
    spans: Array
    paces: Array
    """The rate, per second, at which the inputs can cross each span."""

    def natural_gains(self, pace: float, spread: float, dt: float) -> Array:
        """Settings with no margin. A constraint that the input reaches at once can be held with a much faster gain."""
        settings = np.zeros((len(self.degrees), self.degrees.max() + 1))
        for row, degree, natural in zip(settings, self.degrees, pace * self.paces, strict=True):
            rates = natural * (np.geomspace(1, spread, degree) if degree > 1 else 2 * spread)
            row[1 : degree + 1] = np.minimum(rates, _FASTEST / dt)
        return settings

    def to_arrays(self) -> dict[str, Any]:
        plain = {"units": self.units, "degrees": self.degrees, "spans": self.spans, "paces": self.paces}
        return plain | self.rows.to_arrays("rows") | self.clearance.to_arrays("clearance")

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], problem: Problem) -> "Conditions":
        n, degrees = len(problem.states), np.array([check.count(one, "A degree") for one in arrays["degrees"]])
        spans, paces = (check.floats(arrays[name], name) for name in ("spans", "paces"))
        settings, entries = len(degrees) * (degrees.max() + 1), len(degrees) * (len(problem.inputs) + 1)
        rows, clearance = (
            Tape.from_arrays(arrays, "rows", n + settings, entries),
            Tape.from_arrays(arrays, "clearance", n, len(spans)),
        )
        return cls(rows, clearance, stored_units(problem, arrays), degrees, spans, paces)
