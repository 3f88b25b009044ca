"""Decide which sensors are noisy and which states are pushed, and fit the equations again beside them."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scbf.core import Model, ScbfError
from scbf.core._internal import Array, Flags, Flaws, revised
from scbf.core._symbolic import Fit, sde
from ..._transitions import stretches, take
from ..declared import Declared
from ..equations.equation import Equation
from ..kalman.filter import Noise
from ..regression.selection import select
from ..residuals.misfit import Misfit, find_misfits
from ..residuals.neighbours import predictable_variance
from ..residuals.windows import Windows, correlation, inflation
from .likelihood import Likelihood, Unknown

_SUSPECTED = 4.0
"""Standard errors at which a log that seems clean is fitted again."""
_RETAINED = {"sensor": 3.3, "correlation": 3.3, "push": 2.6}
"""Those at which a flaw then stays. A push that barely shows in one step still adds up over many."""
_FADES = (1, 3, 10, 30, 100)
"""In steps: those at which a push is looked for."""
_MOST_STATES, _CANDIDATES = 20, 40
_ENTRIES, _ROWS = 1.1e6, (6000, 100_000)
"""Rows times states squared that are fitted, which the time goes by, and the least and most rows."""
_PERSISTS = 1.5
"""Innovations are not white if their long-run variance is this many times that of one step."""
_REPEATABLE = 0.2
"""A push is really a function of the state if other visits nearby predict this share of its variance."""


class Refined(NamedTuple):
    """``correlation`` is that of the process noises, if every state adopted the fit."""

    flaws: Flaws
    correlation: Array | None
    rows: int


def refine(equations: Sequence[Equation], known: Model, declared: Declared, apart: Flaws) -> Refined | None:
    """Each equation whose residuals are explained adopts the fit. Any other keeps its own, and its sensor in ``apart``.

    Returns ``None`` if there is no sign of a sensor or a push.
    """
    data, noisy = equations[0].data, [e.index for e in equations if not (e.rounded or e.misspecified)]
    pushed = [i for i in noisy if declared.finds_memory and _persistence(equations[i].white, equations[i].follows)]
    if not declared.needs_fit and (len(equations) > _MOST_STATES or not (pushed or any(e.sensor for e in equations))):
        return None
    if not noisy:
        return None
    rows = stretches(len(data), int(np.clip(_ENTRIES / len(equations) ** 2, *_ROWS)))
    fit = _begin(equations, noisy, known, declared, rows)
    for i in pushed:
        _try_push(fit, i, equations[i].white[rows])
    try:
        with np.errstate(all="ignore"):
            drifts = _search(fit, [equations[i] for i in noisy], declared)
    except np.linalg.LinAlgError as error:
        if declared.needs_fit:
            raise ScbfError(
                "The equations cannot be fitted beside the declared sensor and memory. Check their sizes and units, "
                "or leave them out to have them found."
            ) from error
        return None
    given = (declared.flaws.sensor > 0) | (declared.flaws.push > 0)
    adopted, errors = [i for i in noisy if given[i] or _explains(fit, i)], fit.errors()
    for i in adopted:
        variance = float(fit.noise.process[i]), errors[Unknown("process", (i,))]
        equations[i].adopt(drifts.get(i, Fit.empty()), variance, _misfits(fit, i) if i in drifts else [])
    flaws = _flaws(fit, errors, np.isin(np.arange(len(equations)), adopted), apart)
    return Refined(flaws, fit.noise.correlation if adopted == noisy else None, len(fit.data)) if adopted else None


def _search(fit: Likelihood, equations: Sequence[Equation], declared: Declared) -> dict[int, Fit]:
    """Settle which flaws and which terms there are. Returns the posterior of each drift that is learned."""
    noisy = [e.index for e in equations]
    for _ in range(3):
        fit.maximise(tolerance=3.0)
        if not _grow(fit, noisy if declared.finds_memory else [], noisy):
            break
    for last in (False, False, True):
        fit.maximise()
        while _shrink(fit):
            fit.maximise()
        drifts = {e.index: _select(fit, e) for e in equations if e.basis}
        if last or all(set(new.chosen().terms) == set(fit.drifts[i].terms) for i, new in drifts.items()):
            break
        for i, new in drifts.items():
            fit.drifts[i] = new.chosen()
    return drifts


def _begin(
    equations: Sequence[Equation], noisy: list[int], known: Model, declared: Declared, rows: Flags
) -> Likelihood:
    """From the fits of one state at a time. Those with no noise to speak of are held as they are."""
    data, given = take(equations[0].data, rows), declared.flaws
    fixed = tuple(
        text if e.index in noisy or not e.basis else e.drift.formula()
        for e, text in zip(equations, sde(known).drift, strict=True)
    )
    step = float(np.median(data.dt))
    noise = Noise(
        process=np.array([max(e.level, e.rounding**2 / step) for e in equations]),
        correlation=np.eye(len(equations)),
        sensor=np.array([e.sensor * e.level for e in equations]) if declared.finds_sensor else given.sensor**2,
        push=given.push**2,
        fade=np.where(given.push > 0, given.fade, step),
    )
    drifts = [e.drift.chosen() if e.index in noisy else Fit.empty() for e in equations]
    shape = np.column_stack([e.shape[rows] * data.dt for e in equations])
    fit = Likelihood(data, revised(known, drift=fixed), drifts, noise, shape)
    fit.unknowns = [Unknown(field, (i,)) for field in ("process", "sensor")[: 1 + declared.finds_sensor] for i in noisy]
    return fit


def _persistence(series: Array, follows: Flags, errors: float = _SUSPECTED) -> int:
    """The fade, in steps, at which a fading sum of the past predicts a series best. 0 if that could be chance."""
    scores = []
    for fade in _FADES:
        past = np.roll(Windows.fading(math.exp(-1 / fade), follows).sums(series), 1) * follows
        scores.append(float(past @ series) / max(float(np.linalg.norm(past * series)), 1e-300))
    return _FADES[int(np.argmax(scores))] if max(scores) > errors else 0


def _try_push(fit: Likelihood, state: int, series: Array) -> bool:
    push, fade = Unknown("push", (state,)), Unknown("fade", (state,))
    if push in fit.unknowns or not (steps := _persistence(series, fit.line.follows, _RETAINED["push"])):
        return False
    fit.unknowns += [push, fade]
    fit.set(fade, float(np.clip(math.log(steps * fit.step), *fit.fades)))
    usual = fit.noise.process[state] + 1e-3 * np.median(fit.kalman.variances[:, state]) / fit.step
    fit.set(push, 0.3 * usual / (steps * fit.step))
    return True


def _rate_residuals(fit: Likelihood, state: int) -> Array:
    """The innovations of all states, as an estimate of what each step's drift of one state lacks."""
    response = fit.response(state, np.ones((len(fit.data), 1)))[:, :, 0]
    residuals: Array = (response * fit.kalman.white).sum(axis=1) / np.mean((response**2).sum(axis=1))
    return residuals * fit.data.dt


def _grow(fit: Likelihood, pushable: list[int], noisy: list[int]) -> bool:
    """Offer pushes and shared noise wherever the innovations hint at them."""
    size, white, errors = len(fit.unknowns), fit.kalman.white, fit.errors()
    for i in pushable:
        _try_push(fit, i, _rate_residuals(fit, i))
    loud = [i for i in noisy if fit.noise.process[i] > _SUSPECTED * errors[Unknown("process", (i,))]]
    for pair in itertools.combinations(loud, 2):
        products = white[:, pair[0]] * white[:, pair[1]]
        shared = abs(products.sum()) > max(_SUSPECTED * np.linalg.norm(products), 0.02 * len(products))
        if shared and Unknown("correlation", pair) not in fit.unknowns:
            fit.unknowns.append(Unknown("correlation", pair))
    return len(fit.unknowns) > size


def _shrink(fit: Likelihood) -> bool:
    """Drop what could be chance: all that is plainly nothing, or else the weakest."""
    errors = fit.errors(held="fade")
    scores = {each: abs(fit.value(each)) / error for each, error in errors.items() if each.field != "process"}
    scores = {each: score for each, score in scores.items() if score < _RETAINED[each.field]}
    if not scores:
        return False
    for unknown in [each for each, score in scores.items() if score <= max(1.0, min(scores.values()))]:
        fit.set(unknown, 0.0)
        gone = (unknown, Unknown("fade", unknown.place)) if unknown.field == "push" else (unknown,)
        fit.unknowns = [each for each in fit.unknowns if each not in gone]
    return True


def _select(fit: Likelihood, equation: Equation) -> Fit:
    """Among the simplest terms and those that the state's own fit weighed."""
    assert equation.basis is not None
    if not equation.sparse:
        return fit.regression(equation.index, equation.basis).dense()
    wanted = {*equation.basis.simplest(_CANDIDATES).terms, *equation.drift.terms, *fit.drifts[equation.index].terms}
    basis = equation.basis.only(wanted if len(equation.basis) > 2 * _CANDIDATES else equation.basis.terms)
    return select(fit.regression(equation.index, basis), basis)


def _explains(fit: Likelihood, state: int) -> bool:
    """Whether the innovations are white, and no push stands in for a function of the state that the basis lacks."""
    follows, white = fit.line.follows, fit.kalman.white[:, state]
    bound = 0.05 + _SUSPECTED / math.sqrt(len(white))
    tests = [correlation(white, follows, lag) for lag in range(1, min(21, len(white)))]
    if (
        any(abs(rho) > bound and abs(score) > _SUSPECTED for rho, score in tests)
        or inflation(white, follows) > _PERSISTS
    ):
        return False
    push = fit.noise.push[state] * fit.step**2
    return bool(not push or predictable_variance(fit.line.points, _rate_residuals(fit, state)) < _REPEATABLE * push)


def _misfits(fit: Likelihood, state: int) -> list[Misfit]:
    residuals = _rate_residuals(fit, state)
    changes = fit.features[:, fit.owners == state] @ fit.drifts[state].values + residuals
    return find_misfits(fit.data, fit.line.points, residuals, changes)


def _flaws(fit: Likelihood, errors: dict[Unknown, float], adopted: Flags, others: Flaws) -> Flaws:
    def spread(field: str) -> Array:
        return np.array([errors.get(Unknown(field, (i,)), 0.0) for i in range(len(adopted))])

    sensor, push = np.sqrt(fit.noise.sensor), np.sqrt(fit.noise.push)
    fade = fit.noise.fade * (push > 0)
    found = {
        "sensor": sensor, "sensor_error": spread("sensor") / np.maximum(2 * sensor, 1e-300),
        "push": push, "push_error": spread("push") / np.maximum(2 * push, 1e-300),
        "fade": fade, "fade_error": fade * spread("fade"),
    }  # fmt: skip
    changes: dict[str, Any] = {key: np.where(adopted, value, getattr(others, key)) for key, value in found.items()}
    return dataclasses.replace(others, **changes)
