"""The engine for up to three states and six inputs: the barrier is computed on a grid."""

from scbf.core._internal import dynamics
from ..request import Request
from .allowance import TableDraft as draft
from .rule import restore

__all__ = ["NAME", "applies", "draft", "restore"]
NAME = "table"


def applies(request: Request) -> bool:
    small = len(request.model.states) <= 3 and len(request.model.inputs) <= 6
    return request.method != "simulated" and small and dynamics(request.model).lifted is not None
