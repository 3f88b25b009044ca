"""The nominal plant, for which engines build a rule: no flaws, centred disturbances, and clocks within one episode.

Behind a loop, the rule sees a predicted state. That moves as the model does, with other noise, and at once. The true
state lies about it, and calibration leaves room for that by simulating the real loop.
"""

import math
from typing import NamedTuple

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Flaws, domain, draw_in, dynamics, model_of, revised, student, with_ranges
from .._loop.estimator import StateSpace

_JUMPS = 1e-4
"""How rare a jump of heavy-tailed noise is to be sized."""
_SAMPLES, _LINEARISATIONS = 200, 16
_STEADY, _QUIET = 1e-5, 1e-4
"""A clock's rate varies by less than the first share, and its noise over an episode by less than the second."""


class Flawed(NamedTuple):
    model: Model
    spread: Array
    """About how far the true state is from the one that the rule sees, as a covariance."""


def nominal(model: Model, problem: Problem) -> tuple[Model, Problem, Flawed | None]:
    model, problem = centred(model, problem)
    if not (flaws := dynamics(model).flaws).any:
        return model, problem, None
    x = domain(problem).draw_safe(np.random.default_rng(0), _SAMPLES)
    sigma = np.nan_to_num(model.noise(x), posinf=0, neginf=0)
    noise = problem.dt * np.einsum("bik,bjk->ij", sigma, sigma) / len(x)
    plain, spread = flawless(model), (_jump(flaws.tails) ** 2 - 1) * noise
    if flaws.needs_loop:
        space, middle = StateSpace(model, problem), domain(problem).actions.middle
        moves, error = space.steady_state(x[:_LINEARISATIONS], middle, square_root(noise))
        plain, spread = model_of(dynamics(plain).with_noise(square_root(moves / problem.dt))), spread + error
    return plain, problem, Flawed(model, spread)


def centred(model: Model, problem: Problem) -> tuple[Model, Problem]:
    """Each disturbance is measured from the middle of its bounds, and each clock gets the range of an episode."""
    problem = _with_clocks_stopped(model, problem)
    if not model.disturbances:
        return model, problem
    box = domain(problem).disturbance_box
    bounds = {name: (-half, half) for name, half in zip(model.disturbances, np.ptp(box, axis=0) / 2, strict=True)}
    return model_of(dynamics(model).centred(box.mean(axis=0))), with_ranges(problem, disturbances=bounds)


def flawless(model: Model) -> Model:
    return revised(model, flaws=Flaws.written(model.states)) if dynamics(model).flaws.any else model


def square_root(covariance: Array) -> Array:
    """Lower triangular, for states in any units, and for a covariance that may be singular."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    root = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T)[1].T
    found: Array = np.where(np.abs(root) > 1e-6, root, 0.0) * scale[:, None] * (scale > 1e-149)[:, None]
    return found


def _jump(tails: float) -> float:
    """A rare step of Student's t, over an equally rare Gaussian one."""
    if math.isinf(tails):
        return 1.0
    from scipy import special

    return max(float(student.quantile(tails, _JUMPS) / special.ndtri(_JUMPS)), 1.0)


def _with_clocks_stopped(model: Model, problem: Problem) -> Problem:
    """A state that only counts time gets the box that an episode covers, with open edges. There it stands still."""
    where, rng, duration = domain(problem), np.random.default_rng(0), problem.dt * problem.horizon
    x, width = draw_in(where.box, rng, _SAMPLES), np.ptp(where.box, axis=0)
    rates = model.drift(x, where.actions.draw(rng, len(x)), draw_in(where.disturbance_box, rng, len(x)))
    with np.errstate(all="ignore"):
        rate, wander = rates.mean(axis=0), np.linalg.norm(model.noise(x), axis=-1).max(axis=0) * duration**0.5
        clocks = (np.ptp(rates, axis=0) < _STEADY * np.abs(rate)) & (wander < _QUIET * np.abs(rate) * duration)
    states, edges = dict(problem.states), dict(problem.open_edges)
    for i in np.flatnonzero(clocks & ~where.wraps).tolist():
        name, side = model.states[i], int(rate[i] > 0)
        ends = where.start_box[:, i].copy()
        ends[side] += rate[i] * duration
        if where.closed[side, i] and (2 * side - 1) * (ends[side] - where.box[side, i]) > _QUIET * width[i]:
            raise ScbfError(
                f"{name} counts time, and reaches {ends[side]:g} in an episode, but its range ends at "
                f"{where.box[side, i]:g}. Widen the range, or shorten the horizon."
            )
        if np.ptp(ends := np.clip(ends, *where.box[:, i])):
            states[name], edges[name] = (float(ends[0]), float(ends[1])), "both"
    return with_ranges(problem, states=states, open_edges=edges) if clocks.any() else problem
