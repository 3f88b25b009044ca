"""By how much an action meets each part of a rule's condition. Actions are directions in [-1, 1] here.

There is a slack for each value. With parameters there are ``ENTRY_ROWS`` more: those of the entries that the backup's
path comes nearest to, and then the least of all the others. So the search costs the same for any number of entries.
"""

from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Flags, Indices, Singles, entry, helper, kernel, run, run_network, subroutine
from scbf.filters._status import assign
from .heads import ACTION_SCALE, WAYPOINTS, losses, squashed

ENTRY_ROWS = 4
_FIRST_SHARE = 0.6
"""Of an entry's threshold, at the start of a path. It rises to all at the end, which the action can still move."""
_STEEPEST = 1.25
"""A clearance is taken to fall no faster than this along a path, so that far entries need one look."""
_REFINEMENTS = 2
"""Halvings of the gap between waypoints, around the closest."""
_UNCHOSEN = -2
_VALUE_END, _POLICY_END, _PATH_END, FEATURES, VALUES, OF_ACTIONS = range(6)
"""The places in a rule's ``counts``."""

_losses, _squashed = helper(losses), helper(squashed)
enter_entry, applies = entry.enter, entry.applies


class Arrays(NamedTuple):
    """All that a rule is, but for its tuning."""

    state_steps: Indices
    input_steps: Indices
    """The tape of the mean step, in two parts: what the state alone decides, and the rest."""
    step_registers: Array
    step_outputs: Indices
    """The next state, and then the inputs of any members, whose outputs add to it."""
    member_weights: Singles
    sense_steps: Indices
    """The tape of a state's features and clearances."""
    sense_registers: Array
    sense_outputs: Indices
    box: Array
    """Rows of lows, highs, and whether each state wraps."""
    limits: Array
    """Rows of the inputs' lows and highs, and of the directions between which they have any effect."""
    value_weights: Singles
    policy_weights: Singles
    path_weights: Singles
    sizes: Indices
    """Of the layers of the value, the policy, the path and a member, one after the other."""
    entry_steps: Indices
    """The tape of a state's clearances from one entry."""
    entry_registers: Array
    entry_outputs: Indices
    entry_uses: Flags
    exposed: Indices
    """The states of a waypoint."""
    counts: Indices
    """Where the first three networks' sizes end. Then the features, the values, and whether those are of actions."""
    feature_limit: float


class Tuning(NamedTuple):
    thresholds: Array
    """Of each value, and then of each piece of an entry."""
    keep: float
    """The share of a value's surplus over its threshold that must be left after one step."""
    stretch: float
    """The backup is expected to give up this share more of its clearance from an entry than its path does."""
    freedom: float
    """How far an input may be from the backup's."""
    enough: float
    """An entry's slack counts up to this."""


class Memory(NamedTuple):
    """Of one call: the registers of the tapes, and the layers of the networks."""

    step: Array
    sense: Array
    entry: Array
    value: Singles
    policy: Singles
    path: Singles
    member: Singles
    layouts: Array
    marks: Indices
    """The row of the layouts, and the entries' pieces that have a slack of their own."""
    tuning: Tuning


@kernel
def new_memory(rule: Arrays, tuning: Tuning, layouts: Array) -> Memory:
    layers, ends = np.zeros((len(rule.sizes), rule.sizes.max()), np.float32), rule.counts
    return Memory(
        rule.step_registers.copy(), rule.sense_registers.copy(), rule.entry_registers.copy(), layers[: ends[0]],
        layers[ends[0] : ends[1]], layers[ends[1] : ends[2]], layers[ends[2] :], layouts,
        np.zeros(ENTRY_ROWS, np.int64), tuning,
    )  # fmt: skip


@helper
def slack_count(rule: Arrays) -> int:
    count: int = rule.counts[VALUES] + (ENTRY_ROWS if len(rule.entry_outputs) else 0)
    return count


@subroutine
def enter(rule: Arrays, memory: Memory, row: int) -> bool:
    """Do what depends on the state alone, which is in the step's registers. Returns whether it is in the fixed set."""
    for i in range(rule.box.shape[1]):
        memory.sense[i] = memory.step[i] = _wrapped(memory.step[i], rule.box, i)
    run(rule.state_steps, memory.step)
    memory.marks[0], memory.marks[1] = row, _UNCHOSEN
    inside = _sense(rule, memory.sense, memory.policy[0])
    assign(memory.value[0, : rule.counts[FEATURES]], memory.policy[0])
    return inside


@subroutine
def is_clear(rule: Arrays, memory: Memory) -> bool:
    """Whether the state that was entered is outside every entry."""
    n, clear = rule.box.shape[1], True
    assign(memory.entry[:n], memory.step)
    for index in range(memory.layouts.shape[1]):
        if enter_entry(memory.layouts, memory.marks[0], index, memory.entry[n:]):
            run(rule.entry_steps, memory.entry)
            for piece, output in enumerate(rule.entry_outputs):
                clear &= memory.entry[output] >= 0 or not applies(rule.entry_uses, piece, memory.entry[n:])
    return clear


@subroutine
def backup_action(rule: Arrays, memory: Memory, action: Array) -> None:
    run_network(rule.policy_weights, rule.sizes[rule.counts[_VALUE_END] : rule.counts[_POLICY_END]], memory.policy)
    for j in range(len(action)):
        wish, low, high = _squashed(np.float64(memory.policy[-1, j])), rule.limits[2, j], rule.limits[3, j]
        action[j] = (low + high + (high - low) * min(max(wish, -1.0), 1.0)) / 2


@subroutine
def slack(rule: Arrays, memory: Memory, action: Array, floors: Array, slacks: Array) -> float:
    """Fills in the slacks, with each value's taken over its floor. Returns the least."""
    if len(rule.entry_outputs) or not rule.counts[OF_ACTIONS]:
        _advance(rule, memory, action)
    if rule.counts[OF_ACTIONS]:
        for j in range(len(action)):
            memory.value[0, rule.counts[FEATURES] + j] = ACTION_SCALE * action[j]
        run_network(rule.value_weights, rule.sizes[: rule.counts[_VALUE_END]], memory.value)
        for k in range(rule.counts[VALUES]):
            slacks[k] = -memory.value[-1, k] - floors[k]
    else:
        surplus(rule, memory, floors, slacks)
    if len(rule.entry_outputs):
        _entry_slacks(rule, memory, slacks[rule.counts[VALUES] :])
    return least(slacks)


@subroutine
def surplus(rule: Arrays, memory: Memory, floors: Array, slacks: Array) -> None:
    """Each value of the state in the registers of ``sense``, less its floor."""
    _sense(rule, memory.sense, memory.value[0])
    run_network(rule.value_weights, rule.sizes[: rule.counts[_VALUE_END]], memory.value)
    for k, clearance in enumerate(rule.sense_outputs[rule.counts[FEATURES] :]):
        found = memory.sense[clearance] - _losses(np.float64(memory.value[-1, k])) - floors[k]
        slacks[k] = found if abs(found) < 1e100 else -1.0


@subroutine
def find_path(rule: Arrays, memory: Memory) -> float:
    """That of the backup from the state in the registers of ``sense``. Returns how far it gets from there."""
    _sense(rule, memory.sense, memory.path[0])
    run_network(rule.path_weights, rule.sizes[rule.counts[_POLICY_END] : rule.counts[_PATH_END]], memory.path)
    assign(memory.entry[: rule.box.shape[1]], memory.sense)
    size, farthest = len(rule.exposed), 0.0
    for point in range(WAYPOINTS):
        total = 0.0
        for k in range(size):
            total += memory.path[-1, point * size + k] ** 2
        farthest = max(farthest, total)
    return float(farthest**0.5)


@subroutine
def entry_slack(rule: Arrays, memory: Memory, piece: int, travel: float) -> float:
    """The least along the path, for the entry in the registers."""
    tuning, threshold = memory.tuning, memory.tuning.thresholds[rule.counts[VALUES] + piece]
    first = _clearance(rule, memory, piece, 0.0)
    if first - _STEEPEST * (1 + tuning.stretch) * travel - threshold >= tuning.enough:
        return tuning.enough
    lowest, closest, at = min(first - _FIRST_SHARE * threshold, tuning.enough), first, 0.0
    centre, gap = 0.0, 1.0
    for look in range(WAYPOINTS + 2 * _REFINEMENTS):
        finer = look - WAYPOINTS
        if finer >= 0 and finer % 2 == 0:
            centre, gap = at, gap / 2
        place = look + 1.0 if finer < 0 else centre + (gap if finer % 2 else -gap)
        if 0 < place <= WAYPOINTS:
            clearance = _clearance(rule, memory, piece, place)
            share = _FIRST_SHARE + (1 - _FIRST_SHARE) * place / WAYPOINTS
            lowest = min(lowest, clearance - tuning.stretch * max(first - clearance, 0.0) - share * threshold)
            if clearance < closest:
                closest, at = clearance, place
    return lowest


@helper
def least(slacks: Array) -> float:
    found = np.inf
    for value in slacks:
        found = min(found, value if value == value else -1.0)
    return found


@helper
def _advance(rule: Arrays, memory: Memory, action: Array) -> None:
    """Put the mean next state in the registers of ``sense``."""
    n = rule.box.shape[1]
    assign(memory.step[n : n + len(action)], action)
    run(rule.input_steps, memory.step)
    for k, output in enumerate(rule.step_outputs):
        if k < n:
            memory.sense[k] = memory.step[output]
        else:
            memory.member[0, k - n] = memory.step[output]
    for member in range(len(rule.member_weights)):
        run_network(rule.member_weights[member], rule.sizes[rule.counts[_PATH_END] :], memory.member)
        for i in range(n):
            memory.sense[i] += memory.member[-1, i]
    for i in range(n):
        memory.sense[i] = _wrapped(memory.sense[i], rule.box, i)


@helper
def _entry_slacks(rule: Arrays, memory: Memory, slacks: Array) -> None:
    """The first action that is tried at a state chooses which entries have a slack of their own."""
    values, marks, last = memory.entry[rule.box.shape[1] :], memory.marks[1:], ENTRY_ROWS - 1
    travel, chooses = find_path(rule, memory) if memory.layouts.shape[1] else 0.0, marks[0] == _UNCHOSEN
    for k in range(ENTRY_ROWS):
        slacks[k] = memory.tuning.enough
    for k in range(last if chooses else 0):
        marks[k] = -1
    for index in range(memory.layouts.shape[1]):
        present = enter_entry(memory.layouts, memory.marks[0], index, values)
        for piece in range(len(rule.entry_outputs) if present else 0):
            if not applies(rule.entry_uses, piece, values):
                continue
            found, mark, row = entry_slack(rule, memory, piece, travel), index * len(rule.entry_outputs) + piece, last
            for k in range(last):
                if chooses and found < slacks[k]:
                    found, slacks[k], mark, marks[k] = slacks[k], found, marks[k], mark
                elif not chooses and marks[k] == mark:
                    row = k
            slacks[row] = min(slacks[row], found)


@helper
def _clearance(rule: Arrays, memory: Memory, piece: int, place: float) -> float:
    """At a place on the path, which counts waypoints from its start."""
    size, after = len(rule.exposed), min(int(place), WAYPOINTS - 1)
    for k, i in enumerate(rule.exposed):
        before = memory.path[-1, (after - 1) * size + k] if after else 0.0
        offset = before + (place - after) * (memory.path[-1, after * size + k] - before)
        memory.entry[i] = _wrapped(memory.sense[i] + offset * (rule.box[1, i] - rule.box[0, i]) / 2, rule.box, i)
    run(rule.entry_steps, memory.entry)
    clearance: float = memory.entry[rule.entry_outputs[piece]]
    return clearance if abs(clearance) < 1e100 else -1.0


@subroutine
def _sense(rule: Arrays, registers: Array, features: Singles) -> bool:
    """Fill in the features of the state in the registers. Returns whether its clearances are at least 0."""
    run(rule.sense_steps, registers)
    inside, limit = True, rule.feature_limit
    for k, output in enumerate(rule.sense_outputs):
        value = registers[output]
        if k < rule.counts[FEATURES]:
            features[k] = min(max(value, -limit), limit) if value == value else -1.0
        else:
            inside &= value >= 0
    return inside


@helper
def _wrapped(value: float, box: Array, i: int) -> float:
    if box[2, i] and not box[0, i] <= value <= box[1, i]:
        value = box[0, i] + (value - box[0, i]) % (box[1, i] - box[0, i])
    return value
