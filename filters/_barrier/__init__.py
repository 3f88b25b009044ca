"""The paper's filters, and its baselines."""

from .bounds import Bound
from .ddscbf import DDSCBFFilter
from .filters import ReciprocalFilter, SCBFFilter, ZeroingFilter
from .lyapunov import Lyapunov

__all__ = ["Bound", "DDSCBFFilter", "Lyapunov", "ReciprocalFilter", "SCBFFilter", "ZeroingFilter"]
