"""Decide which inputs curve: a quick score test on the residuals, and then a test against every other explanation."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from scbf.core._internal import Array, Indices, compile_tape
from ..._transitions import ages, thinned
from ..equations.equation import Equation
from ..regression.basis import Basis
from ..regression.linear import evaluate
from .curve import Curve, fit_curve, gain_of, of_levels
from .families import hats
from .profile import Sample

_SUSPECTED, _SHOWN = 1e-2, 1e-3
"""The significance levels of the two tests, which Bonferroni's rule shares among the equations, inputs and gains."""
_MATERIAL = 0.01
"""Of a state's usual rate. Sampling alone bends an affine plant a little, and a curve costs it the paper's filters."""
_PROMINENT = 0.5
"""Of what its rivals explain. Beside a far larger misfit, as in most real logs, a curve is only an echo of that."""
_MOST_LEVELS, _ROWS_A_KNOT, _MOST_KNOTS = 16, 8, 12
"""An input with no more values than the first has levels. Any other is tested with a piecewise linear curve."""
_MOST_SHAPES, _MOST_TESTS = 3, 4
"""Of one input: its curves, as a steering angle has a sine and a cosine, and the suspects that are tested at a time."""
_SCORED, _FITTED, _RIVAL_TERMS = 12_000, 50_000, 60
"""The most rows for the first test and for the rest, and the most terms in the states that may explain a curve away."""
_LAGS = -2, -1, 1, 2, 3
"""The other steps whose inputs may explain a curve away."""
_CLUSTER = 25
"""Rows that count as one look, since residuals may persist."""


class _Effect(NamedTuple):
    """How an input may act on one equation: by this ``gain`` at each row, in place of some ``terms`` of its drift."""

    equation: Equation
    input: int
    gain: Array
    terms: list[int]


class CurveSearch:
    """Of equations that have had a first fit. ``refit`` gives them the basis of some curves, and fits them again."""

    def __init__(
        self, equations: Sequence[Equation], state_terms: Basis, refit: Callable[[list[Curve]], None], delay: int
    ) -> None:
        self.equations, self.data, self.refit = [e for e in equations if e.basis], equations[0].data, refit
        data, self.curves = self.data, list[Curve]()
        self.rows, self.names = thinned(len(data), _FITTED), data.states + data.inputs
        self.points, self.root = np.c_[data.x, data.u][self.rows], np.sqrt(data.dt[self.rows])
        self.u, self.state_terms, self.delay = data.u[self.rows].T, state_terms, delay
        self.values = [np.unique(u) for u in self.u]

    def run(self) -> list[Curve]:
        """Add the plainest curve until none is left. Each is fitted again once its gain has been."""
        while effect := next((one for one in self._suspects() if self._is_real(one)), None):
            name, values = self.data.inputs[effect.input], self.values[effect.input]
            has_levels = len(values) <= _MOST_LEVELS
            self.curves.append(of_levels(name, values) if has_levels else self._fitted([effect]))
            self.refit(self.curves)
            self._refine([effect.equation], [-1])
        self._refine(self.equations, range(len(self.curves)))
        if (used := [curve for curve in self.curves if self._effects(self.equations, curve)]) != self.curves:
            self.refit(used)
        return used

    def _refine(self, equations: Sequence[Equation], which: Sequence[int]) -> None:
        for k in which:
            if self.curves[k].error.terms and (effects := self._effects(equations, self.curves[k])):
                self.curves[k] = self._fitted(effects)
                self.refit(self.curves)

    def _effects(self, equations: Sequence[Equation], curve: Curve) -> list[_Effect]:
        j = self.data.inputs.index(curve.input)
        return [effect for equation in equations for effect in self._gains(equation, j, curve.shapes)]

    def _gains(self, equation: Equation, j: int, shapes: Sequence[str]) -> Iterator[_Effect]:
        for shape in shapes:
            gain, terms = gain_of(equation.drift, shape, self.data.states, self.names)
            if terms:
                yield _Effect(equation, j, evaluate(gain, self.names, self.points), terms)

    def _shapes(self, j: int) -> tuple[str, ...]:
        basis = self.equations[0].basis
        return basis.shapes.get(self.data.inputs[j], ()) if basis else ()

    def _bends(self, j: int, rows: Indices | slice = slice(None)) -> Array:
        """Functions of an input, to be tried beside those that it has."""
        values = self.values[j]
        count = int(np.clip(len(values) // _ROWS_A_KNOT, 4, _MOST_KNOTS))
        knots = values if len(values) <= _MOST_LEVELS else np.quantile(values, np.linspace(0, 1, count))
        return hats(self.u[j, rows], knots)

    def _suspects(self) -> Iterator[_Effect]:
        """The strongest first. The gain of a curve may be the one that was fitted, a constant, or any state."""
        few, found = thinned(len(self.rows), _SCORED), []
        plain = self.state_terms.linear()(self.points[:, : len(self.data.states)])
        plain[:, 1:] -= plain[:, 1:].mean(axis=0)
        for j, name in enumerate(self.data.inputs):
            most = 1 if len(self.values[j]) <= _MOST_LEVELS else _MOST_SHAPES
            if len(self.values[j]) < 3 or not self._shapes(j) or sum(c.input == name for c in self.curves) >= most:
                continue
            given = compile_tape(("1", *self._shapes(j)), self.names)(self.points[few])
            bends, own = _orthonormal(self._bends(j, few), _orthonormal(given)), []
            for equation in (e for e in self.equations if not e.rounded):
                effects = [*self._gains(equation, j, self._shapes(j)), *(_Effect(equation, j, g, []) for g in plain.T)]
                gains, misses = np.column_stack([one.gain[few] for one in effects]), self._misses(equation)[few]
                sums = (bends.T @ (products := gains * misses[:, None])) ** 2
                scores = np.sum(sums / ((bends**2).T @ products**2 + 1e-300), axis=0)
                sizes = sums.sum(axis=0) / (np.mean(gains**2, axis=0) + 1e-300) / len(few)
                if scores[k := sizes.argmax()] > self._quantile(_SUSPECTED, bends.shape[1]) and 2 * sizes[
                    k
                ] > self._least(equation):
                    own.append((scores[k], effects[k]))
            found += sorted(own, key=lambda pair: -pair[0])[:_MOST_TESTS]
        return (effect for _, effect in sorted(found, key=lambda pair: -pair[0]))

    def _is_real(self, effect: _Effect) -> bool:
        """Under feedback, a term that the drift lacks would pass for a curve. So would a lag, or a push that lasts."""
        equation, j, gain, _ = effect
        age, past = ages(self.data), [(equation.follows * np.roll(equation.residuals, 1))[self.rows, None]]
        for lag in (lag for lag in _LAGS if lag >= -self.delay):  # any later input would be feedback on this very step
            rows = (self.rows - lag) % len(age)
            sent = (age[rows] == age[self.rows] - lag)[:, None] * np.c_[self.data.u[rows], np.ones(len(rows))]
            past += [sent, gain[:, None] * sent]
        state_terms = self.state_terms.simplest(min(_RIVAL_TERMS, len(self.rows) // 10))
        given = gain[:, None] * compile_tape(("1", *self._shapes(j)), self.names)(self.points)
        rivals = np.c_[self._features(equation), state_terms(self.points[:, : len(self.data.states)]), given, *past]
        rivals, misses = _orthonormal(self.root[:, None] * rivals), self._misses(equation)
        explained, variance, freedom = self._test(effect, rivals)
        if explained <= max(variance * self._quantile(_SHOWN, freedom), len(self.rows) * self._least(equation)):
            return False
        fitted = _orthonormal(self.root[:, None] * np.c_[self._features(equation), given])
        other_misfit = np.sum((rivals.T @ misses) ** 2) - np.sum((fitted.T @ misses) ** 2) - variance * rivals.shape[1]
        return bool(self._test(effect, fitted)[0] > _PROMINENT * other_misfit)

    def _test(self, effect: _Effect, others: Array) -> tuple[float, float, int]:
        """The squares that bends explain beside ``others``, the variance to judge them by, and their number.

        That is the residuals' own, or the cluster-robust one if it is larger.
        """
        bends = _orthonormal((self.root * effect.gain)[:, None] * self._bends(effect.input), others)
        misses = self._misses(effect.equation)
        misses = misses - others @ (others.T @ misses) - bends @ (weights := bends.T @ misses)
        spare = len(misses) - others.shape[1] - len(weights)
        if spare < _ROWS_A_KNOT or not len(weights):
            return 0.0, float(np.mean(self._misses(effect.equation) ** 2)), 1
        starts = np.flatnonzero(np.diff(self.rows // _CLUSTER, prepend=-1))
        robust = np.sum(np.add.reduceat(bends * misses[:, None], starts) ** 2) / len(weights)
        return float(weights @ weights), max(np.mean(misses**2), robust) * len(misses) / spare, len(weights)

    def _fitted(self, effects: Sequence[_Effect]) -> Curve:
        samples = []
        for effect in effects:
            equation, j, gain, terms = effect
            features, chosen = self._features(equation), np.flatnonzero(equation.drift.values)
            given = _orthonormal(self.root[:, None] * np.c_[features, gain])
            # The curve takes the place of the gain's largest term. The others leave the gain's form free.
            sizes = np.linalg.norm(features * equation.drift.values[chosen], axis=0) * np.isin(chosen, terms)
            others = np.delete(features, sizes.argmax(), axis=1) if terms else features
            target = equation.target[self.rows] / self.root
            error = math.sqrt(self._test(effect, given)[1] + 1e-10 * np.mean(target**2))
            others = _orthonormal(self.root[:, None] * np.c_[others, gain])
            samples.append(Sample(target / error, self.root * gain / error, others))
        return fit_curve(self.data.inputs[j], self.u[j], samples)

    def _features(self, equation: Equation) -> Array:
        return equation.drift.chosen().features(self.names)(self.points)

    def _misses(self, equation: Equation) -> Array:
        misses: Array = equation.residuals[self.rows] / self.root
        return misses

    def _least(self, equation: Equation) -> float:
        """The mean square of a curve that matters."""
        return _MATERIAL**2 * float(np.mean((equation.target - equation.residuals) ** 2 / self.data.dt))

    def _quantile(self, level: float, freedom: int) -> float:
        from scipy.special import chdtri

        return float(chdtri(freedom, level / (len(self.equations) * len(self.u) * (len(self.data.states) + 2))))


def _orthonormal(columns: Array, beside: Array | None = None) -> Array:
    """A basis of their span, less that of ``beside``, which is orthonormal."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    if beside is not None:
        columns = columns - beside @ (beside.T @ columns)
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular > 1e-7]
