"""Between episodes: decide when to fit and build, do so, and give up on a plant that cannot be learned."""

import dataclasses
import math
import warnings
from collections.abc import Iterable
from typing import Any

from scbf.core import Model, Problem, RiskUnreachable, ScbfError, ScbfWarning
from scbf.core._internal import Array, binomial, check, sde
from scbf.filters import RiskFilter
from scbf.filters._internal import successor
from scbf.identification._internal import fit_locally
from ._extrapolation import with_extrapolation_error
from ._record import Record, subsample
from ._region import Coverage, has_grown, is_short, share
from ._review import agree, is_sharper

_ROWS_A_VARIABLE, _VAGUE, _FIRST_EPISODES = 200, 0.25, 8
"""A first filter is tried with these rows, if error bars are under this share of the rates, or after these episodes."""
_GROWING, _GROWN, _RETRY = 3.0, 5.0, 1.3
"""The rows grow by these factors until the next attempt: while the region grows, once it does not, after a refusal."""
_ATTEMPTS, _PATIENT_ATTEMPTS = 6, 9
"""Refusals before it gives up, and before it does if more data would help."""
_PROBES = 6
"""The most episodes between two builds that are taken from the agent."""
_SHORT_LIVED, _MOST_RETREATS = 20, 4
"""It gives up after so many certificates in a row that each lasted fewer episodes than that."""
_SURPRISES = 10
"""So many withdrawals on new ground are taken for part of learning."""
_ODDS = 1e4
"""A run of failures refutes a certificate if a higher risk makes it so many times as likely."""


@dataclasses.dataclass
class Progress:
    """All that has to be kept of a builder, beside its filter."""

    due: int
    """The rows at which to try next."""
    began: int = 0
    """The episodes at the last retreat."""
    tried: int = 0
    """The rows at the last refusal or retreat."""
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
    """After a retreat, the rows before this one may be of a plant that is no more."""
    retreats: int = 0
    surprises: int = 0
    """Retreats that came where the model had seen no data."""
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
        episodes = int(max(_FIRST_EPISODES, self.count) * _RETRY ** min(now.refusals, 50))
        rows = self.record.rows - now.tried >= max(self.enough / 4 * (not now.refusals), self._believed() / 10, 1)
        return not now.valid and rows and len(self.record.episodes) - now.began >= episodes

    def _believed(self) -> int:
        return self.record.rows - max(self.record.since, self.progress.suspect or 0)

    def takes_probe(self) -> bool:
        """Whether the next episode should go to probing. Those come late, so that the agent has had its turn."""
        now, horizon = self.progress, self.problem.horizon
        left, gap = (now.due - self.record.rows) / horizon, max(self._believed() / horizon / (3 * _PROBES), 1)
        if not (now.valid and now.probes and left < gap * now.probes + 2 * (self.count - 1)):
            return False
        now.probes -= 1
        return True

    def is_refuted(self, failed: bool) -> bool:
        """Take in the outcome of a certified episode."""
        now, risk = self.progress, self.risk
        rivals = (1 + risk) / 2, min(3 * risk, (1 + risk) / 2)
        steps = (binomial.log_odds(int(failed), 1, rival, risk) for rival in rivals)
        now.distrust = tuple(max(total + step, 0.0) for total, step in zip(now.distrust, steps, strict=True))
        return now.valid and max(now.distrust) > math.log(_ODDS)

    def retreat(self, finding: str, points: Array | None) -> str:
        """Withdraw the filter, and say what seems to be the matter. ``points`` are where the watch flagged it."""
        now, record, episodes = self.progress, self.record, len(self.record.episodes)
        surprised = points is not None and now.surprises < _SURPRISES and record.is_new(points, now.fitted)
        if surprised:
            now.surprises += 1
        else:
            brief = max(_SHORT_LIVED * self.count, 10 / self.risk if points is None else 0)
            now.retreats = 1 + now.retreats * (episodes - now.built < brief)
        now.valid, now.suspect, now.refusals, now.began, now.distrust = False, record.rows, 0, episodes, (0.0, 0.0)
        now.tried, now.due = record.rows, record.rows + (self.enough // 3 if surprised else self.enough * now.retreats)
        if now.retreats > _MOST_RETREATS:
            self.stop(
                f"The plant cannot be learned: {now.retreats} models in a row were soon found wrong, the last because "
                f"{finding}. It may need other terms, as in basis=['1', 'x', 'cos(3*x)'], or have a state that is not "
                "observed, or keep changing."
            )
        return "The model is wrong beyond its data" if surprised else "The plant no longer matches the filter's model"

    def stop(self, reason: str) -> None:
        self.progress.stopped, self.progress.valid = reason, False

    def attempt(self, seed: int) -> None:
        now, record = self.progress, self.record
        try:
            factor = self._build(seed)
        except ScbfError as error:
            factor = self._refused(error)
        now.due = record.rows + math.ceil((factor - 1) * self._believed()) + 1

    def _build(self, seed: int) -> float:
        """Returns the factor by which the rows should grow before the next attempt."""
        now, record, old = self.progress, self.record, self.shield
        if now.suspect is not None and self.last:
            model = fit_locally(data := record.transitions(now.suspect), self.problem, self.basis)
            if now.retreats > 2 or not agree(self.last.model, model, data):
                record.since = now.suspect
            now.suspect = None
        coverage = Coverage(self.problem, data := subsample(record.transitions(record.since)))
        model = fit_locally(data, self.problem, self.basis, refuted=now.surprises + now.retreats > 0)
        model = with_extrapolation_error(model, coverage, 1 + now.surprises)
        region = coverage.region(model, 1 + min(now.refusals, 3) / 2)
        if old is None and coverage.roughness(model) > _VAGUE and not (now.refusals or self._has_waited()):
            return 2.0
        grows = old is None or has_grown(old.problem, region)
        if old is None or grows or is_sharper(old.model, model, coverage):
            thorough = old is None and now.refusals % 3 == 2 and not now.lacks_data
            self.last = successor(self.last, model, region, self.risk, seed, thorough)
            now.valid, now.builds, now.built, now.refusals = True, now.builds + 1, len(record.episodes), 0
            now.fitted = record.rows
            self._warn(model)
        growing = grows and share(region, self.problem) < 1
        probes = min(_PROBES, math.ceil(len(data) / self.problem.horizon / 1.5))
        now.probes = probes if (growing or old is None) and is_short(coverage) else 0
        return _GROWING if growing else _GROWN

    def _refused(self, error: ScbfError) -> float:
        """A filter that is in force stays so."""
        now = self.progress
        now.refusals, now.tried = now.refusals + 1, self.record.rows
        now.probes = _PROBES // 2 if now.valid and now.refusals < 3 else 0
        now.lacks_data = isinstance(error, RiskUnreachable) and error.cause == "data"
        if (
            not now.valid
            and now.refusals % 3 == 0
            and now.refusals >= (_PATIENT_ATTEMPTS if now.lacks_data else _ATTEMPTS)
        ):
            self.stop(f"The plant cannot be learned: {now.refusals} attempts gave no certificate. {error}")
        if now.valid and now.refusals == 3:
            message = f"The filter stays in force, but three attempts at a better one were refused. {error}"
            warnings.warn(message, ScbfWarning, stacklevel=2)
        return _GROWING / 2 if now.valid else _RETRY

    def _warn(self, model: Model) -> None:
        posterior = sde(model).posterior
        if posterior and posterior.concerns and not self.warned:
            self.warned = True
            message = f"The certificate is weakened by its model. {' '.join(posterior.concerns)}"
            warnings.warn(message, ScbfWarning, stacklevel=2)
