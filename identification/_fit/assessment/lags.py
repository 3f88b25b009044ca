"""Whether residuals follow earlier inputs, as under a hidden state, or a delay that is no fixed whole number."""

import math

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, Flags
from ..._transitions import Transitions, follows
from ..regression.linear import standardised
from ..residuals.windows import Windows

_MEMORIES = (0.0, 0.75, 0.95)
_SIGNIFICANT, _MATERIAL = 5.0, 0.1
"""In standard errors, and as a correlation."""
_ROWS = 50_000


def follows_other_inputs(model: Model, data: Transitions, white: Array, sent: int) -> Flags:
    """For each state. The data hold the inputs that acted: the first ``sent``, and then the disturbances."""
    x, u, white, runs_on = data.x[:_ROWS], data.u[:_ROWS], white[:_ROWS], follows(data)[:_ROWS]
    found = np.zeros(len(model.states), dtype=bool)
    if runs_on.sum() < 30:
        return found
    change = (u - np.roll(u, 1, axis=0)) * runs_on[:, None]
    # How far each input is from a fading mean of its past, and from the one that was sent next.
    gaps = [Windows.fading(memory, runs_on).sums(change) for memory in _MEMORIES]
    gaps += [np.roll(change, -1, axis=0) * (np.arange(u.shape[1]) < sent)] if model.delay else []
    present = np.linalg.qr(np.c_[np.ones(len(x)), standardised(np.c_[x, u])])[0]
    white, drift = white - present @ (present.T @ white), model.drift(x, u)
    for gap in gaps:
        effects = np.nan_to_num(model.drift(x, u + gap) - drift)
        for signal in (effects, *gap.T[:, :, None]):
            signal = signal - present @ (present.T @ signal)
            products = signal * white
            total, sizes = np.abs(products.sum(axis=0)), np.linalg.norm(signal, axis=0) * np.linalg.norm(white, axis=0)
            chance = np.maximum(np.linalg.norm(products, axis=0), sizes / math.sqrt(len(x)))
            found |= (total > _SIGNIFICANT * chance) & (total > _MATERIAL * sizes)
    return found
