"""Choose among the engines."""

from scbf.core import ScbfError
from . import margin, table
from .engine import Attempt, Draft, Engine, Request
from .refusal import least_askable, refusal
from .testing import least_provable

COMPUTING: tuple[Engine, ...] = (table,)
SIMULATING: tuple[Engine, ...] = (margin,)
ENGINES = {engine.NAME: engine for engine in COMPUTING + SIMULATING}


def choose(request: Request) -> tuple[str, Attempt]:
    """A computed filter if there is one. If the problem is too large or too fine for a grid, a simulated one."""
    risk, failures = request.risk, list[tuple[Draft, Attempt]]()
    blame = None
    for engine in ENGINES.values():
        if not engine.applies(request) or (blame and blame[0] != "grid"):
            continue
        if engine in SIMULATING and risk < least_provable(request):
            blame = blame or ("simulation", "")
            continue
        attempt = (draft := engine.draft(request)).attempt(risk)
        if attempt.evidence.least_risk <= risk:
            return engine.NAME, attempt
        failures.append((draft, attempt))
        blame = draft.blame(attempt)
    if blame is None:
        raise ScbfError("A grid holds at most 3 states and 6 inputs. Use method='simulated'.")
    if not failures:
        raise refusal(risk, least_provable(request), *blame)
    raise refusal(risk, least_askable(*min(failures, key=lambda failure: failure[1].evidence.least_risk)), *blame)
