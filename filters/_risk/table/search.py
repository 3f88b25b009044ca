"""One step of the computed filter: the action nearest the proposal with ``Q(x, u) <= min_u Q(x, u) + allowance``."""

import numpy as np

from scbf.core._internal import Array, Indices, helper, kernel, run, subroutine
from scbf.filters._filter import BAD_STATE, INFEASIBLE, Status, load, store
from scbf.filters._qp.closed_form import meet_row
from .lookup import find_motion, landing, motion_width, q_value, read

LOST = 0.999
"""From this least risk up, the table is too flat to steer by."""


@kernel
def search(
    steps: Indices, initial: Array, outputs: Indices, factor: Array, bounds: Array, limits: Array, units: Array,
    actions: Array, table: Array, axes: Array, recovery: Array, recovery_axes: Array, allowance: float,
    x: Array, u: Array, status: Status,
) -> int:  # fmt: skip
    """``bounds`` has rows of lows, highs, and whether each is closed. The tape ends with the constraints.

    ``units`` has a row of the unit in which each input's changes are measured, and then the limits in those units.
    """
    n, m, sign = len(axes), limits.shape[1], 1.0 if factor.shape[1] else 0.0
    first_constraint = n * (m + 1) * (1 + factor.shape[1]) + n
    registers, loads, motion = initial.copy(), np.empty((m + 1, factor.shape[1])), np.empty((n, motion_width(m)))
    work, row, risks = np.empty((6, m)), np.empty(m + 1), np.empty(len(actions))
    proposal, action = work[0], work[1]
    union = 0
    for index in range(len(status)):
        found = load(x, u, index, n, m, limits, registers, proposal)
        if not found & BAD_STATE:
            inside = _enter_box(registers, bounds, axes)
            run(steps, registers)
            for k in range(first_constraint, len(outputs)):
                inside &= registers[outputs[k]] >= 0
            find_motion(registers, outputs, factor, axes, loads, motion)
            for j in range(m):
                action[j] = min(max(proposal[j], limits[0, j]), limits[1, j])
            asked = least = _q(table, axes, motion, action, sign)
            if inside and asked > allowance:
                for k in range(len(actions)):
                    risks[k] = _q(table, axes, motion, actions[k], sign)
                    least = min(least, risks[k])
            if not inside or least >= LOST:
                _steer_back(recovery, recovery_axes, axes, motion, actions, action)
                found |= INFEASIBLE
            elif asked > least + allowance:
                _nearest_allowed(table, axes, motion, sign, least + allowance, units, actions, risks, work, row)
                for j in range(m):  # a change of units rounds
                    action[j] = min(max(action[j], limits[0, j]), limits[1, j])
            found |= store(u, index, m, action)
        status[index] = found
        union |= found
    return union


@helper
def _enter_box(x: Array, bounds: Array, axes: Array) -> bool:
    """Wrap or clip a state into the box where the model is trusted. False if it was beyond a closed edge."""
    inside = True
    for i in range(len(axes)):
        low, high = bounds[0, i], bounds[1, i]
        if x[i] < low or x[i] > high:
            inside &= not bounds[2 if x[i] < low else 3, i]
            x[i] = low + (x[i] - low) % (high - low) if axes[i, 3] else min(max(x[i], low), high)
    return inside


@subroutine
def _q(table: Array, axes: Array, motion: Array, u: Array, sign: float) -> float:
    """One compiled copy of ``q_value`` for the many places below."""
    return q_value(table, axes, motion, u, sign)[0]


@helper
def _steer_back(
    recovery: Array, recovery_axes: Array, axes: Array, motion: Array, actions: Array, action: Array
) -> None:
    for i in range(len(axes)):  # from the barrier's cells to the recovery table's
        for c in range(len(action) + 1):
            motion[i, c] *= axes[i, 1] / recovery_axes[i, 1]
        motion[i, 0] += (axes[i, 0] - recovery_axes[i, 0]) / recovery_axes[i, 1]
    best = np.inf
    for k in range(len(actions)):
        point = landing(motion, 0, actions[k]), landing(motion, 1, actions[k]), landing(motion, 2, actions[k])
        cost = read(recovery, recovery_axes, point)[0]
        if cost < best:
            best = cost
            _assign(action, actions[k])


@helper
def _nearest_allowed(
    table: Array, axes: Array, motion: Array, sign: float, limit: float,
    units: Array, actions: Array, risks: Array, work: Array, row: Array,
) -> None:  # fmt: skip
    """Move ``work[1]``, which is too risky, to an allowed action near the proposal ``work[0]``."""
    proposal, action, trial, probe, target = work[0], work[1], work[2], work[3], work[4]
    m, nearest, safest, unit, limits, scaled = len(action), -1, 0, units[0], units[1:], work[5]
    for k in range(len(actions)):
        if risks[k] < risks[safest]:
            safest = k
        if risks[k] <= limit and (
            nearest < 0 or _distance(actions[k], proposal, unit) < _distance(actions[nearest], proposal, unit)
        ):
            nearest = k
    _back_off(table, axes, motion, sign, limit, action, actions[nearest], probe)

    # With several inputs: linearise Q on the edge of the allowed set, solve that QP, and check against Q itself.
    trust = 1.0
    for _ in range(8 if m > 1 else 0):
        here = _q(table, axes, motion, action, sign)
        row[m] = limit - here
        for j in range(m):
            _assign(probe, action)
            step = 1e-4 * (limits[1, j] - limits[0, j])
            probe[j] += step * unit[j]
            row[j] = (here - _q(table, axes, motion, probe, sign)) / step
            row[m] -= row[j] * action[j] / unit[j]
            scaled[j] = proposal[j] / unit[j]
        meet_row(row, limits, scaled, target)
        for j in range(m):
            trial[j] = action[j] + trust * (target[j] * unit[j] - action[j])
        distance = _distance(action, proposal, unit)
        if _distance(trial, proposal, unit) > distance * (1 - 1e-4):
            break
        if _q(table, axes, motion, trial, sign) > limit:
            _back_off(table, axes, motion, sign, limit, trial, actions[safest], probe)
        if _distance(trial, proposal, unit) < distance:
            _assign(action, trial)
        else:
            trust /= 3


@helper
def _back_off(
    table: Array, axes: Array, motion: Array, sign: float, limit: float, action: Array, anchor: Array, probe: Array
) -> None:
    """Move ``action`` toward the allowed ``anchor`` until it passes: in strides (Q may not be convex), then halving."""
    refused, passed = 0.0, 1.0
    while passed - refused > 3e-5:
        t = min(refused + 0.25, (refused + passed) / 2)
        for j in range(len(action)):
            probe[j] = action[j] + t * (anchor[j] - action[j])
        if _q(table, axes, motion, probe, sign) <= limit:
            passed = t
        else:
            refused = t
    for j in range(len(action)):
        action[j] = anchor[j] if passed == 1 else action[j] + passed * (anchor[j] - action[j])


@helper
def _distance(a: Array, b: Array, unit: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += ((a[j] - b[j]) / unit[j]) ** 2
    return total


@helper
def _assign(to: Array, values: Array) -> None:
    for j in range(len(to)):
        to[j] = values[j]
