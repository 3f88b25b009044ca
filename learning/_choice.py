"""Formulas where they fit, since they give the stronger certificate, and a network where they do not."""

import numpy as np

from scbf.core import Model
from scbf.core._internal import Array, dynamics
from scbf.identification import Transitions, assess
from scbf.identification._internal import NETWORK, increments
from ._exploration.regulator import circles
from ._options import Options

_MOST_STATES = 8
"""With more, the default basis has hundreds of terms, and each build takes minutes."""
_MOST_STEERED = 12
"""With more states, the explorer's local model has more terms than its first steps can fit."""
_MOST_GRIDDED = 3
_CURVED, _DECISIVE = 0.1, 50
"""Curves in an input count if they explain this share of a state's residuals, at this chi-square, of four degrees."""
_MATERIAL = 0.01
"""And this share of its rate. With no noise, the little by which sampling bends an affine plant is all the residual."""


class FormulasDoNotFit(Exception):
    """Its text says why, so as to follow "because"."""


def against_formulas(options: Options, x: Array) -> str:
    """Why the model must be a network, as far as is plain before any fit. ``x`` are the states seen so far."""
    names = list(options.problem.states)
    if options.basis is not None:
        return f"basis={NETWORK!r} was given" if options.basis == NETWORK else ""
    if (outputs := options.inferred.outputs).any():
        return f"{names[outputs.argmax()]} is a result of the step, and no state with an equation of its own"
    if len(pairs := circles(x)):
        return f"{names[pairs[0, 0]]} and {names[pairs[0, 1]]} are the sine and cosine of one angle, and not two states"
    if len(names) > _MOST_STATES:
        return f"there are {len(names)} states and no basis, and the default one serves up to {_MOST_STATES}"
    return ""


def needs_plain_regulator(options: Options, x: Array) -> bool:
    """Whether a plant that gets a network is also beyond the explorer, which needs a range for each of a few states."""
    beyond = options.inferred.outputs.any() or len(circles(x)) or len(options.problem.states) > _MOST_STEERED
    return bool(beyond and not options.fallback and not options.model)


def check_fit(model: Model, data: Transitions, strictly: bool) -> None:
    """Refuse formulas that miss an input's curve, or, ``strictly``, whose data show any other misfit.

    With more states than a grid holds, a curve that they do follow is no better off than in a network.
    """
    if len(model.states) > _MOST_GRIDDED and (curved := dynamics(model).curved):
        raise FormulasDoNotFit(f"{curved[0]} does not enter the dynamics affinely")
    residuals = assess(model, data).residuals
    rows = np.isfinite(residuals).all(axis=1)
    acted = np.roll(data.u, model.delay, axis=0)
    x, u, rates = _standardised(data.x[rows]), _standardised(acted[rows]), model.drift(data.x, acted, data.d)[rows]
    misses = np.hstack([residuals[rows], (increments(data) / data.dt[:, None])[rows] - rates])
    affine = np.hstack([np.ones((len(x), 1)), x, x**2, x**3, u])
    before = unexplained(affine, misses).reshape(2, -1)
    least = [max(_CURVED, _DECISIVE / len(x)) * before[0], _MATERIAL**2 * (rates**2).sum(axis=0)]
    for name, column in zip(data.inputs, u.T, strict=True):
        after = unexplained(np.c_[affine, column**2, np.abs(column), column**3, np.tanh(column)], misses)
        if (before - after.reshape(2, -1) > least).all(axis=0).any():
            raise FormulasDoNotFit(f"{name} does not enter the dynamics affinely")
    if strictly and (found := dynamics(model).provenance) and found.misfits:
        raise FormulasDoNotFit(f"formulas miss ({found.misfits[0].partition('. ')[0].rstrip('.')})")


def _standardised(columns: Array) -> Array:
    found: Array = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-300)
    return found


def unexplained(terms: Array, targets: Array) -> Array:
    """Each target's sum of squares, after least squares."""
    squares: Array = ((targets - terms @ np.linalg.lstsq(terms, targets, rcond=None)[0]) ** 2).sum(axis=0)
    return squares
