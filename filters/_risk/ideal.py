"""The ideal plant for which engines build a rule, in place of one with flaws, lopsided disturbances or a clock.

Behind a loop, the rule sees a predicted state. That moves as the model does, with other noise, and at once. The true
state lies about it, and engines leave room for that by simulating the real loop.
"""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Flaws, domain, draw_in, revised, sde, student
from .._loop.estimator import Dynamics
from .._loop.steady import steady

_JUMPS = 1e-4
"""How rare a jump of heavy-tailed noise is to be sized."""


class Real(NamedTuple):
    """A model with flaws."""

    model: Model
    spread: Array
    """About how far the true state is from the one that the rule sees, as a covariance."""


def idealise(model: Model, problem: Problem) -> tuple[Model, Problem, Real | None]:
    model, problem = _centred(model, _with_clocks_stopped(model, problem))
    if not (flaws := sde(model).flaws).any:
        return model, problem, None
    x = domain(problem).draw_safe(np.random.default_rng(0), 200)
    sigma = np.nan_to_num(model.noise(x), posinf=0, neginf=0)
    noise = problem.dt * np.einsum("bik,bjk->ij", sigma, sigma) / len(x)
    ideal, spread = flawless(model), (_jump(flaws.tails) ** 2 - 1) * noise
    if flaws.needs_loop:
        moves, error = steady(Dynamics(model, problem), x[:16], domain(problem).input_box.mean(axis=0), noise)
        rows = square_root(moves / problem.dt).tolist()
        ideal, spread = revised(ideal, noise=tuple(tuple(map(repr, row)) for row in rows)), spread + error
    return ideal, problem, Real(model, spread)


def flawless(model: Model) -> Model:
    return revised(model, flaws=Flaws.written(model.states)) if sde(model).flaws.any else model


def square_root(covariance: Array) -> Array:
    """Lower triangular, for states in any units, and for a covariance that may be singular."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    root = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T)[1].T
    found: Array = np.where(np.abs(root) > 1e-6, root, 0.0) * scale[:, None] * (scale > 1e-149)[:, None]
    return found


def substituted(formulas: Iterable[str], values: Mapping[str, str]) -> tuple[str, ...]:
    """With a formula in place of each of some names."""

    def one(name: re.Match[str]) -> str:
        return f"({values[name[0]]})" if name[0] in values else name[0]

    return tuple(re.sub(r"(?<![\w.])\w+", one, formula) for formula in formulas)


def _jump(tails: float) -> float:
    """A rare step of Student's t, over an equally rare Gaussian one."""
    if math.isinf(tails):
        return 1.0
    from scipy import special

    return max(float(student.quantile(tails, _JUMPS) / special.ndtri(_JUMPS)), 1.0)


def _centred(model: Model, problem: Problem) -> tuple[Model, Problem]:
    """Each disturbance is measured from the middle of its bounds."""
    if not model.disturbances:
        return model, problem
    box = domain(problem).disturbance_box
    middles, halves = box.mean(axis=0).tolist(), (np.ptp(box, axis=0) / 2).tolist()
    shifted = {name: f"{name} + {middle!r}" for name, middle in zip(model.disturbances, middles, strict=True)}
    if posterior := sde(model).posterior:
        fits = tuple(dataclasses.replace(fit, terms=substituted(fit.terms, shifted)) for fit in posterior.drift)
        posterior = dataclasses.replace(posterior, drift=fits)
    bounds = {name: (-half, half) for name, half in zip(model.disturbances, halves, strict=True)}
    model = revised(model, drift=substituted(sde(model).drift, shifted), posterior=posterior)
    return model, dataclasses.replace(problem, disturbances=bounds)


def _with_clocks_stopped(model: Model, problem: Problem) -> Problem:
    """A state that only counts time gets the box that an episode covers, with open edges. There it stands still."""
    where, rng, duration = domain(problem), np.random.default_rng(0), problem.dt * problem.horizon
    x, width = draw_in(where.box, rng, 200), np.ptp(where.box, axis=0)
    rates = model.drift(x, draw_in(where.input_box, rng, len(x)), draw_in(where.disturbance_box, rng, len(x)))
    with np.errstate(all="ignore"):
        rate, wander = rates.mean(axis=0), np.linalg.norm(model.noise(x), axis=-1).max(axis=0) * duration**0.5
        clocks = (np.ptp(rates, axis=0) < 1e-5 * np.abs(rate)) & (wander < 1e-4 * np.abs(rate) * duration)
    states, edges = dict(problem.states), dict(problem.open_edges)
    for i in np.flatnonzero(clocks & ~where.wraps).tolist():
        name, side = model.states[i], int(rate[i] > 0)
        ends = where.start_box[:, i].copy()
        ends[side] += rate[i] * duration
        if where.closed[side, i] and (2 * side - 1) * (ends[side] - where.box[side, i]) > 1e-4 * width[i]:
            raise ScbfError(
                f"{name} counts time, and reaches {ends[side]:g} in an episode, but its range ends at "
                f"{where.box[side, i]:g}. Widen the range, or shorten the horizon."
            )
        if np.ptp(ends := np.clip(ends, *where.box[:, i])):
            states[name], edges[name] = (float(ends[0]), float(ends[1])), "both"
    return (
        dataclasses.replace(problem, states=states, open_edges=edges)
        if edges != problem.open_edges or states != problem.states
        else problem
    )
