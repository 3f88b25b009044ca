"""The ``scbf`` command, and the evaluation behind it."""

from typing import TYPE_CHECKING

__all__ = ["Evaluation", "evaluate"]

if TYPE_CHECKING:
    from scbf.scripts._evaluate import Evaluation, evaluate
else:
    # The command starts by importing this package, and must be ready for Ctrl-C before anything slow is loaded.
    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from scbf.scripts import _evaluate

        return getattr(_evaluate, name)

    def __dir__():
        return [*globals(), *__all__]
