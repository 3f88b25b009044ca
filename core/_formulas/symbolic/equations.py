"""A model's formulas as sympy's expressions."""

from collections.abc import Sequence
from functools import cached_property

import sympy

from scbf.core._errors import ScbfError
from scbf.core._formulas.symbolic.reader import parse, slopes, symbols
from scbf.core._formulas.syntax import Expr


class Equations:
    """Reading them reports any mistake. Each disturbance is measured from its entry of ``offsets``, if there are any.

    Attributes:
        d_gains: For each state, what its drift gains from a unit of each disturbance.
        curved: Each input that does not enter affinely, and a state in whose drift it does not.
    """

    def __init__(
        self, states: tuple[str, ...], inputs: tuple[str, ...], disturbances: tuple[str, ...],
        drift: Sequence[str], noise: Sequence[Sequence[str]], offsets: Sequence[float],
    ) -> None:  # fmt: skip
        self.states, self.inputs, self.disturbances, self.offsets = states, inputs, disturbances, offsets
        self.sigma = [[parse(text, states + inputs + disturbances) for text in row] for row in noise]
        for kind, names in (("an input", inputs), ("a disturbance", disturbances)):
            if any(entry.has(*symbols(names)) for row in self.sigma for entry in row):
                raise ScbfError(f"The noise depends on {kind}. Write it in the states alone, at its worst over that.")
        self._drift = [parse(text, states + inputs + disturbances) for text in drift]
        gains = [
            slopes(text, states, inputs, f"The drift of {name}", disturbances)
            for name, text in zip(states, drift, strict=True)
        ]
        self._g, self.d_gains = [row[: len(inputs)] for row in gains], [row[len(inputs) :] for row in gains]
        self.curved = {
            name: state
            for state, row in zip(states, self._g, strict=True)
            for name, gain in zip(inputs, row, strict=True)
            if gain.has(*symbols(inputs))
        }

    @cached_property
    def f_and_g(self) -> list[list[Expr]]:
        """For each state, ``[f, g_1, ..., g_m]`` such that its drift is ``f + g_1 u_1 + ... + g_m u_m``."""
        for name, state in self.curved.items():
            raise ScbfError(
                f"The drift of {state} is not affine in the input {name}. This filter solves a quadratic program, "
                f"whose condition is linear in {name} only if the drift is f(x) + g(x)*{name}. Use RiskFilter, which "
                f"takes any drift, or make {name} a state and its rate the input."
            )
        rest = dict.fromkeys(symbols(self.inputs + self.disturbances), sympy.S.Zero)
        return [
            [drift.xreplace(rest) + sum(gain * by for gain, by in zip(d_gains, self.offsets, strict=False)), *g]
            for drift, g, d_gains in zip(self._drift, self._g, self.d_gains, strict=True)
        ]
