"""Choose among the engines, or refuse."""

import dataclasses
import functools
import math

from scbf.core import ScbfError
from . import backup, margin, table
from .certification.certifier import Certifier
from .certification.evidence import Attempt, Cause, Diagnosis
from .certification.interference import interference
from .certification.significance import Significance
from .engine import Draft, Engine, NotDerivable
from .refusal import refusal, rounded_up
from .request import Request

COMPUTING: tuple[Engine, ...] = (table,)
"""These may give a computed certificate, so they go first."""
SIMULATING: tuple[Engine, ...] = (margin, backup)
ENGINES = {engine.NAME: engine for engine in COMPUTING + SIMULATING}
_RAISE, _FUTILE = 1.5, 0.95
"""A refusal tries risks that grow by at least this factor, up to this one."""


@dataclasses.dataclass
class _Outcome:
    engine: str
    draft: Draft
    attempt: Attempt

    @functools.cached_property
    def diagnosis(self) -> Diagnosis:
        """It takes time to find."""
        return self.draft.diagnose(self.attempt)


def choose(request: Request) -> tuple[str, Attempt]:
    """A computed filter if there is one. If the problem is too large or too fine for a grid, a simulated one."""
    if request.flawed and request.method == "computed":
        raise ScbfError(
            "No bound can be computed under delay, sensor noise, heavy tails or coloured noise. Leave method out."
        )
    at_any_risk = request._replace(risk=1.0)  # so that the risk which a refusal names meets the same tests
    if not (engines := sum(engine.applies(at_any_risk) for engine in COMPUTING + SIMULATING)):
        raise ScbfError(
            "A grid holds at most 3 states and 6 inputs, of a model of formulas, and no parameters. "
            "Use method='simulated'."
        )
    significance, failed = Significance(request, engines), list[_Outcome]()
    provable = request.risk >= significance.least_provable
    held = _least_interfering(COMPUTING, request, significance, failed) if provable or not request.flawed else None
    if not held and provable and _worth_more(request, failed):
        held = _least_interfering(SIMULATING, request, significance, failed)
    if held:
        return held.engine, held.attempt
    if not failed:
        raise refusal(request.risk, significance.least_provable, Diagnosis(Cause.SIMULATION))
    nearest = min(failed, key=lambda outcome: outcome.attempt.least_risk)
    if not request.thorough:
        raise refusal(request.risk, nearest.attempt.least_risk, Diagnosis(nearest.attempt.cause))
    diagnoses = (outcome.diagnosis for outcome in reversed(failed))
    diagnosis = max(diagnoses, key=lambda found: (not found.cause.is_the_engines, bool(found.detail)))
    raise refusal(request.risk, _least_askable(request, significance, nearest), diagnosis)


def _least_interfering(
    engines: tuple[Engine, ...], request: Request, significance: Significance, failed: list[_Outcome]
) -> _Outcome | None:
    """Try the engines from the most promising down, for as long as one could still win. Those that fail are added."""
    drafts = {engine.NAME: engine.draft(request, significance) for engine in engines if engine.applies(request)}
    held, earlier = list[_Outcome](), len(failed)
    cost = functools.cache(lambda k: interference(request, held[k].attempt.rule))
    for least, name in sorted((draft.least_interference(), name) for name, draft in drafts.items()):
        if held and (least == math.inf or min(map(cost, range(len(held)))) <= least):
            break
        if least == math.inf and not _worth_more(request, failed[earlier:]):
            break
        try:
            outcome = _Outcome(name, drafts[name], drafts[name].attempt(Certifier(request, significance)))
        except NotDerivable:
            if not failed:
                raise
            continue
        (held if outcome.attempt.holds else failed).append(outcome)
    return held[min(range(len(held)), key=cost)] if len(held) > 1 else next(iter(held), None)


def _worth_more(request: Request, failed: list[_Outcome]) -> bool:
    """Whether another engine might do better: nothing has failed, or the last failure was of our own making."""
    return not failed or (request.thorough and failed[-1].diagnosis.cause.is_the_engines)


def _least_askable(request: Request, significance: Significance, nearest: _Outcome) -> float:
    """A bound that was computed can be asked for as it is. One from episodes is raised until an attempt passes."""
    failed, least = nearest.attempt, rounded_up(nearest.attempt.least_risk)
    while least < _FUTILE and failed.tallies:
        if (failed := nearest.draft.attempt(Certifier(request._replace(risk=least), significance))).holds:
            return least
        least = rounded_up(max(failed.least_risk, _RAISE * least))
    return 1.0 if failed.tallies else least
