"""From a rating of each choice to a decision. A choice is allowed if its rating is at least 0."""

import numpy as np

from scbf.core._internal import Array, Flags, kernel
from ._status import BAD_STATE, INFEASIBLE, Status, load, store

_SAME = 1e-12
"""Squared distances, in shares of a range, that differ by less are equal. So single precision still names a choice."""


def allowed_by(ratings: Array) -> Flags:
    """Where no choice meets the condition, the best effort is allowed."""
    allowed: Flags = ratings >= 0
    allowed[np.arange(len(ratings)), np.nan_to_num(ratings, nan=-np.inf).argmax(axis=1)] = True
    return allowed


@kernel
def choose(ratings: Array, rows: Array, limits: Array, unordered: bool, x: Array, u: Array, status: Status) -> int:
    """The allowed choice nearest each proposal. Of equally near ones, the least cautious is most like a refused one."""
    m, union = rows.shape[1], 0
    state, proposal = np.empty(len(x) // max(len(status), 1)), np.empty(m)
    for index in range(len(status)):
        found = load(x, u, index, len(state), m, limits, state, proposal)
        rating, best, safest, nearest = ratings[index], -1, 0, np.inf
        for k in range(len(rows)):
            distance = total = 0.0
            for j in range(m):
                change = (rows[k, j] - proposal[j]) / (limits[1, j] - limits[0, j])
                distance, total = distance + change * change, total + change
            distance += unordered * total * total  # the indicator of having none on
            if rating[k] > rating[safest] or rating[safest] != rating[safest]:
                safest = k
            if rating[k] >= 0 and (
                distance < nearest - _SAME or (distance < nearest + _SAME and rating[k] < rating[best])
            ):
                best, nearest = k, distance
        if best < 0:
            best, found = safest, found | INFEASIBLE
        if not found & BAD_STATE:
            moved = 0.0
            for j in range(m):
                moved += ((rows[best, j] - u[index * m + j]) / (limits[1, j] - limits[0, j])) ** 2
            changed = store(u, index, m, rows[best])
            found |= 0 if moved < _SAME else changed
        status[index] = found
        union |= found
    return union
