"""Choose among the engines."""

import functools
import math
from typing import NamedTuple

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


class _Failure(NamedTuple):
    draft: Draft
    attempt: Attempt
    blame: tuple[str, str]


def choose(request: Request) -> tuple[str, Attempt]:
    """A computed filter if there is one. If the problem is too large or too fine for a grid, a simulated one."""
    failures: list[_Failure] = []
    if request.real and request.method == "computed":
        raise ScbfError("No bound can be computed under delay, sensor noise, heavy tails or pushes. Leave method out.")
    if request.real and request.risk < least_provable(request):
        raise refusal(request.risk, least_provable(request), "simulation")
    if held := _least_interfering(COMPUTING, request, failures):
        return held
    if all(failure.blame[0] in _OUR_LIMITS for failure in failures):
        if not failures and not any(engine.applies(request) for engine in SIMULATING):
            raise ScbfError("A grid holds at most 3 states and 6 inputs. Use method='simulated'.")
        if request.risk >= least_provable(request) and (held := _least_interfering(SIMULATING, request, failures)):
            return held
    if not failures:
        raise refusal(request.risk, least_provable(request), "simulation")
    nearest = min(failures, key=lambda failure: failure.attempt.evidence.least_risk)
    blames = [failure.blame for failure in failures]
    blame = max(reversed(blames), key=lambda blame: (blame[0] not in _OUR_LIMITS, bool(blame[1])))
    raise refusal(request.risk, least_askable(nearest.draft, nearest.attempt), *blame)


def _least_interfering(
    engines: tuple[Engine, ...], request: Request, failures: list[_Failure]
) -> tuple[str, Attempt] | None:
    """Try the engines from the best outlook down, for as long as one could still win."""
    drafts = {engine.NAME: engine.draft(request) for engine in engines if engine.applies(request)}
    outlooks = sorted((draft.outlook(), name) for name, draft in drafts.items())
    held, unheld = list[tuple[str, Attempt]](), list[tuple[Draft, Attempt]]()
    cost = functools.cache(lambda k: interference(request, held[k][1].rule))
    for outlook, name in outlooks:
        if held and (outlook == math.inf or min(map(cost, range(len(held)))) <= outlook):
            break
        if outlook == math.inf and _blame(unheld, failures) not in _OUR_LIMITS:
            break
        attempt = drafts[name].attempt(request.risk)
        if attempt.evidence.least_risk <= request.risk:
            held.append((name, attempt))
        else:
            unheld.append((drafts[name], attempt))
    if not held:
        _blame(unheld, failures)
        return None
    return held[min(range(len(held)), key=cost) if len(held) > 1 else 0]


def _blame(unheld: list[tuple[Draft, Attempt]], failures: list[_Failure]) -> str:
    """Find the causes that are not yet known, which takes time. Returns the last."""
    while unheld:
        draft, attempt = unheld.pop(0)
        failures.append(_Failure(draft, attempt, draft.blame(attempt)))
    return failures[-1].blame[0] if failures else _OUR_LIMITS[0]
