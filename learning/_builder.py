"""Between episodes: decide when to fit and build, do so, and give up on a plant that cannot be learned."""

import dataclasses
import math
import warnings
from collections.abc import Iterable
from typing import Any

from scbf.core import Model, Problem, RiskUnreachable, ScbfError, ScbfWarning
from scbf.core._internal import Array, binomial, caps, check, dynamics
from scbf.filters import RiskFilter
from scbf.filters._internal import ENTRIES, Adapter, successor
from scbf.identification._internal import fit_locally
from ._choice import FormulasDoNotFit, check_fit
from ._deployment import Deployment
from ._extrapolation import with_extrapolation_error
from ._record import Outcome, Record, subsample
from ._region import Coverage, has_grown, is_short, share
from ._review import agree, is_sharper

_ROWS_A_VARIABLE, _VAGUE, _FIRST_EPISODES = 200, 0.25, 8
"""A first filter is tried with these rows, if error bars are under this share of the rates, or after these episodes."""
_LEAST_OF_ENOUGH, _LEAST_OF_BELIEVED = 1 / 4, 1 / 10
"""An attempt that episodes bring forward needs new rows: these shares of a first fit's, and of those there are."""
_GROWING, _GROWN = 3.0, 5.0
"""The rows grow by these factors until the next attempt: while the region grows, and once it does not."""
_WHILE_VAGUE, _RETRY, _RETRY_IN_FORCE = 2.0, 1.3, 1.5
"""And by these while error bars are too wide, after a refusal, and after one that leaves a filter in force."""
_ROUND = 3
"""Refusals come in rounds of so many. Each gives noise more room, and the last of each round is thorough."""
_ROOM_A_REFUSAL = 0.5
_ATTEMPTS, _PATIENT_ATTEMPTS = 2 * _ROUND, 3 * _ROUND
"""Refusals before it gives up, and before it does if more data would help."""
_PROBES, _EPISODES_A_PROBE = 6, 1.5
"""The most episodes between two builds that are taken from the agent, and the episodes of data that earn one."""
_PROBING_SPAN = 3
"""Probes are spread over the last episodes before a build: one for every so many that the data hold."""
_SHORT_LIVED, _MOST_WITHDRAWALS = 20, 4
"""It gives up after so many certificates in a row that each lasted fewer episodes than that."""
_EXPECTED_FAILURES = 10
"""A certificate that failures refute was short-lived if its risk allowed fewer than so many by then."""
_DISTRUSTED = 2
"""After more withdrawals in a row than this, the earlier data are forgotten even if the new agree with them."""
_SURPRISES, _ROWS_OF_A_SURPRISE = 10, 1 / 3
"""So many withdrawals on new ground are taken for part of learning. Each costs this share of a first fit's rows."""
_MORE_ENTRIES = 1.5
"""A filter is certified for this many times the most entries that have been seen at once."""
_ODDS, _SLIGHTLY_HIGHER = 1e4, 3
"""Failures refute a certificate if this many times its risk, or a far higher one, makes them so much more likely."""


@dataclasses.dataclass
class Progress:
    """All that has to be kept of a builder, beside its filter."""

    due: int
    """The rows at which to try next."""
    began: int = 0
    """The episodes at the last withdrawal."""
    tried: int = 0
    """The rows at the last refusal or withdrawal."""
    refusals: int = 0
    lacks_data: bool = False
    """Whether more data would have cured the last refusal."""
    probes: int = 0
    """Episodes that may still be spent on probing before the next attempt."""
    valid: bool = False
    """Whether the last filter is in force."""
    builds: int = 0
    built: int = 0
    """The episodes when it was built."""
    suspect: int | None = None
    """After a withdrawal, the rows before this one may be of a plant that is no more."""
    retreats: int = 0
    """Short-lived certificates in a row."""
    surprises: int = 0
    """Withdrawals that came where the model had seen no data."""
    fitted: int = 0
    """The rows when the last filter was built."""
    distrust: tuple[float, ...] = (0.0, 0.0)
    """Cumulative sums of the log odds that far more episodes fail than the risk allows, and that a few more do."""
    stopped: str = ""
    """Why it has given up."""

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Progress":
        now = cls(**stored)
        for name, value in vars(now).items():
            if type(getattr(cls(0), name)) is int or (name == "suspect" and value is not None):
                check.count(value, name, least=0)
        far, near = (check.number(total, "distrust") for total in now.distrust)
        return dataclasses.replace(now, distrust=(far, near))


class Builder:
    """``last`` is the last filter that was certified, which may since have been withdrawn."""

    def __init__(self, problem: Problem, risk: float, basis: Iterable[str] | None, record: Record) -> None:
        self.problem, self.risk, self.basis, self.record = problem, risk, basis, record
        self.enough = _ROWS_A_VARIABLE * (len(problem.states) + len(problem.inputs) + 2)
        self.progress, self.count, self.warned = Progress(self.enough), len(record.filled), False
        self.last: RiskFilter | None = None

    @property
    def shield(self) -> RiskFilter | None:
        return self.last if self.progress.valid else None

    def is_due(self) -> bool:
        return self.record.rows >= self.progress.due or self._has_waited()

    def _has_waited(self) -> bool:
        """Until there is a filter, short episodes do not put an attempt off."""
        now = self.progress
        episodes = int(max(_FIRST_EPISODES, self.count) * _RETRY ** min(now.refusals, _PATIENT_ATTEMPTS))
        rows = max(0 if now.refusals else _LEAST_OF_ENOUGH * self.enough, _LEAST_OF_BELIEVED * self._believed(), 1)
        waited = self.record.rows - now.tried >= rows and len(self.record.episodes) - now.began >= episodes
        return waited and not now.valid

    def _believed(self) -> int:
        return self.record.rows - max(self.record.since, self.progress.suspect or 0)

    def takes_probe(self) -> bool:
        """Whether the next episode should go to probing. Those come late, so that the agent has had its turn."""
        now, horizon = self.progress, (self.last.problem if self.last else self.problem).horizon
        left = (now.due - self.record.rows) / horizon
        gap = max(self._believed() / horizon / (_PROBING_SPAN * _PROBES), 1)
        if not (now.valid and now.probes and left < gap * now.probes + 2 * (self.count - 1)):
            return False
        now.probes -= 1
        return True

    def deploy(self, shield: RiskFilter, adapter: Adapter, count: int) -> Deployment:
        return Deployment(shield, adapter, count)

    def review(self, outcome: Outcome) -> str:
        """Take in an episode. Gives a reason to withdraw the filter, if there is one."""
        refuted = outcome.covered and self.is_refuted(outcome.broken)
        return "more certified episodes have failed than the risk allows" if refuted else ""

    def is_refuted(self, failed: bool) -> bool:
        """Take in the outcome of a certified episode, by two CUSUM tests of the likelihood ratio."""
        now, risk = self.progress, self.risk
        far_higher = (1 + risk) / 2
        rivals = far_higher, min(_SLIGHTLY_HIGHER * risk, far_higher)
        steps = (binomial.log_odds(int(failed), 1, rival, risk) for rival in rivals)
        now.distrust = tuple(max(total + step, 0.0) for total, step in zip(now.distrust, steps, strict=True))
        return now.valid and max(now.distrust) > math.log(_ODDS)

    def withdraw(self, finding: str, points: Array | None) -> str:
        """Withdraw the filter, and say what seems to be the matter. ``points`` are where the watch flagged it."""
        now, record, episodes = self.progress, self.record, len(self.record.episodes)
        surprised = points is not None and now.surprises < _SURPRISES and record.is_new(points, now.fitted)
        if surprised:
            now.surprises += 1
        else:
            brief = max(_SHORT_LIVED * self.count, _EXPECTED_FAILURES / self.risk if points is None else 0)
            now.retreats = 1 + now.retreats * (episodes - now.built < brief)
        now.valid, now.suspect, now.distrust = False, record.rows, (0.0, 0.0)
        self._wait(int(self.enough * (_ROWS_OF_A_SURPRISE if surprised else now.retreats)))
        if now.retreats > _MOST_WITHDRAWALS:
            self.stop(
                f"The plant cannot be learned: {now.retreats} models in a row were soon found wrong, the last because "
                f"{finding}. It may need other terms, as in basis=['1', 'x', 'cos(3*x)'], or have a state that is not "
                "observed, or keep changing."
            )
        return "The model is wrong beyond its data" if surprised else "The plant no longer matches the filter's model"

    def stop(self, reason: str) -> None:
        self.progress.stopped, self.progress.valid = reason, False

    def restart(self) -> None:
        """Go on after having stopped."""
        now = self.progress
        now.stopped, now.retreats, now.suspect = "", 0, self.record.rows if self.last else None
        self._wait(self.enough)

    def _wait(self, rows: int) -> None:
        """Begin a new series of attempts, after so many more rows."""
        now, record = self.progress, self.record
        now.refusals, now.began, now.tried, now.due = 0, len(record.episodes), record.rows, record.rows + rows

    def attempt(self, seed: int) -> None:
        """With no basis, it raises ``FormulasDoNotFit`` rather than build on formulas that miss.

        Where the problem is inferred, nothing says that the observation is a state that formulas describe. There it
        also does so after a refusal that more data would not cure, or once a model has been found wrong.
        """
        now, unproven = self.progress, self.basis is None and self.record.inferred.provisional.any()
        if unproven and now.surprises + now.retreats:
            raise FormulasDoNotFit("a model of formulas was found wrong")
        try:
            factor = self._build(seed)
        except ScbfError as error:
            if unproven and not now.valid and (now.refusals or not _lacks_data(error)):
                raise FormulasDoNotFit(f"formulas gave no certificate ({str(error).partition('. ')[0]})") from None
            factor = self._refused(error)
        self.progress.due = self.record.rows + math.ceil((factor - 1) * self._believed()) + 1

    def _build(self, seed: int) -> float:
        """Fit, choose a region, and certify a filter if it would be a better one.

        Returns the factor by which the rows should grow before the next attempt.
        """
        now, old = self.progress, self.shield
        self._settle_suspect_rows()
        data = subsample(self.record.transitions(self.record.since))
        problem = self.record.inferred.around(self.problem, data.x, [one.steps for one in self.record.episodes])
        coverage = Coverage(problem, data)
        model = fit_locally(data, problem, self.basis, refuted=now.surprises + now.retreats > 0)
        if self.basis is None and old is None:
            check_fit(model, data, strictly=bool(self.record.inferred.provisional.any()))
        model = with_extrapolation_error(model, coverage, 1 + now.surprises)
        region = coverage.region(model, 1 + _ROOM_A_REFUSAL * min(now.refusals, _ROUND))
        if old is None and coverage.roughness(model) > _VAGUE and not (now.refusals or self._has_waited()):
            return _WHILE_VAGUE
        grows = old is None or has_grown(old.problem, region)
        if old is None or grows or self._is_outnumbered(old) or is_sharper(old.model, model, coverage):
            self._certify(model, region, seed)
        growing = grows and share(region, problem) < 1
        probes = min(_PROBES, math.ceil(len(data) / problem.horizon / _EPISODES_A_PROBE))
        now.probes = probes if (growing or old is None) and is_short(coverage) else 0
        return _GROWING if growing else _GROWN

    def _entries(self) -> int:
        """For which to certify. A count that varies may yet pass the greatest so far."""
        return min(max(ENTRIES, math.ceil(_MORE_ENTRIES * self.record.entries)), caps.ENTRIES)

    def _is_outnumbered(self, shield: RiskFilter) -> bool:
        return min(self.record.entries, caps.ENTRIES) > shield.certificate.entries

    def _settle_suspect_rows(self) -> None:
        """After a withdrawal, forget the earlier rows unless a model of the later ones agrees with theirs."""
        now, record = self.progress, self.record
        if now.suspect is not None and self.last:
            model = fit_locally(data := record.transitions(now.suspect), self.problem, self.basis)
            if now.retreats > _DISTRUSTED or not agree(self.last.model, model, data):
                record.since = now.suspect
            now.suspect = None

    def _certify(self, model: Model, region: Problem, seed: int) -> None:
        now = self.progress
        thorough = not now.valid and (now.refusals + 1) % _ROUND == 0 and not now.lacks_data
        self.last = successor(self.last, model, region, self.risk, seed, thorough, self._entries())
        now.valid, now.builds, now.refusals = True, now.builds + 1, 0
        now.built, now.fitted = len(self.record.episodes), self.record.rows
        if (concerns := _concerns(model)) and not self.warned:
            self.warned = True
            warnings.warn(f"The certificate is weakened by its model. {' '.join(concerns)}", ScbfWarning, stacklevel=2)

    def _refused(self, error: ScbfError) -> float:
        """A filter that is in force stays so."""
        now = self.progress
        now.refusals, now.tried = now.refusals + 1, self.record.rows
        now.probes = _PROBES // 2 if now.valid and now.refusals < _ROUND else 0
        now.lacks_data = _lacks_data(error)
        exhausted = now.refusals >= (_PATIENT_ATTEMPTS if now.lacks_data else _ATTEMPTS)
        if not now.valid and exhausted and now.refusals % _ROUND == 0:
            self.stop(f"The plant cannot be learned: {now.refusals} attempts gave no certificate. {error}")
        if now.valid and now.refusals == _ROUND:
            message = f"The filter stays in force, but {_ROUND} attempts at a better one were refused. {error}"
            warnings.warn(message, ScbfWarning, stacklevel=2)
        return _RETRY_IN_FORCE if now.valid else _RETRY


def _concerns(model: Model) -> tuple[str, ...]:
    posterior = dynamics(model).provenance
    return tuple(posterior.concerns) if posterior else ()


def _lacks_data(error: ScbfError) -> bool:
    return isinstance(error, RiskUnreachable) and error.cause == "data"
