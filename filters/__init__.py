"""Safety filters, and the wrappers that put one between a policy and an environment."""

from scbf.core import RiskUnreachable
from scbf.filters._barriers import ReciprocalFilter, SCBFFilter, ZeroingFilter
from scbf.filters._bounds import Bound
from scbf.filters._certificate import Certificate
from scbf.filters._ddscbf import DDSCBFFilter
from scbf.filters._filter import Decision, Filter
from scbf.filters._lyapunov import Lyapunov
from scbf.filters._risk import RiskFilter
from scbf.filters._vector_wrapper import VectorSafetyWrapper
from scbf.filters._wrapper import SafetyWrapper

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
