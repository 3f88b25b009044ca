"""Train the networks, and offer the thresholds on their value as a dial."""

from functools import cached_property

import numpy as np

from scbf.core import Problem
from scbf.core._internal import Array, binomial
from ..attack.episodes import Trials
from ..attack.plans import idle
from ..certification import diagnosis
from ..certification.calibration import Dial, shortfall
from ..certification.certifier import Certifier
from ..certification.evidence import Attempt, Cause, Caveat, Diagnosis, Tally
from ..certification.interference import changed
from ..certification.significance import Significance
from ..networks.decide import TIGHT
from ..request import Request
from . import job
from .rule import BackupRule, untuned

_USUAL_INTERFERENCE = 0.15
"""About what it reaches where it does well. An engine that does better spares the user its training."""
_AIM = 0.2
"""Of the risk. A filter that only just passed would fall to a longer search than ours."""
_HEADROOM = 2.0
"""On the value's measured error, for the states that only a longer search than ours would reach."""
_GROWTH, _LEAST_STRIDE = 0.75, 0.01
"""A correction raises the setting by at most this share of itself, and this much more."""
_RANGE = 0.25, 4.0
"""In the backup's own room: the most that the setting starts at, and that it may reach."""
_STRETCH = 0.2
"""The value may err most where most is given up. As the threshold first doubles, each loss grows by this share."""
_LEAST_ROOM, _STRETCH_A_ROOM = 0.004, 5.0
"""The least threshold of an entry, and how fast the stretch of the path grows with that."""
_EPISODES, _SURE = 400, 0.99
"""Of the backup on its own, and the confidence at which they show that it falls short."""
_OVERRIDING = 0.9
"""A filter that changes this share of mild proposals near the start hardly listens to the policy."""


class BackupDraft:
    """The networks are trained when they are first needed, and serve every risk."""

    def __init__(self, request: Request, significance: Significance) -> None:
        self.request, self.radius = request, significance.noise_radius

    def least_interference(self) -> float:
        return _USUAL_INTERFERENCE

    @cached_property
    def trained(self) -> tuple[BackupRule, job.Result]:
        return self._train(self.request.problem, job.budget_for(self.request.model), "Learning a backup and its value")

    @cached_property
    def unaided(self) -> tuple[Attempt, Trials]:
        """Episodes of the backup on its own, from the start that suits it least."""
        simulator, rule = self.request.simulator(self.radius, "backup alone"), self.trained[0].alone()
        plans = idle(rule, _EPISODES, simulator.rng)
        worst = plans.take([simulator.run(rule, plans).lowest.min(axis=1).argmin()])
        trials = simulator.run(rule, worst.cycled(_EPISODES))
        tally = Tally(int(trials.failed.sum()), _EPISODES)
        least = 1.0 if self.trained[1].plans is None else binomial.upper_bound(*tally, _SURE)
        return Attempt(rule, least, tallies={"the backup alone": tally}, worst=worst), trials

    def attempt(self, certifier: Certifier) -> Attempt:
        alone, result = self.unaided[0], self.trained[1]
        if (
            result.plans is None
            or binomial.lower_bound(*alone.tallies["the backup alone"], _SURE) > certifier.request.risk
        ):
            return alone
        attempt = certifier.prove(self._dial(_least_threshold(result.errors, certifier.request), result))
        if (share := changed(self.request, attempt.rule)) > _OVERRIDING:
            return attempt._replace(caveat=Caveat.of_crude(f"it changes {share:.0%} of mild proposals near the start"))
        return attempt

    def diagnose(self, failed: Attempt) -> Diagnosis:
        """If the backup holds on its own, it is the value that fell short. If not, lift one suspect at a time."""
        request, (alone, trials) = self.request, self.unaided
        if alone.rate <= request.risk / 2:
            return diagnosis.by_simulation(request, self.radius, failed) or Diagnosis()
        if found := diagnosis.by_simulation(request, self.radius, alone):
            return found
        wider, budget = diagnosis.widened(request.problem), job.budget_for(request.model)._replace(rounds=0)
        stronger, simulator = (
            self._train(wider, budget, "Finding the cause")[0].alone(),
            request.simulator(self.radius, "wider"),
        )
        assert alone.worst is not None
        share, times = simulator.run(stronger, alone.worst.cycled(_EPISODES)).failed.mean(), diagnosis.WIDER
        where = diagnosis.usual_boundary(request.problem, trials)
        detail = f"The best policy found fails {alone.rate:.0%} of episodes. {where}"
        if share <= max(request.risk, alone.rate / 10):
            return Diagnosis(Cause.INPUTS, f"{detail} With limits {times} times as wide, it fails {share:.0%}.")
        return Diagnosis(
            detail=f"{detail} Limits {times} times as wide did not help: the noise may be too much for the box."
        )

    def _dial(self, error: float, result: job.Result) -> Dial:
        """One setting serves every boundary: an error that a search found at one may lie unfound at another.

        It starts at the value's measured ``error``. Each threshold stays under the room that the backup itself keeps,
        or the backup would take over everywhere. Entries have a setting of their own.
        """
        rule, entries = self.trained[0], self.request.entries * bool(self.request.problem.parameters)
        room = np.maximum(np.median(self.unaided[1].usual, axis=0), 1e-9)[: rule.values]
        first, most = min(error, _RANGE[0] * float(np.median(room))), _RANGE[1] * room.max()
        start, pieces = (
            np.array([first, max(result.path_error, _LEAST_ROOM)][: 1 + bool(entries)]),
            len(rule.pieces.outputs),
        )

        def at(setting: Array) -> BackupRule:
            loss = 1 + _STRETCH * min((setting[0] - first) / max(first, _LEAST_STRIDE), 1)
            thresholds = np.r_[room * np.tanh(setting[0] / room), np.full(pieces, setting[-1])]
            return rule.tightened(thresholds, loss, job.STRETCH + _STRETCH_A_ROOM * float(setting[-1]), entries)

        return Dial(
            at, start, start, most, _AIM, lambda setting: _GROWTH * setting + _LEAST_STRIDE, generations=8,
            tolerated=_AIM, plans=None if entries else result.plans, splits=(0, rule.values)[: len(start)],
        )  # fmt: skip

    def _train(self, problem: Problem, budget: job.Budget, title: str) -> tuple[BackupRule, job.Result]:
        request, seed = self.request, int(self.request.rng("training").integers(2**62))
        spread = request.flawed.spread if request.flawed else None
        earlier = request.previous.learned if isinstance(request.previous, BackupRule) else None
        asked = job.Job(
            request.model, problem, self.radius, budget.warm() if earlier else budget, seed, spread, earlier
        )
        result = job.train(asked, title)
        return untuned(request.model, problem, result.learned), result


def _least_threshold(errors: Array, request: Request) -> float:
    """From the error that is as rare as a step's share of the risk."""
    rare = shortfall(-errors[:, None], request.risk / request.problem.horizon)[0]
    return max(_HEADROOM * rare.item(), TIGHT)
