"""What every kernel that decides has in common: the bits of its status, and how it reads and writes a batch."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scbf.core._internal import Array, helper

Status = NDArray[np.uint8]
INTERVENED, INFEASIBLE, BAD_PROPOSAL, BAD_STATE, UNSOLVED = 1, 2, 4, 8, 16


@helper
def load(x: Array, u: Array, row: int, n: int, m: int, limits: Array, state: Array, proposal: Array) -> int:
    """Copy one state and one proposal out of a batch, making the proposal finite. Returns status bits."""
    found = 0
    for i in range(n):
        state[i] = x[row * n + i]
        if not abs(state[i]) < np.inf:
            found |= BAD_STATE
    for j in range(m):
        value, low, high = u[row * m + j], limits[0, j], limits[1, j]
        if not abs(value) < np.inf:
            found |= BAD_PROPOSAL
            value = min(max(0.0 if value != value else value, low), high)
        far = 1e6 * (high - low)  # any farther, and rounding would swamp the limits
        proposal[j] = min(max(value, low - far), high + far)
    return found


@helper
def store(u: Array, row: int, m: int, action: Array) -> int:
    """Write one action over its proposal. Returns the bit for having changed it."""
    found = 0
    for j in range(m):
        if u[row * m + j] != action[j]:
            u[row * m + j] = action[j]
            found = INTERVENED
    return found


@helper
def assign(to: NDArray[Any], values: NDArray[Any]) -> None:
    """``to[:] = values[:len(to)]``, which numba would compile slowly."""
    for j in range(len(to)):
        to[j] = values[j]
