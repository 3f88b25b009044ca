"""Learn the backup and its value, relabelling wherever attackers get to behind the filter so far."""

from collections.abc import Callable

import numpy as np

from scbf.core._internal import Array, Layers, Singles, network
from ..attack.adversary import Adversary
from ..attack.episodes import Plants, Simulator
from ..attack.plans import Plans, bang_bang, every_kind, idle, mostly_extreme, tracking
from ..networks.heads import WAYPOINTS, losses
from ..networks.learn_path import SUFFIXES, fit_path, waypoints
from .inherit import inherited
from .job import STRETCH, Job, Result
from .labels import Labeller
from .learn_policy import BATCH, PolicyTrainer
from .learn_value import ValueTrainer
from .rule import BackupRule, Learned, untuned
from .setting import NOISE_SCALES, Setting

_OVERRUN, _DOUBLINGS = 0.05, 2
_SHAKY, _HOPELESS = 0.01, 0.5
"""Shares of episodes that a backup fails on its own: it is trained anew, and it is not worth a value."""
_FIRST_RATE, _LATER_RATE, _GENTLE_RATE, _VALUE_RATE = 0.01, 0.005, 0.002, 0.006
_FIRST_FIT, _LATER_FIT, _GENTLE_FIT = 0.6, 0.4, 0.3
"""Shares of the budget of updates for the policy."""
_FIRST_SHARE = 0.3
"""Of a rollout, on which a new policy begins. It grows to all within the first quarter of the updates."""
_EPISODES, _SAMPLE = 300, 2000
"""Of a trial, and the states on which anything is measured."""
_PAST_HELD = 1.4
"""A shaky backup practises up to this many times as far from the start as it can hold."""
_BORNE = 0.03
"""The share of starts that a backup may lose, in noise that it can bear."""
_EDGE, _ELSEWHERE = 0.1, 0.05
"""States whose value is within this of 0 are near the edge. Others are labelled with this relative chance."""
_PATH_FITS, _RARELY = 4, 0.95
"""The updates of the path, in those of one round of the value, and the quantile of its error that is reported."""


def train(job: Job, report: Callable[[float], None]) -> Result:
    training = _Training(job)
    x = training.setting.draw(training.rng, 2 * job.budget.states)
    if training.fit_backup(x) > _HOPELESS or not job.budget.rounds:
        return Result(training.learned(), None, np.zeros(0))
    training.fit_barrier(x, lambda share: report(0.25 + 0.75 * share))
    errors = training.value_errors()
    path_error = training.fit_path() if job.problem.parameters else 0.0
    return Result(training.learned(), training.adversary.plans, errors, path_error)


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


class _Training:
    def __init__(self, job: Job) -> None:
        model, problem, self.radius, self.budget, seed, self.spread, earlier = job
        self.setting, self.rng = setting, rng = Setting(model, problem), np.random.default_rng(seed)
        self.label = Labeller(setting, self.radius, self.spread)
        self.recorder = _Recorder(self.label.single)
        self.adversary, sizes = (
            Adversary(Simulator(self.recorder, rng)),
            [setting.features, *[self.budget.width] * 3, setting.boundaries],
        )
        policy, value = (
            inherited(earlier, setting, rng) if earlier else (self._new_policy(), network.new_layers(sizes, rng))
        )
        self.policy, self.value, self.settled = PolicyTrainer(setting, policy), ValueTrainer(value), False
        self.warm_start, self.path = policy if earlier else None, []
        if problem.parameters:  # until it is fitted, there are no entries
            self.path = network.new_layers([setting.features, 1, WAYPOINTS * int(setting.exposed.sum())], rng)

    def learned(self) -> Learned:
        policy, value = ([np.asarray(layer) for layer in part.layers] for part in (self.policy, self.value))
        return Learned(self.setting.sense, policy, value, self.setting.keep, self.path, self.setting.reach)

    def fit_backup(self, x: Array) -> float:
        """Returns the share of episodes that it fails on its own."""
        schedule = (_LATER_RATE, 1.0) if self.warm_start else (_FIRST_RATE, _FIRST_SHARE)
        self._fit_policy(x, _FIRST_FIT if self.budget.rounds else 1, *schedule)
        for _ in range(_DOUBLINGS):
            if not self._lengthen(x[:_SAMPLE]):
                break
            self._fit_policy(x, _LATER_FIT, _LATER_RATE)
        return self._start_again(x, failed) if (failed := self._failed()) > _SHAKY else failed

    def fit_barrier(self, x: Array, report: Callable[[float], None]) -> None:
        self._quieten()
        budget, data = self.budget, self._labelled(x if self.settled else x[: len(x) // 2])
        for done in range(budget.rounds):
            report(done / budget.rounds)
            self._fit_value(data, budget.value_steps, 1 - done / (budget.rounds + 1))
            new = self._explore(budget.states)
            if done == 0 and not self.settled:  # the edge is now roughly known, so the backup can practise there
                self._fit_policy(np.vstack([x[: len(new)], new]), _LATER_FIT, _LATER_RATE)
                data = self._labelled(x)
            data = [np.vstack(pair) for pair in zip(data, self._labelled(new), strict=True)]
        self._fit_value(data, 2 * budget.value_steps, 1 / (budget.rounds + 1))

    def value_errors(self) -> Array:
        """By how much the finished value overstates the least clearance, under the true noise, near the edge."""
        x, learned, self.setting.noise_scale = self._explore(self.budget.states // 2), self.learned(), 1.0
        values = self._values(learned, x)
        near = np.argsort(np.abs(values - _EDGE / 2))[: len(x) // 2]
        errors: Array = values[near] - self.label(learned.policy, x[near], self.rng).min(axis=1)
        return errors

    def fit_path(self) -> float:
        """From wherever the backup holds the fixed boundaries. Returns the error that a result reports."""
        setting, learned, features, paths = self.setting, self.learned(), [], []
        x = np.vstack(
            [setting.draw(self.rng, self.budget.states), setting.where.draw_safe(self.rng, self.budget.states)]
        )
        x = self.rng.permutation(x[np.argsort(self._values(learned, x) < -_EDGE / 2, kind="stable")[: len(x) * 3 // 4]])
        for chunk in np.array_split(x[: self.budget.states // 2 * 2].reshape(-1, 2, x.shape[1]), 1 + len(x) // _SAMPLE):
            states, moves = self.label.moves(learned.policy, chunk.reshape(-1, x.shape[1]), self.rng)
            for first in (int(share * len(moves)) for share in SUFFIXES):
                features.append(setting.see(states[first])[0])
                paths.append(waypoints(moves[first:]))
        fresh, truth = np.vstack(features[-len(SUFFIXES) :]), np.vstack(paths[-len(SUFFIXES) :])
        seen = np.vstack(features[: -len(SUFFIXES)] or features), np.vstack(paths[: -len(SUFFIXES)] or paths)
        self.path = fit_path(*seen, [], _PATH_FITS * self.budget.value_steps, self.rng)
        misses, lengths = (
            np.linalg.norm(part.reshape(len(part), WAYPOINTS, -1), axis=2).max(axis=1)
            for part in (network.forward(self.path, fresh) - truth, truth)
        )
        return float(np.quantile(misses - STRETCH * lengths, _RARELY))

    def _rule(self) -> BackupRule:
        return untuned(self.setting.model, self.setting.problem, self.learned())

    def _lengthen(self, x: Array) -> bool:
        """Double the rollouts if the backup's closest calls come after their end, and they can grow."""
        setting, length = self.setting, self.setting.stride * self.setting.steps
        if self.label.overrun(self.learned().policy, x, self.rng) < _OVERRUN:
            return False
        setting.look_ahead(2 * length)
        self.label = Labeller(setting, self.radius, self.spread)
        return setting.stride * setting.steps > length

    def _failed(self) -> float:
        """The share of whole episodes that the backup fails on its own."""
        rule = self._rule().alone()
        return float(Simulator(self.recorder.plants, self.rng).run(rule, idle(rule, _EPISODES, self.rng)).failed.mean())

    def _start_again(self, x: Array, failed: float) -> float:
        """Where few states can be saved, gradients mislead. So stay near an earlier policy, or a regulator."""
        tried, linear = [(failed, self.policy.layers)], None if self.warm_start else self.setting.regulator()
        if start := self.warm_start if linear is None else network.with_linear(self._new_policy(), linear):
            self.policy.restart(start)
            tried.append((self._failed(), self.policy.layers))
            self._quieten()
        for _ in range(2):
            least = self.label(self.learned().policy, x[: 3 * _SAMPLE], self.rng).min(axis=1)
            held = x[least.argsort()[::-1][: _SAMPLE // 2]]
            starts = self.setting.where.draw_starts(self.rng, len(held))
            reaches = self.rng.uniform(0, _PAST_HELD, (len(held), 1))
            self._fit_policy(starts + reaches * (held - starts), _GENTLE_FIT, _GENTLE_RATE)
            tried.append((self._failed(), self.policy.layers))
            if tried[-1][0] > tried[-2][0] + _SHAKY:
                break
        failed, layers = min(reversed(tried), key=lambda one: max(one[0], _SHAKY / 2))
        self.policy.restart(layers)
        self.settled = True
        return failed

    def _quieten(self) -> None:
        """Rollouts are as noisy as the backup can bear from the start. Any more, and no state would have a value."""
        starts = self.setting.where.draw_starts(self.rng, _EPISODES)
        for scale in NOISE_SCALES:
            self.setting.noise_scale = scale
            if (self.label(self.learned().policy, starts, self.rng).min(axis=1) < 0).mean() < _BORNE:
                break

    def _new_policy(self) -> Layers:
        m = len(self.setting.model.inputs)
        return network.new_layers([self.setting.features, *[max(32, 4 * m)] * 2, m], self.rng)

    def _fit_value(self, data: list[Singles], steps: int, share: float) -> None:
        self.value.fit(data, _VALUE_RATE * share * np.linspace(1, 0.03, steps), self.rng)

    def _fit_policy(self, x: Array, budget_share: float, rate: float, first_share: float = 1.0) -> None:
        """The rate falls to 0 over the last two thirds."""
        for done in np.linspace(0, 1, int(budget_share * self.budget.policy_steps), endpoint=False):
            batch = x[self.rng.integers(len(x), size=BATCH)]
            self.policy.step(batch, rate * min(1, 1.5 * (1 - done)), min(first_share + 3 * done, 1), self.rng)

    def _labelled(self, x: Array) -> list[Singles]:
        parts = (*self.setting.see(x), self.label(self.learned().policy, x, self.rng))
        return [np.asarray(part, np.float32) for part in parts]

    def _explore(self, count: int) -> Array:
        """States near the filter's edge: those that attackers reach, and those that their proposals would."""
        rng, learned = self.rng, (rule := self._rule()).learned
        self.adversary.evolve(rule, 3)
        plans = Plans.join(every_kind(rule, 3 * _EPISODES // 5, rng), bang_bang(rule, 2 * _EPISODES // 5, rng))
        plans.starts[::2] = self._where_held(learned, len(plans.starts[::2]))
        attacked = self._near_edge(rule, plans, count * 3 // 4)
        x = np.vstack([attacked, self._near_edge(rule, tracking(rule, _EPISODES // 2, rng), count // 4)])
        advance, steps = self.label.mean.draw(len(x), rng), rng.choice([0, 0, 1, 1, 2, 3], (len(x), 1))
        u = self.setting.where.actions.toward(mostly_extreme(rng, (len(x), len(rule.model.inputs))))
        for step in range(3):
            x = np.where(steps > step, advance(x, u), x)
        finite: Array = x[np.isfinite(x).all(axis=1)]
        return finite

    def _values(self, learned: Learned, x: Array) -> Array:
        features, clearances = self.setting.see(x)
        values: Array = (clearances - losses(network.forward(learned.value, features))).min(axis=1)
        return values

    def _where_held(self, learned: Learned, count: int) -> Array:
        x = self.setting.draw(self.rng, 4 * count)
        return x.take(np.argsort(self._values(learned, x) < _EDGE / 2, kind="stable")[:count], axis=0)

    def _near_edge(self, rule: BackupRule, plans: Plans, count: int) -> Array:
        """Of the states that these plans reach, and any others since the last call."""
        self.adversary.simulator.run(rule, plans)
        x = self.rng.permutation(self.recorder.collect())[: 6 * count]
        x = x[self.setting.see(x)[1].min(axis=1) > -_EDGE / 2]
        weights = _ELSEWHERE + np.exp(-((self._values(rule.learned, x) / _EDGE) ** 2))
        chosen: Array = x[np.argsort(self.rng.exponential(size=len(x)) / weights)[:count]]
        return chosen
