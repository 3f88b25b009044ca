"""From an environment or a log to transitions, and from transitions to a model with error bars."""

from ._collect.replicates import Replicates, collect_replicates
from ._collect.rollouts import collect
from ._fit.assessment.report import Report, assess
from ._fit.replicates import NoisePosterior, identify_replicates
from ._identify import identify
from ._logs.read import read_log
from ._transitions import Transitions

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
