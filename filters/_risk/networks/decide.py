"""One step of a learned filter: the action nearest the proposal whose every slack is at least 0.

A value's floor is its threshold, plus the share of its present surplus that must be kept. The slacks are linearised in
the input, the QP gives the nearest action, and the networks check it. Actions are directions in [-1, 1] here.

Each kernel takes :class:`Arrays` and :class:`Tuning` as plain tuples, whose types numba is quicker to tell.
"""

from typing import Any

import numpy as np

from scbf.core._internal import Array, Indices, helper, kernel, subroutine
from scbf.filters._qp.active_set import nearest_meeting
from scbf.filters._status import BAD_STATE, INFEASIBLE, Status, assign, load, store
from .slacks import (
    OF_ACTIONS,
    VALUES,
    Arrays,
    Memory,
    Tuning,
    applies,
    backup_action,
    enter,
    enter_entry,
    entry_slack,
    find_path,
    is_clear,
    least,
    new_memory,
    slack,
    slack_count,
    surplus,
)

_NUDGE = 0.1
"""Of half the range in which an input has any effect."""
_SURPLUS, TIGHT = 2e-4, 1e-3
"""The QP aims this far above a floor, so that its answer usually passes at once. One within the second is final."""
_ROUGHER = 15
"""An action value's slacks are larger than a clearance's, and rougher, by about this factor."""
_BAND = 0.2
"""Farther than this above its threshold, a value may fall as fast as it likes."""
_ROUNDS, _HALVINGS = 3, 4
_BENEFIT = 1e-3
"""Where no choice is allowed, another must beat the backup's by this much slack."""
_ASKED, _ACTION, _BACKUP, _PROBE, _PROPOSAL, _LOW, _HIGH = range(7)
"""The rows of a call's actions. The last two bound the search."""


@kernel
def decide(arrays: tuple[Any, ...], tuning: tuple[Any, ...], x: Array, u: Array, layouts: Array, status: Status) -> int:
    rule = Arrays(*arrays)
    memory, n, m = new_memory(rule, Tuning(*tuning), layouts), rule.box.shape[1], rule.limits.shape[1]
    actions, values, low, high = np.empty((7, m)), np.empty((3, slack_count(rule))), rule.limits[0], rule.limits[1]
    asked, action, proposal, union = actions[_ASKED], actions[_ACTION], actions[_PROPOSAL], 0
    rows = np.empty((values.shape[1], m + 1))
    for index in range(len(status)):
        found = load(x, u, index, n, m, rule.limits, memory.step, proposal)
        if not found & BAD_STATE:
            for j in range(m):
                asked[j] = (2 * proposal[j] - low[j] - high[j]) / (high[j] - low[j])
            found |= 0 if _act(rule, memory, index, actions, values, rows) else INFEASIBLE
            for j in range(m):
                moved = proposal[j] if action[j] == asked[j] else low[j] + (action[j] + 1) / 2 * (high[j] - low[j])
                proposal[j] = min(max(moved, low[j]), high[j])
            found |= store(u, index, m, proposal)
        status[index] = found
        union |= found
    return union


@kernel
def rate(arrays: tuple[Any, ...], tuning: tuple[Any, ...], x: Array, layouts: Array, places: Array) -> Array:
    """Each choice's least slack. One that may not be taken for another reason ranks below all that may."""
    rule = Arrays(*arrays)
    memory, ratings = new_memory(rule, Tuning(*tuning), layouts), np.empty((len(x), len(places)))
    backup, values, distances = np.empty(places.shape[1]), np.empty((3, slack_count(rule))), np.empty(len(places))
    held, room, count = np.empty(len(places)), np.empty(len(places)), rule.counts[VALUES]
    for row in range(len(x)):
        assign(memory.step[: x.shape[1]], x[row])
        inside, rating, nearest, best = enter(rule, memory, row), ratings[row], 0, -np.inf
        backup_action(rule, memory, backup)
        for k in range(len(places)):
            distances[k] = 0.0
            for j in range(len(backup)):
                distances[k] += (places[k, j] - backup[j]) ** 2
            nearest = k if distances[k] < distances[nearest] else nearest
        for k in range(len(places)):
            free = inside and (k == nearest or memory.tuning.freedom >= min(distances[k] ** 0.5, 2.0))
            rating[k] = _judge(rule, memory, places[k], values) if free else -np.inf
            best = max(best, rating[k])
            held[k] = min(least(values[0, :count]), 0.0) if free else -np.inf
            room[k] = min(least(values[0, count:]), 0.0) if free else -np.inf
        if best < 0:  # only the backup is known to hold, so another choice must regain room, and lose no value
            for k in range(len(places)):
                rating[k] = room[k] if held[k] >= held[nearest] else -np.inf
        if not inside:
            rating[nearest] = -1.0
        elif best < 0 or not is_clear(rule, memory):
            rating[nearest] += _BENEFIT * (_ROUGHER if rule.counts[OF_ACTIONS] else 1)
            for k in range(len(places)):
                rating[k] -= 1 + max(best, 0.0)
    return ratings


@kernel
def slopes(arrays: tuple[Any, ...], tuning: tuple[Any, ...], x: Array, layouts: Array, targets: Indices) -> Array:
    """The slope in each input of each state's target slack (-1: the lowest), shape (batch, m)."""
    rule = Arrays(*arrays)
    memory, m = new_memory(rule, Tuning(*tuning), layouts), rule.limits.shape[1]
    action, found, floors = np.zeros(m), np.empty((len(x), m)), memory.tuning.thresholds
    here, there = np.empty(slack_count(rule)), np.empty(slack_count(rule))
    for row in range(len(x)):
        assign(memory.step[: x.shape[1]], x[row])
        enter(rule, memory, row)
        lowest, target = slack(rule, memory, action, floors, here), min(targets[row], rule.counts[VALUES])
        for k in range(len(here) if target < 0 else 0):
            target = k if here[k] == lowest else target
        for j in range(m):
            action[j] = 1.0
            slack(rule, memory, action, floors, there)
            action[j], found[row, j] = 0.0, there[target] - here[target]
    return found


@kernel
def entry_slacks(arrays: tuple[Any, ...], tuning: tuple[Any, ...], x: Array, layouts: Array) -> Array:
    """Along the backup's path from each state itself, shape (batch, entries, pieces)."""
    rule = Arrays(*arrays)
    memory, n = new_memory(rule, Tuning(*tuning), layouts), x.shape[1]
    found = np.full((len(x), layouts.shape[1], len(rule.entry_outputs)), np.inf)
    for row in range(len(x)):
        assign(memory.step[:n], x[row])
        enter(rule, memory, row)
        travel = find_path(rule, memory)
        for index in range(layouts.shape[1]):
            for piece in range(found.shape[2] if enter_entry(layouts, row, index, memory.entry[n:]) else 0):
                if applies(rule.entry_uses, piece, memory.entry[n:]):
                    found[row, index, piece] = entry_slack(rule, memory, piece, travel)
    return found


@subroutine
def _act(rule: Arrays, memory: Memory, row: int, actions: Array, values: Array, rows: Array) -> bool:
    """Set the action for the state in the step's registers. Returns whether it meets the condition."""
    asked, action, backup, freedom = actions[_ASKED], actions[_ACTION], actions[_BACKUP], memory.tuning.freedom
    inside = enter(rule, memory, row)
    clear = is_clear(rule, memory)
    if freedom < 2:
        backup_action(rule, memory, backup)
    for j in range(len(action)):
        actions[_LOW, j] = max(backup[j] - freedom, -1.0) if freedom < 2 else -1.0
        actions[_HIGH, j] = min(backup[j] + freedom, 1.0) if freedom < 2 else 1.0
        action[j] = min(max(asked[j], actions[_LOW, j]), actions[_HIGH, j])
    if inside and _judge(rule, memory, action, values) >= 0:
        return clear
    if freedom >= 2:
        backup_action(rule, memory, backup)
    here, there, floors = values[0], values[1], values[2]
    if inside and rule.counts[OF_ACTIONS]:  # an action that seems better than the backup may only be an error
        slack(rule, memory, backup, floors, there)
        inside = least(there[: rule.counts[VALUES]]) >= 0
    if inside and _nearest(rule, memory, floors, actions, here, there, rows):
        return clear
    assign(action, backup)
    if inside and len(rule.entry_outputs):
        return _regain_room(rule, memory, floors, actions, here, there) and clear
    return False


@subroutine
def _judge(rule: Arrays, memory: Memory, action: Array, values: Array) -> float:
    """An action's least slack. Leaves them all in ``values[0]``, and the floors in ``values[2]``."""
    count, thresholds, keep = rule.counts[VALUES], memory.tuning.thresholds, memory.tuning.keep
    slacks, present, floors = values[0], values[1], values[2]
    assign(floors[:count], thresholds)
    slack(rule, memory, action, thresholds, slacks)
    if keep > 0 and least(slacks[:count]) < keep * _BAND:
        assign(memory.sense[: rule.box.shape[1]], memory.step)
        surplus(rule, memory, thresholds, present)
        for k in range(count):
            kept = keep * min(max(present[k], 0.0), _BAND)
            floors[k] += kept
            slacks[k] -= kept
    return least(slacks)


@subroutine
def _nearest(
    rule: Arrays, memory: Memory, floors: Array, actions: Array, here: Array, there: Array, rows: Array
) -> bool:
    """Move a refused action, whose slacks are ``here``, to an allowed one near the proposal. False if none is found."""
    asked, action, probe, m = actions[_ASKED], actions[_ACTION], actions[_PROBE], actions.shape[1]
    scale = _ROUGHER if rule.counts[OF_ACTIONS] else 1
    for j in range(m):
        actions[_LOW, j] = max(actions[_LOW, j], rule.limits[2, j])
        actions[_HIGH, j] = min(actions[_HIGH, j], rule.limits[3, j])
        action[j] = min(max(action[j], actions[_LOW, j]), actions[_HIGH, j])
    if _is_narrow(rule):
        slack(rule, memory, action, floors, here)
    for j in range(m):
        nudge = _probe(rule, action, j, probe)
        slack(rule, memory, probe, floors, there)
        for k in range(len(rows)):
            rows[k, j] = (there[k] - here[k]) / nudge
    for attempt in range(_ROUNDS):
        for k in range(len(rows)):
            rows[k, m] = here[k] - (scale if k < rule.counts[VALUES] else 1) * _SURPLUS * (1 + 2 * attempt)
            for j in range(m):
                rows[k, m] -= rows[k, j] * action[j]
        if not nearest_meeting(rows, actions[_LOW:], asked, probe):
            break
        lowest = slack(rule, memory, probe, floors, there)
        _update_slopes(rows, action, probe, here, there)
        if lowest >= 0 and (attempt or lowest < scale * TIGHT):
            break
    if not (least(here) >= 0 or _toward_backup(rule, memory, floors, actions, there)):
        return False
    if _is_narrow(rule):
        _release(rule, memory, floors, actions, there)
    return True


@helper
def _probe(rule: Arrays, action: Array, j: int, probe: Array) -> float:
    """Set ``probe`` to the action, with one input nudged inward. Returns by how much."""
    low, high = rule.limits[2, j], rule.limits[3, j]
    nudge: float = (-_NUDGE if 2 * action[j] > low + high else _NUDGE) * (high - low) / 2
    assign(probe, action)
    probe[j] += nudge
    return nudge


@helper
def _is_narrow(rule: Arrays) -> bool:
    """Whether some input saturates within its limits."""
    narrow = False
    for j in range(rule.limits.shape[1]):
        narrow |= rule.limits[3, j] - rule.limits[2, j] < 2
    return narrow


@helper
def _release(rule: Arrays, memory: Memory, floors: Array, actions: Array, slacks: Array) -> None:
    """An input that is saturated anyway may as well be what was proposed."""
    asked, action, probe = actions[_ASKED], actions[_ACTION], actions[_PROBE]
    for j in range(len(action)):
        saturated = action[j] == min(max(asked[j], rule.limits[2, j]), rule.limits[3, j]) and memory.tuning.freedom >= 2
        probe[j] = min(max(asked[j], -1.0), 1.0) if saturated else action[j]
    if slack(rule, memory, probe, floors, slacks) >= 0:
        assign(action, probe)


@helper
def _toward_backup(rule: Arrays, memory: Memory, floors: Array, actions: Array, slacks: Array) -> bool:
    """Halve the way from a refused action to the backup's, if that is allowed."""
    action, backup, probe, refused, allowed = actions[_ACTION], actions[_BACKUP], actions[_PROBE], 0.0, 1.0
    if not slack(rule, memory, backup, floors, slacks) >= 0:
        return False
    for _ in range(_HALVINGS):
        share = (refused + allowed) / 2
        for j in range(len(action)):
            probe[j] = action[j] + share * (backup[j] - action[j])
        refused, allowed = (refused, share) if slack(rule, memory, probe, floors, slacks) >= 0 else (share, allowed)
    for j in range(len(action)):
        action[j] += allowed * (backup[j] - action[j])
    return True


@helper
def _regain_room(rule: Arrays, memory: Memory, floors: Array, actions: Array, here: Array, there: Array) -> bool:
    """The backup only stops, and noise would then carry the plant into an entry. So take each input in turn to the
    limit at which the least slack is greatest, as long as no value loses by it. Returns whether that is allowed.
    """
    action, probe, count = actions[_ACTION], actions[_PROBE], rule.counts[VALUES]
    slack(rule, memory, action, floors, here)
    best, needed = least(here[count:]), min(least(here[:count]), 0.0)
    for trial in range(2 * len(action) if best < 0 else 0):
        assign(probe, action)
        probe[trial // 2] = rule.limits[2 + trial % 2, trial // 2]
        slack(rule, memory, probe, floors, there)
        if least(there[count:]) > best and least(there[:count]) >= needed:
            best = least(there[count:])
            assign(action, probe)
    return best >= 0 and slack(rule, memory, action, floors, there) >= 0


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
