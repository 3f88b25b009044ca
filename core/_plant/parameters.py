"""The part of a safe set that is given at run time.

An *entry* is one obstacle, wall or limit: a value for each parameter. *Layouts* have the shape (batch, entries,
parameters). A constraint holds for an entry in which any of its parameters is NaN, so NaN pads.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from scbf.core._errors import ScbfError, quote
from scbf.core._plant.safe_set import Clearances, SafeSet
from scbf.core._support import checks
from scbf.core._support.checks import Array, Flags, Indices
from scbf.core._support.jit import helper, kernel
from scbf.core._tape.tape import Tape, run

_ROUNDING = 1e-6
"""The share of its range by which a value may pass it, as one that was sent in single precision does."""
_FLOAT = np.dtype(np.float64)
_SOUND, _NAN, _OUTSIDE, _PARTIAL = range(4)


class Parameters:
    """False if there are none. ``states`` is the box of the states.

    Attributes:
        box: Their ranges, shape (2, parameters).
        h: From a state and an entry to the margin of each constraint that has parameters.
        uses: Which parameters each of those reads.
        exposed: The states that any of them reads.
        groups: Rows of flags. Parameters are in one group if constraints join them, and then describe one thing.
    """

    def __init__(self, names: tuple[str, ...], box: Array, safe_set: SafeSet, states: Array) -> None:
        self.names, self.box, self.safe_set, self.states, n = names, box, safe_set, states, states.shape[1]
        self.h, self.bounds = safe_set.entry_margins, box + _ROUNDING * np.outer([-1, 1], np.ptp(box, axis=0))
        reads = self.h.reads(n + len(names))
        self.uses, self.exposed = np.ascontiguousarray(reads[:, n:]), np.asarray(reads[:, :n].any(axis=0))
        joined = self.uses.T @ self.uses
        for _ in names:
            joined = joined @ joined
        self.groups: Flags = np.unique(joined, axis=0) if names else joined

    def __bool__(self) -> bool:
        return bool(self.names)

    @cached_property
    def clearances(self) -> Clearances:
        """From a state and an entry to the distance from each smooth piece of those constraints."""
        return self.safe_set.entry_clearances(self.states, self.box)

    def none(self, count: int) -> Array:
        """Layouts with no entry."""
        return np.empty((count, 0, len(self.names)))

    def evaluate(self, tape: Tape, x: Array, layouts: Array) -> Array:
        """A tape of a state and an entry, shape (batch, entries, outputs). Infinite where an entry is only padding."""
        n, (count, entries, size) = x.shape[1], layouts.shape
        points = np.empty((len(x), entries, n + size))
        points[..., :n], points[..., n:] = x[:, None], layouts
        absent = np.isnan(layouts).reshape(count * entries, size) @ tape.reads(n + size)[:, n:].T
        return np.where(absent.reshape(count, entries, len(tape.outputs)), np.inf, tape(points))

    def safe(self, x: Array, layouts: Array) -> Flags:
        """Whether every constraint holds for every entry, at wrapped states (batch, n)."""
        if not layouts.size:
            return np.ones(len(x), dtype=bool)
        safe: Flags = least_of_entries(*self.h, self.uses, np.ascontiguousarray(x), layouts).min(axis=1) >= 0
        return safe

    def clearance(self, x: Array, layouts: Array) -> Array:
        """From the nearest entry, for each piece: shape (batch, pieces). Infinite where there is none."""
        return least_of_entries(*self.clearances.tape, self.clearance_uses, np.ascontiguousarray(x), layouts)

    @cached_property
    def clearance_uses(self) -> Flags:
        n = self.states.shape[1]
        return np.ascontiguousarray(self.clearances.tape.reads(n + len(self.names))[:, n:])

    def read(self, values: Any, batch: int | None) -> Array:
        """Layouts from what a user gave, for one state or for a batch. Those that are read already pass."""
        count, size = 1 if batch is None else batch, len(self.names)
        if type(values) is np.ndarray and values.ndim == 3 and values.shape[::2] == (count, size):
            return np.ascontiguousarray(values, np.float64)
        if not size or not count:
            if not size and values is not None and not (isinstance(values, Mapping) and not values):
                raise ScbfError("The problem has no parameters. Declare them in Problem(parameters=), or give none.")
            return self.none(count)
        if batch is None:  # numbers, or vectors of one length, all within their ranges, need no more than this
            try:
                entries = np.array([values[name] for name in self.names], _FLOAT, order="F").T
                if entries.ndim < 3 and _is_within(layouts := entries.reshape(1, -1, size), self.bounds):
                    return layouts
            except (LookupError, TypeError, ValueError, OverflowError):
                pass
        return self._joined([self._column(values, name, batch) for name in self.names], count)

    def _column(self, values: Any, name: str, batch: int | None) -> Array:
        """Shape (batch or 1,) for numbers, and (batch or 1, entries) for vectors."""
        if not isinstance(values, Mapping) or values.get(name) is None:
            given = ", ".join(map(quote, values)) if isinstance(values, Mapping) and values else quote(values)
            raise ScbfError(
                f"The parameter {name} has no value, among {given}. Give parameters={{{name!r}: ...}}: a number, or a "
                "vector with an entry for each obstacle, which may be empty."
            )
        value = _padded(values[name], name) if batch else checks.floats(values[name], f"The parameter {name}")
        column = value[None] if batch is None or not value.ndim else value
        if batch and column.shape == (0,):
            column = column[None]
        if column.ndim > 2 or not (len(column) == (batch or 1) or len(column) == 1):
            wanted = f"a number, or have a row for each of the {batch} states" if batch else "a number or a vector"
            raise ScbfError(f"The parameter {name} has shape {value.shape}. It must be {wanted}.")
        return column

    def _joined(self, columns: list[Array], count: int) -> Array:
        vectors = np.array([column.ndim == 2 for column in columns])
        layouts = np.full((count, max(column[0].size for column in columns), len(columns)), np.nan)
        for k, column in enumerate(columns):
            layouts[:, slice(column.shape[1]) if column.ndim == 2 else 0, k] = column
        fault, k, value = _complete(layouts, vectors, self.uses, self.bounds)
        if fault == _NAN:
            raise ScbfError(
                f"The parameter {self.names[k]} is NaN. To say that there is no entry, give an empty vector."
            )
        if fault == _OUTSIDE:
            raise ScbfError(
                f"The parameter {self.names[k]} is {value:g}, outside its range of {self.box[0, k]:g} to "
                f"{self.box[1, k]:g}. Leave that entry out if it is too far to matter, or build the filter for a wider "
                "range."
            )
        if fault == _PARTIAL:
            raise ScbfError(
                f"The parameters {' and '.join(np.array(self.names)[self.uses[k] & vectors])} share a constraint, but "
                "an entry has a value for only some of them. Give them the same length, with NaN in the same places."
            )
        return layouts


def stacked(layouts: list[Array]) -> Array:
    """Batches with any numbers of entries, as one."""
    entries = max(one.shape[1] for one in layouts)
    return np.concatenate([widened(one, entries) for one in layouts])


def widened(layouts: Array, entries: int) -> Array:
    count, present, size = layouts.shape
    return np.concatenate([layouts, np.full((count, max(entries - present, 0), size), np.nan)], axis=1)


def _padded(rows: Any, name: str) -> Array:
    """Rows of different lengths are padded."""
    what = f"The parameter {name}"
    if isinstance(rows, list | tuple) or (isinstance(rows, np.ndarray) and rows.dtype == object and rows.ndim == 1):
        vectors = [checks.floats(row, what) for row in rows]
        if vectors and all(row.ndim == 1 for row in vectors):
            return stacked([row[None, :, None] for row in vectors])[..., 0]
    return checks.floats(rows, what)


@kernel
def _is_within(layouts: Array, bounds: Array) -> bool:
    within = True
    for entry in range(layouts.shape[1]):
        for k in range(layouts.shape[2]):
            within &= bounds[0, k] <= layouts[0, entry, k] <= bounds[1, k]
    return within


@kernel
def _complete(layouts: Array, vectors: Flags, uses: Flags, bounds: Array) -> tuple[int, int, float]:
    """Copy a number from the first entry to the others, if it shares a constraint with a vector, and check them all.

    Returns the first fault, its parameter or constraint, and the value.
    """
    count, entries, size = layouts.shape
    for k in range(size):
        spreads = False
        for piece in range(len(uses)):
            for other in range(size):
                spreads |= uses[piece, k] and uses[piece, other] and vectors[other] and not vectors[k]
        for row in range(count):
            for entry in range(entries):
                value = layouts[row, entry, k] = layouts[row, 0 if spreads else entry, k]
                if value != value and not entry and not vectors[k]:
                    return _NAN, k, value
                if value < bounds[0, k] or value > bounds[1, k]:
                    return _OUTSIDE, k, value
    for piece in range(len(uses)):
        for row in range(count):
            for entry in range(entries):
                present = absent = False
                for k in range(size):
                    if uses[piece, k] and vectors[k]:
                        padding = layouts[row, entry, k] != layouts[row, entry, k]
                        present, absent = present or not padding, absent or padding
                if present and absent:
                    return _PARTIAL, piece, 0.0
    return _SOUND, 0, 0.0


@helper
def enter(layouts: Array, row: int, entry: int, registers: Array) -> bool:
    """Put an entry in the registers. False if it is only padding."""
    present = False
    for k in range(layouts.shape[2]):
        registers[k] = layouts[row, entry, k]
        present |= registers[k] == registers[k]
    return present


@helper
def applies(uses: Flags, piece: int, values: Array) -> bool:
    """Whether an entry has all that a piece reads."""
    present = True
    for k in range(uses.shape[1]):
        present &= values[k] == values[k] or not uses[piece, k]
    return present


@kernel
def least_of_entries(steps: Indices, initial: Array, outputs: Indices, uses: Flags, x: Array, layouts: Array) -> Array:
    """Each output of a tape, at its least over the entries. One that is undefined is below 0."""
    registers, n, least = initial.copy(), x.shape[1], np.full((len(x), len(outputs)), np.inf)
    values = registers[n:]
    for row in range(len(x)):
        for i in range(n):
            registers[i] = x[row, i]
        for entry in range(layouts.shape[1]):
            if enter(layouts, row, entry, values):
                run(steps, registers)
                for k in range(len(outputs)):
                    if applies(uses, k, values):
                        value = registers[outputs[k]]
                        least[row, k] = min(least[row, k], value if value == value else -1.0)
    return least
