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
        stored: Mapping[str, Any] | None = None, parameters: tuple[str, ...] = (),
    ) -> None:  # fmt: skip
        self.texts, self.states, self.others, self.parameters = texts, states, others, parameters
        if stored is None:
            self.labels = tuple(text for text, _ in self.expressions)
            self.margins = compile_tape([h for _, h in self.expressions], states)
            self.entry_margins = compile_tape([h for _, h in self.entry_expressions], states + parameters)
        else:
            self.labels = tuple(texts[k] for k in stored["safe_labels"].tolist())
            self.margins = Tape.from_arrays(stored, "safe", len(states), len(self.labels))
            self.entry_margins = Tape.from_arrays(stored, "entry", len(states + parameters))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_read"}

    def to_arrays(self) -> dict[str, Any]:
        labels = np.array([self.texts.index(label) for label in self.labels], dtype=np.int64)
        return {"safe_labels": labels, **self.margins.to_arrays("safe"), **self.entry_margins.to_arrays("entry")}

    @property
    def expressions(self) -> list[tuple[str, Expr]]:
        """Each margin that has no parameter, after the text that it came from."""
        return self._read[0]

    @property
    def entry_expressions(self) -> list[tuple[str, Expr]]:
        """And each that has."""
        return self._read[1]

    def pieces(self, box: Array) -> list[tuple[str, Expr]]:
        """The smooth pieces of each fixed margin, in a plain spelling that holds within the box."""
        return _pieces(self.expressions, self.states, box)

    def clearances(self, box: Array) -> Clearances:
        return _clearances(self.expressions, self.states, box, len(self.states))

    def entry_clearances(self, box: Array, ranges: Array) -> Clearances:
        names = self.states + self.parameters
        return _clearances(self.entry_expressions, names, np.hstack([box, ranges]), len(self.states))

    @cached_property
    def _read(self) -> tuple[list[tuple[str, Expr]], list[tuple[str, Expr]]]:
        from scbf.core._formulas.symbolic.reader import parse_constraint, symbols

        names, given = self.states + self.others + self.parameters, symbols(self.parameters)
        found = [(text, h) for text in self.texts for h in parse_constraint(text, names)]
        for text, h in found:
            if h.has(*symbols(self.others)) or not h.has(*symbols(self.states)):
                raise ScbfError(
                    f"The constraint {quote(text)} must depend on states, and on states alone"
                    f"{', but for parameters' * bool(given)}. "
                    "Limits on an input go in inputs, and those on a disturbance in disturbances."
                )
        for name in given:
            if not any(h.has(name) for _, h in found):
                raise ScbfError(f"The parameter {name} stands in no constraint. Use it in safe, or remove it.")
        return [one for one in found if not one[1].has(*given)], [one for one in found if one[1].has(*given)]


def _pieces(margins: list[tuple[str, Expr]], names: tuple[str, ...], box: Array) -> list[tuple[str, Expr]]:
    from scbf.core._formulas.symbolic.distances import plain_pieces

    return [(text, piece) for text, h in margins for piece in plain_pieces(h, names, box)]


def _clearances(margins: list[tuple[str, Expr]], names: tuple[str, ...], box: Array, n: int) -> Clearances:
    """Distances are those along the first ``n`` names, which are the states."""
    from scbf.core._formulas.symbolic.distances import distance

    pieces = _pieces(margins, names, box)
    distances = [distance(h, names, box, n) for _, h in pieces]
    labels = tuple(f"the constraint {quote(text)}" for text, _ in pieces)
    return Clearances(compile_tape(distances, names), labels, tuple(not d.is_polynomial() for d in distances))


def margins_of(texts: tuple[str, ...], states: tuple[str, ...]) -> Tape:
    """For constraints that have no problem yet."""
    return Constraints(texts, states, ()).margins
