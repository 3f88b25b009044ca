"""Fit one state's equation: its drift, the variance of its noise, and its sensor."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from scbf.core._internal import Array
from scbf.core._symbolic import Fit
from ..._transitions import Transitions, follows
from ..regression.basis import Basis
from ..regression.linear import Regression, blocks, evaluate, triangle
from ..regression.selection import MANY_TERMS, select, select_plain
from ..residuals.envelope import envelope
from ..residuals.misfit import Misfit, find_misfits, local_terms, with_bias_terms
from ..residuals.neighbours import Neighbours
from ..residuals.noise_shape import Shape, fit_shape
from ..residuals.rounding import double_rounding, rounding
from ..residuals.windows import Windows, has_sensor_noise, inflation, likeliest_sensor
from .curvature import FOLDS, curves_mislead, is_step_test, line_is_as_good

_VIBRATION = 90.0
"""The least ratio of sensor to process variance where the sensor's noise is not white: windows of ten steps."""
_FEW_RUNS = 20
_FEWEST_ROWS = 100
"""With fewer, stretches cannot be left out to test a curve."""
_SENSOR_TOLERANCE = 0.05
"""The relative change in a sensor's variance that is worth a new fit."""
_PLAIN = 0.005
"""The share of a usual step that the default basis may leave to the error bars, where there is no noise."""


class Equation:
    """The fit of one state, refined in turn for sensor noise, state-dependent noise and persistent residuals.

    A step's noise has the variance ``level * shape(x) * dt``, and the sensor's is ``level * sensor``.

    Attributes:
        rounded, exact: Whether the residuals are no more than rounding: of any kind, and that of float64.
        misspecified: Whether they are mostly misfit. They are then carried in the drift's error bars, and not as noise.
        provisional: Whether the terms may yet give way to a plain few, which would waste a long search among them.
        curves_dropped: Whether the basis lost its curved terms, because they only traced the log.
        constant_gains: Whether its gains are taken for constant, because a step test cannot tell.
        seeks_sensor: Whether sensor noise is looked for.
        joint_variance: The variance a second of the process noise, and its error, from a fit of all states.
        tail_factor, kurtosis: Under heavy tails, what the variance is raised by, and what its error goes by.
    """

    def __init__(
        self, data: Transitions, index: int, target: Array, basis: Basis | None, sparse: bool, default: bool
    ) -> None:
        """``target`` holds the increments less any known drift. With no ``basis``, the whole drift is known.

        ``default`` says that the basis is the library's, which may be thinned out.
        """
        self.data, self.index, self.target, self.basis, self.sparse = data, index, target, basis, sparse
        self.name, self.follows = data.states[index], follows(data)
        self.shape, self.sensor, self.inflation, self.crosstalk = np.ones(len(data)), 0.0, 1.0, 0.0
        self.windows = Windows.of(data.dt, 0.0, self.follows)
        self.rounding, self.double_rounding = rounding(data.x_next[:, index]), double_rounding(data.x_next[:, index])
        self.drift = Fit.empty()
        self.varying: Shape | None = None
        self.variance_doubts, self.misspecified, self.provisional = Fit.empty(), False, default
        self.misfit: Misfit | None = None
        self.regression: Regression | None = None
        self.curves_dropped, self.seeks_sensor, self.tail_factor, self.kurtosis = False, True, 1.0, 3.0
        self.constant_gains = False
        self.joint_variance: tuple[float, float] | None = None

    def fit(self, points: Array, regression: Regression | None = None) -> None:
        """Fit the drift at ``points``, the states and inputs, over the current windows."""
        if self.basis is not None:
            self.regression = regression or self._reduce(self.basis, points)
            self.drift = (
                select(
                    self.regression, self.basis, self.inflation, strict=self.inflation > 1, provisional=self.provisional
                )
                if self.sparse
                else self.regression.dense(inflation=self.inflation)
            )
        self._measure(points)

    def _measure(self, points: Array) -> None:
        # The other states enter as they were read: their errors are then white, and can be taken off as ``crosstalk``.
        read = np.c_[self.data.x, self.data.u]
        read[:, self.index] = points[:, self.index]
        self.residuals = self.target - evaluate(self.drift, self.data.states + self.data.inputs, read) * self.data.dt
        self.white = self.windows.whiten(self.residuals)
        self.freedom = len(self.data) - np.count_nonzero(self.drift.values)
        self.level = float(self.white @ self.white) / self.freedom
        size = math.sqrt(np.mean(self.residuals**2))
        self.rounded, self.exact = size <= self.rounding, size <= self.double_rounding

    def update_misspecified(self, points: Array, neighbours: Neighbours) -> None:
        """Decide whether the residuals are misfit. A crowd of terms that leave next to nothing also shows it."""
        many = self.provisional and np.count_nonzero(self.drift.values) > MANY_TERMS
        overfitted = many and not self.rounded and np.linalg.norm(self.residuals) < _PLAIN * np.linalg.norm(self.target)
        self.misspecified = bool(self.basis and not self.exact and (overfitted or neighbours.repeat(self.residuals)))
        self.provisional &= self.misspecified
        if many and not self.misspecified:
            self.fit(points, self.regression)

    def bound_misfit(self, points: Array, neighbours: Neighbours, doubts: Basis) -> None:
        """Give the drift error bars as wide as the residuals, and take for noise only what of them does not repeat."""
        root = np.sqrt(self.data.dt)
        self.scatter = (
            neighbours.scatter(self.residuals / root) if neighbours.enough else (self.level, self._relative_error())
        )
        if self.sparse and self.basis and self.regression:
            self.drift = (
                select_plain(self.regression, self.basis, _PLAIN)
                if self.provisional
                else select(self.regression, self.basis, inflation(self.white, self.follows), strict=True)
            )
            self._measure(points)
        self.drift = self.drift.plus(envelope(doubts, points, self.residuals / self.data.dt))

    def update_sensor(self) -> bool:
        """Estimate the sensor noise, if there is any. Returns whether the windows changed enough to fit again."""
        follows, process = self.follows, self.shape * self.data.dt
        if (
            self.exact
            or self.misspecified
            or not self.seeks_sensor
            or not (self.sensor or has_sensor_noise(self.white, follows))
        ):
            return False
        sensor = likeliest_sensor(self.residuals, process, follows)
        if has_sensor_noise(Windows.of(process, sensor, follows).whiten(self.residuals), follows, beyond=0.1):
            sensor = max(sensor, _VIBRATION * float(np.median(process)))
        changed = abs(sensor - self.sensor) > _SENSOR_TOLERANCE * sensor
        if changed:
            self.sensor, self.windows = sensor, Windows.of(process, sensor, follows)
        return changed

    def sensor_noise(self) -> tuple[float, float]:
        """Its standard deviation, and the error of that. The louder the process noise, the less it shows."""
        if self.rounded or not self.sensor:
            return 0.0, 0.0
        size, hidden = math.sqrt(self.sensor * self.level), float(np.median(self.windows.variance)) / self.sensor
        error = size * math.sqrt((1 + hidden**2) * self.inflation / self.freedom) / 2
        return (size, error) if error < size else (0.0, 0.0)

    def drop_curves(self, points: Array) -> bool:
        """Keep to linear terms, if the curved ones only trace a log of few runs. Returns whether it has changed."""
        basis, rows = self.basis, len(self.data)
        if basis is None or self.regression is None or np.sum(~self.follows) > _FEW_RUNS:
            return False
        curved = any(basis.orders[term] > 1 for term in self.drift.chosen().terms)
        if is_step_test(self.data, curved) and line_is_as_good(basis, self.regression, self.drift):
            self.constant_gains, self.basis = True, basis.with_constant_gains(len(self.data.states))
            self.fit(points)
            return True
        if not curved or self.rounded or rows < _FEWEST_ROWS:
            return False
        ends = np.linspace(0, rows, FOLDS + 1).astype(int).tolist()
        last = np.zeros(len(basis) + 1)
        folds = [triangle(self._tables(basis, points, last, *each)) for each in itertools.pairwise(ends)]
        self.curves_dropped = curves_mislead(basis, folds, rows)
        if self.curves_dropped:
            self.basis = basis.linear()
            self.fit(points)
        return self.curves_dropped

    def adopt(self, drift: Fit, variance: tuple[float, float], misfits: list[Misfit]) -> None:
        """Take what a fit of all states found, beside sensors and pushes that explain why residuals persist."""
        self.drift = with_bias_terms(drift, self.data, misfits) if misfits else drift
        self.joint_variance, self.inflation, self.misfit = variance, 1.0, misfits[0] if misfits else None

    def cleaned(self) -> Array:
        """The Kalman estimate of the state at the start of each step. The sensor does not bias terms taken there."""
        estimate: Array = self.data.x[:, self.index] - self.windows.carry * np.roll(
            self.windows.sums(self.residuals), 1
        )
        return estimate

    def misfits(self, points: Array) -> list[Misfit]:
        """Where along a state the drift is wrong. A known equation is taken on trust."""
        if self.basis is None or self.rounded:
            return []
        return find_misfits(self.data, points, self.residuals, self.target)

    def extend(self, points: Array) -> bool:
        """Offer local terms along the state of the worst misfit. Returns whether any of them is new."""
        if self.basis is None or not (misfits := self.misfits(points)):
            return False
        size = len(self.basis)
        self.basis = self.basis.plus(local_terms(self.data, misfits[0], self.basis.shapes))
        return len(self.basis) > size

    def cover_misfits(self, points: Array) -> None:
        if misfits := self.misfits(points):
            self.drift, self.misfit = with_bias_terms(self.drift, self.data, misfits), misfits[0]

    def update_shape(self, basis: Basis, x: Array) -> bool:
        """Regress squared residuals on the state. Returns whether the noise depends on it."""
        if self.rounded:
            return False
        basis = basis.simplest(len(self.data) // 10)
        dt = self.data.dt
        # The part of a window's variance that is the sensor's, per second, comes off the squares.
        sensor = self.level * (self.windows.variance / dt - self.shape)
        squares = self.windows.sums(self.residuals) ** 2 / dt - sensor
        if isinstance(found := fit_shape(basis, x, squares, sensor, self.level, self.follows), Fit):
            self.variance_doubts = found
            return False
        self.varying = found.scaled(1 / self.level)
        self.shape = self.varying(basis.names, x)
        self.windows = Windows.of(self.shape * dt, self.sensor, self.follows)
        return True

    def update_inflation(self) -> bool:
        """Returns whether residuals persist, so that the rows say less than their number suggests."""
        if not self.exact:
            self.inflation = inflation(self.white, self.follows)
        return self.inflation > 1

    @property
    def process(self) -> float:
        """The mean variance a second of the process noise alone. It is never taken for less than its own error."""
        if self.joint_variance:
            return self.tail_factor * max(self.joint_variance[0], 2 * self.joint_variance[1])
        return self.tail_factor * max(self.level - self.crosstalk, min(2 * self._relative_error(), 1.0) * self.level)

    def noise(self) -> tuple[Fit, str]:
        """The posterior of the variance a second, and a formula for its square root.

        Persistent residuals add up faster than white ones, so the variance is that of the long run.
        """
        if self.exact:
            return Fit.empty(), "0"
        if self.misspecified:
            variance, doubt = self.scatter
            return Fit(("1",), np.array([variance]), np.array([[variance * doubt]])), repr(math.sqrt(variance))
        variance = self.process * self.inflation
        error: float = self.level * self.inflation * self._relative_error() * math.sqrt((self.kurtosis - 1) / 2)
        error = math.hypot(
            self.joint_variance[1] if self.joint_variance else error, variance * (1 - 1 / self.tail_factor) / 2
        )
        if self.varying:
            shape = self.varying.scaled(variance)
            fit = shape.fit
            if self.joint_variance:  # the size of the whole shape is in doubt too
                fit = Fit(fit.terms, fit.values, triangle([np.vstack([fit.factor, fit.values * error / variance])]))
            return fit, shape.root()
        fit = Fit(("1",), np.array([variance]), np.array([[error]]))
        doubts = self.variance_doubts.scaled(min(variance / self.level, 1.0) if self.joint_variance else self.inflation)
        return fit.plus(doubts), repr(math.sqrt(variance))

    def _relative_error(self) -> float:
        """The relative error of ``level``. Windows of w steps leave about 1/w as many looks at the process noise."""
        effective_rows = self.freedom / self.inflation / (1 + 4 * math.sqrt(self.sensor / np.median(self.data.dt)))
        return math.sqrt(2 / effective_rows)

    def _reduce(self, basis: Basis, points: Array) -> Regression:
        tables = self._tables(basis, points, np.zeros(len(basis) + 1), 0, len(points))
        return Regression.of(basis.terms, triangle(tables), len(points))

    def _tables(self, basis: Basis, points: Array, last: Array, first: int, end: int) -> Iterator[Array]:
        """The terms and the target of some rows, in blocks, summed over their windows and weighted."""
        for block in blocks(end - first, len(basis)):
            r = slice(first + block.start, min(first + block.stop, end))
            table = np.c_[basis(points[r]) * self.data.dt[r, None], self.target[r]]
            yield self.windows.sums(table, r, last) * self.windows.variance[r, None] ** -0.5
