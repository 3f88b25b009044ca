"""The engine for up to three states and six inputs: the barrier is computed on a grid."""

from ..engine import Request
from .allowance import TableDraft as draft
from .rule import restore

__all__ = ["NAME", "applies", "draft", "restore"]
NAME = "table"


def applies(request: Request) -> bool:
    return request.method != "simulated" and len(request.model.states) <= 3 and len(request.model.inputs) <= 6
