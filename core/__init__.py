"""What every other part shares: the problem, the model and the errors."""

from scbf.core._errors import RiskUnreachable, ScbfError, ScbfWarning
from scbf.core._model import Model
from scbf.core._problem import Problem

__all__ = ["Model", "Problem", "RiskUnreachable", "ScbfError", "ScbfWarning"]
