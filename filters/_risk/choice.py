"""Choose among the engines."""

import dataclasses
import functools
import math

from scbf.core import ScbfError
from . import backup, margin, table
from .engine import Attempt, Draft, Engine, Request
from .interference import interference
from .refusal import least_askable, refusal
from .testing import least_provable

COMPUTING: tuple[Engine, ...] = (table,)
SIMULATING: tuple[Engine, ...] = (margin, backup)
ENGINES = {engine.NAME: engine for engine in COMPUTING + SIMULATING}
_OUR_LIMITS = ("grid", "search")
"""The causes of a failure that another engine may not share."""


@dataclasses.dataclass
class _Failure:
    draft: Draft
    attempt: Attempt

    @functools.cached_property
    def blame(self) -> tuple[str, str]:
        """It takes time to find."""
        return self.draft.blame(self.attempt)


def choose(request: Request) -> tuple[str, Attempt]:
    """A computed filter if there is one. If the problem is too large or too fine for a grid, a simulated one."""
    _check(request)
    held, failures = _least_interfering(COMPUTING, request)
    if not held and request.risk >= least_provable(request) and _worth_more(request, failures):
        held, more = _least_interfering(SIMULATING, request)
        failures += more
    if held:
        return held
    if not failures:
        raise refusal(request.risk, least_provable(request), "simulation")
    nearest = min(failures, key=lambda failure: failure.attempt.evidence.least_risk)
    if not request.thorough:
        raise refusal(request.risk, nearest.attempt.evidence.least_risk, nearest.attempt.evidence.cause or "search")
    blames = [failure.blame for failure in failures]
    blame = max(reversed(blames), key=lambda blame: (blame[0] not in _OUR_LIMITS, bool(blame[1])))
    raise refusal(request.risk, least_askable(nearest.draft, nearest.attempt), *blame)


def _check(request: Request) -> None:
    if request.real and request.method == "computed":
        raise ScbfError("No bound can be computed under delay, sensor noise, heavy tails or pushes. Leave method out.")
    if request.real and request.risk < least_provable(request):
        raise refusal(request.risk, least_provable(request), "simulation")
    if not any(engine.applies(request) for engine in ENGINES.values()):
        raise ScbfError("A grid holds at most 3 states and 6 inputs. Use method='simulated'.")


def _worth_more(request: Request, failures: list[_Failure]) -> bool:
    """Whether another engine might do better: nothing has failed, or the last failure was of our own making."""
    return not failures or (request.thorough and failures[-1].blame[0] in _OUR_LIMITS)


def _least_interfering(
    engines: tuple[Engine, ...], request: Request
) -> tuple[tuple[str, Attempt] | None, list[_Failure]]:
    """Try the engines from the best outlook down, for as long as one could still win."""
    drafts = {engine.NAME: engine.draft(request) for engine in engines if engine.applies(request)}
    held, failures = list[tuple[str, Attempt]](), list[_Failure]()
    cost = functools.cache(lambda k: interference(request, held[k][1].rule))
    for outlook, name in sorted((draft.outlook(), name) for name, draft in drafts.items()):
        if held and (outlook == math.inf or min(map(cost, range(len(held)))) <= outlook):
            break
        if outlook == math.inf and not _worth_more(request, failures):
            break
        attempt = drafts[name].attempt(request.risk)
        if attempt.evidence.least_risk <= request.risk:
            held.append((name, attempt))
        else:
            failures.append(_Failure(drafts[name], attempt))
    best = min(range(len(held)), key=cost) if len(held) > 1 else 0
    return held[best] if held else None, failures
