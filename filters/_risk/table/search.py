"""One step of the computed filter: the action nearest the proposal with ``Q(x, u) <= min_u Q(x, u) + allowance``."""

import math
from typing import Any, NamedTuple

import numpy as np

from scbf.core._internal import Array, Indices, helper, kernel, run, subroutine
from scbf.filters._qp.closed_form import meet_row
from scbf.filters._status import BAD_STATE, INFEASIBLE, Status, assign, load, store
from .lookup import find_motion, landing, motion_width, q_value, read

HOPELESS = 0.999
"""From this least risk up, the table is too flat to steer by."""
_ROUNDS, _STRIDE, _PRECISION, _PROGRESS = 6, 0.25, 3e-5, 1e-4
"""Of the search for the nearest action: linearisations, two shares of a line, and one of the squared distance."""
_SLIGHT = 0.01
"""Of the limit on the risk. The search does not tell smaller risks apart."""
_NUDGE, _NUDGE_CELLS = 0.07, 0.3
"""The most of its range by which an input is moved either way for a slope, and the most cells that this moves a step.
Interpolation ripples the edge of the allowed set, and the slopes at a point would make the search erratic."""


class Arrays(NamedTuple):
    """All that a table's rule is. The first seven are its ``StepModel``."""

    steps: Indices
    registers: Array
    outputs: Indices
    factor: Array
    channel_steps: Indices
    channel_registers: Array
    channel_outputs: Indices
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


class _Step(NamedTuple):
    """A step from one state: its motion, and the channels' tape with that state in its registers."""

    motion: Array
    steps: Indices
    registers: Array
    outputs: Indices
    phi: Array


@kernel
def decide(arrays: tuple[Any, ...], allowance: float, x: Array, u: Array, status: Status) -> int:
    """``arrays`` are :class:`Arrays` as a plain tuple, whose type numba is quicker to tell."""
    rule = Arrays(*arrays)
    table, axes, limits, terms, c = rule.table, rule.axes, rule.limits, rule.factor.shape[1], len(rule.channel_outputs)
    n, m, sign, union = len(axes), limits.shape[1], 1.0 if terms else 0.0, 0
    registers, loads, motion = rule.registers.copy(), np.empty((c + 1, terms)), np.empty((n, motion_width(c)))
    step = _Step(motion, rule.channel_steps, rule.channel_registers.copy(), rule.channel_outputs, np.empty(c))
    work, row, risks = np.empty((6, m)), np.empty(m + 1), np.empty(len(rule.actions))
    proposal, action = work[0], work[1]
    for index in range(len(status)):
        found = load(x, u, index, n, m, limits, registers, proposal)
        if not found & BAD_STATE:
            inside = _begin(rule, registers, loads, step)
            _clip(action, proposal, limits)
            asked = least = _q(table, axes, step, action, sign)
            for k in range(len(risks) if inside and asked > allowance else 0):
                risks[k] = _q(table, axes, step, rule.actions[k], sign)
                least = min(least, risks[k])
            if not inside or least >= HOPELESS:
                assign(action, rule.actions[_recovery_costs(rule, step, risks)])
                found |= INFEASIBLE
            elif asked > least + allowance:
                _nearest_allowed(table, axes, step, sign, least + allowance, rule.units, rule.actions, risks, work, row)
                _clip(action, action, limits)  # a change of units rounds
            found |= store(u, index, m, action)
        status[index] = found
        union |= found
    return union


@kernel
def rate(arrays: tuple[Any, ...], allowance: float, x: Array) -> Array:
    """For each state and each action of the lattice, the allowance that it leaves. Shape (batch, actions).

    Where the filter gives up, every entry is below 0, and the greatest steers back best.
    """
    rule = Arrays(*arrays)
    n, terms, c = len(rule.axes), rule.factor.shape[1], len(rule.channel_outputs)
    registers, loads, motion = rule.registers.copy(), np.empty((c + 1, terms)), np.empty((n, motion_width(c)))
    step = _Step(motion, rule.channel_steps, rule.channel_registers.copy(), rule.channel_outputs, np.empty(c))
    ratings = np.empty((len(x), len(rule.actions)))
    for index in range(len(x)):
        for i in range(n):
            registers[i] = x[index, i]
        risks, least = ratings[index], np.inf
        for k in range(len(risks) if _begin(rule, registers, loads, step) else 0):
            risks[k] = _q(rule.table, rule.axes, step, rule.actions[k], 1.0 if terms else 0.0)
            least = min(least, risks[k])
        if least >= HOPELESS:
            _recovery_costs(rule, step, risks)
        for k in range(len(risks)):
            risks[k] = (least + allowance if least < HOPELESS else -1.0) - risks[k]
    return ratings


@helper
def _begin(rule: Arrays, registers: Array, loads: Array, step: _Step) -> bool:
    """Fill ``step`` for the state that is in ``registers``. False if that state has failed."""
    n, inside = len(rule.axes), _enter_box(registers, rule.bounds, rule.axes)
    run(rule.steps, registers)
    for k in range(n * len(loads) * (1 + loads.shape[1]) + n, len(rule.outputs)):
        inside &= registers[rule.outputs[k]] >= 0
    find_motion(registers, rule.outputs, rule.factor, rule.axes, loads, step.motion)
    for i in range(n):
        step.registers[i] = registers[i]
    return inside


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


@helper
def _q(table: Array, axes: Array, step: _Step, u: Array, sign: float) -> float:
    if not len(step.steps):
        return _q_of_channels(table, axes, step.motion, u, sign)
    _find_channels(step, u)
    return _q_of_channels(table, axes, step.motion, step.phi, sign)


@subroutine
def _q_of_channels(table: Array, axes: Array, motion: Array, phi: Array, sign: float) -> float:
    """One compiled copy of ``q_value`` for the many places below."""
    return q_value(table, axes, motion, phi, sign, 1.0)[0]


@subroutine
def _find_channels(step: _Step, u: Array) -> None:
    for j in range(len(u)):
        step.registers[len(step.motion) + j] = u[j]
    run(step.steps, step.registers)
    for c in range(len(step.phi)):
        step.phi[c] = step.registers[step.outputs[c]]


@helper
def _recovery_costs(rule: Arrays, step: _Step, costs: Array) -> int:
    """Write each action's cost to go, and return the action with the least."""
    motion, phi, axes, best = step.motion, step.phi, rule.recovery_axes, 0
    for i in range(len(axes)):  # from the barrier's cells to the recovery table's
        for c in range(len(phi) + 1):
            motion[i, c] *= rule.axes[i, 1] / axes[i, 1]
        motion[i, 0] += (rule.axes[i, 0] - axes[i, 0]) / axes[i, 1]
    for k in range(len(costs)):
        _find_channels(step, rule.actions[k])
        costs[k] = read(
            rule.recovery, axes, (landing(motion, 0, phi), landing(motion, 1, phi), landing(motion, 2, phi))
        )[0]
        if costs[k] < costs[best]:
            best = k
    return best


@helper
def _nearest_allowed(
    table: Array, axes: Array, step: _Step, sign: float, limit: float,
    units: Array, actions: Array, risks: Array, work: Array, row: Array,
) -> None:  # fmt: skip
    """Move ``work[1]``, which is too risky, to an allowed action near the proposal ``work[0]``."""
    proposal, action, trial, probe, target = work[0], work[1], work[2], work[3], work[4]
    m, unit, limits, scaled, floor = len(action), units[0], units[1:], work[5], max(_SLIGHT * limit, 1e-30)
    nearest = _nearest_under(limit, actions, risks, proposal, unit)
    safest = _nearest_under(floor, actions, risks, proposal, unit)
    assign(target, action)
    _back_off(table, axes, step, sign, limit, action, actions[nearest], probe)

    # On a curve the allowed actions may lie on both sides. If the other is nearer, the mirror image is allowed too.
    if len(step.steps) and m == 1:
        trial[0] = min(max(2 * target[0] - action[0], limits[0, 0]), limits[1, 0])
        if _q(table, axes, step, trial, sign) <= limit:
            assign(action, target)
            _back_off(table, axes, step, sign, limit, action, trial, probe)

    # With several inputs: linearise log Q on the edge of the allowed set, solve that QP, and check against Q itself.
    trust = 1.0
    for _ in range(_ROUNDS if m > 1 else 0):
        row[m] = math.log(max(limit, floor) / max(_q(table, axes, step, action, sign), floor))
        for j in range(m):
            nudge = _nudge(step, j, (limits[1, j] - limits[0, j]) * unit[j])
            low, high = max(action[j] - nudge, limits[0, j] * unit[j]), min(action[j] + nudge, limits[1, j] * unit[j])
            assign(probe, action)
            probe[j] = low
            below = max(_q(table, axes, step, probe, sign), floor)
            probe[j] = high
            row[j] = math.log(below / max(_q(table, axes, step, probe, sign), floor)) * unit[j] / (high - low)
            row[m] -= row[j] * action[j] / unit[j]
            scaled[j] = proposal[j] / unit[j]
        meet_row(row, limits, scaled, target)
        for j in range(m):
            trial[j] = action[j] + trust * (target[j] * unit[j] - action[j])
        distance = _distance(action, proposal, unit)
        if _distance(trial, proposal, unit) > distance * (1 - _PROGRESS):
            break
        if _q(table, axes, step, trial, sign) > limit:
            _back_off(table, axes, step, sign, limit, trial, actions[safest], probe)
        if _distance(trial, proposal, unit) < distance:
            assign(action, trial)
        else:
            trust /= 3


@helper
def _nearest_under(most: float, actions: Array, risks: Array, proposal: Array, unit: Array) -> int:
    """Of the lattice: the nearest action with at most this risk, or else the safest."""
    best = 0
    for k in range(len(actions)):
        if risks[best] > most:
            best = k if risks[k] < risks[best] else best
        elif risks[k] <= most and _distance(actions[k], proposal, unit) < _distance(actions[best], proposal, unit):
            best = k
    return best


@helper
def _nudge(step: _Step, j: int, width: float) -> float:
    nudge = _NUDGE * width
    for i in range(0 if len(step.steps) else len(step.motion)):
        nudge = min(nudge, _NUDGE_CELLS / abs(step.motion[i, 1 + j]))
    return nudge


@helper
def _back_off(
    table: Array, axes: Array, step: _Step, sign: float, limit: float, action: Array, anchor: Array, probe: Array
) -> None:
    """Move ``action`` toward the allowed ``anchor`` until it passes: in strides (Q may not be convex), then halving."""
    refused, passed = 0.0, 1.0
    while passed - refused > _PRECISION:
        t = min(refused + _STRIDE, (refused + passed) / 2)
        for j in range(len(action)):
            probe[j] = action[j] + t * (anchor[j] - action[j])
        if _q(table, axes, step, probe, sign) <= limit:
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
