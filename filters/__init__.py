"""Safety filters, and the wrappers that put one between a policy and an environment."""

from scbf.core import RiskUnreachable
from ._barrier.bounds import Bound
from ._barrier.ddscbf import DDSCBFFilter
from ._barrier.filters import ReciprocalFilter, SCBFFilter, ZeroingFilter
from ._barrier.lyapunov import Lyapunov
from ._filter import Decision, Filter
from ._risk.certificate import Certificate
from ._risk.filter import RiskFilter
from ._wrappers.single import SafetyWrapper
from ._wrappers.vector import VectorSafetyWrapper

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
