"""A table's rule as C. ``search.c`` restates ``search.py`` and ``lookup.py``."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core import Problem
from scbf.core._internal import Array, Writer, domain
from scbf.filters._export.frame import new_source
from scbf.filters._export.source import SIZES, Source
from scbf.filters._qp.export import write_solver
from .grid import Grid
from .lookup import _WIDE, StepModel
from .search import _NUDGE, _NUDGE_CELLS, _PRECISION, _PROGRESS, _ROUNDS, _SLIGHT, _STRIDE, HOPELESS

_TILE = 16
_PRECISION_ALONE = 2.5e-4
"""Of the search with one input, where no further step builds on its result. It errs to the safe side."""


def table_source(
    problem: Problem, step: StepModel, tables: list[tuple[Grid, Array]], actions: Array, allowance: float, units: Array
) -> Source:
    """``tables`` are the barrier and the recovery table."""
    source, n, m = new_source(problem), len(problem.states), len(problem.inputs)
    channels, terms = len(step.channels.outputs), step.factor.shape[1]
    grids, (barrier, recovery) = zip(*tables, strict=True)
    source.define(SIZES, ACTIONS=len(actions), CHANNELS=channels, TERMS=terms, TILE=_TILE)
    source.define(SIZES, CURVED=len(step.channels.steps) > 0)
    about = "The risk that a step may add to the least, and the least risk at which the filter only steers back."
    source.define(about, ALLOWANCE=allowance, HOPELESS=HOPELESS)
    source.define("The two grids, and the cells from which a band is wide.", BARRIER=0, RECOVERY=1, WIDE_BAND=_WIDE)
    precision = _PRECISION if m > 1 else _PRECISION_ALONE
    about, looks = "Of the search for the nearest action.", math.ceil(1 / _STRIDE - math.log2(precision))
    source.define(about, STRIDE=_STRIDE, PRECISION=precision, BACK_OFF_LOOKS=looks)
    source.define(about, ROUNDS=_ROUNDS, NUDGE=_NUDGE, NUDGE_CELLS=_NUDGE_CELLS, PROGRESS=_PROGRESS, SLIGHT=_SLIGHT)
    source.constant("LATTICE", actions, "The actions over which the least risk is taken.")
    source.constant("UNITS", units, "In which each input's change is measured.")
    origins = np.array([grid.first for grid in grids], np.float32)
    source.constant("ORIGIN", origins, "Of the barrier's grid and the recovery's: a state near the first node,")
    cells = [(origin - grid.first) / grid.spacing for origin, grid in zip(origins, grids, strict=True)]
    source.constant("ORIGIN_CELL", cells, "where that state lies, in cells,")
    source.constant("PER_CELL", [1 / grid.spacing for grid in grids], "the cells in a unit of each state,")
    source.constant("NODES", [grid.shape for grid in grids], "the nodes along each state,")
    source.constant("FIRST_NODE", [0, barrier.size], "and where its table begins.")
    numbers, values = _tiled(np.r_[barrier, recovery])
    source.bulk("tile_numbers", numbers, "For each TILE nodes, which tile holds their values.")
    source.bulk("tile_values", values, "The tiles.")
    source.bulk(
        "posterior_factors", step.factor, "For each state, a root of the covariance of its terms' coefficients."
    )

    motion = step.tape._replace(outputs=step.tape.outputs[: -len(domain(problem).h.outputs)])
    about = "Each state's move per unit of each channel, the same of each posterior term, and the disturbances' reach."
    source.function("motion_terms", motion, about, x=n)
    writer = Writer(n + m)
    phi = writer.finish([1.0, *writer.inline(step.channels, writer.variables)])
    source.function("channels", phi, "1, and then the functions of the input in which the drift is affine.", x=n, u=m)
    if m > 1 and not problem.choices:
        write_solver(source, m)
    source.template(__package__, "search.c")
    return source


def table_bytes(tables: list[tuple[Grid, Array]]) -> list[int]:
    return [sum(part.nbytes for part in _tiled(table)) for _, table in tables]


def _tiled(table: Array) -> tuple[NDArray[Any], NDArray[np.float32]]:
    """Most of a barrier is all 0 or all 1."""
    values = np.where(table < np.finfo(np.float32).tiny, 0, table).astype(np.float32)
    rows = np.pad(values, (0, -len(values) % _TILE)).reshape(-1, _TILE)
    _, firsts, numbers = np.unique(rows.view(f"V{4 * _TILE}").ravel(), return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return np.argsort(order)[numbers].astype(np.uint16 if len(firsts) <= 2**16 else np.uint32), rows[firsts[order]]
