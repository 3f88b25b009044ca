"""One step of the computed filter: the action nearest the proposal with ``Q(x, u) <= min_u Q(x, u) + allowance``."""

from typing import Any, NamedTuple

import numpy as np

from scbf.core._internal import Array, Indices, helper, kernel, run, subroutine
from scbf.filters._qp.closed_form import meet_row
from scbf.filters._status import BAD_STATE, INFEASIBLE, Status, assign, load, store
from .lookup import find_motion, landing, motion_width, q_value, read

HOPELESS = 0.999
"""From this least risk up, the table is too flat to steer by."""
_ROUNDS, _STRIDE, _PRECISION, _NUDGE = 8, 0.25, 3e-5, 1e-4
"""Of the search for the nearest action: linearisations, and then shares of a line or of an input's range."""


class Arrays(NamedTuple):
    """All that a table's rule is. The first four are its ``StepModel``."""

    steps: Indices
    registers: Array
    outputs: Indices
    factor: Array
    bounds: Array
    """Rows of the box's lows, its highs, and whether each is closed."""
    limits: Array
    units: Array
    """A row of the unit in which each input's change is measured, and then the limits in those units."""
    actions: Array
    table: Array
    axes: Array
    recovery: Array
    recovery_axes: Array


@kernel
def decide(arrays: tuple[Any, ...], allowance: float, x: Array, u: Array, status: Status) -> int:
    """``arrays`` are :class:`Arrays` as a plain tuple, whose type numba is quicker to tell."""
    rule = Arrays(*arrays)
    table, axes, limits, terms = rule.table, rule.axes, rule.limits, rule.factor.shape[1]
    n, m, sign, union = len(axes), limits.shape[1], 1.0 if terms else 0.0, 0
    registers, loads, motion = rule.registers.copy(), np.empty((m + 1, terms)), np.empty((n, motion_width(m)))
    work, row, risks = np.empty((6, m)), np.empty(m + 1), np.empty(len(rule.actions))
    proposal, action, margins = work[0], work[1], rule.outputs[n * (m + 1) * (1 + terms) + n :]
    for index in range(len(status)):
        found = load(x, u, index, n, m, limits, registers, proposal)
        if not found & BAD_STATE:
            inside = _enter_box(registers, rule.bounds, axes)
            run(rule.steps, registers)
            for margin in margins:
                inside &= registers[margin] >= 0
            find_motion(registers, rule.outputs, rule.factor, axes, loads, motion)
            _clip(action, proposal, limits)
            asked = least = _q(table, axes, motion, action, sign)
            for k in range(len(risks) if inside and asked > allowance else 0):
                risks[k] = _q(table, axes, motion, rule.actions[k], sign)
                least = min(least, risks[k])
            if not inside or least >= HOPELESS:
                _steer_back(rule.recovery, rule.recovery_axes, axes, motion, rule.actions, action)
                found |= INFEASIBLE
            elif asked > least + allowance:
                _nearest_allowed(
                    table, axes, motion, sign, least + allowance, rule.units, rule.actions, risks, work, row
                )
                _clip(action, action, limits)  # a change of units rounds
            found |= store(u, index, m, action)
        status[index] = found
        union |= found
    return union


@helper
def _clip(to: Array, values: Array, limits: Array) -> None:
    for j in range(len(to)):
        to[j] = min(max(values[j], limits[0, j]), limits[1, j])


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
            assign(action, actions[k])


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
    for _ in range(_ROUNDS if m > 1 else 0):
        here = _q(table, axes, motion, action, sign)
        row[m] = limit - here
        for j in range(m):
            assign(probe, action)
            step = _NUDGE * (limits[1, j] - limits[0, j])
            probe[j] += step * unit[j]
            row[j] = (here - _q(table, axes, motion, probe, sign)) / step
            row[m] -= row[j] * action[j] / unit[j]
            scaled[j] = proposal[j] / unit[j]
        meet_row(row, limits, scaled, target)
        for j in range(m):
            trial[j] = action[j] + trust * (target[j] * unit[j] - action[j])
        distance = _distance(action, proposal, unit)
        if _distance(trial, proposal, unit) > distance * (1 - _NUDGE):
            break
        if _q(table, axes, motion, trial, sign) > limit:
            _back_off(table, axes, motion, sign, limit, trial, actions[safest], probe)
        if _distance(trial, proposal, unit) < distance:
            assign(action, trial)
        else:
            trust /= 3


@helper
def _back_off(
    table: Array, axes: Array, motion: Array, sign: float, limit: float, action: Array, anchor: Array, probe: Array
) -> None:
    """Move ``action`` toward the allowed ``anchor`` until it passes: in strides (Q may not be convex), then halving."""
    refused, passed = 0.0, 1.0
    while passed - refused > _PRECISION:
        t = min(refused + _STRIDE, (refused + passed) / 2)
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
