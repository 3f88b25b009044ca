"""Fit a model to data that cover only a part of the problem."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from scbf.core import Model, Problem
from scbf.core._internal import domain, revised
from scbf.core._symbolic import Fit, parse, sde
from ..._transitions import Transitions
from ..curves.curve import Curve, shapes_of
from ..declared import Declared
from ..formulas import fit_formulas
from ..regression.basis import drift_basis

_DECISIVE = 25.0
"""Twice the log likelihood that curved terms must gain."""
_STANDS_OUT = 3.0
"""Standard deviations."""
_POWERS = range(4, 8)
_CLOSER = 3.0
"""How many times smaller the higher powers must make the usual miss."""
_BEYOND = 3.0
"""The error bars of a line and of a curve are compared at the data, spread this many times as wide."""


def fit_locally(data: Transitions, problem: Problem, basis: Iterable[str] | None, refuted: bool = False) -> Model:
    """With the default basis, an equation stays linear in the states until the data show a curve, or rule one out.

    Over a small span a cube can pass for a line, and then says wild things beyond it. Wider error bars stand in for it.
    Once a model has been ``refuted``, higher powers are tried too.
    """
    undeclared = Declared.of(data.states)
    model, curves = fit_formulas(data, undeclared, basis=basis)
    if basis is not None:
        return model
    if refuted:
        higher = fit_formulas(data, undeclared, basis=_higher_powers(data, curves), curves=curves).model
        model = higher if _CLOSER * _relative_miss(higher, data) < _relative_miss(model, data) else model
    plain, rng = _linear(data, model, curves), np.random.default_rng(0)
    gaps = model.drift(data.x, data.u, data.d) - plain.drift(data.x, data.u, data.d)
    variance = np.maximum((model.noise(data.x) ** 2).sum(axis=-1), 1e-200)
    curved = (gaps**2 * data.dt[:, None] / variance).sum(axis=0) > _DECISIVE
    rows, middle = rng.integers(len(data), size=(2, 2000)), data.x.mean(axis=0)
    x = np.clip(middle + _BEYOND * (data.x[rows[0]] - middle), *domain(problem).box)
    beyond = x, data.u[rows[1]], data.d[rows[1]]
    surer = np.linalg.norm(model.drift_std(*beyond), axis=0) < np.linalg.norm(plain.drift_std(*beyond), axis=0)
    choices = zip(_fits(model), _fits(plain), curved | surer, strict=True)
    return _with_fits(model, [rich if better else line for rich, line, better in choices])


def _higher_powers(data: Transitions, curves: Sequence[Curve]) -> list[str]:
    """The default basis, and each state's own powers beyond it."""
    points = np.hstack([data.x, data.u, data.d])
    reach = np.array([points.min(axis=0), points.max(axis=0)])
    default = drift_basis(None, data.states, data.inputs, data.periods, reach, data.disturbances, shapes_of(curves))
    terms = list(default.terms)
    for name, middle in zip(data.states, reach.mean(axis=0).tolist(), strict=False):
        terms += [f"({name} {-middle:+.6g})**{power}" for power in _POWERS if name not in data.periods]
    return terms


def _relative_miss(model: Model, data: Transitions) -> float:
    """The usual miss of a step, as a share of the usual step, for the state where that is greatest."""
    steps = data.x_next - data.x
    misses = steps - model.drift(data.x, data.u, data.d) * data.dt[:, None]
    return float((np.median(np.abs(misses), axis=0) / np.maximum(np.median(np.abs(steps), axis=0), 1e-300)).max())


def _linear(data: Transitions, like: Model, curves: Sequence[Curve]) -> Model:
    """Every linear term is in, since even its sign is worth knowing. A gain varies only where that stands out."""
    terms = ["1"]
    for name in data.states:
        angle = f"{math.tau / data.periods.get(name, 1)!r}*{name}"
        terms += [f"sin({angle})", f"cos({angle})"] if name in data.periods else [name]
    declared = Declared.of(data.states, like.delay, like.sensor, like.tails or math.inf, like.memory)
    model = fit_formulas(data, declared, basis=terms, sparse=False, curves=curves).model
    return _with_fits(model, [_without_idle_products(fit, sde(model).variables) for fit in _fits(model)])


def _without_idle_products(fit: Fit, names: tuple[str, ...]) -> Fit:
    """Condition on each being 0, the weakest first. Terms that only carry a misfit have no value, and stay."""
    values, factor, kept = fit.values, fit.factor, np.ones(len(fit.terms), dtype=bool)
    products = np.array([len(parse(term, names).free_symbols) > 1 for term in fit.terms], dtype=bool) & (values != 0)
    while (products & kept).any():
        errors = np.maximum(np.linalg.norm(factor, axis=0), 1e-300)
        scores = np.where(products & kept, np.abs(values) / errors, np.inf)
        if scores[k := scores.argmin()] > _STANDS_OUT:
            break
        axis = factor[:, k] / errors[k]
        values, factor = values - axis @ factor * values[k] / errors[k], factor - np.outer(axis, axis @ factor)
        kept[k] = False
    return Fit(tuple(itertools.compress(fit.terms, kept)), values[kept], np.linalg.qr(factor[:, kept])[1])


def _fits(model: Model) -> tuple[Fit, ...]:
    posterior = sde(model).posterior
    return posterior.drift if posterior else ()


def _with_fits(model: Model, fits: Sequence[Fit]) -> Model:
    posterior = sde(model).posterior
    posterior = posterior and dataclasses.replace(posterior, drift=tuple(fits))
    return revised(model, drift=tuple(fit.formula() for fit in fits), posterior=posterior)
