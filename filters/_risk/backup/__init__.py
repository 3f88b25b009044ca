"""The engine for many states: a learned backup policy, and a learned value of it as the barrier."""

from scbf.core._internal import dynamics
from ..request import Request
from .rule import restore
from .thresholds import BackupDraft as draft

__all__ = ["NAME", "applies", "draft", "restore"]
NAME = "backup"
_LONG_PROOF = 500_000
"""Steps between failures."""


def applies(request: Request) -> bool:
    """Where a grid has been tried, it is not worth a proof that would take many minutes."""
    gridded = request.method is None and len(request.model.states) <= 3 and dynamics(request.model).lifted is not None
    gridded &= not request.problem.parameters
    return request.method != "computed" and not (gridded and request.problem.horizon / request.risk > _LONG_PROOF)
