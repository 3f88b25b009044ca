"""A model's formulas as sympy's expressions."""

from collections.abc import Sequence

from scbf.core._errors import ScbfError
from scbf.core._formulas.symbolic.reader import parse, split_affine, symbols
from scbf.core._formulas.syntax import Expr


class Equations:
    """Reading them reports any mistake. Each disturbance is measured from its entry of ``offsets``, if there are any.

    Attributes:
        affine: For each state, ``[f, g_1, ..., g_m]`` and then what its drift gains from a unit of each disturbance.
        f_and_g, d_gains: The two parts of that.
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
        self.affine = [self.split(text, f"The drift of {name}") for name, text in zip(states, drift, strict=True)]
        self.f_and_g = [parts[: 1 + len(inputs)] for parts in self.affine]
        self.d_gains = [parts[1 + len(inputs) :] for parts in self.affine]

    def split(self, text: str, what: str) -> list[Expr]:
        free, *gains = split_affine(text, self.states, self.inputs, what, self.disturbances)
        shifts = (gain * offset for gain, offset in zip(gains[len(self.inputs) :], self.offsets, strict=False))
        return [free + sum(shifts), *gains]
