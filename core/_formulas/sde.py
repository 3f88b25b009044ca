"""A model as formulas and tapes."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scbf.core._errors import ScbfError
from scbf.core._formulas.expressions import Expr, parse, split_affine, symbols
from scbf.core._formulas.posterior import Posterior
from scbf.core._plant.flaws import Flaws
from scbf.core._support import checks
from scbf.core._support.checks import Array
from scbf.core._tape.tape import Tape, compile_tape


@dataclasses.dataclass(frozen=True, eq=False)
class SDE:
    """``drift`` has a formula for each state, and ``noise`` a row of them. Features are a fit's terms and factor.

    The tapes of the drift and of its features read the states, the inputs, and then the disturbances, which are 0 if
    they are left out.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    drift: tuple[str, ...]
    noise: tuple[tuple[str, ...], ...]
    flaws: Flaws
    disturbances: tuple[str, ...] = ()
    posterior: Posterior | None = None
    periods: Mapping[str, float] = dataclasses.field(default_factory=dict)
    dt: float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SDE, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def variables(self) -> tuple[str, ...]:
        return self.states + self.inputs + self.disturbances

    @cached_property
    def f_and_g(self) -> list[list[Expr]]:
        """For each state, ``[f, g_1, ..., g_m]``, with the disturbances at 0."""
        return [parts[: 1 + len(self.inputs)] for parts in self._affine]

    @cached_property
    def d_gains(self) -> list[list[Expr]]:
        """For each state, what its drift gains from a unit of each disturbance. They depend on the states alone."""
        return [parts[1 + len(self.inputs) :] for parts in self._affine]

    @cached_property
    def d_gain_tape(self) -> Tape:
        return compile_tape([gain for row in self.d_gains for gain in row], self.states)

    @cached_property
    def _affine(self) -> list[list[Expr]]:
        return [
            split_affine(text, self.states, self.inputs, f"The drift of {name}", self.disturbances)
            for name, text in zip(self.states, self.drift, strict=True)
        ]

    @cached_property
    def sigma(self) -> list[list[Expr]]:
        rows = [[parse(text, self.variables) for text in row] for row in self.noise]
        for kind, names in (("an input", self.inputs), ("a disturbance", self.disturbances)):
            if any(entry.has(*symbols(names)) for row in rows for entry in row):
                raise ScbfError(f"The noise depends on {kind}. Write it in the states alone, at its worst over that.")
        return rows

    @cached_property
    def drift_tape(self) -> Tape:
        return compile_tape(self.drift, self.variables)

    @cached_property
    def noise_tape(self) -> Tape:
        return compile_tape([entry for row in self.sigma for entry in row], self.states)

    @cached_property
    def drift_features(self) -> list[tuple[Tape, Array]]:
        fits = self.posterior.drift if self.posterior else ()
        return [(fit.features(self.variables), fit.factor) for fit in fits]

    @cached_property
    def variance_features(self) -> list[tuple[Tape, Array]]:
        return [(fit.features(self.states), fit.factor) for fit in (self.posterior.variance if self.posterior else ())]

    def variance_std(self, x: Array) -> Array:
        return self.spread(x, self.variance_features)

    def spread(self, points: Array, fits: list[tuple[Tape, Array]]) -> Array:
        spread = np.zeros((*points.shape[:-1], len(self.states)))
        flat, result = points.reshape(-1, points.shape[-1]), spread.reshape(-1, len(self.states))
        for first in range(0, len(flat), block := 2**16):
            for i, (features, factor) in enumerate(fits):
                result[first : first + block, i] = np.linalg.norm(
                    features(flat[first : first + block]) @ factor.T, axis=1
                )
        return spread

    def join(self, x: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> Array:
        x, u = checks.vectors(x, self.states, "The state"), checks.vectors(u, self.inputs, "The action")
        if x.shape[:-1] != u.shape[:-1]:
            try:
                batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
            except ValueError:
                raise ScbfError(f"States of shape {x.shape} and actions of shape {u.shape} do not pair up.") from None
            x, u = np.broadcast_to(x, (*batch, x.shape[-1])), np.broadcast_to(u, (*batch, u.shape[-1]))
        points = np.concatenate([x, u], axis=-1)
        return points if d is None else self._with_disturbances(points, d)

    def _with_disturbances(self, points: Array, d: ArrayLike) -> Array:
        if not self.disturbances and checks.floats(d, "The disturbance").size:
            raise ScbfError("The model has no disturbances. Leave d out.")
        d = checks.vectors(d, self.disturbances, "The disturbance")
        try:
            batch = np.broadcast_shapes(points.shape[:-1], d.shape[:-1])
        except ValueError:
            raise ScbfError(f"Disturbances of shape {d.shape} do not pair up with the states and actions.") from None
        return np.concatenate([np.broadcast_to(part, (*batch, part.shape[-1])) for part in (points, d)], axis=-1)

    def to_dict(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        posterior = self.posterior and self.posterior.to_dict()
        return fields | {"periods": dict(self.periods), "flaws": self.flaws.to_dict(), "posterior": posterior}
