"""Between episodes: move the caps, measure the risk, and now and then train the networks again."""

import math
from typing import Any

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, Ensemble, Flags, Networks, Worker, check, domain, model_of
from scbf.filters import RiskFilter
from scbf.filters._internal import (
    ActionValueRule,
    Adapter,
    Budget,
    Job,
    find_reach,
    learn_action_value,
    measured_filter,
    rule_of,
)
from scbf.identification import Transitions
from scbf.identification._internal import fit_ensemble, take
from .._builder import Progress
from .._deployment import MeasuredDeployment
from .._exploration.operating_point import OperatingPoint
from .._exploration.regulator import circles, linear_regulator
from .._record import Outcome, Record, rarest
from .caps import RISE, Caps
from .cyclic import still_cyclic
from .support import Support, ends

BUDGET = Budget()
_ROWS_A_VARIABLE, _LEAST_ROWS = 50, 400
"""Before the first filter."""
_SECTORS, _ROWS_A_SECTOR = 12, 10
"""And so many in each sector of an angle that may start anywhere, for which it waits at most an episode a sector."""
_YOUNG, _GROWTH = 8000, (2.0, 1.5)
"""The rows grow by the first factor between rounds until there are so many, and then by the second."""
_AFTER_FAILING, _AFTER_RISING, _LONGEST_WAIT = 1.05, 1.2, 200_000
"""By these after a failure, and once a cap has risen as far as it may. And by no more than so many rows."""
_LATEST, _EARLIER = 30_000, 50_000
"""A round trains on so many of the latest rows, and of the most rarely visited before those."""
_ROOMY, _LEAST_SCALE = 0.4, 0.25
"""In half-widths, the most that an entry's scale is. And the least share of that, or of the usual, that any is."""
_PROBES, _NOISE_PROBES = 32, 1000
"""The states at which the inputs' effect is looked at, and the noise."""
_LOST = 1.2
"""Steps that start beyond this exposure are not learned from."""


class NetworkBuilder:
    """Keeps a filter in force from the first round on. Its certificate counts the episodes behind it.

    Attributes:
        reason: Why the model is a network.
        last: The last filter, which may since have been withdrawn.
    """

    def __init__(self, problem: Problem, risk: float, record: Record, point: OperatingPoint, reason: str) -> None:
        self.problem, self.risk, self.record, self.point, self.reason = problem, risk, record, point, reason
        self.enough = max(_ROWS_A_VARIABLE * (len(problem.states) + len(problem.inputs)), _LEAST_ROWS)
        self.progress, self.worker = Progress(self.enough), Worker()
        self.given = domain(problem).parameters
        self.caps, self.support = Caps(len(point.clear) + len(self.given.clearances.names), risk), Support(point.x)
        self.support.survive(record.table()[:, : len(point.x)])
        self.failures, self.episodes, self.waiting = 0, 0, list[float]()
        self.last: RiskFilter | None = None

    @property
    def shield(self) -> RiskFilter | None:
        return self.last if self.progress.valid else None

    def is_due(self) -> bool:
        """The first backup is learned from a plant that is being held."""
        held = self.progress.valid or not any(one.failed for one in self.record.episodes[-1:])
        due = self.record.rows >= self.progress.due + (0 if held else self.enough)
        return due and (self.last is not None or self._has_gone_round())

    def _has_gone_round(self) -> bool:
        """No trust region bounds an angle that may start anywhere, so the first model should have seen all of it."""
        where = domain(self.problem)
        free = np.flatnonzero(where.wraps & (np.ptp(where.start_box, axis=0) > np.ptp(where.box, axis=0) / 2))
        if not len(free) or len(self.record.episodes) >= _SECTORS:
            return True
        x = where.wrap(self.record.table()[:, : len(where.names)])
        return all(np.histogram(x[:, i], _SECTORS, tuple(where.box[:, i]))[0].min() >= _ROWS_A_SECTOR for i in free)

    def takes_probe(self) -> bool:
        return False

    def deploy(self, shield: RiskFilter, adapter: Adapter, count: int) -> MeasuredDeployment:
        return MeasuredDeployment(shield, count, self.risk, float(self.caps.levels.mean()))

    def attempt(self, seed: int) -> None:
        now, rows, where = self.progress, self.record.rows, domain(self.problem)
        old, data = _rule(self.last) if self.last else None, self._data()
        scales = old.learned.scales if old else self._scales(data.x)
        fixed = scales[: len(self.point.clear)]
        data = take(data, np.asarray((self.point.clearances(data.x) > (1 - _LOST) * fixed).all(axis=1)))
        (ensemble, cyclic), pairs = self._fit(data, fixed, old.networks if old else None, seed), circles(data.x)
        bounded = ~where.wraps & ~self.record.inferred.settings & ~np.isin(np.arange(len(where.names)), pairs)
        reach = find_reach(model_of(ensemble), self.problem, data.x[:: 1 + len(data) // _PROBES])
        noise = ensemble.dt * ensemble.networks.levels(np, data.x[:: 1 + len(data) // _NOISE_PROBES]).mean(axis=0)
        earlier = old.learned.trusted if old else None
        trusted = self.support.trusted(data.x, noise, earlier, bounded & ~self.given.exposed)
        job = Job(
            ensemble.networks, ensemble.dt, where.input_box, np.hstack([data.x, data.u, data.d]), self.point.x,
            np.vstack([where.box, where.wraps]), where.clearances.tape, scales, trusted, self.support.walled,
            ends(data.x, data.x_next[where.allowed(data.x_next)]), pairs,
            linear_regulator(data.x, where.actions.directions(data.u), data.x_next, self.point.x),
            reach, where.actions.directions(where.actions.rows), self.given.exposed, cyclic,
            (old.learned, old.networks.scaling) if old else None, BUDGET, seed,
        )  # fmt: skip
        if not old:
            self.caps.begin(where.actions.directions(data.u))
        rule = ActionValueRule(model_of(ensemble), self.problem, learn_action_value(job, self.worker), self.caps.levels)
        self.caps.fitted, now.valid, now.builds, now.fitted = self.caps.levels, True, now.builds + 1, rows
        now.due = min(math.ceil(rows * _GROWTH[rows >= _YOUNG]), rows + _LONGEST_WAIT)
        self._measure(rule)

    def review(self, outcome: Outcome) -> str:
        """Take in an episode. Gives a reason to withdraw the filter, if there is one."""
        x, u, _, x_next = np.split(outcome.rows, self.record.cuts, axis=1)
        failed = outcome.episode.failed or not domain(self.problem).allowed(x_next).all()
        if not failed:
            self.support.survive(x)
        if not (self.last and outcome.shield and outcome.shield.certificate.kind == "measured"):
            return ""
        self._count(outcome, failed)
        rule = _rule(outcome.shield)
        self._move_caps(rule, x, u, x_next, outcome.layouts, failed)
        self._measure(_rule(self.last))
        return "it failed while the backup acted alone" if failed and not rule.caps.min() else ""

    def withdraw(self, finding: str, points: Array | None) -> str:
        self.progress.valid, self.progress.due = False, self.record.rows + self.enough
        return "The learned backup cannot hold the plant"

    def stop(self, reason: str) -> None:
        self.progress.stopped, self.progress.valid = reason, False
        self.close()

    def restart(self) -> None:
        self.progress.stopped, self.progress.due = "", self.record.rows + self.enough

    def close(self) -> None:
        self.worker.close()

    def stored(self) -> dict[str, Any]:
        counts = {"reason": self.reason, "failures": self.failures, "episodes": self.episodes}
        return counts | {"caps": self.caps.stored(), "support": self.support.stored()}

    def restore(self, stored: dict[str, Any]) -> None:
        """After ``last`` and ``progress`` have been."""
        self.episodes = check.count(stored["episodes"], "episodes", least=0)
        self.failures = check.count(stored["failures"], "failures", least=0, most=self.episodes)
        self.caps.restore(stored["caps"])
        self.support.restore(stored["support"])
        if self.last and self.last.certificate.kind == "measured":
            self._measure(_rule(self.last))
        else:
            self.last = None

    def _count(self, outcome: Outcome, failed: bool) -> None:
        """A failure counts at once. An episode that was cut short had less time in which to fail, and does not count.

        Any other waits for all that began before it, or else short episodes would crowd out those that fail late.
        """
        waiting = self.waiting + [outcome.number] * (outcome.whole and not failed)
        self.waiting = [number for number in waiting if number > outcome.oldest]
        self.failures, self.episodes = self.failures + failed, self.episodes + failed + len(waiting) - len(self.waiting)

    def _fit(self, data: Transitions, scales: Array, earlier: Networks | None, seed: int) -> tuple[Ensemble, Flags]:
        """Also gives the states that the ensemble does not read. One that it has read is read from then on."""
        cyclic, emphasis = self.given.exposed, self._emphasis(data.x, scales)
        if earlier:
            cyclic = cyclic & ~earlier.linear[0][0, len(earlier.scaling.angles) :][: len(cyclic)].any(axis=1)
        while True:
            ensemble = fit_ensemble(data, BUDGET.model_steps, seed, emphasis, earlier, self.worker, cyclic)
            if np.array_equal(cyclic, cyclic := still_cyclic(ensemble.networks, data, cyclic)):
                return ensemble, cyclic

    def _move_caps(
        self, rule: ActionValueRule, x: Array, u: Array, x_next: Array, layouts: Array, failed: bool
    ) -> None:
        if not len(x):
            return
        now, exposures = self.progress, rule.exposures(x_next, layouts)
        steps = 1 + int(np.append(exposures.max(axis=1)[:-1] >= 1, True).argmax())
        x, u, exposures, layouts = x[:steps], u[:steps], exposures[:steps], layouts[:steps]
        if failed:  # also if only the environment says so
            exposures[-1, exposures[-1].argmax()] = max(exposures[-1].max(), 1)
        calm, hit = (
            np.asarray((rule.exposures(x, layouts) <= rule.caps).all(axis=1)),
            exposures[-1].argmax() >= len(self.point.clear),
        )
        walled = failed and not hit and self.support.fail(x, calm)
        first = rule.action_values(x[:1], layouts[:1])[0]
        self.caps.update(rule.caps, exposures, rule.action_values(x, layouts, u), first, walled)
        if now.valid and (failed or (self.caps.levels >= self.caps.fitted + RISE).any()):
            now.due = min(
                now.due, math.ceil(now.fitted * (1 if walled else _AFTER_FAILING if failed else _AFTER_RISING))
            )

    def _measure(self, rule: ActionValueRule) -> None:
        capped = rule.with_caps(self.caps.levels)
        self.last = measured_filter(capped, self.risk, self.failures, self.episodes, self.reason, self.record.entries)

    def _scales(self, x: Array) -> Array:
        """The clearance of each boundary at which its exposure is 0. Among entries, that is so at every start."""
        usual: Array = np.maximum(self.point.clear, np.median(self.point.clearances(x), axis=0))
        if not self.given:
            return usual
        least = self.point.clearances(domain(self.problem).start_points).min(axis=0)
        seen = [self.given.clearance(start[None], layout[None])[0] for start, layout in self.record.starts]
        nearest = np.min([np.full(len(self.given.clearances.names), _ROOMY), *seen], axis=0)
        return np.append(np.maximum(least, _LEAST_SCALE * usual), np.maximum(nearest, _LEAST_SCALE * _ROOMY))

    def _data(self) -> Transitions:
        data = self.record.transitions(self.record.since)
        chosen = np.arange(len(data)) >= len(data) - _LATEST
        chosen[~chosen] = rarest(take(data, ~chosen), _EARLIER)
        return take(data, chosen)

    def _emphasis(self, x: Array, scales: Array) -> Array:
        """The mean slope of the exposures in each state."""
        x, nudges = x[:: 1 + len(x) // 200, None], 0.01 * x.std(axis=0) + 1e-12
        changes = (self.point.clearances(x + np.diag(nudges)) - self.point.clearances(x)) / scales
        emphasis: Array = np.abs(changes).mean(axis=(0, 2)) / nudges
        return emphasis


def _rule(shield: RiskFilter) -> ActionValueRule:
    rule = rule_of(shield)
    assert isinstance(rule, ActionValueRule)
    return rule
