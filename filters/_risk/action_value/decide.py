"""One step of the action-value filter: the action nearest the proposal whose every value is at most its cap.

The values are linearised in the action, the QP gives the nearest one, and the network itself checks it. Actions are
directions in [-1, 1] here.
"""

from typing import Any, NamedTuple

import numpy as np

from scbf.core._internal import FEATURE_LIMIT, Array, Indices, Singles, helper, kernel, run, run_network, subroutine
from scbf.filters._qp.active_set import nearest_meeting
from scbf.filters._status import BAD_STATE, INFEASIBLE, Status, assign, load, store
from ..heads import squashed

ACTION_SCALE = 2.0
"""Directions enter the value network times this, which gives them about the spread of its other inputs."""
_NUDGE, _SURPLUS = 0.1, 0.003
"""The step of the finite differences, and how far under a cap the QP aims, so that its answer usually passes."""
_ROUNDS, _HALVINGS = 3, 5
_squashed = helper(squashed)


class Arrays(NamedTuple):
    """All that the rule is, but for its caps. The tape gives a state's features, and then its clearances."""

    steps: Indices
    registers: Array
    outputs: Indices
    features: int
    box: Array
    """Rows of lows, highs, and whether each state wraps."""
    limits: Array
    value_weights: Singles
    value_sizes: Indices
    policy_weights: Singles
    policy_sizes: Indices


@kernel
def decide(arrays: tuple[Any, ...], caps: Array, reach: float, x: Array, u: Array, status: Status) -> int:
    """No input gets farther than ``reach`` from the backup's. ``arrays`` are :class:`Arrays` as a plain tuple."""
    rule = Arrays(*arrays)
    (low, high), n, m = (rule.limits[0], rule.limits[1]), rule.box.shape[1], rule.limits.shape[1]
    depth, width = len(rule.value_sizes), max(rule.value_sizes.max(), rule.policy_sizes.max())
    layers, work = np.zeros((depth + len(rule.policy_sizes), width), np.float32), np.empty((7, m))
    value, policy, registers, union = layers[:depth], layers[depth:], rule.registers.copy(), 0
    asked, action, backup, proposal, bounds = work[0], work[1], work[2], work[4], work[5:]
    for index in range(len(status)):
        found = load(x, u, index, n, m, rule.limits, registers, proposal)
        if not found & BAD_STATE:
            inside = _sense(rule, registers, policy[0])
            assign(value[0, : rule.features], policy[0])
            run_network(rule.policy_weights, rule.policy_sizes, policy)
            for j in range(m):
                asked[j] = (2 * proposal[j] - low[j] - high[j]) / (high[j] - low[j])
                backup[j] = min(max(_squashed(np.float64(policy[-1, j])), -1.0), 1.0)
                bounds[0, j], bounds[1, j] = max(backup[j] - reach, -1.0), min(backup[j] + reach, 1.0)
                action[j] = min(max(asked[j], bounds[0, j]), bounds[1, j])
            if not (inside and _nearest(rule, value, caps, work)):
                assign(action, backup)
                found |= INFEASIBLE
            for j in range(m):
                moved = proposal[j] if action[j] == asked[j] else low[j] + (action[j] + 1) / 2 * (high[j] - low[j])
                proposal[j] = min(max(moved, low[j]), high[j])
            found |= store(u, index, m, proposal)
        status[index] = found
        union |= found
    return union


@helper
def _sense(rule: Arrays, registers: Array, features: Singles) -> bool:
    """Fill in the features of the state in the registers. Returns whether its clearances are at least 0."""
    for i in range(rule.box.shape[1]):
        low, high = rule.box[0, i], rule.box[1, i]
        if rule.box[2, i] and not low <= registers[i] <= high:
            registers[i] = low + (registers[i] - low) % (high - low)
    run(rule.steps, registers)
    inside = True
    for k, output in enumerate(rule.outputs):
        if k < rule.features:
            features[k] = min(max(registers[output], -FEATURE_LIMIT), FEATURE_LIMIT)
        else:
            inside &= registers[output] >= 0
    return inside


@kernel
def _nearest(rule: Arrays, layers: Singles, caps: Array, work: Array) -> bool:
    """Move the action, if it is refused, to an allowed one near the proposal. False if none is found."""
    asked, action, backup, probe, m = work[0], work[1], work[2], work[3], work.shape[1]
    here, there, rows = np.empty(len(caps)), np.empty(len(caps)), np.empty((len(caps), m + 1))
    if _passes(rule, layers, action, caps, here):
        return True
    if not _passes(rule, layers, backup, caps, there):
        return False
    for _ in range(_ROUNDS):
        for k in range(len(rows)):
            rows[k, m] = here[k] - _SURPLUS
        for j in range(m):
            assign(probe, action)
            probe[j] += (nudge := -_NUDGE if action[j] > 0 else _NUDGE)
            _passes(rule, layers, probe, caps, there)
            for k in range(len(rows)):
                rows[k, j] = (there[k] - here[k]) / nudge
                rows[k, m] -= rows[k, j] * action[j]
        if not nearest_meeting(rows, work[5:], asked, probe):
            break
        assign(action, probe)
        if _passes(rule, layers, action, caps, here):
            return True
    for _ in range(_HALVINGS):  # between the refused action and the backup's
        for j in range(m):
            probe[j] = (action[j] + backup[j]) / 2
        assign(backup if _passes(rule, layers, probe, caps, there) else action, probe)
    assign(action, backup)
    return True


@subroutine
def _passes(rule: Arrays, layers: Singles, action: Array, caps: Array, slacks: Array) -> bool:
    """Whether each value of an action is at most its cap. Fills in by how much."""
    for j in range(len(action)):
        layers[0, rule.features + j] = ACTION_SCALE * action[j]
    run_network(rule.value_weights, rule.value_sizes, layers)
    passes = True
    for k in range(len(caps)):
        slacks[k] = caps[k] - layers[-1, k]
        passes &= slacks[k] >= 0
    return passes
