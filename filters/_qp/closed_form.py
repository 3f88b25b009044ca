"""The fast path of the barrier QP: ``min |u - p|**2`` with ``a_i . u + b_i >= 0`` and ``u`` within its limits.

A row is stored as ``[a_i, b_i]``. A proposal that meets every row passes. Otherwise the most violated row is
solved alone, in closed form; if that answer meets the other rows too, it is the optimum.
"""

import numpy as np

from scbf.core._internal import Array, Indices, helper, kernel, run_block
from .._status import BAD_STATE, INFEASIBLE, UNSOLVED, Status, load, store

ROUNDING = 1e-12
LANES = 64


@kernel
def solve_simple(
    steps: Indices, initial: Array, outputs: Indices, limits: Array, n: int, x: Array, u: Array, status: Status
) -> int:
    """Solve what has a closed form, and mark the rest ``UNSOLVED``. Variables past the inputs are slacks."""
    size, m, width = limits.shape[1], len(u) // max(len(status), 1), min(max(len(status), 1), LANES)
    registers, rows = np.empty((len(initial), width)), np.empty((len(outputs) // (size + 1), size + 1))
    work = np.zeros(n + 2 * size)
    state, proposal, action = work[:n], work[n : n + size], work[n + size :]
    for i in range(len(initial)):
        for lane in range(width):
            registers[i, lane] = initial[i]
    union = 0
    for first in range(0, len(status), width):
        lanes = min(width, len(status) - first)
        for i in range(n):
            for lane in range(lanes):
                registers[i, lane] = x[np.uint64((first + lane) * n + i)]
        run_block(steps, registers, lanes)
        for lane in range(lanes):
            found = load(x, u, first + lane, n, m, limits, state, proposal)
            if not found & BAD_STATE:
                found |= read_rows(registers[:, lane], outputs, rows)
                found |= solve_one(rows, limits, proposal, action)
                if not found & UNSOLVED:
                    found |= store(u, first + lane, m, action)
            status[first + lane] = found
            union |= found
    return union


@helper
def solve_one(rows: Array, limits: Array, proposal: Array, action: Array) -> int:
    if len(action) == 1 and _meet_interval(rows, limits, proposal, action):
        return 0
    for j in range(len(action)):
        action[j] = min(max(proposal[j], limits[0, j]), limits[1, j])
    worst = most_violated(rows, action, len(rows))
    if worst < 0:
        return 0
    met = meet_row(rows[worst], limits, proposal, action)
    return UNSOLVED if most_violated(rows, action, worst) >= 0 else 0 if met else INFEASIBLE


@helper
def _meet_interval(rows: Array, limits: Array, proposal: Array, action: Array) -> bool:
    """With one input the rows leave an interval. Returns whether it is not empty."""
    low, high = limits[0, 0], limits[1, 0]
    for i in range(rows.shape[0]):
        a, b = rows[i, 0], rows[i, 1]
        met = a * proposal[0] + b >= -ROUNDING * abs(b)
        edge = -b / a if a != 0 else np.inf if b < 0 else -np.inf
        # A row that the proposal meets but for rounding must not move it.
        low = max(low, min(edge, proposal[0]) if met else edge) if a >= 0 else low
        high = min(high, max(edge, proposal[0]) if met else edge) if a < 0 else high
    action[0] = min(max(proposal[0], low), high)
    return bool(low <= high)


@helper
def read_rows(registers: Array, outputs: Indices, rows: Array) -> int:
    """Copy the rows off a tape that has been run. An undefined one is cleared, and makes the answer infeasible."""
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
