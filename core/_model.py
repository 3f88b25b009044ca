"""A stochastic differential equation, written down or learned."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._formulas.expressions import as_text
from scbf.core._formulas.posterior import Posterior
from scbf.core._formulas.printing import describe
from scbf.core._formulas.sde import SDE
from scbf.core._plant.flaws import Flaws
from scbf.core._support import checks, limits, storage
from scbf.core._support.checks import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """``dX = (f(X) + g(X) u) dt + sigma(X) dW``, with n states, m inputs and d noise sources.

    Get one from :meth:`from_equations`, :meth:`load` or ``identify``. ``print(model)`` shows its equations.

    Attributes:
        states: Names of the states, in the order of the state vector.
        inputs: Names of the inputs, in the order of the action.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    _sde: SDE

    @classmethod
    def from_equations(
        cls,
        drift: Mapping[str, str | float],
        inputs: Sequence[str],
        noise: object = None,
        disturbances: Sequence[str] = (),
        delay: int = 0,
        sensor: Mapping[str, float] | None = None,
        tails: float | None = None,
        memory: Mapping[str, tuple[float, float]] | None = None,
    ) -> "Model":
        """Write a model down.

        Args:
            drift: ``{state: formula}`` in state units a second. Each formula is affine in the inputs.
            inputs: Names of the inputs.
            noise: sigma, in state units per square root of a second. ``{state: number or formula}`` gives each
                state its own source, and none to a state left out. ``{state: row}``, or an (n, d) matrix, lets
                states share sources.
            disturbances: Further names that the drift may use, for what the world chooses. Each enters as a function
                of the state times it.
            delay: Steps until an action acts. Until the first does, the input is 0.
            sensor: ``{state: standard deviation}`` of each measurement.
            tails: Degrees of freedom, above 2, if the noise is Student's t. Its variance stays the same.
            memory: ``{state: (standard deviation, seconds)}`` of a push on the state's rate that persists, such as a
                gust, and of the time in which it fades to 1/e.

        Example:
            >>> model = Model.from_equations({"x": "v", "v": "2*u - x"}, inputs=["u"], noise={"v": 0.1})
            >>> model.drift([1.0, 0.5], [0.25]).tolist()
            [0.5, -0.5]
        """
        if not isinstance(drift, Mapping):
            raise ScbfError(f"drift must be a dictionary of one formula for each state, got {quote(drift)}.")
        states, inputs = checks.variables(drift, inputs)
        equations = tuple(as_text(drift[name], f"The drift of {name}") for name in states)
        flaws, others = (
            Flaws.written(states, delay, sensor, tails, memory),
            checks.disturbances(disturbances, states + inputs),
        )
        parts = SDE(states, inputs, equations, _noise_matrix(noise, states), flaws, others)
        parts.sigma, parts.f_and_g  # noqa: B018 (parse now, so that a mistake is reported here)
        return cls(states, inputs, parts)

    @property
    def disturbances(self) -> tuple[str, ...]:
        """Names of what the world chooses, in order."""
        return self._sde.disturbances

    @property
    def delay(self) -> int:
        """Steps until an action acts."""
        return self._sde.flaws.delay

    @property
    def sensor(self) -> dict[str, float]:
        """``{state: standard deviation}`` of each measurement that is noisy."""
        return {name: level for name, level in zip(self.states, self._sde.flaws.sensor.tolist(), strict=True) if level}

    @property
    def tails(self) -> float | None:
        """The noise's degrees of freedom, or ``None`` if it is Gaussian."""
        return self._sde.flaws.tails if math.isfinite(self._sde.flaws.tails) else None

    @property
    def memory(self) -> dict[str, tuple[float, float]]:
        """``{state: (standard deviation, seconds in which it fades)}`` of each push that persists."""
        pairs = zip(self._sde.flaws.push.tolist(), self._sde.flaws.fade.tolist(), strict=True)
        return {name: pair for name, pair in zip(self.states, pairs, strict=True) if pair[0]}

    @property
    def dt(self) -> float | None:
        """The usual step, in seconds, of the data that it was learned from. ``None`` if it is written, or unknown."""
        return self._sde.dt

    def drift(self, x: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> Array:
        """``f(x) + g(x) u`` in state units a second, for ``x`` (..., n) and ``u`` (..., m). Shape (..., n).

        ``u`` is the input that acts, after any delay. ``d`` (..., k) holds the disturbances, which are otherwise 0.
        """
        return self._sde.drift_tape(self._sde.join(x, u, d))

    def noise(self, x: ArrayLike) -> Array:
        """sigma in state units per square root of a second, for ``x`` (..., n). Shape (..., n, d)."""
        values = self._sde.noise_tape(checks.vectors(x, self.states, "The state"))
        return values.reshape(*values.shape[:-1], len(self.states), len(self._sde.noise[0]))

    def drift_std(self, x: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> Array:
        """Posterior standard deviation of :meth:`drift`, in its shape and units. Zero for a written model."""
        return self._sde.spread(self._sde.join(x, u, d), self._sde.drift_features)

    def noise_std(self, x: ArrayLike) -> Array:
        """Posterior standard deviation of each state's noise level, the norm of its row of sigma. Shape (..., n)."""
        level = np.linalg.norm(self.noise(x), axis=-1)
        spread = self._sde.variance_std(checks.vectors(x, self.states, "The state"))
        error: Array = np.sqrt(level**2 + spread) - level
        return error

    @property
    def coefficients(self) -> dict[str, dict[str, tuple[float, float]]]:
        """``{state: {term: (value, standard deviation)}}`` of a learned drift, in the user's units.

        A doubtful term has the value 0. A written model or a known equation has no terms.
        """
        fits = self._sde.posterior.drift if self._sde.posterior else ()
        return {
            name: {t: (float(v), float(e)) for t, v, e in zip(fit.terms, fit.values, fit.errors, strict=True)}
            for name, fit in zip(self.states, fits, strict=False)
        }

    def save(self, path: storage.PathLike) -> None:
        """Write the model, with its posterior, as JSON."""
        storage.write_json(path, "model", self._sde.to_dict())

    @classmethod
    def load(cls, path: storage.PathLike) -> "Model":
        """Read a model that :meth:`save` wrote."""
        with storage.decoding(path, "model"):
            return restore_model(storage.read_json(path, "model"))

    def __str__(self) -> str:
        return describe(self._sde)

    def __repr__(self) -> str:
        return f"<{'learned' if self._sde.posterior else 'written'} Model: states {self.states}, inputs {self.inputs}>"


def sde(model: Model) -> SDE:
    """The model as formulas and tapes, with its posterior."""
    return model._sde  # noqa: SLF001


def revised(model: Model, **changes: Any) -> Model:
    """A copy with some fields of its :class:`SDE` replaced."""
    return Model(model.states, model.inputs, dataclasses.replace(sde(model), **changes))


def as_inputs(model: Model) -> Model:
    """The same model, posterior and flaws, with its disturbances after its inputs. The delay is not meant for those."""
    if not model.disturbances:
        return model
    inputs = model.inputs + model.disturbances
    return Model(model.states, inputs, dataclasses.replace(sde(model), inputs=inputs, disturbances=()))


def restore_model(stored: Mapping[str, Any]) -> Model:
    """From :meth:`SDE.to_dict`.

    Version 1 has no ``"flaws"``, and keeps the sensor noise in its posterior. A filter that was stored with such a
    model was built for a clean state, whatever ``needs_loop`` says.
    """
    states, inputs = checks.variables(stored["states"], stored["inputs"])
    drift, learned = dict(zip(states, stored["drift"], strict=True)), stored["posterior"]
    model = Model.from_equations(drift, inputs, stored["noise"], stored.get("disturbances", ()))
    posterior = None if learned is None else Posterior.from_dict(learned, states, inputs + model.disturbances)
    if "flaws" in stored:
        flaws = Flaws.from_dict(stored["flaws"], states)
    else:
        flaws = Flaws.written(states, sensor=learned and dict(zip(states, learned["sensor"], strict=True)))
    dt = None if stored.get("dt") is None else checks.positive(stored["dt"], "dt")
    return revised(model, flaws=flaws, posterior=posterior, periods=periods_of(stored["periods"], states), dt=dt)


def periods_of(periods: object, states: Sequence[str]) -> dict[str, float]:
    """A checked ``{state: period}``."""
    if not isinstance(periods, Mapping):
        raise ScbfError(f"periods must be a dictionary such as {{'angle': 6.283}}, got {quote(periods)}.")
    for name in periods:
        if name not in states:
            raise unknown("state", name, states, " among the periodic ones")
    return {name: checks.positive(period, f"The period of {name}") for name, period in periods.items()}


def _noise_matrix(noise: object, states: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    """Any accepted spelling of sigma, as an (n, d) matrix of formulas."""

    def is_row(value: object) -> bool:
        return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)

    if isinstance(noise, Mapping):
        for name in noise:
            if name not in states:
                raise unknown("state", name, states, " in noise")
        width = max((len(row) for row in noise.values() if is_row(row)), default=0)
        rows = [noise.get(name, [0] * width if width else 0) for name in states]
    else:
        rows = list(checks.listed(noise, "noise")) if is_row(noise) else [0 if noise is None else noise] * len(states)
    if not any(map(is_row, rows)):
        rows = [[level if i == j else 0 for j in range(len(rows))] for i, level in enumerate(rows)]
    if len(rows) != len(states) or not all(is_row(row) and len(row) == len(rows[0]) > 0 for row in rows):
        raise ScbfError(
            f"noise must give each of the {len(states)} states one level, or one row of the same length, "
            f"got {quote(noise)}."
        )
    checks.count(len(rows[0]), "The number of noise sources", most=limits.VARIABLES)
    return tuple(tuple(as_text(entry, "Each entry of noise") for entry in row) for row in rows)
