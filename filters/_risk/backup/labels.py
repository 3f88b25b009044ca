"""What the backup achieves from a state: the least clearance of each boundary, in rollouts with loud noise."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import cast

import numpy as np

from scbf.core._internal import Array, Layers, with_ranges
from ..attack.plants import SampledPlants
from ..nominal import square_root
from .setting import ESCAPED, Setting

_ROLLOUTS, _CHUNK = 4, 1000
_LONGEST_PATH = 1000
"""Steps."""
_CLOSE, _CLOSER, _FEW = 0.2, 0.02, 20
"""The clearance of a close call, a fall in it that counts, and the least number of calls to go by."""


class _Mirrored:
    """Normal numbers, louder, in pairs of opposite sign. They serve the noise and the posterior's draws alike."""

    def __init__(self, rng: np.random.Generator, noise_scale: float) -> None:
        self.rng, self.noise_scale = rng, noise_scale

    def standard_normal(self, shape: tuple[int, int]) -> Array:
        half = self.noise_scale * self.rng.standard_normal((shape[0], shape[1] // 2))
        return np.hstack([half, -half])


class Labeller:
    def __init__(self, setting: Setting, radius: float, spread: Array | None = None) -> None:
        problem = with_ranges(setting.problem, dt=setting.stride * setting.problem.dt)
        self.setting, self.plants = setting, SampledPlants(setting.model, problem, radius)
        self.single, self.mean = (SampledPlants(setting.model, setting.problem, size) for size in (radius, 0.0))
        self.estimation_error = None if spread is None else square_root(spread)

    def __call__(self, policy: Layers, x: Array, rng: np.random.Generator) -> Array:
        """The worst of a few rollouts from each state, shape (batch, boundaries)."""
        chunks = np.array_split(x, min(2 * -(-len(x) // (2 * _CHUNK)), len(x)))
        with ThreadPoolExecutor(2) as pool:
            return np.vstack(list(pool.map(lambda *job: self._label(policy, *job), chunks, rng.spawn(len(chunks)))))

    def overrun(self, policy: Layers, x: Array, rng: np.random.Generator) -> float:
        """The share of close calls from these states that get much closer after a rollout has ended."""
        x = np.tile(x, (2, 1))
        advance = self._disturbed(self.plants, len(x), cast(np.random.Generator, _Mirrored(rng, 1e-9)))
        x, early = self._roll(policy, x, advance)
        late, early = self._roll(policy, x, advance)[1].min(axis=1), early.min(axis=1)
        close = (early > 0) & (np.minimum(early, late) < _CLOSE)
        return float((late < early - _CLOSER)[close].sum() / max(close.sum(), _FEW))

    def moves(self, policy: Layers, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The states of the backup's mean rollouts, at every step, and the exposed ones' moves in half-widths."""
        setting, advance, states = (
            self.setting,
            self.mean.draw(len(x), cast(np.random.Generator, _Mirrored(rng, 0.0))),
            [x],
        )
        for _ in range(min(setting.steps * setting.stride, _LONGEST_PATH)):
            features, clearances = setting.see(x)
            x_next = advance(x, setting.act(policy, features))
            states.append(
                x := np.where((clearances.min(axis=1, keepdims=True) > ESCAPED) & np.isfinite(x_next), x_next, x)
            )
        path = np.array(states)
        moves = np.diff(path[..., setting.exposed], axis=0) / setting.half[setting.exposed]
        return path[:-1], np.where(setting.where.wraps[setting.exposed], (moves + 1) % 2 - 1, moves)

    def _label(self, policy: Layers, starts: Array, rng: np.random.Generator) -> Array:
        """The filter reads a value at the mean next state, so a rollout begins with the error of that step."""
        loud, quiet = (
            cast(np.random.Generator, _Mirrored(rng, noise_scale)) for noise_scale in (self.setting.noise_scale, 0.0)
        )
        x = np.tile(starts, (_ROLLOUTS, 1))
        advance = self._disturbed(self.plants, len(x), loud)
        u = np.tile(self.setting.where.actions.draw(rng, len(starts)), (_ROLLOUTS, 1))
        kick = self._disturbed(self.single, len(x), loud)(x, u) - self.mean.draw(len(x), quiet)(x, u)
        x = self.setting.where.wrap(x + np.nan_to_num(kick))
        if self.estimation_error is not None:
            x = self.setting.where.wrap(x + (self.estimation_error @ loud.standard_normal(x.T.shape)).T)
        labels: Array = self._roll(policy, x, advance)[1].reshape(_ROLLOUTS, len(starts), -1).min(axis=0)
        return labels

    def _disturbed(
        self, plants: SampledPlants, count: int, rng: np.random.Generator
    ) -> Callable[[Array, Array], Array]:
        """Plants that each hold their disturbances at a bound."""
        advance, bounds = plants.draw(count, rng), self.setting.where.disturbance_box[1]
        d = bounds * np.sign(rng.standard_normal((len(bounds), count))).T
        return lambda x, u: advance(x, np.hstack([u, d]))

    def _roll(self, policy: Layers, x: Array, advance: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """The last states, and the least clearances on the way."""
        lowest = np.array(np.inf)
        for _ in range(self.setting.steps):
            features, clearances = self.setting.see(x)
            lowest = np.minimum(lowest, clearances)
            x_next = advance(x, self.setting.act(policy, features))
            x = np.where((clearances.min(axis=1) > ESCAPED)[:, None], x_next, x)
        return x, np.maximum(lowest, ESCAPED)
