"""Fit a model of formulas: screen the data, fit each state's equation, and put those together."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scbf.core import Model, ScbfError
from scbf.core._internal import Array, Flags, as_inputs, check, quote, revised, unknown
from scbf.core._symbolic import sde
from .._transitions import Transitions, joined, step_misses, take, thinned
from .assembly import Assembly
from .curves.curve import Curve, shapes_of, with_curve_error
from .curves.search import CurveSearch
from .declared import Declared
from .equations.equation import Equation
from .equations.passes import fit_equations, fit_unweighted
from .regression.basis import Basis, drift_basis, state_basis
from .screening.alignment import find_late_inputs
from .screening.angles import find_angles
from .screening.delay import Delay, delayed, find_delay
from .screening.excitation import check_excitation
from .screening.stops import clear_of_stops, find_stops
from .screening.unlogged import check_unlogged, recovered, with_unlogged

_SPARE_ROWS = 20
_SAMPLE = 20_000


class Fitted(NamedTuple):
    model: Model
    curves: Sequence[Curve]


class _Screened(NamedTuple):
    """The rows that can be fitted, with the inputs that acted and then the disturbances as their inputs."""

    data: Transitions
    terms: Basis
    state_terms: Basis
    reach: Array
    delay: Delay
    notes: list[str]
    concerns: tuple[str, ...]


def fit_formulas(
    data: Transitions,
    declared: Declared,
    *,
    basis: Iterable[str] | None = None,
    known: Mapping[str, str] | None = None,
    sparse: bool = True,
    unlogged: Mapping[str, str] | None = None,
    curves: Sequence[Curve] | None = None,
) -> Fitted:
    """The arguments are those of ``identify``. ``curves`` that an earlier fit found are not looked for again."""
    basis = None if basis is None else check.listed(basis, "basis")
    unlogged = check_unlogged(data, unlogged)
    order = (*data.disturbances, *unlogged)
    written, known = _written(data, known, order), known or {}
    _check_rows(len(data), 0)
    if unlogged:
        written = with_unlogged(written, {d: state for d, state in unlogged.items() if state in known}, order)
        data = recovered(written, data, list(known))
        known = {name: text for name, text in zip(data.states, sde(written).drift, strict=True) if name in known}
        written = _written(data, known, data.disturbances)
    given, default = find_angles(data), basis is None and sparse
    data, terms, state_terms, reach, delay, notes, concerns = _screen(given, basis, written, declared)
    flaws = dataclasses.replace(declared.flaws, delay=delay.steps, delay_error=delay.error)

    targets = step_misses(as_inputs(written), data)
    equations = [
        Equation(data, i, targets[:, i], None if name in known else terms, sparse, default)
        for i, name in enumerate(data.states)
    ]
    for equation, level in zip(equations, flaws.sensor, strict=True):
        equation.seeks_sensor = declared.finds_sensor or level > 0

    def refit(curves: Sequence[Curve]) -> None:
        nonlocal terms
        terms = drift_basis(
            basis, data.states, given.inputs, data.periods, reach, given.disturbances, shapes_of(curves)
        )
        _check_rows(len(data), len(terms))
        fit_unweighted(equations, terms)

    refit(curves or ())
    curves = CurveSearch(equations, state_terms, refit, delay.steps).run() if curves is None else curves
    fit_equations(equations, terms, state_terms, default)
    model = Assembly(equations, given, written, reach, notes, concerns).model(declared._replace(flaws=flaws))
    return Fitted(with_unlogged(_with_curves(model, curves, data), unlogged, order), curves)


def _with_curves(model: Model, curves: Sequence[Curve], data: Transitions) -> Model:
    """With their errors in its posterior."""
    if not curves or not (posterior := sde(model).posterior):
        return model
    fits, points = posterior.drift, np.c_[data.x, data.u][thinned(len(data), _SAMPLE)]
    for curve in curves:
        fits = tuple(with_curve_error(fit, curve, data.states, data.states + data.inputs, points) for fit in fits)
    found = tuple(curve.description for curve in curves if curve.description)
    return revised(model, posterior=dataclasses.replace(posterior, drift=fits, curves=found))


def _screen(given: Transitions, basis: Iterable[str] | None, written: Model, declared: Declared) -> _Screened:
    """Pair each step with the input that acted, leave out those at a stop, and refuse data that cannot tell."""
    clear, stops = find_stops(joined(given))
    terms, reach = _terms(given, clear, basis)
    delay = find_delay(given, terms, written, clear) if declared.finds_delay else Delay(declared.flaws.delay)
    acted, paired = delayed(given, delay.steps)
    if delay.steps and declared.finds_delay:
        # A delay would hide that an input is a function of the state, and may have been found for that very reason.
        check_excitation(joined(given), state_basis(terms, given.states, given.periods, reach), given.disturbances)
    if delay.steps:
        _check_runs(paired, delay.steps)
        clear, stops = clear_of_stops(joined(acted), paired)
        terms, reach = _terms(acted, clear, basis)
    data = joined(acted if clear.all() else take(acted, clear))
    _check_rows(len(data), len(terms))
    state_terms = state_basis(terms, data.states, data.periods, reach)
    notes = [*data.notes, *stops, *check_excitation(data, state_terms, given.disturbances)]
    if delay.steps and declared.finds_delay:
        notes.append(
            f"A log that holds each input {delay.steps} row(s) before it was sent would also show this delay. "
            "If this one does, move its inputs down by as many rows."
        )
    concerns = (*delay.concerns, *find_late_inputs(given, state_terms, clear, delay.steps))
    return _Screened(data, terms, state_terms, reach, delay, notes, concerns)


def _terms(data: Transitions, rows: Flags, basis: Iterable[str] | None) -> tuple[Basis, Array]:
    """The basis, and the least and greatest value of each variable in those rows."""
    _check_rows(int(rows.sum()), 0)
    points = np.c_[data.x, data.u, data.d][rows]
    reach = np.array([points.min(axis=0), points.max(axis=0)])
    return drift_basis(basis, data.states, data.inputs, data.periods, reach, data.disturbances), reach


def _check_runs(paired: Flags, delay: int) -> None:
    if paired.sum() < _SPARE_ROWS:
        raise ScbfError(
            f"Under a delay of {delay} step(s), the input that acted is known on only {paired.sum()} rows. "
            "Give longer runs, with their rows in the order of time, or a shorter delay."
        )


def _written(data: Transitions, known: Mapping[str, str] | None, disturbances: tuple[str, ...]) -> Model:
    """The known part of the drift, with 0 for the rest."""
    if not isinstance(known, Mapping | None):
        raise ScbfError(f"known must be a dictionary such as {{'position': 'velocity'}}, got {quote(known)}.")
    for name in known or {}:
        if name not in data.states:
            raise unknown("state", name, data.states, " among the known equations")
    drift = {name: (known or {}).get(name, 0) for name in data.states}
    return Model.from_equations(drift, data.inputs, disturbances=disturbances)


def _check_rows(rows: int, terms: int) -> None:
    if rows < (needed := max(terms, 1) + _SPARE_ROWS) and (terms or rows < 2):
        basis = f"a basis of {terms} terms" if terms else "any basis"
        raise ScbfError(
            f"There are too few rows: {rows} transitions, and {basis} "
            f"needs at least {needed}. Collect more data, or give a smaller basis."
        )
