"""The engine for many states: a learned backup policy, and a learned value of it as the barrier."""

from ..engine import Request
from .calibration import BackupDraft as draft
from .rule import restore

__all__ = ["NAME", "applies", "draft", "restore"]
NAME = "backup"


def applies(request: Request) -> bool:
    return request.method != "computed"
