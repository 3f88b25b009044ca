"""A stochastic differential equation, written down or learned."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._formulas.posterior import Posterior
from scbf.core._formulas.sde import SDE
from scbf.core._formulas.syntax import as_text
from scbf.core._network.ensemble import Ensemble
from scbf.core._plant.dynamics import Dynamics
from scbf.core._plant.flaws import Flaws
from scbf.core._support import checks, limits, storage
from scbf.core._support.checks import Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """``dX = f(X, u) dt + sigma(X) dW``, with n states, m inputs and d noise sources.

    Get one from :meth:`from_equations`, :meth:`load` or ``identify``. ``print(model)`` shows its equations.
    One that is an ensemble of networks has none.

    Attributes:
        states: Names of the states, in the order of the state vector.
        inputs: Names of the inputs, in the order of the action.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    _dynamics: Dynamics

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
            drift: ``{state: formula}`` in state units a second. The inputs may enter in any way, though the
                paper's filters take only a drift that is affine in them.
            inputs: Names of the inputs.
            noise: sigma, in state units per square root of a second. ``{state: number or formula}`` gives each
                state its own source, and none to a state left out. ``{state: row}``, or an (n, d) matrix, lets
                states share sources.
            disturbances: Further names that the drift may use, for what the world chooses. Each enters as a function
                of the state times it.
            delay: Steps until an action acts. Until the first does, the input is 0.
            sensor: ``{state: standard deviation}`` of each measurement.
            tails: Degrees of freedom, above 2, if the noise is Student's t. Its variance stays the same.
            memory: ``{state: (standard deviation, seconds)}`` of coloured noise on the state's rate, such as a
                gust, and of the time in which it fades to 1/e.

        Example:
            >>> model = Model.from_equations({"x": "v", "v": "2*u - x"}, inputs=["u"], noise={"v": 0.1})
            >>> model.drift([1.0, 0.5], [0.25]).tolist()
            [0.5, -0.5]
        """
        written = _written(drift, inputs, noise, disturbances)
        return model_of(
            dataclasses.replace(written, flaws=Flaws.written(written.states, delay, sensor, tails, memory)).read()
        )

    @property
    def disturbances(self) -> tuple[str, ...]:
        """Names of what the world chooses, in order."""
        return self._dynamics.disturbances

    @property
    def delay(self) -> int:
        """Steps until an action acts."""
        return self._dynamics.flaws.delay

    @property
    def sensor(self) -> dict[str, float]:
        """``{state: standard deviation}`` of each measurement that is noisy."""
        return {
            name: level for name, level in zip(self.states, self._dynamics.flaws.sensor.tolist(), strict=True) if level
        }

    @property
    def tails(self) -> float | None:
        """The noise's degrees of freedom, or ``None`` if it is Gaussian."""
        return self._dynamics.flaws.tails if math.isfinite(self._dynamics.flaws.tails) else None

    @property
    def memory(self) -> dict[str, tuple[float, float]]:
        """``{state: (standard deviation, correlation time in seconds)}`` of each coloured noise."""
        pairs = zip(self._dynamics.flaws.push.tolist(), self._dynamics.flaws.fade.tolist(), strict=True)
        return {name: pair for name, pair in zip(self.states, pairs, strict=True) if pair[0]}

    @property
    def dt(self) -> float | None:
        """The usual step, in seconds, of the data that it was learned from. ``None`` if it is written, or unknown."""
        return self._dynamics.dt

    def drift(self, x: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> Array:
        """``f(x, u)`` in state units a second, for ``x`` (..., n) and ``u`` (..., m). Shape (..., n).

        ``u`` is the input that acts, after any delay. ``d`` (..., k) holds the disturbances, which are otherwise 0.
        """
        return self._dynamics.drift_at(points_of(self, x, u, d))

    def noise(self, x: ArrayLike) -> Array:
        """sigma in state units per square root of a second, for ``x`` (..., n). Shape (..., n, d)."""
        return self._dynamics.sigma(checks.vectors(x, self.states, "The state"))

    def drift_std(self, x: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> Array:
        """Posterior standard deviation of :meth:`drift`, in its shape and units. Zero for a written model."""
        return self._dynamics.drift_std(points_of(self, x, u, d))

    def noise_std(self, x: ArrayLike) -> Array:
        """Posterior standard deviation of each state's noise level, the norm of its row of sigma. Shape (..., n)."""
        level = np.linalg.norm(self.noise(x), axis=-1)
        spread = self._dynamics.variance_std(checks.vectors(x, self.states, "The state"))
        error: Array = np.sqrt(level**2 + spread) - level
        return error

    @property
    def coefficients(self) -> dict[str, dict[str, tuple[float, float]]]:
        """``{state: {term: (value, standard deviation)}}`` of a learned drift, in the user's units.

        A doubtful term has the value 0. A written model, a known equation or a network has no terms.
        """
        fits = found.drift if isinstance(found := self._dynamics.provenance, Posterior) else ()
        return {
            name: {t: (float(v), float(e)) for t, v, e in zip(fit.terms, fit.values, fit.errors, strict=True)}
            for name, fit in zip(self.states, fits, strict=False)
        }

    def save(self, path: storage.PathLike) -> None:
        """Write the model, with its posterior, as JSON."""
        storage.write_json(path, "model", self._dynamics.to_dict())

    @classmethod
    def load(cls, path: storage.PathLike) -> "Model":
        """Read a model that :meth:`save` wrote."""
        with storage.decoding(path, "model"):
            return restore_model(storage.read_json(path, "model"))

    def __str__(self) -> str:
        return self._dynamics.describe()

    def __repr__(self) -> str:
        origin = "learned" if self._dynamics.provenance else "written"
        return f"<{origin} Model: states {self.states}, inputs {self.inputs}>"


def dynamics(model: Model) -> Dynamics:
    """The model's numeric seam."""
    return model._dynamics  # noqa: SLF001


def sde(model: Model) -> SDE:
    """The model's formulas, for what cannot do without them."""
    if not isinstance(found := dynamics(model), SDE):
        raise ScbfError("This needs a model of formulas, and got a network. Identify one with a basis of terms.")
    return found


def model_of(parts: Dynamics) -> Model:
    return Model(parts.states, parts.inputs, parts)


def revised(model: Model, **changes: Any) -> Model:
    """A copy with some fields of its dynamics replaced."""
    return model_of(dataclasses.replace(dynamics(model), **changes))


def as_inputs(model: Model) -> Model:
    """The same model, posterior and flaws, with its disturbances after its inputs. The delay is not meant for those."""
    return revised(model, inputs=model.inputs + model.disturbances, disturbances=()) if model.disturbances else model


def points_of(model: Model, x: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> Array:
    """A user's states, inputs and any disturbances, side by side."""
    parts = {
        "States": checks.vectors(x, model.states, "The state"),
        "actions": checks.vectors(u, model.inputs, "The action"),
    }
    if d is not None:
        if not model.disturbances and checks.floats(d, "The disturbance").size:
            raise ScbfError("The model has no disturbances. Leave d out.")
        parts["disturbances"] = checks.vectors(d, model.disturbances, "The disturbance")
    if len(batches := {part.shape[:-1] for part in parts.values()}) == 1:
        return np.concatenate(list(parts.values()), axis=-1)
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        shapes = " and ".join(f"{name} of shape {part.shape}" for name, part in parts.items())
        raise ScbfError(f"{shapes} do not pair up.") from None
    return np.concatenate([np.broadcast_to(part, (*batch, part.shape[-1])) for part in parts.values()], axis=-1)


def restore_model(stored: Mapping[str, Any], arrays: Mapping[str, Any] | None = None) -> Model:
    """From ``to_dict``, and from ``to_arrays`` if they were kept.

    Version 1 has no ``"flaws"``, and keeps the sensor noise in its posterior. A filter that was stored with such a
    model was built for a clean state, whatever ``needs_loop`` says.
    """
    states, inputs = checks.variables(stored["states"], stored["inputs"])
    periods = periods_of(stored["periods"], states)
    if "networks" in stored:
        return model_of(Ensemble.from_dict(stored, states, inputs, periods))
    drift, learned = dict(zip(states, stored["drift"], strict=True)), stored["posterior"]
    written = _written(drift, inputs, stored["noise"], stored.get("disturbances", ()))
    posterior = None if learned is None else Posterior.from_dict(learned, states, inputs + written.disturbances)
    if "flaws" in stored:
        flaws = Flaws.from_dict(stored["flaws"], states)
    else:
        flaws = Flaws.written(states, sensor=learned and dict(zip(states, learned["sensor"], strict=True)))
    dt = None if stored.get("dt") is None else checks.positive(stored["dt"], "dt")
    return model_of(dataclasses.replace(written, flaws=flaws, posterior=posterior, periods=periods, dt=dt).read(arrays))


def _written(drift: Mapping[str, str | float], inputs: Sequence[str], noise: object, disturbances: object) -> SDE:
    """With no flaws. Its formulas are not yet read."""
    if not isinstance(drift, Mapping):
        raise ScbfError(f"drift must be a dictionary of one formula for each state, got {quote(drift)}.")
    states, inputs = checks.variables(drift, inputs)
    return SDE(
        states=states, inputs=inputs, disturbances=checks.disturbances(disturbances, states + inputs),
        drift=tuple(as_text(drift[name], f"The drift of {name}") for name in states),
        noise=_noise_matrix(noise, states), flaws=Flaws.written(states),
    )  # fmt: skip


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
