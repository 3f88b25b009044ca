"""What a risk engine is. Each is a folder whose ``__init__`` meets :class:`Engine`."""

from collections.abc import Mapping
from typing import Any, Protocol

from scbf.core import Model, Problem, ScbfError
from .certification.certifier import Certifier
from .certification.evidence import Attempt, Diagnosis
from .certification.significance import Significance
from .request import Request
from .rule import Rule


class NotDerivable(ScbfError):
    """An engine needs derivatives that a problem lacks. Another engine's refusal says more than this."""


class Draft(Protocol):
    """What an engine has worked out that does not depend on the risk."""

    def least_interference(self) -> float:
        """That it may reach, from a quick look. Infinite if it is only a last resort."""

    def attempt(self, certifier: Certifier) -> Attempt:
        """Its best for the certifier's risk. Only the certifier can find that a rule holds it."""

    def diagnose(self, failed: Attempt) -> Diagnosis:
        """Why the attempt at the risk that was asked for fell short."""


class Engine(Protocol):
    NAME: str
    """What a stored filter calls it."""

    def applies(self, request: Request) -> bool: ...

    def draft(self, request: Request, significance: Significance) -> Draft: ...

    def restore(self, model: Model, problem: Problem, settings: Mapping[str, Any], arrays: Mapping[str, Any]) -> Rule:
        """From what ``Rule.export`` gave, which may since have been damaged."""
