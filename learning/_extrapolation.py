"""Widen a model's error bars by what its data cannot tell."""

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array
from scbf.identification._internal import Extent, Widening, widened
from ._region import Coverage

_UNSEEN = 0.02
"""One half-width past the data, a drift may be off by its usual error bar again, and by this share of its rate."""
_BENT = 2.0
"""And by this many times as much as it bends among the data, which grows with the square of the distance."""
_LEAST = 0.005, 0.01
"""Of a rate and of a gain. With no noise to hide in, the least error would otherwise refute a model."""
_NEGLIGIBLE = 0.25
"""A bend under this share of the linear error is left out, which keeps the model quick."""
_NEARLY_ALL = 0.99
"""The quantile of the rows at which a bend is measured."""
_NARROWEST = 0.1
"""A state that barely moved is taken to span this share of what it spans together with the start."""


def with_extrapolation_error(model: Model, coverage: Coverage, caution: float = 1.0) -> Model:
    """With an error that is 0 among noisy data and grows beyond them, where a polynomial may be anything."""
    (x, u, d), seen = coverage.rows, coverage.seen
    rates, known = coverage.rates(model, coverage.rows), np.mean(model.drift_std(x, u, d) ** 2, axis=0) ** 0.5
    linear, quadratic = np.hypot(caution * _UNSEEN * rates, known), _BENT * _bends(model, coverage)
    middle, steps = u.mean(axis=0), np.diag(np.ptp(coverage.where.input_box, axis=0))
    slopes = [(model.drift(x, middle + step, d) - model.drift(x, middle, d)) / step.sum() for step in steps]
    offset, gains = caution * _LEAST[0] * rates, _LEAST[1] * np.sqrt(np.mean(np.square(slopes), axis=1)).T
    quiet = coverage.noise(model) / coverage.problem.dt**0.5 < offset
    halves = np.maximum(np.ptp(seen, axis=0) / 2, _NARROWEST * coverage.half)
    return widened(
        model,
        Extent(seen[0], seen[1], halves, coverage.turns * coverage.where.wraps),
        Widening(
            linear, quadratic * (quadratic > _NEGLIGIBLE * linear), offset * quiet, gains * quiet[:, None], middle
        ),
    )


def _bends(model: Model, coverage: Coverage) -> Array:
    """How far each drift departs from a line among the data. Terms that the data did not show may be as large."""
    (x, u, d), wraps = coverage.rows, coverage.where.wraps
    offsets, turns = ((x - x.mean(axis=0)) / coverage.half)[:, ~wraps], (coverage.turns * x)[:, wraps]
    terms = np.hstack([np.ones((len(x), 1)), offsets, np.sin(turns), np.cos(turns)])
    drift = np.nan_to_num(model.drift(x, u.mean(axis=0), d.mean(axis=0)))
    bends: Array = np.quantile(
        np.abs(drift - terms @ np.linalg.lstsq(terms, drift, rcond=1e-8)[0]), _NEARLY_ALL, axis=0
    )
    return bends
