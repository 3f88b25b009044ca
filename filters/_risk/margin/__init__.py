"""The engine of a zeroing barrier, with gains and margins found by simulation."""

from ..engine import Request
from .calibration import MarginDraft as draft
from .rule import restore

__all__ = ["NAME", "applies", "draft", "restore"]
NAME = "margin"


def applies(request: Request) -> bool:
    return request.method != "computed"
