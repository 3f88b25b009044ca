"""Learn a model, with its posterior, from transitions."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from scbf.core import Model, ScbfError
from scbf.core._internal import POOR_BASIS, Array, Posterior, progress, quote, revised, sde, unknown
from .._transitions import Transitions, increments, take
from .basis import Basis, doubt_basis, drift_basis, state_basis
from .coupling import leaks, mixing, sensor_echoes
from .equation import Equation
from .neighbours import Neighbours
from .regression import Regression, blocks, triangle
from .report import SLIGHT, with_concerns
from .screening import check_excitation, find_angles
from .stops import find_stops

_SPARE_ROWS = 20


def identify(
    data: Transitions,
    *,
    basis: Iterable[str] | None = None,
    known: Mapping[str, str] | None = None,
    sparse: bool = True,
) -> Model:
    """Learn ``f``, ``g`` and sigma by Bayesian linear regression. ``print`` the result to read it.

    Sensor noise, angles, and noise that is correlated or depends on the state are noticed and handled. The
    model's notes say what was found, and its concerns what :func:`assess` holds against it on these data.

    Args:
        data: From ``collect`` or ``read_log``.
        basis: Formulas in the states. Each may enter ``f``, and ``g`` times each input. A list that names an input
            is taken as it stands. The default is the polynomials up to degree 3, and local bumps where those
            plainly miss.
        known: ``{state: formula}`` for drifts that need no learning, such as ``{"position": "velocity"}``.
        sparse: Keep only the terms that the data demand. Doubtful ones stay in the posterior.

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
    written = _written(data, known)
    _check_rows(data, 0)
    given = find_angles(data)
    clear, stops = find_stops(given)
    data = given if clear.all() else take(given, clear)
    reach = np.c_[[data.x.min(axis=0), data.x.max(axis=0)], [data.u.min(axis=0), data.u.max(axis=0)]]
    terms = drift_basis(basis, data.states, data.inputs, data.periods, reach)
    _check_rows(data, len(terms))
    of_state = state_basis(terms, data.states, data.periods, reach)
    notes = [*data.notes, *stops, *check_excitation(data, of_state)]

    targets = increments(data) - written.drift(data.x, data.u) * data.dt[:, None]
    default = basis is None and sparse
    equations = [
        Equation(data, i, targets[:, i], None if name in (known or {}) else terms, sparse, default)
        for i, name in enumerate(data.states)
    ]
    _fit(equations, data, terms, targets, of_state, default)

    drift = {
        e.name: e.drift.formula() if e.basis else text for e, text in zip(equations, sde(written).drift, strict=True)
    }
    mean = Model.from_equations(drift, data.inputs)
    sensor = np.array([0.0 if e.rounded else math.sqrt(e.sensor * e.level) for e in equations])
    echoes = sensor_echoes(mean, data, sensor)
    for equation, leak in zip(equations, leaks(echoes), strict=True):
        equation.leak = float(leak)
    variances, levels = zip(*(equation.noise() for equation in equations), strict=True)
    mixed = mixing(equations, mean, data, sensor, echoes)
    for i, j in np.argwhere(np.abs(np.triu(correlation := mixed @ mixed.T, 1)) > 0.01):
        notes.append(f"The noises of {data.states[i]} and {data.states[j]} are correlated ({correlation[i, j]:+.2f}).")
    noise = [[_times(float(k), level) for k in row] for level, row in zip(levels, mixed, strict=True)]
    posterior = Posterior(
        drift=tuple(equation.drift for equation in equations),
        variance=variances,
        reach=reach,
        rows=len(data),
        notes=(*notes, *(note for equation in equations for note in _findings(equation))),
    )
    model = Model.from_equations(drift, data.inputs, noise, sensor=dict(zip(data.states, sensor, strict=True)))
    return with_concerns(revised(model, periods=data.periods, dt=float(np.median(data.dt))), posterior, given)


def _written(data: Transitions, known: Mapping[str, str] | None) -> Model:
    """The known part of the drift, with 0 for the rest."""
    if not isinstance(known, Mapping | None):
        raise ScbfError(f"known must be a dictionary such as {{'position': 'velocity'}}, got {quote(known)}.")
    for name in known or {}:
        if name not in data.states:
            raise unknown("state", name, data.states, " among the known equations")
    return Model.from_equations({name: (known or {}).get(name, 0) for name in data.states}, data.inputs)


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
        for equation in equations:
            for _ in range(2 * default):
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


def _times(weight: float, level: str) -> str:
    return level if weight == 1 else f"{weight!r}*{level}" if weight else "0"


def _findings(equation: Equation) -> list[str]:
    if equation.rounded and not equation.repeats:
        return []
    name, notes = equation.name, []
    if equation.basis and not equation.drift.values.any():
        notes.append(
            f"No term of the basis explains how {name} moves, so its drift is taken as 0. If that is wrong, "
            "collect more data, give a basis that fits, or name the states that are angles."
        )
    if equation.repeats:
        size, usual = (math.sqrt(np.mean((v / equation.data.dt) ** 2)) for v in (equation.residuals, equation.target))
        blame = f", and {POOR_BASIS}" if size > SLIGHT * usual else ""
        notes.append(
            f"The residuals of {name} repeat, so they are misfit and not noise{blame}. "
            f"The drift's error bars carry them: about {size:.2g}, or {100 * size / usual:.2g}% of its usual rate."
        )
    if misfit := equation.misfit:
        notes.append(
            f"The drift of {name} is off by {abs(misfit.bias):.2g} near {equation.data.states[misfit.state]} = "
            f"{misfit.centre:.3g}, so {POOR_BASIS}. Its error bars are widened where that shows."
        )
    if equation.sensor:
        steps = 1 / (1 - np.median(equation.windows.carry[equation.follows]))
        notes.append(
            f"{name} has sensor noise of about {math.sqrt(equation.sensor * equation.level):.2g}. Its equation is "
            f"fitted over fading windows of about {steps:.1f} steps, and sigma leaves the sensor out."
        )
    if equation.varying and not equation.repeats:
        floor = math.sqrt(equation.varying.floor * equation.process * equation.inflation)
        notes.append(f"The noise of {name} depends on the state. Its sigma is held above {floor:.2g}.")
    if equation.inflation > 1:
        notes.append(
            f"The residuals of {name} persist from step to step, so {POOR_BASIS}. "
            f"Its error bars and sigma are widened {math.sqrt(equation.inflation):.1f} times."
        )
    return notes
