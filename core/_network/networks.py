"""The arrays of an ensemble, and what they compute. One definition serves NumPy and JAX, as ``xp``."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from scbf.core._errors import ScbfError
from scbf.core._support import checks, network
from scbf.core._support.checks import Array, Flags, Indices
from scbf.core._support.network import Layers, Singles, forward
from scbf.core._tape.tape import COS, SIN
from scbf.core._tape.writer import Value, Writer

FEATURE_LIMIT = 8.0
"""In standard deviations of the data. Farther out, a network stays as it is."""
BLOCK = 1024
"""Points whose hidden layers are held in memory at once."""
_SAMPLE, _MOST_FAVOURED = 200_000, 10
_LOG_NOISE = -9.0, 1.5
"""The range of the noise's logarithm, in units of what the linear part leaves out."""


class Scaling(NamedTuple):
    """A point's features: the cosine of each angle, and then each variable, standardised, or its sine if an angle.

    So those of the states alone are the first of a point's.
    """

    centre: Singles
    scale: Singles
    angles: Any
    """Their indices."""

    def features(self, xp: Any, values: Any) -> Any:
        size = values.shape[-1]
        z = (values - self.centre[:size]) / self.scale[:size]
        if not len(self.angles):
            return z
        is_angle = (xp.arange(size)[:, None] == self.angles).any(axis=1)
        return xp.concatenate([xp.cos(z[..., self.angles]), xp.where(is_angle, xp.sin(z), z)], axis=-1)

    def limited(self, xp: Any, values: Any) -> Any:
        return self.features(xp, values).clip(-FEATURE_LIMIT, FEATURE_LIMIT)

    def kept(self, ignored: Flags, size: int) -> Singles:
        """For the features of the first ``size`` variables: 0 for those of the states that are ``ignored``, or 1."""
        flags = np.append(ignored, np.zeros(size - len(ignored), dtype=bool))
        return (~np.append(flags[self.angles], flags)).astype(np.float32)

    def written(self, writer: Writer, values: Sequence[Value]) -> list[Value]:
        """The features on a tape."""
        z = [(v - c) / s for v, c, s in zip(values, self.centre.tolist(), self.scale.tolist(), strict=False)]
        cosines = [writer.apply(COS, z[i]) for i in self.angles]
        return cosines + [writer.apply(SIN, v) if i in self.angles else v for i, v in enumerate(z)]

    def carried(self, layers: Layers, earlier: "Scaling", size: int) -> Layers:
        """Layers that read the first ``size`` variables under an ``earlier`` scaling, made to read them under this."""
        first, rows = layers[0].copy(), slice(len(self.angles), len(self.angles) + size)
        first[..., -1, :] += ((self.centre - earlier.centre) / earlier.scale)[:size] @ first[..., rows, :]
        first[..., rows, :] *= (self.scale / earlier.scale)[:size, None]
        return [first, *layers[1:]]


class Networks(NamedTuple):
    """Each member's drift is ``linear(z) + size * residual(z)``, and its noise level is ``size * exp(noise(z))``.

    The first axis of every layer is the member. Both are rates: a step's error is ``dt`` times the noise level.
    """

    scaling: Scaling
    linear: Layers
    residual: Layers
    noise: Layers
    size: Singles
    mixing: Singles
    """A factor of the noise's correlation matrix."""

    @property
    def members(self) -> int:
        return len(self.linear[0])

    def drifts(self, xp: Any, points: Any) -> Any:
        """From (batch, variables), or a batch for each member, to (members, batch, n)."""
        z = self.scaling.features(xp, points)
        return forward(self.linear, z) + self.size * forward(self.residual, z.clip(-FEATURE_LIMIT, FEATURE_LIMIT))

    def levels(self, xp: Any, x: Any) -> Any:
        return self.size * xp.exp(limited_noise(forward(self.noise, self.scaling.limited(xp, x))))

    def informative_rows(self, points: Array, rng: np.random.Generator) -> Indices:
        """A sample, with replacement, that favours the points on which the members disagree.

        It does not look at what followed a point, so a fit to it is not biased.
        """
        blocks = np.array_split(points.astype(np.float32), 1 + len(points) // BLOCK)
        spread = np.concatenate([(self.drifts(np, block).std(axis=0) / self.size).mean(axis=1) for block in blocks])
        weights = np.minimum(spread.astype(np.float64) / (spread.mean() + 1e-30), _MOST_FAVOURED) ** 1.5 + 0.1
        return rng.choice(len(points), _SAMPLE, p=weights / weights.sum())

    def to_dict(self) -> dict[str, Any]:
        arrays = {"centre": self.scaling.centre, "scale": self.scaling.scale, "size": self.size, "mixing": self.mixing}
        for name in ("linear", "residual", "noise"):
            arrays |= network.to_arrays(getattr(self, name), name)
        return {name: array.tolist() for name, array in arrays.items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], n: int, variables: int, angles: Sequence[int]) -> "Networks":
        centre, scale, size, mixing = (
            checks.finite(checks.floats(stored[name], name), name).astype(np.float32).reshape(shape)
            for name, shape in (("centre", variables), ("scale", variables), ("size", n), ("mixing", (n, n)))
        )
        if (members := len(stored["linear_0"])) < 2 or not (scale > 0).all():
            raise ScbfError("Its networks are damaged. Save the model again.")
        linear, residual, noise = (
            network.from_arrays(stored, name, len(angles) + inputs, n, (members,))
            for name, inputs in (("linear", variables), ("residual", variables), ("noise", n))
        )
        return cls(Scaling(centre, scale, np.array(angles, dtype=np.int64)), linear, residual, noise, size, mixing)


def limited_noise(logarithm: Any) -> Any:
    return logarithm.clip(*_LOG_NOISE)
