"""The rows of the barrier QP at a state, and what they say of each choice.

The tape takes a state and an entry. Its first rows are those with parameters, one for each row of ``uses``, and stand
once for each entry. Its ``early`` steps read no parameter, and so run only once.
"""

import numpy as np

from scbf.core._internal import Array, Flags, Indices, entry, helper, kernel, run, run_block
from .._status import INFEASIBLE, assign
from .closed_form import LANES, ROUNDING, read_rows

_applies = entry.applies
_BELOW_ZERO = -1e-300


@kernel
def rows_at(
    early: Indices, late: Indices, initial: Array, outputs: Indices, uses: Flags, size: int, x: Array, entries: Array
) -> tuple[Array, int]:
    """For one state and its entries: shape (rows, size + 1) with the fixed rows last, and ``read_rows``'s status."""
    registers, width, count, found = initial.copy(), size + 1, 0, 0
    assign(registers[: len(x)], x)
    run(early, registers)
    fixed = outputs[len(uses) * width :]
    rows = np.empty((len(entries) * len(uses) + len(fixed) // width, width))
    if len(entries):
        block = np.empty((len(registers), min(len(entries), LANES)))
        count, found = _entry_rows(late, registers, outputs, uses, len(x), entries, block, rows)
    end = count + len(fixed) // width
    found |= read_rows(registers, fixed, rows[count:end])
    return rows[:end], found


@helper
def _entry_rows(
    late: Indices, registers: Array, outputs: Indices, uses: Flags, n: int, entries: Array, block: Array, rows: Array
) -> tuple[int, int]:
    width, count, found = rows.shape[1], 0, 0
    for i in range(len(registers)):
        for lane in range(block.shape[1]):
            block[i, lane] = registers[i]
    for first in range(0, len(entries), LANES):
        lanes = min(LANES, len(entries) - first)
        for k in range(entries.shape[1]):
            for lane in range(lanes):
                block[n + k, lane] = entries[first + lane, k]
        run_block(late, block, lanes)
        for lane in range(lanes):
            for piece in range(len(uses)):
                if _applies(uses, piece, entries[first + lane]):
                    found |= read_rows(block[:, lane], outputs[piece * width :], rows[count : count + 1])
                    count += 1
    return count, found


@kernel
def rate_choices(
    early: Indices, late: Indices, initial: Array, outputs: Indices, uses: Flags, choices: Array, x: Array,
    layouts: Array,
) -> Array:  # fmt: skip
    """A choice that meets every row is rated by the least of them, and another by minus its squared violations."""
    ratings, m = np.empty((len(x), len(choices))), choices.shape[1]
    for index in range(len(x)):
        rows, found = rows_at(early, late, initial, outputs, uses, m, x[index], layouts[index])
        for k in range(len(choices)):
            least, violation, meets = np.inf, 0.0, not found & INFEASIBLE
            for i in range(len(rows)):
                value, scale = rows[i, m], abs(rows[i, m])
                for j in range(m):
                    value += rows[i, j] * choices[k, j]
                    scale += abs(rows[i, j] * choices[k, j])
                least, violation = min(least, value), violation + min(value, 0.0) ** 2
                meets &= value >= -ROUNDING * scale
            ratings[index, k] = max(least, 0.0) if meets else min(-violation, _BELOW_ZERO)
    return ratings
