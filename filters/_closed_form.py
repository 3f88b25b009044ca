"""The fast path of the barrier QP: ``min |u - p|**2`` with ``a_i . u + b_i >= 0`` and ``u`` within its limits.

A row is stored as ``[a_i, b_i]``. A proposal that meets every row passes. Otherwise the most violated row is
solved alone, in closed form; if that answer meets the other rows too, it is the optimum.
"""

import numpy as np

from scbf.core._checks import Array, Indices
from scbf.core._jit import helper, kernel
from scbf.core._tape import run
from scbf.filters._filter import BAD_STATE, INFEASIBLE, UNSOLVED, Status, load, store

ROUNDING = 1e-12


@kernel
def solve_simple(
    steps: Indices, initial: Array, outputs: Indices, limits: Array, n: int, x: Array, u: Array, status: Status
) -> int:
    """Solve what has a closed form, and mark the rest ``UNSOLVED``. Variables past the inputs are slacks."""
    size, m = limits.shape[1], len(u) // max(len(status), 1)
    registers, rows = initial.copy(), np.empty((len(outputs) // (size + 1), size + 1))
    proposal, action = np.zeros(size), np.empty(size)
    union = 0
    for index in range(len(status)):
        found = load(x, u, index, n, m, limits, registers, proposal)
        if not found & BAD_STATE:
            found |= read_rows(steps, registers, outputs, rows)
            for j in range(size):
                action[j] = min(max(proposal[j], limits[0, j]), limits[1, j])
            worst = most_violated(rows, action, len(rows))
            if worst >= 0:
                met = meet_row(rows[worst], limits, proposal, action)
                found |= UNSOLVED if most_violated(rows, action, worst) >= 0 else 0 if met else INFEASIBLE
            if not found & UNSOLVED:
                found |= store(u, index, m, action)
        status[index] = found
        union |= found
    return union


@helper
def read_rows(steps: Indices, registers: Array, outputs: Indices, rows: Array) -> int:
    """Evaluate the rows. One that is undefined at this state is cleared, and makes the answer infeasible."""
    run(steps, registers)
    found, width = 0, rows.shape[1]
    for i in range(rows.shape[0]):
        total = 0.0
        for j in range(width):
            rows[i, j] = registers[np.uint64(outputs[i * width + j])]
            total += abs(rows[i, j])
        if not total < 1e150:
            found = INFEASIBLE
            for j in range(width):
                rows[i, j] = 0.0
    return found


@helper
def most_violated(rows: Array, action: Array, skip: int) -> int:
    """The row, other than ``skip``, that the action is farthest from meeting. -1 if it meets them all."""
    size, worst, depth = rows.shape[1] - 1, -1, 0.0
    for i in range(rows.shape[0]):
        value, scale, norm = rows[i, size], abs(rows[i, size]), 1e-300
        for j in range(size):
            value += rows[i, j] * action[j]
            scale += abs(rows[i, j] * action[j])
            norm += rows[i, j] ** 2
        if value < -ROUNDING * scale and i != skip and value * value >= depth * norm:
            worst, depth = i, value * value / norm
    return worst


@helper
def meet_row(row: Array, limits: Array, proposal: Array, action: Array) -> bool:
    """Follow ``u(t) = clip(p + t a)`` until ``a . u + b = 0``, or to its end, which violates least.

    ``a . u(t)`` is piecewise linear, so this walks from one breakpoint to the next.
    """
    size, t = len(row) - 1, 0.0
    for _ in range(2 * size + 1):
        value, scale, slope, until = row[size], abs(row[size]), 0.0, np.inf
        for j in range(size):
            a = row[j]
            action[j] = min(max(proposal[j] + t * a, limits[0, j]), limits[1, j])
            if a != 0:
                near, far = (limits[0, j], limits[1, j]) if a > 0 else (limits[1, j], limits[0, j])
                enters, leaves = (near - proposal[j]) / a, (far - proposal[j]) / a
                if t < enters:
                    until = min(until, enters)
                elif t < leaves:
                    until, slope = min(until, leaves), slope + a * a
                else:
                    action[j] = far
                value += a * action[j]
                scale += abs(a * action[j])
        if value >= -ROUNDING * scale:
            return True
        if slope > 0 and t - value / slope <= until:
            t -= value / slope
            for j in range(size):
                action[j] = min(max(proposal[j] + t * row[j], limits[0, j]), limits[1, j])
            return True
        if until == np.inf:
            break
        t = until
    return False
