"""Turn the risk into thresholds on a learned value, against an adversary that searches. Then prove it."""

from functools import cached_property

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, binomial, progress
from ..adversary import Adversary
from ..attackers import Plans, every_kind, flailing, idle, luring
from ..credible import credible_radius
from ..engine import CRUDE, Attempt, Evidence, Request, Rule, Tally
from ..episodes import Simulator, Trials
from ..interference import changed
from ..refusal import WIDER, blame_by_simulation, usual_way, widened
from ..testing import ATTEMPTS, prove, shortfall
from . import job
from .rule import BackupRule

_USUAL_INTERFERENCE = 0.15
"""About what it reaches where it does well. An engine that does better spares the user its training."""
_LEAST_THRESHOLD = 0.01
"""About the error of a well fitted value of four states."""
_HEADROOM = 1.25
"""For attackers that search for longer than ours."""
_STRETCH = 1.2
_RETREAT = 0.03
"""The least threshold after a failed proof. Failures that a small step does not cure need a large one."""
_OVERRIDING = 0.9
"""A filter that changes this share of mild proposals near the start hardly listens to the policy."""


class BackupDraft:
    """The networks are trained when they are first needed, and serve every risk."""

    def __init__(self, request: Request) -> None:
        self.request, self.radius = request, credible_radius(*request[:2], request.confidence)
        self.plants = request.plants(self.radius)

    def outlook(self) -> float:
        return _USUAL_INTERFERENCE

    @cached_property
    def trained(self) -> tuple[BackupRule, Plans | None]:
        return self._train(self.request.problem, job.budget_for(self.request.model), "Learning a backup and its value")

    @cached_property
    def unaided(self) -> tuple[Plans, Trials]:
        """Episodes of the backup on its own, from the start that suits it least."""
        simulator, rule = Simulator(self.plants, self.request.rng("backup alone")), self.trained[0].alone()
        plans = idle(rule, 400, simulator.rng)
        worst = plans.take([simulator.run(rule, plans).lowest.min(axis=1).argmin()])
        return worst, simulator.run(rule, worst.take(np.zeros(400, dtype=int)))

    @cached_property
    def room(self) -> Array:
        """What the backup keeps of each clearance. A threshold near that would make it take over everywhere."""
        room: Array = np.maximum(np.median(self.unaided[1].usual, axis=0), 0)
        return room

    def attempt(self, risk: float) -> Attempt:
        (rule, evolved), failed = self.trained, self.unaided[1].failed
        tally = Tally(int(failed.sum()), len(failed))
        self.worst = self.unaided[0]
        if evolved is None or binomial.lower_bound(*tally, 0.99) > risk:
            least = 1.0 if evolved is None else binomial.upper_bound(*tally, 0.99)
            return Attempt(rule.alone(), Evidence("simulated", least, {"the backup alone": tally}))
        request, simulator = self.request._replace(risk=risk), Simulator(self.plants, self.request.rng("thresholds"))
        # With more states the value errs more, and a search sees less of it.
        size = float(np.clip(len(request.model.states) / 4, 1, 4))
        adversary, results, threshold = Adversary(simulator, evolved), [], _LEAST_THRESHOLD * size**1.75
        with progress("Bounding the risk", ATTEMPTS) as report:
            for attempt in range(ATTEMPTS):
                ceilings = self.room * (1 - 0.5 ** (attempt + 1))
                first, threshold = threshold, _threshold(rule, adversary, risk, threshold, ceilings)
                if attempt == 0 and threshold > 2 * first:  # the value may err most where most is given up
                    wary = rule.with_losses_stretched(_STRETCH)
                    if (lower := _threshold(wary, adversary, risk, first, ceilings)) < 0.8 * threshold:
                        rule, threshold = wary, lower
                threshold *= _HEADROOM
                rule = rule.with_thresholds(np.minimum(threshold, ceilings))
                self.worst, trials = adversary.worst(rule, 6)
                evidence = prove(request, simulator, rule, self.worst, float(trials.failed.mean()))
                results.append(Attempt(rule, evidence))
                report(attempt + 1)
                held = evidence.least_risk <= risk
                # A filter that only just passes would fall to a longer search, so a safer one is tried.
                if held and max(k / n for k, n in evidence.tallies.values()) <= risk / 5:
                    break
                threshold = _HEADROOM * threshold if held else max(1.5 * threshold, _RETREAT * 2.3**attempt)
        best, evidence = min(reversed(results), key=lambda result: max(result.evidence.least_risk, risk))
        return Attempt(best, evidence._replace(caveat=_caveat(request, best)))

    def blame(self, failed: Attempt) -> tuple[str, str]:
        """If the backup holds on its own, it is the value that fell short. If not, lift one suspect at a time."""
        request, rule, (worst, trials) = self.request, self.trained[0].alone(), self.unaided
        simulator = Simulator(self.plants, request.rng("cause"))
        if trials.failed.mean() <= request.risk / 2:
            return blame_by_simulation(request, simulator, failed.rule, self.worst) or ("search", "")
        if found := blame_by_simulation(request, simulator, rule, worst):
            return found
        wider, budget = widened(request.problem), job.budget_for(request.model)._replace(rounds=0)
        stronger = self._train(wider, budget, "Finding the cause")[0].alone()
        detail = f"The best policy found fails {trials.failed.mean():.0%} of episodes. {usual_way(rule, trials)}"
        share = simulator.run(stronger, worst.take(np.zeros(400, dtype=int))).failed.mean()
        if share <= max(request.risk, trials.failed.mean() / 10):
            return "inputs", f"{detail} With limits {WIDER} times as wide, it fails {share:.0%}."
        return "search", f"{detail} Limits {WIDER} times as wide did not help: the noise may be too much for the box."

    def _train(self, problem: Problem, budget: job.Budget, title: str) -> tuple[BackupRule, Plans | None]:
        model, seed = self.request.model, int(self.request.rng("training").integers(2**62))
        spread = self.request.real.spread if self.request.real else None
        earlier = last.learned if isinstance(last := self.request.previous, BackupRule) else None
        asked = job.Job(model, problem, self.radius, budget.warm() if earlier else budget, seed, spread, earlier)
        learned, evolved = job.train(asked, title)
        return BackupRule(model, problem, learned, np.zeros(learned.value[-1].shape[1])), evolved


def _threshold(rule: BackupRule, adversary: Adversary, risk: float, threshold: float, ceilings: Array) -> float:
    """Here the risk becomes a threshold: it rises until the closest approaches of attackers leave room for the risk.

    One serves every way to fail. An error of the value that the search found in one may lie unfound in another.
    """
    simulator, rng = adversary.simulator, adversary.rng
    for _ in range(4):
        rule = rule.with_thresholds(np.minimum(threshold, ceilings))
        evolved = adversary.evolve(rule, 4).take(np.arange(300) % 10)
        others = flailing(rule, 250, rng), luring(rule, 150, rng), every_kind(rule, 100, rng)
        trials = simulator.run(rule, Plans.join(evolved, *others))
        lack = shortfall(np.maximum(trials.lowest.min(axis=1, keepdims=True), -threshold / 2), risk).item()
        threshold += float(np.clip(lack + 4 * threshold * trials.failed.mean(), 0, 2 * threshold))
        if lack < threshold / 4 and trials.failed.mean() <= risk:
            break
    return threshold


def _caveat(request: Request, rule: Rule) -> str:
    share = changed(request, rule)
    return f"{CRUDE}: it changes {share:.0%} of mild proposals near the start." if share > _OVERRIDING else ""
