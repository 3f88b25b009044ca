"""Add independent terms to a drift's posterior, for the error that its data cannot show."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, revised
from scbf.core._symbolic import Fit, sde

_WHOLE_TURN = -0.8
"""An angle whose data span an arc with a cosine under this, either way from their middle, counts as seen all round."""


class Extent(NamedTuple):
    """What the data span. A distance past it is measured in ``half`` widths. Each field has shape (n,)."""

    low: Array
    high: Array
    half: Array
    turn: Array
    """Radians for each unit of a state that is an angle, and 0 for any other."""


class Widening(NamedTuple):
    """Standard deviations, in state units a second, for each state's drift.

    At a distance r past the data, it errs by ``linear r + quadratic r**2``. Everywhere, it also errs by ``offset``,
    and by ``gains`` (n, m) for each unit that an input is from ``centre`` (m,).
    """

    linear: Array
    quadratic: Array
    offset: Array
    gains: Array
    centre: Array


def widened(model: Model, extent: Extent, by: Widening) -> Model:
    """A learned model, with the same mean."""
    posterior = sde(model).posterior
    assert posterior is not None
    square, fits = " + ".join(f"({part})**2" for part in _distances(model.states, extent)), []
    for i, fit in enumerate(posterior.drift):
        bend = f" + {by.quadratic[i]:.6g}*({square})" if by.quadratic[i] else ""
        terms = [f"{by.linear[i]:.6g}*sqrt({square}){bend}"] if square else []
        terms += [f"{by.offset[i]:.6g}"] if by.offset[i] else []
        gains = zip(model.inputs, by.centre, by.gains[i], strict=True)
        terms += [f"{gain:.6g}*({name} {-centre:+.6g})" for name, centre, gain in gains if gain]
        fits.append(fit.plus(Fit(tuple(terms), np.zeros(len(terms)), np.eye(len(terms)))))
    return revised(model, posterior=dataclasses.replace(posterior, drift=tuple(fits)))


def _distances(states: tuple[str, ...], extent: Extent) -> list[str]:
    """How far each state is past the data."""
    found = []
    for name, (low, high, half, turn) in zip(states, np.transpose(extent).tolist(), strict=True):
        if not turn:
            found.append(f"max(max({low!r} - {name}, {name} - {high!r}), 0)/{half!r}")
        elif half * turn < math.pi and (edge := math.cos(half * turn)) > _WHOLE_TURN:
            found.append(f"max({edge!r} - cos({turn!r}*({name} - {(low + high) / 2!r})), 0)/{min(3 - 3 * edge, 1)!r}")
    return found
