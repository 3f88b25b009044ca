"""The barrier QP with several active rows, or none that can all be met.

A call through qpsolvers costs tens of microseconds, which is more than the rest of a filter, so small problems are
solved here by the dual active-set method of Goldfarb and Idnani. What it cannot verify stays ``UNSOLVED``.
"""

import math

import numpy as np

from scbf.core._internal import Array, Flags, Indices, helper, kernel
from .._status import BAD_STATE, INFEASIBLE, UNSOLVED, Status, assign, load, store
from .closed_form import solve_one
from .rows import rows_at
from .violations import best_share, compressed

_SOLVED, _EMPTY, _STUCK = range(3)
_TOLERANCE = 1e-11
_UNEVEN = 1e3
"""Between inputs whose ranges differ by more, rows look parallel that are not."""
_MANY = 4
"""With more rows than this for each variable, their violations are compressed, or the cost would be cubic in them."""


@kernel
def solve_general(
    early: Indices, late: Indices, initial: Array, outputs: Indices, uses: Flags, limits: Array, n: int, x: Array,
    u: Array, layouts: Array, status: Status, iterate: bool,
) -> int:  # fmt: skip
    """Solve the states that are marked ``UNSOLVED``: in closed form if there is one, and otherwise if ``iterate``."""
    size, m, union = limits.shape[1], len(u) // max(len(status), 1), 0
    work = np.zeros(n + 2 * size)
    state, proposal, action = work[:n], work[n : n + size], work[n + size :]
    for index in range(len(status)):
        if status[index] & UNSOLVED:
            found = load(x, u, index, n, m, limits, state, proposal)
            if not found & BAD_STATE:
                entries = layouts[index if layouts.size else 0]
                rows, undefined = rows_at(early, late, initial, outputs, uses, size, state, entries)
                outcome = solve_one(rows, limits, proposal, action)
                if outcome == UNSOLVED and iterate:
                    outcome = _iterate(rows, limits, proposal, action, m)
                found |= undefined | outcome | (0 if outcome == UNSOLVED else store(u, index, m, action))
            status[index] = found
        union |= status[index]
    return union


@kernel
def _iterate(rows: Array, limits: Array, proposal: Array, action: Array, m: int) -> int:
    """Set ``action``, and return its status."""
    units, narrowest, uneven = np.ones(len(action)), np.inf, False
    for j in range(m):
        narrowest = min(narrowest, limits[1, j] - limits[0, j])
    for j in range(m):
        units[j] = (limits[1, j] - limits[0, j]) / narrowest
        uneven |= units[j] > _UNEVEN
    assign(action, proposal)
    outcome = _project(rows, limits, action, 0.0)
    if outcome == _SOLVED and not _meets(rows, limits, action):
        outcome = _STUCK
    if outcome != _SOLVED and uneven:
        outcome = _solve_in_units(rows, limits, units, proposal, action, m)
    elif outcome == _EMPTY:
        assign(action, violate_least(rows, limits, proposal, m))
    return UNSOLVED if outcome == _STUCK else INFEASIBLE if outcome == _EMPTY else 0


@kernel
def nearest_meeting(rows: Array, limits: Array, proposal: Array, action: Array) -> bool:
    """For other kernels: set ``action`` to the nearest that meets the rows. False if there is none."""
    found = solve_one(rows, limits, proposal, action)
    if found != UNSOLVED:
        return found == 0
    for j in range(len(action)):
        action[j] = proposal[j]
    return len(action) > 1 and _project(rows, limits, action, 0.0) == _SOLVED


@kernel
def _solve_in_units(rows: Array, limits: Array, units: Array, proposal: Array, action: Array, m: int) -> int:
    """Solve with each input in a unit of its own, in which no range dwarfs another."""
    scaled, bounds, point = rows.copy(), limits.copy(), proposal.copy()
    for j in range(len(units)):
        bounds[0, j], bounds[1, j], point[j] = limits[0, j] / units[j], limits[1, j] / units[j], point[j] / units[j]
        for i in range(len(rows)):
            scaled[i, j] *= units[j]
    answer = point.copy()
    outcome = _project(scaled, bounds, answer, 0.0)
    if outcome == _EMPTY:
        answer = violate_least(scaled, bounds, point, m)
    for j in range(len(units)):
        moved = min(max(answer[j] * units[j], limits[0, j]), limits[1, j])
        action[j] = proposal[j] if answer[j] == point[j] else moved
    return _STUCK if outcome == _SOLVED and not _meets(rows, limits, action) else outcome


@helper
def _meets(rows: Array, limits: Array, action: Array) -> bool:
    """Whether every row holds, up to a tiny share of what the inputs can do to it."""
    size = len(action)
    for i in range(len(rows)):
        value, scale, span = rows[i, size], abs(rows[i, size]), 0.0
        for j in range(size):
            value += rows[i, j] * action[j]
            scale += abs(rows[i, j] * action[j])
            span += abs(rows[i, j]) * (limits[1, j] - limits[0, j] if limits[1, j] < np.inf else abs(action[j]))
        if value < -1e-8 * span - 10 * _TOLERANCE * scale:
            return False
    return True


@kernel
def violate_least(rows: Array, limits: Array, proposal: Array, m: int) -> Array:
    """Of the actions with the least sum of squared violations, the one nearest the proposal."""
    count, size = rows.shape[0], rows.shape[1] - 1
    relaxed, many = rows.copy(), count > _MANY * size
    steepest, reach = 0.0, 0.0
    for j in range(m):
        reach = max(reach, limits[1, j] - limits[0, j])
        for i in range(count):
            steepest = max(steepest, abs(rows[i, j]))
    if size > m:  # the last row has a slack of its own, and takes no part
        for j in range(size + 1):
            relaxed[count - 1, j] = 0.0
    for i in range(count):  # beyond this, a larger violation changes only the rounding
        relaxed[i, size] = max(relaxed[i, size], -1e4 * steepest * reach)

    # Proximal steps: each minimises weight**2 |u - last|**2 + |violation|**2, and their limit is exact.
    action, last, weight = proposal.copy(), np.empty(size), max(1e-1 * steepest, 1e-150)
    for attempt in range(60):
        for j in range(size):
            last[j] = action[j] = min(max(action[j], limits[0, j]), limits[1, j])
        outcome = _project(compressed(relaxed, last) if many else relaxed, limits, action, weight)
        moved = 0.0
        for j in range(size):
            action[j] = action[j] if outcome == _SOLVED else last[j]
            moved = max(moved, abs(action[j] - last[j]))
        if attempt > 1 and moved <= 1e-11 * reach:
            break
        share = best_share(relaxed, last, action) if many else 1.0
        for j in range(size):
            action[j] -= (1 - share) * (action[j] - last[j])
        weight = max(weight * (0.1 if attempt < 2 or attempt % 10 == 9 else 1.0), 1e-150)

    for i in range(count):
        value = rows[i, size]
        for j in range(size):
            relaxed[i, j] = rows[i, j]
            value += rows[i, j] * action[j]
        relaxed[i, size] = rows[i, size]
        if value < 0 and not (size > m and i == count - 1):
            relaxed[i, size] = 0.0
            for j in range(size):
                relaxed[i, size] -= rows[i, j] * action[j]
    nearest = proposal.copy()
    return nearest if _project(relaxed, limits, nearest, 0.0) == _SOLVED else action


@kernel
def _project(rows: Array, limits: Array, point: Array, weight: float) -> int:
    """Move ``point`` to the nearest one within the limits that meets the rows.

    With a ``weight``, row ``i`` also has a free variable ``z_i`` and reads ``a . u + b + weight z_i >= 0``.
    """
    count, size = rows.shape[0], rows.shape[1] - 1
    width = size + (count if weight else 0)
    normals, y = np.zeros((count + 2 * size, width + 1)), np.zeros(width)
    for i in range(count):
        norm = weight * weight
        for j in range(size):
            norm += rows[i, j] ** 2
        if norm == 0 and rows[i, size] < 0:
            return _EMPTY
        scale = 1 / math.sqrt(norm) if norm else 0.0
        for j in range(size):
            normals[i, j] = rows[i, j] * scale
        normals[i, width] = rows[i, size] * scale
        if weight:
            normals[i, size + i] = weight * scale
    for j in range(size):
        y[j] = point[j]
        for side in range(2):
            if abs(limits[side, j]) < np.inf:
                normals[count + 2 * j + side, j] = 1 - 2 * side
                normals[count + 2 * j + side, width] = (2 * side - 1) * limits[side, j]
    outcome = _dual_active_set(normals, y)
    for j in range(size):
        point[j] = min(max(y[j], limits[0, j]), limits[1, j])
    return outcome


@kernel
def _dual_active_set(normals: Array, y: Array) -> int:
    """Project ``y`` on ``{normals[:, :-1] @ y + normals[:, -1] >= 0}``, for rows of unit length."""
    width = len(y)
    active, multipliers = np.empty(width + 1, np.int64), np.zeros(width + 1)
    basis, triangle, shift = np.empty((width + 1, width)), np.zeros((width + 1, width + 1)), np.empty(width)
    held, valid, entering = 0, 0, False
    for _ in range(50 + 10 * len(normals)):
        if not entering:
            worst, depth = -1, 0.0
            for i in range(len(normals)):
                value, scale = normals[i, width], abs(normals[i, width])
                for j in range(width):
                    value += normals[i, j] * y[j]
                    scale += abs(normals[i, j] * y[j])
                for k in range(held):  # an active row is met, up to the rounding of the steps that led here
                    scale *= 1e4 if active[k] == i else 1.0
                if value < depth and value < -_TOLERANCE * scale - 1e-14 * multipliers[0]:
                    worst, depth = i, value
            if worst < 0:
                return _SOLVED if abs(y[0]) < np.inf else _STUCK
            active[held], multipliers[held], entering = worst, 0.0, True

        # Gram-Schmidt, twice for accuracy, of the active rows and then the entering one.
        for k in range(valid, held + 1):
            for j in range(width):
                basis[k, j], triangle[j, k] = normals[active[k], j], 0.0
            for _repeat in range(2):
                for earlier in range(k):
                    overlap = 0.0
                    for j in range(width):
                        overlap += basis[earlier, j] * basis[k, j]
                    triangle[earlier, k] += overlap
                    for j in range(width):
                        basis[k, j] -= overlap * basis[earlier, j]
            length = 0.0
            for j in range(width):
                length += basis[k, j] ** 2
            triangle[k, k] = math.sqrt(length)
            for j in range(width):
                basis[k, j] /= max(triangle[k, k], 1e-300)

        # Step until the entering row is met, or an active one's multiplier reaches zero.
        step, leaving = np.inf, -1
        for k in range(held - 1, -1, -1):
            shift[k] = triangle[k, held]
            for later in range(k + 1, held):
                shift[k] -= triangle[k, later] * shift[later]
            shift[k] /= triangle[k, k]
            if shift[k] > 1e-13 and multipliers[k] / shift[k] < step:
                step, leaving = multipliers[k] / shift[k], k
        length = triangle[held, held] if held < width and triangle[held, held] > 1e-10 else 0.0
        if length:
            value = normals[active[held], width]
            for j in range(width):
                value += normals[active[held], j] * y[j]
            if -value / length**2 <= step:
                step, leaving = -value / length**2, -1
        if step == np.inf:
            return _EMPTY
        for j in range(width):
            y[j] += step * length * basis[held, j]
        for k in range(held):
            multipliers[k] -= step * shift[k]
        multipliers[held] += step
        if leaving < 0:
            held, valid, entering = held + 1, held + 1, False
        else:
            for k in range(leaving, held):
                active[k], multipliers[k] = active[k + 1], multipliers[k + 1]
            held, valid = held - 1, leaving
    return _STUCK
