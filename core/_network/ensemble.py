"""A probabilistic ensemble (Chua et al., 2018) behind the dynamics seam. It needs neither JAX nor sympy."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from scbf.core._formulas.printing import describe_flaws
from scbf.core._network.networks import BLOCK, FEATURE_LIMIT, Networks, limited_noise
from scbf.core._plant.dynamics import Dynamics, Sampler, euler_step, noise_factor
from scbf.core._plant.flaws import Flaws
from scbf.core._support import checks
from scbf.core._support.checks import Array
from scbf.core._support.network import written
from scbf.core._tape.tape import EXP, SQRT, Tape
from scbf.core._tape.writer import Value, Writer


class Origin(NamedTuple):
    """What an ensemble says of its data. The fields are those of ``Posterior``."""

    rows: int
    reach: Array
    notes: tuple[str, ...] = ()
    concerns: tuple[str, ...] = ()
    misfits: tuple[str, ...] = ()
    misspecified: bool = False

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], variables: int) -> "Origin":
        reach = checks.finite(checks.floats(stored["reach"], "reach"), "reach").reshape(2, variables)
        notes, concerns = (tuple(map(str, checks.listed(stored[key], key))) for key in ("notes", "concerns"))
        return cls(checks.count(stored["rows"], "rows"), reach, notes, concerns)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Ensemble(Dynamics):
    """The drift and the noise are the members' means. Each member left out a fold of the data, so the jackknife gives
    their errors. Those are estimates: nothing bounds what all the members get wrong alike.
    """

    networks: Networks
    origin: Origin
    dt: float
    sigma_given: Array | None = None
    """A constant sigma, in place of the learned one."""

    bounded = False

    @property
    def provenance(self) -> Origin:
        return self.origin

    def drift_at(self, points: Array) -> Array:
        flat = points.reshape(-1, points.shape[-1])
        blocks = np.array_split(flat, 1 + len(flat) // BLOCK)
        drift = np.concatenate([self.drifts(block).mean(axis=0) for block in blocks])
        return drift.reshape(*points.shape[:-1], len(self.states))

    def drift_in(self, xp: Any, columns: Sequence[Any]) -> Any:
        points = xp.stack(xp.broadcast_arrays(*columns), axis=-1)
        return self.networks.drifts(xp, points).mean(axis=0).T

    def drifts(self, points: Array) -> Array:
        """Each member's, shape (members, batch, n)."""
        missing = np.zeros((len(points), len(self.variables) - points.shape[1]), points.dtype)
        drifts: Array = self.networks.drifts(np, np.hstack([points, missing]))
        return drifts

    def variances(self, x: Array) -> Array:
        """Of each state's noise, per second, by each member."""
        variances: Array = self.dt * self.networks.levels(np, x) ** 2
        return variances

    def drift_errors(self, points: Array) -> list[Array]:
        return list(jackknife(self.drifts(points)).T)

    def variance_errors(self, x: Array) -> list[Array]:
        return list(jackknife(self.variances(x)).T * (self.sigma_given is None))

    def moments(self, dt: float) -> Callable[[Array], Array]:
        return functools.partial(self._moments, functools.partial(self._mean_step, dt), dt)

    def sampler(self, dt: float, radius: float = 0.0, bounds: tuple[Array, Array] | None = None) -> Sampler:
        return EnsembleSampler(self, dt, radius, bounds)

    def centred(self, middle: Array) -> Self:
        scaling = self.networks.scaling
        centre = scaling.centre - np.r_[np.zeros(len(self.states + self.inputs)), middle].astype(np.float32)
        return dataclasses.replace(self, networks=self.networks._replace(scaling=scaling._replace(centre=centre)))

    def with_noise(self, sigma: Array) -> Self:
        return dataclasses.replace(self, sigma_given=sigma)

    @cached_property
    def drift_tape(self) -> Tape:
        writer, parts = Writer(len(self.variables)), self.networks
        z = parts.scaling.written(writer, writer.variables)
        limited = [value.clip(-FEATURE_LIMIT, FEATURE_LIMIT) for value in z]
        drift = np.array(written([parts.linear[0].mean(axis=0, dtype=np.float64)], z))
        for member in zip(*parts.residual, strict=True):
            drift += np.array(written(list(member), limited)) * (parts.size.astype(np.float64) / parts.members)
        return writer.finish(drift)

    def split_step(self, dt: float) -> tuple[Tape, list[list[Any]]]:
        writer, parts = Writer(len(self.variables)), self.networks
        z = parts.scaling.written(writer, writer.variables)
        linear = euler_step(writer.variables, written([parts.linear[0].mean(axis=0, dtype=np.float64)], z), dt)
        share = parts.size * np.float32(dt / parts.members)
        members = [[*hidden, last * share] for *hidden, last in zip(*parts.residual, strict=True)]
        return writer.finish(linear + [value.clip(-FEATURE_LIMIT, FEATURE_LIMIT) for value in z]), members

    @cached_property
    def noise_tape(self) -> Tape:
        writer, parts = Writer(len(self.states)), self.networks
        if self.sigma_given is not None:
            return writer.finish(self.sigma_given.ravel().tolist())
        z = [value.clip(-FEATURE_LIMIT, FEATURE_LIMIT) for value in parts.scaling.written(writer, writer.variables)]
        logarithms = zip(*(written(list(member), z) for member in zip(*parts.noise, strict=True)), strict=True)
        squares = [sum(writer.apply(EXP, 2 * limited_noise(one)) for one in state) for state in logarithms]
        factors = math.sqrt(self.dt / parts.members) * parts.size[:, None].astype(np.float64) * parts.mixing
        return writer.finish(
            writer.apply(SQRT, total) * entry
            for total, row in zip(squares, factors.tolist(), strict=True)
            for entry in row
        )

    @cached_property
    def disturbance_tape(self) -> Tape:
        """A network's gain varies. This is its secant over the data's range, at their mean input."""
        writer, n, m = Writer(len(self.states)), len(self.states), len(self.inputs)
        point: list[Value | float] = [*writer.variables, *self.networks.scaling.centre[n:].tolist()]
        gains = []
        for k in range(n + m, len(point)):
            half = float(self.networks.scaling.scale[k])
            low, high = (
                np.array(writer.inline(self.drift_tape, [*point[:k], point[k] + side, *point[k + 1 :]]))
                for side in (-half, half)
            )
            gains.append((high - low) / (2 * half))
        return writer.finish(np.array(gains).T.ravel())

    def describe(self) -> str:
        widths = " x ".join(str(layer.shape[-1]) for layer in self.networks.residual[:-1])
        lines = [
            f"An ensemble of {self.networks.members} networks of {widths}, learned from {self.origin.rows:,} "
            f"transitions of {self.dt:.4g} s. Its error is not bounded.",
            f"d({', '.join(self.states)}) = F({', '.join(self.variables)}) dt + sigma dW",
            *describe_flaws(self.flaws, self.states),
            *(f"Note: {note}" for note in self.origin.notes),
            *(f"Concern: {concern}" for concern in self.origin.concerns),
        ]
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("states", "inputs", "disturbances", "dt")}
        origin = self.origin._asdict() | {"reach": self.origin.reach.tolist()}
        rest = {"periods": dict(self.periods), "flaws": self.flaws.to_dict(), "origin": origin}
        return fields | rest | {"networks": self.networks.to_dict()}

    @classmethod
    def from_dict(
        cls, stored: Mapping[str, Any], states: tuple[str, ...], inputs: tuple[str, ...], periods: Mapping[str, float]
    ) -> Self:
        others = checks.disturbances(stored["disturbances"], states + inputs)
        variables, angles = len(states + inputs + others), [i for i, name in enumerate(states) if name in periods]
        return cls(
            states=states, inputs=inputs, disturbances=others, periods=periods, dt=checks.positive(stored["dt"], "dt"),
            flaws=Flaws.from_dict(stored["flaws"], states), origin=Origin.from_dict(stored["origin"], variables),
            networks=Networks.from_dict(stored["networks"], len(states), variables, angles),
        )  # fmt: skip

    def _mean_step(self, dt: float, points: Array) -> Array:
        return points[:, : len(self.states)] + dt * self.drift_at(points)


@dataclasses.dataclass(frozen=True)
class EnsembleSampler:
    """A plant's drift is the mean, plus a Gaussian mixture of the members' departures from it."""

    ensemble: Ensemble
    dt: float
    radius: float
    bounds: tuple[Array, Array] | None

    @cached_property
    def sources(self) -> Any:
        return np.arange(self.ensemble.sigma(np.zeros(len(self.ensemble.states))).shape[-1])

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array, Array], Array]:
        weights = rng.standard_normal((self.ensemble.networks.members, count)) * bool(self.radius)
        return functools.partial(self.step, weights[..., None])

    def step(self, weights: Array, x: Array, u: Array, shocks: Array) -> Array:
        model, seen = self.ensemble, x if self.bounds is None else np.clip(x, *self.bounds[0])
        points: Any = np.hstack([seen, u]).astype(np.float32)  # single precision is twice as fast
        drifts = model.drifts(points)
        if model.sigma_given is None:
            variances = model.variances(points[:, : x.shape[1]])
            variance, error = variances.mean(axis=0), np.linalg.norm(jackknife(variances), axis=0)
            level = np.sqrt(variance) * noise_factor(self.radius * error / np.maximum(variance, 1e-37))
            kick = level * (model.networks.mixing @ shocks).T
        else:
            kick = (model.sigma_given @ shocks).T
        drift = drifts.mean(axis=0) + (weights * jackknife(drifts)).sum(axis=0)
        x_next: Array = x + self.dt * drift + math.sqrt(self.dt) * kick
        return x_next


def jackknife(estimates: Array) -> Array:
    """Loadings whose squares sum, over the first axis, to the variance of the mean of leave-one-fold-out estimates."""
    loadings: Array = (estimates - estimates.mean(axis=0)) * math.sqrt(1 - 1 / len(estimates))
    return loadings
