"""Dynamics that are formulas, written down or learned."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from scbf.core._formulas.lifting import lift
from scbf.core._formulas.lowering import compile_tape
from scbf.core._formulas.posterior import Fit, Posterior
from scbf.core._formulas.printing import describe
from scbf.core._formulas.sampler import FormulaSampler, moments_of
from scbf.core._plant.dynamics import Affine, Dynamics, euler_step
from scbf.core._support.checks import Array
from scbf.core._tape.tape import Tape
from scbf.core._tape.writer import Value, Writer

if TYPE_CHECKING:
    from scbf.core._formulas.symbolic.equations import Equations

_TAPES = "drift_tape", "noise_tape", "disturbance_tape", "drift_terms", "variance_terms"


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SDE(Dynamics):
    """``drift`` has a formula for each state, and ``noise`` a row of them. They are read only when they are needed.

    Attributes:
        offsets: From where each disturbance is measured, if not from 0.
    """

    drift: tuple[str, ...]
    noise: tuple[tuple[str, ...], ...]
    posterior: Posterior | None = None
    offsets: tuple[float, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "equations"}

    @cached_property
    def equations(self) -> "Equations":
        from scbf.core._formulas.symbolic.equations import Equations

        return Equations(self.states, self.inputs, self.disturbances, self.drift, self.noise, self.offsets)

    @property
    def provenance(self) -> Posterior | None:
        return self.posterior

    @cached_property
    def drift_tape(self) -> Tape:
        return self._lowered(self.drift)

    @cached_property
    def noise_tape(self) -> Tape:
        return compile_tape([entry for row in self.noise for entry in row], self.states)

    @cached_property
    def disturbance_tape(self) -> Tape:
        gains = self.equations.d_gains if self.disturbances else []
        return compile_tape([gain for row in gains for gain in row], self.states)

    @cached_property
    def drift_terms(self) -> Tape:
        return self._lowered(term for fit in self._drifts for term in fit.terms)

    @cached_property
    def variance_terms(self) -> Tape:
        return compile_tape([term for fit in self._variances for term in fit.terms], self.states)

    @cached_property
    def lifted(self) -> Affine:
        channels, (drift, terms) = lift(
            [self.drift_tape, self.drift_terms], len(self.states), len(self.inputs), len(self.disturbances)
        )
        return Affine(drift, terms, [fit.factor for fit in self._drifts], channels)

    @property
    def curved(self) -> tuple[str, ...]:
        return tuple(self.equations.curved)

    def drift_errors(self, points: Array) -> list[Array]:
        return _loadings(self.drift_terms(points), self._drifts)

    def variance_errors(self, x: Array) -> list[Array]:
        return _loadings(self.variance_terms(x), self._variances)

    def sampler(self, dt: float, radius: float = 0.0, bounds: tuple[Array, Array] | None = None) -> FormulaSampler:
        writer, n = Writer(len(self.variables)), len(self.states)
        point = near = far = writer.variables
        if bounds and self.posterior:
            far, near = ([*map(Value.clip, point, *box), *point[n:]] for box in bounds)
        entries = np.flatnonzero(~self.noise_tape.zeros(n))
        sigma = writer.inline(self.noise_tape, point[:n])
        outputs = euler_step(point, writer.inline(self.drift_tape, far), dt) + [sigma[k] for k in entries]
        if radius:
            outputs += writer.inline(self.drift_terms, near) + writer.inline(self.variance_terms, near[:n])
        fits = (self._drifts, self._variances) if radius else ([Fit.empty()] * n,) * 2
        return FormulaSampler(writer.finish(outputs), divmod(entries, len(self.noise[0])), *fits, radius, dt)

    def moments(self, dt: float) -> Callable[[Array], Array]:
        writer, n, fits = Writer(len(self.variables)), len(self.states), (*self._drifts, *self._variances)
        point, sigma = writer.variables, writer.table(self.noise_tape, n)
        outputs = [*writer.inline(self.step_tape(dt), point), *dt * (sigma * sigma).sum(axis=1)]
        outputs += writer.inline(self.drift_terms, point) + writer.inline(self.variance_terms, point[:n])
        sizes, factors = (
            np.array([len(fit.terms) for fit in fits]),
            np.concatenate([fit.factor.ravel() for fit in fits]),
        )
        return functools.partial(_moments, (*writer.finish(outputs), sizes, dt * factors))

    def centred(self, middle: Array) -> Self:
        return dataclasses.replace(self, offsets=tuple((middle + (self.offsets or 0)).tolist()))

    def with_noise(self, sigma: Array) -> Self:
        return dataclasses.replace(self, noise=tuple(tuple(map(repr, row)) for row in sigma.tolist()))

    def describe(self) -> str:
        silent = self.noise_tape.zeros(len(self.states)).reshape(len(self.states), -1)
        return describe(self, self.drift, np.where(silent, "", self.noise).tolist(), self.posterior)

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("states", "inputs", "drift", "noise", "disturbances", "dt")}
        posterior = self.posterior and self.posterior.to_dict()
        return fields | {"periods": dict(self.periods), "flaws": self.flaws.to_dict(), "posterior": posterior}

    def to_arrays(self) -> dict[str, Any]:
        return {key: part for name in _TAPES for key, part in getattr(self, name).to_arrays(f"model_{name}").items()}

    def read(self, stored: Mapping[str, Any] | None = None) -> Self:
        """Lower every formula now, so that a mistake is reported here. What ``to_arrays`` gave spares that."""
        if stored is None:
            self.equations, self.drift_terms, self.variance_terms  # noqa: B018
            return self
        n, size = len(self.states), len(self.variables)
        terms = [sum(len(fit.terms) for fit in fits) for fits in (self._drifts, self._variances)]
        shapes = (
            (size, n),
            (n, n * len(self.noise[0])),
            (n, n * len(self.disturbances)),
            (size, terms[0]),
            (n, terms[1]),
        )
        for name, shape in zip(_TAPES, shapes, strict=True):
            vars(self)[name] = Tape.from_arrays(stored, f"model_{name}", *shape)
        return self

    @property
    def _drifts(self) -> Sequence[Fit]:
        return self.posterior.drift if self.posterior else [Fit.empty()] * len(self.states)

    @property
    def _variances(self) -> Sequence[Fit]:
        return self.posterior.variance if self.posterior else [Fit.empty()] * len(self.states)

    def _lowered(self, formulas: Iterable[str]) -> Tape:
        tape, writer = compile_tape(formulas, self.variables), Writer(len(self.variables))
        if not self.offsets:
            return tape
        offsets = [0.0] * len(self.states + self.inputs) + list(self.offsets)
        return writer.finish(
            writer.inline(tape, [value + by for value, by in zip(writer.variables, offsets, strict=True)])
        )


def _moments(arrays: tuple[Any, ...], points: Array) -> Array:
    """A partial of the kernel itself would be compiled again wherever it is unpickled."""
    return moments_of(*arrays, points)  # type: ignore[call-arg, unused-ignore]


def _loadings(terms: Array, fits: Sequence[Fit]) -> list[Array]:
    parts = np.split(terms, np.cumsum([len(fit.terms) for fit in fits])[:-1], axis=-1)
    return [part @ fit.factor.T for part, fit in zip(parts, fits, strict=True)]
