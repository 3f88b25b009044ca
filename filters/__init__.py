"""Safety filters, and the wrappers that put one between a policy and an environment."""

import importlib as _importlib
import typing as _typing

from scbf.core import RiskUnreachable
from ._filter import Decision, Filter
from ._risk.certificate import Certificate
from ._risk.filter import RiskFilter
from ._wrappers.single import SafetyWrapper
from ._wrappers.vector import VectorSafetyWrapper

if _typing.TYPE_CHECKING:
    from ._barrier import Bound, DDSCBFFilter, Lyapunov, ReciprocalFilter, SCBFFilter, ZeroingFilter

__all__ = [
    "Bound",
    "Certificate",
    "DDSCBFFilter",
    "Decision",
    "Filter",
    "Lyapunov",
    "ReciprocalFilter",
    "RiskFilter",
    "RiskUnreachable",
    "SCBFFilter",
    "SafetyWrapper",
    "VectorSafetyWrapper",
    "ZeroingFilter",
]


def __getattr__(name: str) -> object:
    """The paper's filters need sympy, which a stored risk filter should not wait for."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_importlib.import_module(f"{__name__}._barrier"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
