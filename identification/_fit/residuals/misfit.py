"""Look for stretches of a state over which the drift is wrong, and offer local terms to cover them.

A basis that cannot express the system leaves residuals that lean one way locally. Taken for noise, they would give
a confident model that is wrong exactly where something unusual happens, such as a brake that fades.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, as_factor
from scbf.core._symbolic import Fit
from ..._transitions import Transitions

_BINS = (8, 32)
_SIGNIFICANT = 5.5
"""Standard errors. Chance passes it once in 25 million tests."""
_MATERIAL = 0.02
"""Of the usual rate of change."""
_CLUSTER = 25
"""Rows that count as one look, since residuals may persist."""
_MOST_BUMPS = 24


class Misfit(NamedTuple):
    state: int
    multiplier: str
    """``1``, or an input scaled to [-1, 1]: what the bias is in proportion to."""
    centre: float
    width: float
    bias: float
    """In state units a second."""


def find_misfits(data: Transitions, points: Array, residuals: Array, changes: Array) -> list[Misfit]:
    """The largest first. ``residuals`` and ``changes`` are those of one state's steps."""
    n, usual = len(data.states), math.sqrt(np.mean(((changes - residuals) / data.dt) ** 2))
    multipliers = {"1": np.ones(len(data))}
    for name, u in zip(data.inputs, data.u.T, strict=True):
        middle, half = float(u.max() + u.min()) / 2, float(np.ptp(u)) / 2
        multipliers[f"(({name} - {middle!r})/{half!r})"] = (u - middle) / half
    found, clusters = [], np.arange(len(data)) // _CLUSTER
    for j, x in enumerate(points[:, :n].T):
        for bins in _BINS if np.ptp(x) else ():
            low, width = float(x.min()), float(np.ptp(x)) / bins
            place = np.minimum((x - low) / width, bins - 1).astype(int)
            for multiplier, weight in multipliers.items():
                sums = np.bincount(clusters * bins + place, weight * residuals, (clusters[-1] + 1) * bins).reshape(
                    -1, bins
                )
                bias = sums.sum(axis=0) / np.maximum(np.bincount(place, weight**2 * data.dt, bins), 1e-300)
                leaning = np.abs(sums.sum(axis=0)) > _SIGNIFICANT * np.linalg.norm(sums, axis=0)
                for k in np.flatnonzero(leaning & (np.abs(bias) > _MATERIAL * usual)).tolist():
                    found.append(Misfit(j, multiplier, low + (k + 0.5) * width, width, float(bias[k])))
    return sorted(found, key=lambda misfit: -abs(misfit.bias))


def local_terms(data: Transitions, misfit: Misfit, shapes: Mapping[str, tuple[str, ...]]) -> list[str]:
    """Bumps of two widths all along the misfit's state, alone and times each input, or its ``shapes``."""
    low, high = data.x[:, misfit.state].min(), data.x[:, misfit.state].max()
    lines = [np.linspace(low, high, count, retstep=True) for count in (9, 33)]
    bumps = [_bump(data, misfit.state, centre, 1.2 * step) for centres, step in lines for centre in centres]
    return [*bumps, *(f"{bump}*{u}" for name in data.inputs for u in shapes.get(name, [name]) for bump in bumps)]


def with_bias_terms(fit: Fit, data: Transitions, misfits: list[Misfit]) -> Fit:
    """The fit with a doubtful bump on each misfit, so that the 95% band covers its bias."""
    misfits = misfits[:_MOST_BUMPS]
    terms = [f"{_bump(data, m.state, m.centre, m.width)}*{as_factor(m.multiplier)}".removesuffix("*1") for m in misfits]
    return fit.plus(Fit(tuple(terms), np.zeros(len(terms)), np.diag([abs(misfit.bias) / 2 for misfit in misfits])))


def _bump(data: Transitions, state: int, centre: float, width: float) -> str:
    name = data.states[state]
    digits = 3 + max(math.ceil(math.log10(max(abs(centre), width) / width)), 0)
    offset = f"({name} {'-' if centre >= 0 else '+'} {abs(centre):.{digits}g})"
    if name in data.periods:
        turn = math.tau / data.periods[name]
        return f"exp(2*(cos({turn!r}*{offset}) - 1)/{(turn * width) ** 2:.3g})"
    return f"exp(-({offset}/{width:.3g})**2)"
