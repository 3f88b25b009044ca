"""The tree of errors, and the phrases that their messages share."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class ScbfError(ValueError):
    """Base of every error raised on purpose. The message names the cause and the cure."""


class RiskUnreachable(ScbfError):
    """No filter can be certified at the risk that was asked for.

    Attributes:
        least_risk: The least probability of failure per episode that could be certified.
        cause: What limits it: ``"inputs"``, ``"start"``, ``"data"``, ``"grid"``, ``"search"`` or ``"simulation"``.
    """

    def __init__(self, message: str, least_risk: float = 1.0, cause: str = "inputs") -> None:
        super().__init__(message)
        self.least_risk = least_risk
        self.cause = cause


class ScbfWarning(UserWarning):
    """Category of every warning given on purpose."""


def quote(value: object, most: int = 60) -> str:
    """Show a user's value on one short line."""
    try:
        text = repr(value) if isinstance(value, str) else " ".join(repr(value).split())
    except (ValueError, RecursionError):  # an integer of thousands of digits, or a list nested as deep
        text = f"an oversized {type(value).__name__}"
    return text if len(text) <= most else text[: most - 3] + "..."


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> ScbfError:
    """The error for a name that is not among the known ones."""
    names = list(known)
    close = difflib.get_close_matches(str(name)[:100], names, n=1)
    hint = f" Did you mean {quote(close[0])}?" if close else ""
    listed = ", ".join(quote(n) for n in names[:100]) + (", ..." if len(names) > 100 else "")
    return ScbfError(f"Unknown {kind} {quote(name)}{where}.{hint} Use one of: {listed or '(there are none)'}.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ScbfError(
            f"{purpose} needs {module}, which is not installed. Install the '{extra}' extra: "
            f'pip install ".[{extra}]" in a clone of scbf.'
        ) from error
