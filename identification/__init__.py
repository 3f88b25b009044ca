"""From an environment or a log to transitions, and from transitions to a model with error bars."""

from scbf.identification._collect import collect
from scbf.identification._identify import identify
from scbf.identification._log import read_log
from scbf.identification._replicates import NoisePosterior, Replicates, collect_replicates, identify_replicates
from scbf.identification._report import Report, assess
from scbf.identification._transitions import Transitions

__all__ = [
    "NoisePosterior",
    "Replicates",
    "Report",
    "Transitions",
    "assess",
    "collect",
    "collect_replicates",
    "identify",
    "identify_replicates",
    "read_log",
]
