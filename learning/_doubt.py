"""Widen a model's error bars by what its data cannot tell."""

import dataclasses
import math

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, Fit, revised, sde
from ._region import Coverage

_UNSEEN = 0.02
"""One half-width past the data, a drift may be off by its usual error bar again, and by this share of its rate."""
_BENT = 2.0
"""And by this many times as much as it bends among the data, which grows with the square of the distance."""
_LEAST = 0.005, 0.01
"""Of a rate and of a gain. With no noise to hide in, the least error would otherwise refute a model."""


def wary(model: Model, coverage: Coverage, caution: float = 1.0) -> Model:
    """With a doubt that is 0 among noisy data and grows beyond them, where a polynomial may be anything."""
    posterior, (x, u, d), problem = sde(model).posterior, coverage.rows, coverage.problem
    assert posterior is not None
    rates, known = coverage.rates(model, coverage.rows), np.mean(model.drift_std(x, u, d) ** 2, axis=0) ** 0.5
    sizes, bends = np.hypot(caution * _UNSEEN * rates, known), _BENT * _bends(model, coverage)
    floors, square = caution * _LEAST[0] * rates, " + ".join(f"({part})**2" for part in _distances(coverage))
    middle, steps = u.mean(axis=0), np.diag(np.ptp(coverage.where.input_box, axis=0))
    slopes = [(model.drift(x, middle + step, d) - model.drift(x, middle, d)) / step.sum() for step in steps]
    gains = _LEAST[1] * np.sqrt(np.mean(np.square(slopes), axis=1))
    quiet, fits = coverage.noise(model) / problem.dt**0.5 < floors, []
    for i, fit in enumerate(posterior.drift):
        terms = [f"{sizes[i]:.6g}*sqrt({square})"] if square else []
        if square and bends[i] > sizes[i] / 4:
            terms[0] += f" + {bends[i]:.6g}*({square})"
        if quiet[i]:
            terms.append(f"{floors[i]:.6g}")
            terms += [
                f"{g:.6g}*({name} {-at:+.6g})"
                for name, at, g in zip(model.inputs, middle, gains[:, i], strict=True)
                if g
            ]
        fits.append(fit.plus(Fit(tuple(terms), np.zeros(len(terms)), np.eye(len(terms)))))
    return revised(model, posterior=dataclasses.replace(posterior, drift=tuple(fits)))


def _distances(coverage: Coverage) -> list[str]:
    """How far each state is past the data, in their half-widths."""
    seen, found = coverage.seen, []
    halves = np.maximum(np.ptp(seen, axis=0) / 2, 0.1 * coverage.half)
    columns = np.vstack([seen, halves, coverage.turns, coverage.where.wraps]).T.tolist()
    for name, (low, high, half, turn, wraps) in zip(coverage.problem.states, columns, strict=True):
        if not wraps:
            found.append(f"max(max({low!r} - {name}, {name} - {high!r}), 0)/{half!r}")
        elif half * turn < math.pi and (edge := math.cos(half * turn)) > -0.8:
            found.append(f"max({edge!r} - cos({turn!r}*({name} - {(low + high) / 2!r})), 0)/{min(3 - 3 * edge, 1)!r}")
    return found


def _bends(model: Model, coverage: Coverage) -> Array:
    """How far each drift departs from a line among the data. Terms that the data did not show may be as large."""
    (x, u, d), wraps = coverage.rows, coverage.where.wraps
    offsets, turns = ((x - x.mean(axis=0)) / coverage.half)[:, ~wraps], (coverage.turns * x)[:, wraps]
    terms = np.hstack([np.ones((len(x), 1)), offsets, np.sin(turns), np.cos(turns)])
    drift = np.nan_to_num(model.drift(x, u.mean(axis=0), d.mean(axis=0)))
    bends: Array = np.quantile(np.abs(drift - terms @ np.linalg.lstsq(terms, drift, rcond=1e-8)[0]), 0.99, axis=0)
    return bends
