"""Learn the backup and its value, relabelling wherever attackers get to behind the filter so far."""

from collections.abc import Callable, Iterator

import numpy as np

from scbf.core._internal import Array
from ..adversary import Adversary
from ..attackers import Plans, every_kind, flailing, idle, luring, scale_to_limits
from ..episodes import Plants, Simulator
from .inherit import inherited
from .job import Job, Result
from .labels import Labeller
from .learn_policy import BATCH, PolicyTrainer
from .learn_value import ValueTrainer
from .network import Layers, Singles, forward, losses, new_layers, with_linear
from .rule import BackupRule, Learned
from .setting import LOUDNESSES, Setting

_OVERRUN, _DOUBLINGS = 0.05, 2
_SHAKY, _HOPELESS = 0.01, 0.5
"""Shares of episodes that a backup fails on its own: it is trained anew, and it is not worth a value."""
_GENTLE = 0.002


class _Recorder:
    """Plants that keep a sample of the states that they reach."""

    def __init__(self, plants: Plants) -> None:
        self.plants, self.visits = plants, dict[int, list[Array]]()

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[Array, Array], Array]:
        advance, visits = self.plants.draw(count, rng), self.visits.setdefault(int(rng.integers(2**62)), [])

        def step(x: Array, u: Array) -> Array:
            visits.append(x[rng.integers(count, size=1 + count // 4)])
            return advance(x, u)

        return step

    def collect(self) -> Array:
        """In an order that does not depend on threads."""
        return np.vstack([x for key in sorted(self.visits) for x in self.visits.pop(key)])


class Training:
    def __init__(self, job: Job) -> None:
        model, problem, self.radius, self.budget, seed, self.spread, earlier = job
        self.setting, self.rng = setting, rng = Setting(model, problem), np.random.default_rng(seed)
        self.label = Labeller(setting, self.radius, self.spread)
        self.recorder = _Recorder(self.label.single)
        self.adversary, self.ways = Adversary(Simulator(self.recorder, rng)), len(setting.ways.names)
        if earlier:
            policy, value = inherited(earlier, setting, rng)
        else:
            policy, value = self._new_policy(), new_layers([setting.features, *[self.budget.width] * 3, self.ways], rng)
        self.policy, self.value, self.settled = PolicyTrainer(setting, policy), ValueTrainer(value), False
        self.heirloom = policy if earlier else None

    def run(self) -> Iterator[float | Result]:
        """Yields the share that is done, and at last the result."""
        budget, rng = self.budget, self.rng
        x = self.setting.draw(rng, 2 * budget.states)
        yield 0.05
        rate, first_share = (0.005, 1.0) if self.heirloom else (0.01, 0.3)
        self._fit_policy(x, int(budget.policy_steps * (0.6 if budget.rounds else 1)), rate, first_share)
        for _ in range(_DOUBLINGS):
            if not self._lengthen(x[:2000]):
                break
            self._fit_policy(x, int(0.4 * budget.policy_steps), 0.005, 1.0)
        if (failed := self._failed()) > _SHAKY:
            failed = self._start_again(x, failed)
        if not budget.rounds or failed > _HOPELESS:
            yield Result(self._learned(), None)
            return
        self._quieten()
        data = self._labelled(x)
        for done in range(budget.rounds):
            yield 0.25 + 0.75 * done / budget.rounds
            self._fit_value(data, budget.value_steps, 1 - done / (budget.rounds + 1))
            new = self._explore(budget.states)
            if done == 0 and not self.settled:  # the edge is now roughly known, so the backup can practise there
                self._fit_policy(np.vstack([x[: len(new)], new]), int(0.4 * budget.policy_steps), 0.005, 1.0)
                data = self._labelled(x)
            data = [np.vstack(pair) for pair in zip(data, self._labelled(new), strict=True)]
        self._fit_value(data, 2 * budget.value_steps, 1 / (budget.rounds + 1))
        yield Result(self._learned(), self.adversary.plans)

    def _learned(self) -> Learned:
        policy, value = ([np.asarray(layer) for layer in part.layers] for part in (self.policy, self.value))
        return Learned(self.setting.sense, policy, value, self.setting.keep)

    def _rule(self) -> BackupRule:
        return BackupRule(self.setting.model, self.setting.problem, self._learned(), np.zeros(self.ways))

    def _lengthen(self, x: Array) -> bool:
        """Double the rollouts if the backup's closest calls come after their end, and they can grow."""
        setting, length = self.setting, self.setting.stride * self.setting.steps
        if self.label.overrun(self._learned().policy, x, self.rng) < _OVERRUN:
            return False
        setting.look_ahead(2 * length)
        self.label = Labeller(setting, self.radius, self.spread)
        return setting.stride * setting.steps > length

    def _failed(self) -> float:
        """The share of whole episodes that the backup fails on its own."""
        rule = self._rule().alone()
        return float(Simulator(self.recorder.plants, self.rng).run(rule, idle(rule, 200, self.rng)).failed.mean())

    def _start_again(self, x: Array, failed: float) -> float:
        """Where few states can be saved, gradients mislead. So stay near an earlier policy, or a regulator."""
        setting, tried, steps = self.setting, [(failed, self.policy.layers)], int(0.3 * self.budget.policy_steps)
        linear = None if self.heirloom else setting.regulator()
        if start := self.heirloom if linear is None else with_linear(self._new_policy(), linear):
            self.policy.restart(start)
            tried.append((self._failed(), self.policy.layers))
            self._quieten()
        for _ in range(2):
            held = x[self.label(self._learned().policy, x[:6000], self.rng).min(axis=1).argsort()[::-1][:1000]]
            starts = setting.where.draw_starts(self.rng, len(held))
            self._fit_policy(starts + self.rng.uniform(0, 1.4, (len(held), 1)) * (held - starts), steps, _GENTLE, 1.0)
            tried.append((self._failed(), self.policy.layers))
            if tried[-1][0] > tried[-2][0] + _SHAKY:
                break
        failed, layers = min(reversed(tried), key=lambda one: max(one[0], _SHAKY / 2))
        self.policy.restart(layers)
        self.settled = True
        return failed

    def _quieten(self) -> None:
        """Rollouts are as loud as the backup can bear from the start. Any louder, and no state would have a value."""
        starts = self.setting.where.draw_starts(self.rng, 300)
        for loudness in LOUDNESSES:
            self.setting.loudness = loudness
            if (self.label(self._learned().policy, starts, self.rng).min(axis=1) < 0).mean() < 0.03:
                break

    def _new_policy(self) -> Layers:
        m = len(self.setting.model.inputs)
        return new_layers([self.setting.features, *[max(32, 4 * m)] * 2, m], self.rng)

    def _fit_value(self, data: list[Singles], steps: int, share: float) -> None:
        self.value.fit(data, 6e-3 * share * np.linspace(1, 0.03, steps), self.rng)

    def _fit_policy(self, x: Array, steps: int, rate: float, first_share: float) -> None:
        for done in np.arange(steps) / steps:
            batch = x[self.rng.integers(len(x), size=BATCH)]
            self.policy.step(batch, rate * min(1, 1.5 * (1 - done)), min(first_share + 3 * done, 1), self.rng)

    def _labelled(self, x: Array) -> list[Singles]:
        parts = (*self.setting.see(x), self.label(self._learned().policy, x, self.rng))
        return [np.asarray(part, np.float32) for part in parts]

    def _explore(self, count: int) -> Array:
        """States near the filter's edge: those that attackers reach, and those that their proposals would."""
        setting, rng, learned = self.setting, self.rng, (rule := self._rule()).learned
        self.adversary.evolve(rule, 3)
        plans = Plans.join(every_kind(rule, 180, rng), flailing(rule, 120, rng))
        plans.starts[::2] = self._where_held(learned, 150)
        self.adversary.simulator.run(rule, plans)
        visited = self.recorder.collect()
        self.adversary.simulator.run(rule, luring(rule, 160, rng))
        lured = self.recorder.collect()
        x = np.vstack([self._near_edge(learned, visited, count * 3 // 4), self._near_edge(learned, lured, count // 4)])
        advance = self.label.mean.draw(len(x), rng)
        u = scale_to_limits(setting.problem, np.clip(rng.uniform(-3, 3, (len(x), len(setting.model.inputs))), -1, 1))
        steps = rng.choice([0, 0, 1, 1, 2, 3], (len(x), 1))
        for step in range(3):
            x = np.where(steps > step, advance(x, u), x)
        finite: Array = x[np.isfinite(x).all(axis=1)]
        return finite

    def _values(self, learned: Learned, x: Array) -> Array:
        features, clearances = self.setting.see(x)
        values: Array = (clearances - losses(forward(learned.value, features))).min(axis=1)
        return values

    def _where_held(self, learned: Learned, count: int) -> Array:
        x = self.setting.draw(self.rng, 4 * count)
        return x.take(np.argsort(self._values(learned, x) < 0.05, kind="stable")[:count], axis=0)

    def _near_edge(self, learned: Learned, x: Array, count: int) -> Array:
        x = x[self.rng.permutation(len(x))[: 6 * count]]
        x = x[self.setting.see(x)[1].min(axis=1) > -0.05]
        weights = 0.05 + np.exp(-((self._values(learned, x) / 0.1) ** 2))
        chosen: Array = x[np.argsort(self.rng.exponential(size=len(x)) / weights)[:count]]
        return chosen
