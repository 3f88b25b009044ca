"""The engine for many states: a learned backup policy, and a learned value of it as the barrier."""

from ..engine import Request
from .calibration import BackupDraft as draft
from .rule import restore

__all__ = ["NAME", "applies", "draft", "restore"]
NAME = "backup"
_LONG_PROOF = 500_000
"""Steps between failures."""


def applies(request: Request) -> bool:
    """Where a grid has been tried, it is not worth a proof that would take many minutes."""
    gridded = request.method is None and len(request.model.states) <= 3
    return request.method != "computed" and not (gridded and request.problem.horizon / request.risk > _LONG_PROOF)
