"""The ``scbf`` command, and the evaluation behind it."""

from scbf.scripts._evaluate import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
