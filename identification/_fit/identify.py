"""Learn a model, with its posterior, from transitions."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from scbf.core import Model, ScbfError
from scbf.core._internal import Array, Flags, as_inputs, check, progress, quote, sde, unknown
from .._transitions import Transitions, increments, joined, take
from .assembly import Assembly
from .basis import Basis, doubt_basis, drift_basis, state_basis
from .declared import Declared
from .delay import Delay, delayed, find_delay
from .equation import Equation
from .neighbours import Neighbours
from .regression import Regression, blocks, triangle
from .screening import check_excitation, find_angles
from .stops import clear_of_stops, find_stops
from .unlogged import check_unlogged, recovered, with_unlogged

_SPARE_ROWS = 20


def identify(
    data: Transitions,
    *,
    basis: Iterable[str] | None = None,
    known: Mapping[str, str] | None = None,
    sparse: bool = True,
    delay: int | None = None,
    sensor: Mapping[str, float] | None = None,
    tails: float | None = None,
    memory: Mapping[str, tuple[float, float]] | None = None,
    unlogged: Mapping[str, str] | None = None,
) -> Model:
    """Learn ``f``, ``g`` and sigma by Bayesian linear regression. ``print`` the result to read it.

    A delay, sensor noise, heavy tails, pushes that persist, angles, and noise that is correlated or depends on the
    state are noticed and handled. The model prints what was found, and as concerns what it cannot cover.

    Args:
        data: From ``collect`` or ``read_log``.
        basis: Formulas in the states. Each may enter ``f``, and ``g`` times each input. A list that names an input
            is taken as it stands. The default is the polynomials up to degree 3, and local bumps where those
            plainly miss.
        known: ``{state: formula}`` for drifts that need no learning, such as ``{"position": "velocity"}``.
        sparse: Keep only the terms that the data demand. Doubtful ones stay in the posterior.
        delay, sensor, tails, memory: As in ``Model.from_equations``. One that is given is taken as exact, and not
            looked for. To say that there is none, give ``0``, ``{}``, ``math.inf`` and ``{}``.
        unlogged: ``{disturbance: state}`` for those that the data lack. Each adds to that state's rate, and comes
            after the logged ones. If the state is ``known``, all that its equation leaves out is the disturbance.
            If not, its noise is learned with the disturbance in it, which errs on the safe side.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x, u = rng.uniform(-1, 1, (2, 5000, 1))
        >>> x_next = x + 0.1 * (2 * u - x**3) + 0.01 * rng.standard_normal(x.shape)
        >>> model = identify(Transitions(x, u, x_next, dt=0.1, states=["x"], inputs=["u"]))
        >>> {term: round(value, 1) for term, (value, _) in model.coefficients["x"].items() if value}
        {'x**3': -1.0, 'u': 2.0}
    """
    if not isinstance(data, Transitions):
        raise ScbfError(f"identify takes Transitions, got {quote(data)}. Get them from collect or read_log.")
    declared, unlogged = Declared.of(data.states, delay, sensor, tails, memory), check_unlogged(data, unlogged)
    order = (*data.disturbances, *unlogged)
    written = _written(data, known, order)
    _check_rows(data, 0)
    if unlogged:
        written = with_unlogged(written, {d: state for d, state in unlogged.items() if state in (known or ())}, order)
        data = recovered(written, data, list(known or ()))
        known = {
            name: text for name, text in zip(data.states, sde(written).drift, strict=True) if name in (known or ())
        }
        written = _written(data, known, data.disturbances)
    given, basis = find_angles(data), None if basis is None else check.listed(basis, "basis")
    clear, stops = find_stops(joined(given))
    terms, reach = _terms(given, clear, basis)
    late = find_delay(given, terms, written, clear) if declared.finds_delay else Delay(declared.flaws.delay)
    declared = declared._replace(flaws=dataclasses.replace(declared.flaws, delay=late.steps, delay_error=late.error))
    acted, paired = delayed(given, late.steps)
    if late.steps and declared.finds_delay:
        # A delay would hide that an input is a function of the state, and may have been found for that very reason.
        check_excitation(joined(given), state_basis(terms, given.states, given.periods, reach), given.disturbances)
    if late.steps:
        _check_runs(paired, late.steps)
        clear, stops = clear_of_stops(joined(acted), paired)
        terms, reach = _terms(acted, clear, basis)
    data = joined(acted if clear.all() else take(acted, clear))
    _check_rows(data, len(terms))
    of_state = state_basis(terms, data.states, data.periods, reach)
    notes = [*data.notes, *stops, *check_excitation(data, of_state, given.disturbances)]

    targets = increments(data) - as_inputs(written).drift(data.x, data.u) * data.dt[:, None]
    default = basis is None and sparse
    equations = [
        Equation(data, i, targets[:, i], None if name in (known or {}) else terms, sparse, default)
        for i, name in enumerate(data.states)
    ]
    for equation, level in zip(equations, declared.flaws.sensor, strict=True):
        equation.senses = declared.finds_sensor or level > 0
    _fit(equations, data, terms, targets, of_state, default)
    model = Assembly(equations, given, written, reach, notes, late.concerns).model(declared)
    return with_unlogged(model, unlogged, order)


def _terms(data: Transitions, rows: Flags, basis: Iterable[str] | None) -> tuple[Basis, Array]:
    """The basis, and the least and greatest value of each variable in those rows."""
    _check_rows(take(data, rows) if rows.sum() < 2 else data, 0)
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


def _check_rows(data: Transitions, terms: int) -> None:
    if len(data) < (needed := max(terms, 1) + _SPARE_ROWS) and (terms or len(data) < 2):
        basis = f"a basis of {terms} terms" if terms else "any basis"
        raise ScbfError(
            f"There are too few rows: {len(data)} transitions, and {basis} "
            f"needs at least {needed}. Collect more data, or give a smaller basis."
        )


def _fit(
    equations: Sequence[Equation], data: Transitions, basis: Basis, targets: Array, of_state: Basis, default: bool
) -> None:
    points, root = np.c_[data.x, data.u], np.sqrt(data.dt)[:, None]
    with progress("Identifying", 4) as report:
        # Until a sensor or a varying noise is found, all states weigh the rows alike and share one pass over them.
        shared = triangle(
            np.c_[basis(points[r]) * root[r], targets[r] / root[r]] for r in blocks(len(data), len(basis))
        )
        for equation in equations:
            equation.fit(points, Regression.of(basis.terms, shared, len(data), len(basis) + equation.index))
        neighbours = Neighbours(points)
        for equation in equations:
            equation.update_repeats(points, neighbours)
        report(1)
        points = _fit_sensors(equations, data, points)
        if default and any([equation.straighten(points) for equation in equations]):  # noqa: C419 (each must be tried)
            points = _fit_sensors(equations, data, points)
        for equation in equations:
            for _ in range(2 * (default and not equation.straightened and not equation.presumed)):
                if equation.extend(points):
                    equation.fit(points)
        # Local terms may have taken a misfit away, and shown the noise and the sensor beneath it.
        extended = [equation for equation in equations if equation.repeats and equation.basis is not basis]
        for equation in extended:
            equation.update_repeats(points, neighbours)
        if not all(equation.repeats for equation in extended):
            points = _fit_sensors(equations, data, points)
        report(2)
        for equation in equations:
            if not equation.hasty and equation.update_shape(of_state, points[:, : len(equations)]):
                equation.update_sensor()
                equation.fit(points)
        report(3)
        for equation in equations:
            if equation.repeats:
                doubts = doubt_basis(equation.basis or basis, data.states, data.periods, points)
                equation.carry_misfit(points, neighbours, doubts)
                continue
            if equation.update_inflation():
                equation.fit(points, equation.regression)
            equation.cover_misfits(points)


def _fit_sensors(equations: Sequence[Equation], data: Transitions, points: Array) -> Array:
    """Refit until the sensors' noises settle. Returns the points, with the states cleaned of those."""
    for _ in range(6):
        if not any([equation.update_sensor() for equation in equations]):  # noqa: C419 (each must be updated)
            break
        cleaned = np.column_stack([equation.cleaned() for equation in equations])
        points = np.c_[np.clip(cleaned, data.x.min(axis=0), data.x.max(axis=0)), data.u]
        for equation in equations:
            equation.fit(points)
    return points
