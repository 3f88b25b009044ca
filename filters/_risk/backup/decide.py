"""One step of the backup filter: the action nearest the proposal after which every value is at least its threshold.

The values are linearised in the input, the QP gives the nearest action, and the network itself checks it.
"""

import math

import numpy as np

from scbf.core._internal import Array, Indices, helper, kernel, run, subroutine
from scbf.filters._filter import BAD_STATE, INFEASIBLE, Status, load, store
from scbf.filters._qp.active_set import nearest_meeting
from .network import Singles, run_network
from .setting import FEATURE_LIMIT

Sense = tuple[Indices, Array, Indices, Array, Singles, Indices, Singles]
"""The tape of features and clearances, the box with a row of wraps, the value network, and its work space."""
_NUDGE = 0.1
"""Of half an input's range."""
_SURPLUS = 2e-4
"""The QP aims this far above the threshold, so that its answer usually passes at once."""
_BAND = 0.2
"""Farther than this above its threshold, a value may fall as fast as it likes."""
_ROUNDS, _HALVINGS = 3, 4


@kernel
def decide(
    move_steps: Indices, move_initial: Array, move_outputs: Indices,
    steps: Indices, initial: Array, outputs: Indices, box: Array, limits: Array,
    weights: Singles, sizes: Indices, policy_weights: Singles, policy_sizes: Indices, thresholds: Array,
    keep: float, x: Array, u: Array, status: Status,
) -> int:  # fmt: skip
    """Inputs are directions in [-1, 1] here. The first tape gives the next state under 0, and each one's effect."""
    n, m, ways = box.shape[1], limits.shape[1], len(thresholds)
    layers = np.zeros((len(sizes) + len(policy_sizes), max(sizes.max(), policy_sizes.max())), np.float32)
    sense = (steps, initial.copy(), outputs, box, weights, sizes, layers[: len(sizes)])
    registers, motion, rows = move_initial.copy(), np.empty((n, m + 1)), np.empty((ways, m + 1))
    work, values, bounds = np.empty((5, m)), np.empty((3, ways)), np.empty((2, m))
    proposal, asked, action, backup = work[0], work[1], work[2], work[3]
    union, floors = 0, values[2]
    for j in range(m):
        bounds[0, j], bounds[1, j] = -1.0, 1.0
    for index in range(len(status)):
        found = load(x, u, index, n, m, limits, registers, proposal)
        if not found & BAD_STATE:
            _move(move_steps, registers, move_outputs, box, motion)
            for j in range(m):
                asked[j] = (2 * proposal[j] - limits[0, j] - limits[1, j]) / (limits[1, j] - limits[0, j])
                action[j] = min(max(asked[j], -1.0), 1.0)
                proposal[j] = min(max(proposal[j], limits[0, j]), limits[1, j])
            inside = _look(sense, registers, layers[len(sizes)], ways)
            slack = _slack(sense, motion, action, thresholds, values[0]) if inside else -1.0
            for k in range(ways):
                floors[k] = thresholds[k]
            if inside and keep > 0 and slack < keep * _BAND:
                _look(sense, registers, layers[0], ways)
                _judge(sense, thresholds, values[1])
                for k in range(ways):
                    kept = keep * min(max(values[1, k], 0.0), _BAND)
                    floors[k] += kept
                    values[0, k] -= kept
                slack = _least(values[0])
            if slack < 0:
                _backup(policy_weights, policy_sizes, layers[len(sizes) :], backup)
                if not (inside and _nearest(sense, motion, floors, bounds, rows, values, work)):
                    for j in range(m):
                        action[j] = backup[j]
                    found |= 0 if inside and _holds(floors, values[0]) else INFEASIBLE
                for j in range(m):
                    moved = limits[0, j] + (action[j] + 1) / 2 * (limits[1, j] - limits[0, j])
                    proposal[j] = proposal[j] if action[j] == asked[j] else min(max(moved, limits[0, j]), limits[1, j])
            found |= store(u, index, m, proposal)
        status[index] = found
        union |= found
    return union


@kernel
def _nearest(
    sense: Sense, motion: Array, thresholds: Array, bounds: Array, rows: Array, values: Array, work: Array
) -> bool:
    """Move the refused action ``work[2]`` to an allowed one near ``work[1]``.

    If there is none, ``values[0]`` is left with the slacks of the backup's action, ``work[3]``.
    """
    asked, action, backup, probe, here, there = work[1], work[2], work[3], work[4], values[0], values[1]
    m = len(action)
    for attempt in range(_ROUNDS):
        for j in range(m if attempt == 0 else 0):
            for i in range(m):
                probe[i] = action[i]
            nudge = -_NUDGE if action[j] > 0 else _NUDGE
            probe[j] += nudge
            _slack(sense, motion, probe, thresholds, there)
            for k in range(len(rows)):
                rows[k, j] = (there[k] - here[k]) / nudge
        for k in range(len(rows)):
            rows[k, m] = here[k] - _SURPLUS * (1 + 2 * attempt)
            for j in range(m):
                rows[k, m] -= rows[k, j] * action[j]
        if not nearest_meeting(rows, bounds, asked, probe):
            break
        passed = _slack(sense, motion, probe, thresholds, there) >= 0
        _update_slopes(rows, action, probe, here, there)
        if passed and (attempt or _least(here) < 5 * _SURPLUS):
            return True
    if _least(here) >= 0:
        return True
    if not _slack(sense, motion, backup, thresholds, here) >= 0:
        return False
    refused, allowed = 0.0, 1.0
    for _ in range(_HALVINGS):
        share = (refused + allowed) / 2
        for j in range(m):
            probe[j] = action[j] + share * (backup[j] - action[j])
        refused, allowed = (
            (refused, share) if _slack(sense, motion, probe, thresholds, there) >= 0 else (share, allowed)
        )
    for j in range(m):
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
        here[k] = there[k]
    for j in range(len(action)):
        action[j] = probe[j]


@helper
def _least(slacks: Array) -> float:
    least = np.inf
    for slack in slacks:
        least = min(least, slack)
    return least


@helper
def _holds(thresholds: Array, slacks: Array) -> bool:
    """Whether the backup is expected to stay safe, though with less room than the thresholds ask."""
    holds = True
    for k in range(len(slacks)):
        holds &= slacks[k] + max(thresholds[k], 0.0) >= -0.05
    return holds


@helper
def _move(steps: Indices, registers: Array, outputs: Indices, box: Array, motion: Array) -> None:
    for i in range(len(motion)):
        registers[i] = _wrapped(registers[i], box, i)
    run(steps, registers)
    for i in range(len(motion)):
        for c in range(motion.shape[1]):
            motion[i, c] = registers[outputs[i * motion.shape[1] + c]]


@helper
def _wrapped(value: float, box: Array, i: int) -> float:
    if box[2, i] and not box[0, i] <= value <= box[1, i]:
        value = box[0, i] + (value - box[0, i]) % (box[1, i] - box[0, i])
    return value


@subroutine
def _look(sense: Sense, x: Array, features: Singles, ways: int) -> bool:
    """Run the tape on a state, and fill in its features. Returns whether it is clear of every way to fail."""
    steps, registers, outputs, box = sense[:4]
    for i in range(box.shape[1]):
        registers[i] = x[i]
    run(steps, registers)
    inside = True
    for k in range(len(outputs)):
        value = registers[outputs[k]]
        if k < len(outputs) - ways:
            features[k] = min(max(value, -FEATURE_LIMIT), FEATURE_LIMIT) if value == value else -1.0
        else:
            inside &= value >= 0
    return inside


@subroutine
def _slack(sense: Sense, motion: Array, action: Array, thresholds: Array, slacks: Array) -> float:
    """Each value at the mean next state, less its threshold. Returns the least."""
    registers, box = sense[1], sense[3]
    for i in range(len(motion)):
        position = motion[i, 0]
        for j in range(len(action)):
            position += motion[i, j + 1] * action[j]
        registers[i] = _wrapped(position, box, i)
    _look(sense, registers, sense[6][0], len(slacks))
    return _judge(sense, thresholds, slacks)


@subroutine
def _judge(sense: Sense, thresholds: Array, slacks: Array) -> float:
    """Each value at the state that was last looked at, less its threshold. Returns the least."""
    _, registers, outputs, _, weights, sizes, layers = sense
    run_network(weights, sizes, layers)
    for k in range(len(slacks)):
        output, clearance = layers[len(sizes) - 1, k], registers[outputs[len(outputs) - len(slacks) + k]]
        slack = clearance - 0.1 * (output + math.sqrt(output * output + 0.04)) - thresholds[k]
        slacks[k] = slack if abs(slack) < 1e100 else -1.0
    return _least(slacks)


@helper
def _backup(weights: Singles, sizes: Indices, layers: Singles, action: Array) -> None:
    run_network(weights, sizes, layers)
    for j in range(len(action)):
        output = layers[len(sizes) - 1, j]
        action[j] = min(max(1.1 * output / math.sqrt(1 + output * output), -1.0), 1.0)


@kernel
def steepest(
    move_steps: Indices, move_initial: Array, move_outputs: Indices,
    steps: Indices, initial: Array, outputs: Indices, box: Array,
    weights: Singles, sizes: Indices, thresholds: Array, x: Array, targets: Indices,
) -> Array:  # fmt: skip
    """The slope in each input of each state's target value (-1: the lowest), shape (batch, m)."""
    n, m = box.shape[1], len(move_outputs) // box.shape[1] - 1
    sense = (steps, initial.copy(), outputs, box, weights, sizes, np.zeros((len(sizes), sizes.max()), np.float32))
    registers, motion, action = move_initial.copy(), np.empty((n, m + 1)), np.zeros(m)
    here, there, slopes = np.empty(len(thresholds)), np.empty(len(thresholds)), np.empty((len(x), m))
    for row in range(len(x)):
        for i in range(n):
            registers[i] = x[row, i]
        _move(move_steps, registers, move_outputs, box, motion)
        least, target = _slack(sense, motion, action, thresholds, here), targets[row]
        for k in range(len(here) if target < 0 else 0):
            target = k if here[k] == least else target
        for j in range(m):
            action[j] = 1.0
            _slack(sense, motion, action, thresholds, there)
            action[j], slopes[row, j] = 0.0, there[target] - here[target]
    return slopes
