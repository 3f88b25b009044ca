"""A stochastic differential equation, written down or learned."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import _checks, _limits, _storage
from scbf.core._checks import Array
from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._expressions import Expr, as_text, parse, split_affine, symbols
from scbf.core._posterior import Posterior
from scbf.core._printing import describe
from scbf.core._problem import Problem
from scbf.core._tape import Tape, compile_tape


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
    _drift: tuple[str, ...]
    _noise: tuple[tuple[str, ...], ...]
    _posterior: Posterior | None = None
    _periods: Mapping[str, float] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_equations(cls, drift: Mapping[str, str | float], inputs: Sequence[str], noise: object = None) -> "Model":
        """Write a model down.

        Args:
            drift: ``{state: formula}`` in state units a second. Each formula is affine in the inputs.
            inputs: Names of the inputs.
            noise: sigma, in state units per square root of a second. ``{state: number or formula}`` gives each
                state its own source, and none to a state left out. ``{state: row}``, or an (n, d) matrix, lets
                states share sources.

        Example:
            >>> model = Model.from_equations({"x": "v", "v": "2*u - x"}, inputs=["u"], noise={"v": 0.1})
            >>> model.drift([1.0, 0.5], [0.25]).tolist()
            [0.5, -0.5]
        """
        if not isinstance(drift, Mapping):
            raise ScbfError(f"drift must be a dictionary of one formula for each state, got {quote(drift)}.")
        states, inputs = _checks.variables(drift, inputs)
        equations = tuple(as_text(drift[name], f"The drift of {name}") for name in states)
        model = cls(states, inputs, equations, _noise_matrix(noise, states))
        model._sigma, model._f_and_g  # noqa: B018 (parse now, so that a mistake is reported here)
        return model

    def drift(self, x: ArrayLike, u: ArrayLike) -> Array:
        """``f(x) + g(x) u`` in state units a second, for ``x`` (..., n) and ``u`` (..., m). Shape (..., n)."""
        return self._drift_tape(self._join(x, u))

    def noise(self, x: ArrayLike) -> Array:
        """sigma in state units per square root of a second, for ``x`` (..., n). Shape (..., n, d)."""
        values = self._noise_tape(_checks.vectors(x, self.states, "The state"))
        return values.reshape(*values.shape[:-1], len(self.states), len(self._noise[0]))

    def drift_std(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Posterior standard deviation of :meth:`drift`, in its shape and units. Zero for a written model."""
        return self._spread(self._join(x, u), self._drift_features)

    def noise_std(self, x: ArrayLike) -> Array:
        """Posterior standard deviation of each state's noise level, the norm of its row of sigma. Shape (..., n)."""
        level = np.linalg.norm(self.noise(x), axis=-1)
        spread = self._variance_std(_checks.vectors(x, self.states, "The state"))
        error: Array = np.sqrt(level**2 + spread) - level
        return error

    @property
    def coefficients(self) -> dict[str, dict[str, tuple[float, float]]]:
        """``{state: {term: (value, standard deviation)}}`` of a learned drift, in the user's units.

        A doubtful term has the value 0. A written model or a known equation has no terms.
        """
        fits = self._posterior.drift if self._posterior else ()
        return {
            name: {t: (float(v), float(e)) for t, v, e in zip(fit.terms, fit.values, fit.errors, strict=True)}
            for name, fit in zip(self.states, fits, strict=False)
        }

    def save(self, path: _storage.PathLike) -> None:
        """Write the model, with its posterior, as JSON."""
        _storage.write_json(path, "model", self._to_dict())

    @classmethod
    def load(cls, path: _storage.PathLike) -> "Model":
        """Read a model that :meth:`save` wrote."""
        with _storage.decoding(path, "model"):
            return cls._from_dict(_storage.read_json(path, "model"))

    def __str__(self) -> str:
        return describe(self.states, self._drift, self._noise, self._posterior)

    def __repr__(self) -> str:
        return f"<{'learned' if self._posterior else 'written'} Model: states {self.states}, inputs {self.inputs}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @cached_property
    def _f_and_g(self) -> list[list[Expr]]:
        """For each state, ``[f, g_1, ..., g_m]``."""
        return [
            split_affine(parse(text, self.states + self.inputs), self.inputs, f"The drift of {name}")
            for name, text in zip(self.states, self._drift, strict=True)
        ]

    @cached_property
    def _sigma(self) -> list[list[Expr]]:
        rows = [[parse(text, self.states + self.inputs) for text in row] for row in self._noise]
        if any(entry.has(*symbols(self.inputs)) for row in rows for entry in row):
            raise ScbfError(
                "The noise depends on an input. Write it in the states alone, at its worst over the inputs."
            )
        return rows

    @cached_property
    def _drift_tape(self) -> Tape:
        names = self.states + self.inputs
        return compile_tape([parse(text, names) for text in self._drift], symbols(names))

    @cached_property
    def _noise_tape(self) -> Tape:
        return compile_tape([entry for row in self._sigma for entry in row], symbols(self.states))

    @cached_property
    def _drift_features(self) -> list[tuple[Tape, Array]]:
        fits = self._posterior.drift if self._posterior else ()
        return [(fit.features(self.states + self.inputs), fit.factor) for fit in fits]

    @cached_property
    def _variance_features(self) -> list[tuple[Tape, Array]]:
        return [
            (fit.features(self.states), fit.factor) for fit in (self._posterior.variance if self._posterior else ())
        ]

    def _variance_std(self, x: Array) -> Array:
        return self._spread(x, self._variance_features)

    def _spread(self, points: Array, fits: list[tuple[Tape, Array]]) -> Array:
        spread = np.zeros((*points.shape[:-1], len(self.states)))
        flat, result = points.reshape(-1, points.shape[-1]), spread.reshape(-1, len(self.states))
        for first in range(0, len(flat), block := 2**16):
            for i, (features, factor) in enumerate(fits):
                result[first : first + block, i] = np.linalg.norm(
                    features(flat[first : first + block]) @ factor.T, axis=1
                )
        return spread

    def _join(self, x: ArrayLike, u: ArrayLike) -> Array:
        x, u = _checks.vectors(x, self.states, "The state"), _checks.vectors(u, self.inputs, "The action")
        if x.shape[:-1] != u.shape[:-1]:
            try:
                batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
            except ValueError:
                raise ScbfError(f"States of shape {x.shape} and actions of shape {u.shape} do not pair up.") from None
            x, u = np.broadcast_to(x, (*batch, x.shape[-1])), np.broadcast_to(u, (*batch, u.shape[-1]))
        return np.concatenate([x, u], axis=-1)

    def _to_dict(self) -> dict[str, Any]:
        return {
            "states": self.states,
            "inputs": self.inputs,
            "drift": self._drift,
            "noise": self._noise,
            "periods": dict(self._periods),
            "posterior": self._posterior.to_dict() if self._posterior else None,
        }

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any]) -> "Model":
        states, inputs = _checks.variables(stored["states"], stored["inputs"])
        model = cls.from_equations(dict(zip(states, stored["drift"], strict=True)), inputs, stored["noise"])
        posterior = None if stored["posterior"] is None else Posterior.from_dict(stored["posterior"], states, inputs)
        return dataclasses.replace(model, _posterior=posterior, _periods=periods_of(stored["periods"], states))


def periods_of(periods: object, states: Sequence[str]) -> dict[str, float]:
    """A checked ``{state: period}``."""
    if not isinstance(periods, Mapping):
        raise ScbfError(f"periods must be a dictionary such as {{'angle': 6.283}}, got {quote(periods)}.")
    for name in periods:
        if name not in states:
            raise unknown("state", name, states, " among the periodic ones")
    return {name: _checks.positive(period, f"The period of {name}") for name, period in periods.items()}


def check_pair(model: Model, problem: Problem) -> None:
    """Refuse a model and a problem that do not speak of the same variables in the same order."""
    for value, kind in ((model, Model), (problem, Problem)):
        if not isinstance(value, kind):
            raise ScbfError(f"Expected a {kind.__name__}, got {quote(value)}. Pass the model first, then the problem.")
    for what, ours, theirs in (("states", model.states, problem.states), ("inputs", model.inputs, problem.inputs)):
        if ours != tuple(theirs):
            raise ScbfError(
                f"The model's {what} are ({', '.join(ours)}) but the problem's are ({', '.join(theirs)}). "
                "Use the same names in the same order."
            )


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
        rows = list(_checks.listed(noise, "noise")) if is_row(noise) else [0 if noise is None else noise] * len(states)
    if not any(map(is_row, rows)):
        rows = [[level if i == j else 0 for j in range(len(rows))] for i, level in enumerate(rows)]
    if len(rows) != len(states) or not all(is_row(row) and len(row) == len(rows[0]) > 0 for row in rows):
        raise ScbfError(
            f"noise must give each of the {len(states)} states one level, or one row of the same length, "
            f"got {quote(noise)}."
        )
    _checks.count(len(rows[0]), "The number of noise sources", most=_limits.VARIABLES)
    return tuple(tuple(as_text(entry, "Each entry of noise") for entry in row) for row in rows)
