"""The engine of a zeroing barrier, with gains and margins found by simulation."""

from scbf.core._internal import dynamics
from ..request import Request
from .gains import MarginDraft as draft
from .rule import restore

__all__ = ["NAME", "applies", "draft", "restore"]
NAME = "margin"


def applies(request: Request) -> bool:
    is_affine = dynamics(request.model).affine is not None
    return request.method != "computed" and is_affine and not request.problem.parameters
