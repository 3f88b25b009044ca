"""One step of the backup filter: the action nearest the proposal after which every value is at least its floor.

A floor is the value's threshold, plus the share of its present surplus that must be kept. The values are linearised
in the input, the QP gives the nearest action, and the network itself checks it. Actions are directions in [-1, 1] here.
"""

from typing import Any, NamedTuple

import numpy as np

from scbf.core._internal import Array, Indices, Singles, helper, kernel, run, run_network, subroutine
from scbf.filters._qp.active_set import nearest_meeting
from scbf.filters._status import BAD_STATE, INFEASIBLE, Status, assign, load, store
from .. import heads

_NUDGE = 0.1
"""Of half an input's range."""
_SURPLUS, TIGHT = 2e-4, 1e-3
"""The QP aims this far above a floor, so that its answer usually passes at once. One within the second is final."""
_BAND = 0.2
"""Farther than this above its threshold, a value may fall as fast as it likes."""
_ROUNDS, _HALVINGS = 3, 4
_losses, _squashed = helper(heads.losses), helper(heads.squashed)


class Arrays(NamedTuple):
    """All that a backup's rule is, but for its thresholds."""

    state_steps: Indices
    input_steps: Indices
    """The tape of the mean step, in two parts: what the state alone decides, and the rest."""
    step_registers: Array
    step_outputs: Indices
    sense_steps: Indices
    """The tape of a state's features and clearances."""
    sense_registers: Array
    sense_outputs: Indices
    box: Array
    """Rows of lows, highs, and whether each state wraps."""
    limits: Array
    value_weights: Singles
    value_sizes: Indices
    policy_weights: Singles
    policy_sizes: Indices


class Memory(NamedTuple):
    """Of one call: the registers of both tapes, and the layers of both networks."""

    step: Array
    sense: Array
    value: Singles
    policy: Singles


@kernel
def decide(arrays: tuple[Any, ...], thresholds: Array, keep: float, x: Array, u: Array, status: Status) -> int:
    """``arrays`` are :class:`Arrays` as a plain tuple, whose type numba is quicker to tell."""
    rule = Arrays(*arrays)
    memory, (low, high), n, m = _memory(rule), (rule.limits[0], rule.limits[1]), rule.box.shape[1], rule.limits.shape[1]
    actions, values, union = np.empty((5, m)), np.empty((3, len(thresholds))), 0
    asked, action, backup, proposal, slacks, floors = (
        actions[0],
        actions[1],
        actions[2],
        actions[4],
        values[0],
        values[2],
    )
    for index in range(len(status)):
        found = load(x, u, index, n, m, rule.limits, memory.step, proposal)
        if not found & BAD_STATE:
            for j in range(m):
                asked[j] = (2 * proposal[j] - low[j] - high[j]) / (high[j] - low[j])
                action[j] = min(max(asked[j], -1.0), 1.0)
            inside = _enter(rule, memory, len(thresholds))
            if not (inside and _passes(rule, memory, action, thresholds, keep, values)):
                _backup(rule, memory, backup)
                if not (inside and _nearest(rule, memory, floors, actions, slacks, values[1])):
                    assign(action, backup)
                    found |= INFEASIBLE
            for j in range(m):
                moved = proposal[j] if action[j] == asked[j] else low[j] + (action[j] + 1) / 2 * (high[j] - low[j])
                proposal[j] = min(max(moved, low[j]), high[j])
            found |= store(u, index, m, proposal)
        status[index] = found
        union |= found
    return union


@kernel
def slopes(arrays: tuple[Any, ...], thresholds: Array, x: Array, targets: Indices) -> Array:
    """The slope in each input of each state's target value (-1: the lowest), shape (batch, m)."""
    rule = Arrays(*arrays)
    memory, m = _memory(rule), rule.limits.shape[1]
    action, here, there, found = (
        np.zeros(m),
        np.empty(len(thresholds)),
        np.empty(len(thresholds)),
        np.empty((len(x), m)),
    )
    for row in range(len(x)):
        assign(memory.step[: x.shape[1]], x[row])
        _enter(rule, memory, len(thresholds))
        least, target = _slack(rule, memory, action, thresholds, here), targets[row]
        for k in range(len(here) if target < 0 else 0):
            target = k if here[k] == least else target
        for j in range(m):
            action[j] = 1.0
            _slack(rule, memory, action, thresholds, there)
            action[j], found[row, j] = 0.0, there[target] - here[target]
    return found


@kernel
def _memory(rule: Arrays) -> Memory:
    depth, width = len(rule.value_sizes), max(rule.value_sizes.max(), rule.policy_sizes.max())
    layers = np.zeros((depth + len(rule.policy_sizes), width), np.float32)
    return Memory(rule.step_registers.copy(), rule.sense_registers.copy(), layers[:depth], layers[depth:])


@helper
def _enter(rule: Arrays, memory: Memory, count: int) -> bool:
    """Do what depends on the state alone, which is in the step's registers. Returns whether it is allowed."""
    for i in range(rule.box.shape[1]):
        memory.sense[i] = memory.step[i] = _wrapped(memory.step[i], rule.box, i)
    run(rule.state_steps, memory.step)
    return _sense(rule, memory.sense, memory.policy[0], count)


@helper
def _passes(rule: Arrays, memory: Memory, action: Array, thresholds: Array, keep: float, values: Array) -> bool:
    """Whether an action meets the condition. Leaves its slacks in ``values[0]``, and the floors in ``values[2]``."""
    slacks, surplus, floors = values[0], values[1], values[2]
    assign(floors, thresholds)
    if _slack(rule, memory, action, thresholds, slacks) < keep * _BAND and keep > 0:
        assign(memory.sense[: rule.box.shape[1]], memory.step)
        _surplus(rule, memory, thresholds, surplus)
        for k in range(len(floors)):
            kept = keep * min(max(surplus[k], 0.0), _BAND)
            floors[k] += kept
            slacks[k] -= kept
    return _least(slacks) >= 0


@kernel
def _nearest(rule: Arrays, memory: Memory, floors: Array, actions: Array, here: Array, there: Array) -> bool:
    """Move a refused action, whose slacks are ``here``, to an allowed one near the proposal. False if none is found."""
    asked, action, probe, m = actions[0], actions[1], actions[3], actions.shape[1]
    rows, bounds = np.empty((len(floors), m + 1)), np.empty((2, m))
    for j in range(m):
        bounds[0, j], bounds[1, j], nudge = -1.0, 1.0, -_NUDGE if action[j] > 0 else _NUDGE
        assign(probe, action)
        probe[j] += nudge
        _slack(rule, memory, probe, floors, there)
        for k in range(len(rows)):
            rows[k, j] = (there[k] - here[k]) / nudge
    for attempt in range(_ROUNDS):
        for k in range(len(rows)):
            rows[k, m] = here[k] - _SURPLUS * (1 + 2 * attempt)
            for j in range(m):
                rows[k, m] -= rows[k, j] * action[j]
        if not nearest_meeting(rows, bounds, asked, probe):
            break
        least = _slack(rule, memory, probe, floors, there)
        _update_slopes(rows, action, probe, here, there)
        if least >= 0 and (attempt or least < TIGHT):
            return True
    return _least(here) >= 0 or _toward_backup(rule, memory, floors, actions, there)


@helper
def _toward_backup(rule: Arrays, memory: Memory, floors: Array, actions: Array, slacks: Array) -> bool:
    """Halve the way from a refused action to the backup's, if that is allowed."""
    action, backup, probe, refused, allowed = actions[1], actions[2], actions[3], 0.0, 1.0
    if not _slack(rule, memory, backup, floors, slacks) >= 0:
        return False
    for _ in range(_HALVINGS):
        share = (refused + allowed) / 2
        for j in range(len(action)):
            probe[j] = action[j] + share * (backup[j] - action[j])
        refused, allowed = (refused, share) if _slack(rule, memory, probe, floors, slacks) >= 0 else (share, allowed)
    for j in range(len(action)):
        action[j] += allowed * (backup[j] - action[j])
    return True


@helper
def _update_slopes(rows: Array, action: Array, probe: Array, here: Array, there: Array) -> None:
    """Broyden's update from the step to ``probe``, which then becomes the action."""
    length = 1e-12
    for j in range(len(action)):
        length += (probe[j] - action[j]) ** 2
    for k in range(len(rows)):
        miss = there[k] - here[k]
        for j in range(len(action)):
            miss -= rows[k, j] * (probe[j] - action[j])
        for j in range(len(action)):
            rows[k, j] += miss * (probe[j] - action[j]) / length
    assign(here, there)
    assign(action, probe)


@subroutine
def _slack(rule: Arrays, memory: Memory, action: Array, floors: Array, slacks: Array) -> float:
    """Each value at the mean next state, less its floor. Returns the least."""
    n = rule.box.shape[1]
    assign(memory.step[n : n + len(action)], action)
    run(rule.input_steps, memory.step)
    for i in range(n):
        memory.sense[i] = _wrapped(memory.step[rule.step_outputs[i]], rule.box, i)
    return _surplus(rule, memory, floors, slacks)


@subroutine
def _surplus(rule: Arrays, memory: Memory, floors: Array, slacks: Array) -> float:
    """Each value at the state in the registers of ``sense``, less its floor. Returns the least."""
    _sense(rule, memory.sense, memory.value[0], len(slacks))
    run_network(rule.value_weights, rule.value_sizes, memory.value)
    for k, clearance in enumerate(rule.sense_outputs[-len(slacks) :]):
        slack = memory.sense[clearance] - _losses(np.float64(memory.value[-1, k])) - floors[k]
        slacks[k] = slack if abs(slack) < 1e100 else -1.0
    return _least(slacks)


@subroutine
def _sense(rule: Arrays, registers: Array, features: Singles, count: int) -> bool:
    """Fill in the features of the state in the registers. Returns whether its ``count`` clearances are at least 0."""
    run(rule.sense_steps, registers)
    inside, limit = True, heads.FEATURE_LIMIT
    for k, output in enumerate(rule.sense_outputs):
        value = registers[output]
        if k < len(rule.sense_outputs) - count:
            features[k] = min(max(value, -limit), limit) if value == value else -1.0
        else:
            inside &= value >= 0
    return inside


@helper
def _backup(rule: Arrays, memory: Memory, action: Array) -> None:
    run_network(rule.policy_weights, rule.policy_sizes, memory.policy)
    for j in range(len(action)):
        action[j] = min(max(_squashed(np.float64(memory.policy[-1, j])), -1.0), 1.0)


@helper
def _wrapped(value: float, box: Array, i: int) -> float:
    if box[2, i] and not box[0, i] <= value <= box[1, i]:
        value = box[0, i] + (value - box[0, i]) % (box[1, i] - box[0, i])
    return value


@helper
def _least(slacks: Array) -> float:
    least = np.inf
    for slack in slacks:
        least = min(least, slack)
    return least
