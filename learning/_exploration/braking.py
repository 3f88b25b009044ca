"""Where a plant would coast to, by the local model, and the open-loop plan that keeps it farthest from failing.

A linear regulator cannot hold a vehicle that must turn before it can move sideways. Such a plant can still brake.
"""

from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Flags
from .anchors import Anchors
from .local_model import LocalModel
from .steering import FARTHEST_OFFSET

_PUSHES = 0.08, 0.25
"""A plan pushes one way for one of these shares of its steps, and then idles."""
_WORTH = 0.1
"""The exposure that a plan must save to be taken. Idling needs no model, and a push does."""


class Braking(NamedTuple):
    """For each plant, the best plan's first command, and the greatest exposure if it idles: from where it is, and
    from its anchor."""

    command: Array
    coasting: Array
    resting: Array


def brake(
    local: LocalModel, anchors: Anchors, x: Array, sent: Array, layouts: Array, rows: Flags, steps: int
) -> Braking:
    """``x`` and ``sent`` are those of the plants in ``rows``."""
    point, (count, n), idle = local.point, x.shape, local.point.directions.idle
    axes, pushes = np.eye(len(idle), dtype=bool), point.directions.choices
    pushes = pushes if len(pushes) else np.vstack([np.where(axes, 1, idle), np.where(axes, -1, idle)])
    firsts = np.vstack([idle, idle, np.tile(pushes, (len(_PUSHES), 1))])
    lengths = np.r_[0, 0, np.repeat(_PUSHES, len(pushes))] * steps
    plans = np.where(np.arange(steps)[:, None, None] < lengths[:, None], firsts, idle)
    starts = np.repeat(x[:, None], len(firsts), axis=1)
    starts[:, 0] = anchors.x[rows]
    pending = np.repeat(sent[:, : local.delay][:, ::-1].swapaxes(0, 1), len(firsts), axis=1)
    pending[:, :: len(firsts)] = idle
    path = [point.offsets(starts.reshape(-1, n))]
    for commands in (*pending, *np.tile(plans, (1, count, 1))):
        path.append((path[-1] + local.step(path[-1], commands)).clip(-FARTHEST_OFFSET, FARTHEST_OFFSET))
    states = (point.x + point.half * np.stack(path[1:], axis=1)).reshape(-1, n)
    owners = np.repeat(np.flatnonzero(rows), len(states) // count)
    exposures = 1 - anchors.shares(states, layouts, owners).min(axis=1).reshape(count, len(firsts), -1)
    peaks = exposures.max(axis=2)
    costs = (peaks + exposures.mean(axis=2)) / 2 + _WORTH * (lengths > 0)
    return Braking(firsts[1 + costs[:, 1:].argmin(axis=1)], peaks[:, 1], peaks[:, 0])
