"""One round of training on an ensemble: the backup policy, then labels of its action value, then that value."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from scbf.core._internal import Layers, Singles, network
from scbf.core._training import STEPS_A_CALL, descend
from ..networks.heads import ACTION_SCALE, OVERSHOOT, snapped
from ..networks.learn_path import SUFFIXES, fit_path, travel_loss, waypoints
from .job import Job
from .rollouts import Compiled, Plant, mean_path, peaks, policy_loss
from .rule import FIRST_CAP, ActionValue

_BATCH, _POLICY_BATCH = 256, 16
_SHORTEST, _USUAL, _LONGEST, _PRACTISED = 8, 16, 64, 32
"""The steps that a value looks ahead: the least, the first and the most. And those over which the backup is trained."""
_RISE, _OFTEN, _RARELY = 0.05, 0.05, 0.02
"""The look-ahead doubles if a peak often rises by the first of these after it, and halves if it rarely does within."""
_RATES = 3e-3, 3e-4
"""For the backup. The second is tried if the first made it worse, as it can on an unstable plant."""
_FROM_NOTHING = 3
"""The first backup gets so many times the updates of a later one."""
_DEVIATIONS = 1.5
"""A label is the members' mean, plus so many of their standard deviations."""
_OPTIMISM, _HOPELESS = 9.0, 1.3
"""What a value that is too low costs, beside one that is too high. Past the second it only has to be high."""
_RUN, _HOLD = 48, 10
"""The mean steps of a simulated agent's run, and for which it holds an action."""


def train(job: Job, report: Callable[[float], None]) -> ActionValue:
    round_ = _Round(job)
    report(0.1)
    policy = network.masked(round_.improved(round_.best_start()), round_.plant.kept)
    report(0.4)
    round_.choose_look_ahead(policy)
    x, d, pushes, labels = round_.labelled(policy, int(job.budget.batches * min(_USUAL / round_.steps, 1) ** 0.5))
    report(0.8)
    value, path = round_.value(x, pushes, labels), round_.path(policy, x, d) if job.exposed.any() else []
    return ActionValue(policy, value, job.scales, job.trusted, round_.steps, path, job.reach)


class _Round:
    def __init__(self, job: Job) -> None:
        self.job, self.rng, self.scaling = job, (rng := np.random.default_rng(job.seed)), job.networks.scaling
        self.n, self.m, self.plant = len(job.centre), job.limits.shape[1], _plant(job)
        self.x, u, self.d = np.split(job.points.astype(np.float32), [self.n, self.n + self.m], axis=1)
        self.pushes = (2 * u - job.limits.sum(axis=0)) / np.ptp(job.limits, axis=0)
        self.pool = job.networks.informative_rows(job.points, rng)
        self.steps = min(job.earlier[0].steps, _LONGEST) if job.earlier else _USUAL
        shape = 2 * _LONGEST, job.networks.members // 2, _BATCH, self.n
        shocks = rng.standard_normal(shape, np.float32) @ job.networks.mixing.T
        self.shocks = np.concatenate([shocks, -shocks], axis=1)  # antithetic, so that a label's mean has less noise
        self.given_shocks = jnp.asarray(self.shocks)
        trial = rng.integers(len(self.x), size=_BATCH)
        self.trial = self.x[trial], self.d[trial]

    def best_start(self) -> Layers:
        """Of doing nothing, the regulator and the last backup."""
        angles, (centre, scale) = self.scaling.angles, (part[: self.n] for part in self.scaling[:2])
        low, high = self.job.reach
        gain, bias = (
            2 * self.job.regulator[:-1] / (high - low),
            (2 * self.job.regulator[-1] - low - high) / (high - low),
        )
        idle = network.new_layers([len(angles) + self.n, *[max(32, 4 * self.m)] * 2, self.m], self.rng)
        linear = np.vstack([np.zeros((len(angles), self.m)), gain * scale[:, None], bias + centre @ gain]) / OVERSHOOT
        starts = [idle, network.with_linear(idle, linear)]
        if self.job.earlier:
            starts.append(self.scaling.carried(self.job.earlier[0].policy, self.job.earlier[1], self.n))
        return min(starts, key=self._cost)

    def improved(self, policy: Layers) -> Layers:
        """It practises where it can still succeed, since elsewhere gradients mislead. It is kept if no worse."""
        rng, members = self.rng, self.job.networks.members
        x, d, _, labels = self.labelled(policy, max(self.job.budget.batches // 8, 1))
        worst = labels[:, :-1].max(axis=1)
        hopeful = np.flatnonzero(worst <= max(1.1, np.quantile(worst, 0.3)))
        hard = rng.choice(hopeful, _BATCH // 2)
        self.trial[0][: len(hard)], self.trial[1][: len(hard)] = x[hard], d[hard]

        def draw() -> tuple[Any, ...]:
            rows = rng.choice(hopeful, (STEPS_A_CALL, members, _POLICY_BATCH))
            firsts = rng.integers(_BATCH - _POLICY_BATCH, size=STEPS_A_CALL)
            return x[rows], d[rows], np.stack([self.shocks[:_PRACTISED, :, k : k + _POLICY_BATCH] for k in firsts])

        before, steps = self._cost(policy), self.job.budget.policy_steps * (1 if self.job.earlier else _FROM_NOTHING)
        for rate in _RATES:
            trained: Layers = descend(policy_loss, policy, self.plant, draw, steps, rate)
            if self._cost(trained) <= before:
                return trained
        return policy

    def choose_look_ahead(self, policy: Layers) -> None:
        half, whole, double = (
            np.median(self._trial(policy, steps), axis=0) for steps in (self.steps // 2, self.steps, 2 * self.steps)
        )
        if _rises(whole, double) > _OFTEN:
            self.steps = min(2 * self.steps, _LONGEST)
        elif _rises(half, whole) < _RARELY:
            self.steps = max(self.steps // 2, _SHORTEST)

    def labelled(self, policy: Layers, batches: int) -> list[Singles]:
        """States, disturbances, actions and their labels.

        Half are rows of the data, with their actions or the backup's, moved at random. The others are the steps of
        agents that flail behind a filter which reads the labels themselves, and so lie on both sides of its edge.
        A label's rollout goes on past an episode's end, or the filter would steer there, as the safest place of all.
        """
        rng, found, recorded = self.rng, [], np.arange(_BATCH)[:, None] < _BATCH // 2
        caps, boldness = rng.uniform(0.5, 1.1, (_BATCH, 1)), np.ones((_BATCH, 1))
        x, d, wish, fresh = *self.trial, np.zeros((_BATCH, self.m)), np.ones((_BATCH, 1), dtype=bool)
        for _ in range(batches):
            rows, chance = rng.choice(self.pool, _BATCH), rng.random((5, _BATCH, 1))
            x, d = np.where(fresh, self.x[rows], x), np.where(fresh, self.d[rows], d)
            wish = np.where(fresh | (chance[0] < 1 / _HOLD), rng.uniform(-1.5, 1.5, wish.shape).clip(-1, 1), wish)
            base = np.where(recorded & (chance[1] < 0.5), self.pushes[rows], backup := self.plant.act(np, policy, x))
            share = np.where(recorded, chance[2] ** 3, boldness)
            if len(places := self.plant.places):
                push = snapped(np.where(rng.random(share.shape) < np.maximum(share, recorded / 2), wish, base), places)
            else:
                push = (base + share * (wish - base)).astype(np.float32)
            peak, moved = self._peaks(policy, x, push, d, self.steps, ends=False)
            labels = peak.mean(axis=0) + _DEVIATIONS * peak.std(axis=0, ddof=1)
            found.append((x, d, push, labels))
            allowed = (labels[:, :-1].max(axis=1, keepdims=True) < caps) & (labels[:, -1:] < 1.1)
            stuck = ~allowed & (boldness < 0.2)  # so the backup acts, and the agent tries again
            boldness = np.where(allowed, np.minimum(1.5 * boldness, 1), np.where(stuck, 1, boldness * chance[3]))
            x = np.where(allowed, moved[0], np.where(stuck, self._peaks(policy, x, backup, d, 1)[1][0], x))
            fresh = recorded | (chance[4] < 1 / _RUN) | (stuck & (peak[0, :, :-1].max(axis=1, keepdims=True) >= 2))
        return [np.concatenate(part) for part in zip(*found, strict=True)]

    def value(self, x: Singles, pushes: Singles, labels: Singles) -> Layers:
        inputs = np.hstack([self.scaling.limited(np, x), ACTION_SCALE * pushes])
        if self.job.earlier:
            start = self.scaling.carried(self.job.earlier[0].value, self.job.earlier[1], self.n)
        else:
            width = 64 if inputs.shape[1] <= 8 else 96
            start = network.new_layers([inputs.shape[1], width, width, labels.shape[1]], self.rng)

        def draw() -> tuple[Any, ...]:
            rows = self.rng.integers(len(inputs), size=(STEPS_A_CALL, _BATCH))
            return inputs[rows], labels[rows]

        value: Layers = descend(_value_loss, start, None, draw, self.job.budget.value_steps, 4e-3)
        return value

    def path(self, policy: Layers, x: Singles, d: Singles) -> Layers:
        features, paths = [], []
        for rows in self.rng.integers(len(x), size=(max(self.job.budget.batches // 5, 1), _BATCH)):
            states, moves = map(np.asarray, mean_path(self.plant, policy, x[rows], d[rows], _LONGEST))
            for first in (int(share * len(moves)) for share in SUFFIXES):
                features.append(self.plant.kept * self.scaling.limited(np, states[first]))
                paths.append(waypoints(moves[first:]))
        start = self.scaling.carried(old[0].path, old[1], self.n) if (old := self.job.earlier) else []
        path = fit_path(np.vstack(features), np.vstack(paths), start, self.job.budget.value_steps, self.rng)
        return network.masked(path, self.plant.kept)

    def _cost(self, policy: Layers) -> float:
        """The mean peak of long rollouts, where a failure counts three times, and any travel among entries."""
        worst = self._trial(policy, 2 * max(self.steps, _PRACTISED)).max(axis=-1).clip(0, 1)
        cost = float((worst + 2 * (worst >= 1)).mean())
        if self.job.exposed.any():
            cost += float(travel_loss(mean_path(self.plant, policy, *self.trial, _LONGEST)[1]).mean())
        return cost

    def _trial(self, policy: Layers, steps: int) -> Singles:
        x, d = self.trial
        peak = self._peaks(policy, x, self.plant.act(np, policy, x), d, steps)[0]
        return peak if self.job.walled else peak[..., :-1]

    def _peaks(
        self, policy: Layers, x: Singles, push: Singles, d: Singles, steps: int, ends: bool = True
    ) -> list[Singles]:
        return [np.asarray(part) for part in peaks(self.plant, policy, x, push, d, self.given_shocks, steps, ends)]


def _plant(job: Job) -> Plant:
    half, partners = np.ptp(job.trusted, axis=0) / 2, np.full(len(job.centre), -1)
    trust = job.trusted.mean(axis=0), np.divide(1, half, out=np.zeros_like(half), where=half > 0)
    partners[job.circles] = job.circles[:, ::-1]
    fixed = job.scales[: len(job.clearances.outputs)]
    dt, limits, centre, box, scales, region, ends, reach, places = (
        np.asarray(part, np.float32)
        for part in (job.dt, job.limits, job.centre, job.box, fixed, trust, job.ends, job.reach, job.places)
    )
    tape, paired = Compiled.of(job.clearances), partners if len(job.circles) else None
    return Plant(
        job.networks,
        dt,
        limits,
        centre,
        box,
        tape,
        scales,
        region,
        np.asarray(job.walled),
        ends,
        paired,
        reach,
        places,
        np.flatnonzero(job.exposed),
        job.networks.scaling.kept(job.cyclic, len(job.centre)),
    )


def _rises(sooner: Singles, later: Singles) -> float:
    """The share of rollouts, not yet lost, whose peak rises between two lengths to a level that matters."""
    rises = (later - np.maximum(sooner, FIRST_CAP)).max(axis=1) > _RISE
    return float(rises.sum(where=(hopeful := sooner.max(axis=1) < 1)) / max(hopeful.sum(), 1))


def _value_loss(layers: Layers, _: None, inputs: Any, labels: Any) -> Any:
    """Pseudo-Huber, and steeper for optimism. Under 0, and where all is lost, a value need only be on its side."""
    values = network.forward(layers, inputs)
    error = jnp.where(labels <= 0, jnp.maximum(values, 0), values - labels)
    error = jnp.where(labels >= _HOPELESS, jnp.minimum(values - _HOPELESS, 0), error)
    losses = jnp.where(error < 0, _OPTIMISM * (jnp.sqrt(error**2 + 0.3**2) - 0.3), jnp.sqrt(error**2 + 0.1**2) - 0.1)
    return losses.sum(axis=1).mean()
