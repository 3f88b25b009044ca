"""The passes in which the equations are refined: sensors, curvature, local terms, varying noise, and misfit."""

from collections.abc import Sequence

import numpy as np

from scbf.core._internal import Array, progress
from ..regression.basis import Basis, misfit_basis
from ..regression.linear import Regression, blocks, triangle
from ..residuals.neighbours import Neighbours
from .equation import Equation

_SENSOR_ROUNDS = 6
_LOCAL_ROUNDS = 2
"""How many states an equation may get local terms along."""


def fit_equations(equations: Sequence[Equation], basis: Basis, state_terms: Basis, default: bool) -> None:
    """After ``fit_unweighted``. ``default`` says that the basis is the library's, which may be thinned or extended."""
    data = equations[0].data
    points = np.c_[data.x, data.u]
    with progress("Identifying", 4) as report:
        neighbours = Neighbours(points)
        for equation in equations:
            equation.update_misspecified(points, neighbours)
        report(1)
        points = _fit_sensors(equations, points)
        if default:
            points = _adapt_basis(equations, basis, points, neighbours)
        report(2)
        for equation in equations:
            if not equation.provisional and equation.update_shape(state_terms, points[:, : len(equations)]):
                equation.update_sensor()
                equation.fit(points)
        report(3)
        for equation in equations:
            if equation.misspecified:
                doubts = misfit_basis(equation.basis or basis, data.states, data.periods, points)
                equation.bound_misfit(points, neighbours, doubts)
                continue
            if equation.update_inflation():
                equation.fit(points, equation.regression)
            equation.cover_misfits(points)


def fit_unweighted(equations: Sequence[Equation], basis: Basis) -> None:
    """Until a sensor or a varying noise is found, all states weigh the rows alike and share one pass over them."""
    data = equations[0].data
    points, root, rows = np.c_[data.x, data.u], np.sqrt(data.dt)[:, None], len(data)
    shared = triangle(
        np.c_[basis(points[r]) * root[r], np.column_stack([equation.target[r] for equation in equations]) / root[r]]
        for r in blocks(rows, len(basis))
    )
    for equation in equations:
        equation.basis = equation.basis and basis
        equation.fit(points, Regression.of(basis.terms, shared, rows, len(basis) + equation.index))


def _adapt_basis(equations: Sequence[Equation], basis: Basis, points: Array, neighbours: Neighbours) -> Array:
    """Drop curved terms that only trace the log, and add local ones where the drift is plainly wrong."""
    curves_dropped = [equation.drop_curves(points) for equation in equations]
    if any(curves_dropped):
        points = _fit_sensors(equations, points)
    for equation in equations:
        for _ in range(0 if equation.curves_dropped or equation.constant_gains else _LOCAL_ROUNDS):
            if equation.extend(points):
                equation.fit(points)
    # Local terms may have taken a misfit away, and shown the noise and the sensor beneath it.
    extended = [equation for equation in equations if equation.misspecified and equation.basis is not basis]
    for equation in extended:
        equation.update_misspecified(points, neighbours)
    return points if all(equation.misspecified for equation in extended) else _fit_sensors(equations, points)


def _fit_sensors(equations: Sequence[Equation], points: Array) -> Array:
    """Refit until the sensors' noises settle. Returns the points, with the states cleaned of those."""
    data = equations[0].data
    for _ in range(_SENSOR_ROUNDS):
        changed = [equation.update_sensor() for equation in equations]
        if not any(changed):
            break
        cleaned = np.column_stack([equation.cleaned() for equation in equations])
        points = np.c_[np.clip(cleaned, data.x.min(axis=0), data.x.max(axis=0)), data.u]
        for equation in equations:
            equation.fit(points)
    return points
