"""Notice the states that are angles."""

import dataclasses
import math

import numpy as np

from ..._transitions import Transitions, increments


def find_angles(data: Transitions) -> Transitions:
    """Mark each state that stays within one turn and jumps by a whole one."""
    periods, notes = dict(data.periods), list(data.notes)
    for i, name in enumerate(data.states):
        jumps, span = np.abs(increments(data)[:, i]), np.ptp(np.r_[data.x[:, i], data.x_next[:, i]])
        for period in (math.tau, 360.0):
            wraps = jumps > 0.75 * period
            if name not in periods and wraps.any() and span < 1.05 * period and not (jumps[~wraps] > period / 4).any():
                periods[name] = period
                notes.append(f"{name} jumps by {period:.4g} on {wraps.sum():,} steps, so it is taken for an angle.")
    return data if periods == data.periods else dataclasses.replace(data, periods=periods, notes=tuple(notes))
