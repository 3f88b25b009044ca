"""A safe set that is written as inequalities."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from scbf.core._errors import ScbfError, quote
from scbf.core._formulas.lowering import compile_tape
from scbf.core._formulas.syntax import Expr
from scbf.core._plant.safe_set import Clearances
from scbf.core._support.checks import Array
from scbf.core._tape.tape import Tape


class Constraints:
    """``others`` are the names that a constraint must not use. ``stored`` arrays spare the reading of the texts."""

    def __init__(
        self, texts: tuple[str, ...], states: tuple[str, ...], others: tuple[str, ...],
        stored: Mapping[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.texts, self.states, self.others = texts, states, others
        if stored is None:
            self.labels = tuple(text for text, _ in self.expressions)
            self.margins = compile_tape([h for _, h in self.expressions], states)
        else:
            self.labels = tuple(texts[k] for k in stored["safe_labels"].tolist())
            self.margins = Tape.from_arrays(stored, "safe", len(states), len(self.labels))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "expressions"}

    def to_arrays(self) -> dict[str, Any]:
        labels = np.array([self.texts.index(label) for label in self.labels])
        return {"safe_labels": labels, **self.margins.to_arrays("safe")}

    @cached_property
    def expressions(self) -> list[tuple[str, Expr]]:
        """Each margin, after the text that it came from."""
        from scbf.core._formulas.symbolic.reader import parse_constraint, symbols

        found = [(text, h) for text in self.texts for h in parse_constraint(text, self.states + self.others)]
        for text, h in found:
            if h.has(*symbols(self.others)) or not h.free_symbols:
                raise ScbfError(
                    f"The constraint {quote(text)} must depend on states, and on states alone. "
                    "Limits on an input go in inputs, and those on a disturbance in disturbances."
                )
        return found

    def pieces(self, box: Array) -> list[tuple[str, Expr]]:
        """The smooth pieces of each margin, in a plain spelling that holds within the box."""
        from scbf.core._formulas.symbolic.distances import plain_pieces

        return [(text, piece) for text, h in self.expressions for piece in plain_pieces(h, self.states, box)]

    def clearances(self, box: Array) -> Clearances:
        from scbf.core._formulas.symbolic.distances import distance

        texts, pieces = zip(*self.pieces(box), strict=True)
        distances = [distance(h, self.states, box) for h in pieces]
        names = tuple(f"the constraint {quote(text)}" for text in texts)
        return Clearances(compile_tape(distances, self.states), names, tuple(not d.is_polynomial() for d in distances))


def margins_of(texts: tuple[str, ...], states: tuple[str, ...]) -> Tape:
    """For constraints that have no problem yet."""
    return Constraints(texts, states, ()).margins
