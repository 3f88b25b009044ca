"""The barrier QP as C. ``solve.c`` restates the solvers, with tolerances for single precision."""

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Flags, Tape
from .._export.frame import new_source
from .._export.source import SIZES, Source

_ROUNDING, _LEEWAY = 4e-7, 100.0
"""A row is met if it is missed by this share of its terms. A solver's last answer may miss by this many times more."""
_PARALLEL = 1e-6
"""Rows of unit length that differ by less are parallel."""
_DAMPING = 1e-5
"""Keeps Newton's equations solvable where fewer rows are violated than there are inputs."""
_TINY = 1e-30
_PIVOTS, _ROUNDS, _LOOKS = 8, 3, 8
"""The most pivots and Newton steps for each variable, and the most points of a line search."""
_ROW_BYTES, _ENTRIES = 8192, (16, 256)
"""The stack that the rows of entries may take, and the range of their default limit."""


def write_solver(source: Source, variables: int) -> None:
    source.define(SIZES, VARIABLES=variables)
    about = "The QP's tolerances, for single precision, and the bounds of its loops."
    source.define(about, ROUNDING=_ROUNDING, LEEWAY=_LEEWAY, PARALLEL=_PARALLEL, DAMPING=_DAMPING, TINY=_TINY)
    source.define(about, PIVOTS=_PIVOTS * (1 + variables), NEWTON_ROUNDS=_ROUNDS * (2 + variables), LINE_LOOKS=_LOOKS)
    source.template(__package__, "solve.c")


def conditions_source(
    problem: Problem, rows: Tape, uses: Flags, variables: int, units: Array | None = None, judges: bool = False
) -> Source:
    """The first rows have parameters, one for each row of ``uses``. If it ``judges``, an unsafe state is infeasible."""
    source, n, own = new_source(problem), len(problem.states), len(uses) * (variables + 1)
    fixed = len(rows.outputs) // (variables + 1) - len(uses)
    source.define(SIZES, ENTRY_PIECES=len(uses), FIXED_ROWS=fixed, JUDGES_STATE=judges)
    source.constant(
        "UNITS", np.ones(len(problem.inputs)) if units is None else units, "In which each input's change is measured."
    )
    about = "Each row is a, and then b, of a condition a . u + b >= 0"
    source.function("fixed_rows", rows._replace(outputs=rows.outputs[own:]), f"{about}.", x=n)
    if own:
        source.define(SIZES, MAX_ENTRIES=min(max(_ROW_BYTES // (4 * own), _ENTRIES[0]), _ENTRIES[1]))
        source.constant("PIECE_USES", uses, "Which parameters each of an entry's rows uses.")
        tape = rows._replace(outputs=rows.outputs[:own])
        source.function("entry_rows", tape, f"{about}, for one entry.", x=n, entry=uses.shape[1])
    write_solver(source, variables)
    source.template(__package__, "conditions.c")
    return source
