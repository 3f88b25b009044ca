"""The engine for up to three states, and six inputs or a list of choices: the barrier is computed on a grid."""

from scbf.core._internal import dynamics
from ..request import Request
from .allowance import TableDraft as draft
from .rule import restore

__all__ = ["NAME", "applies", "draft", "restore"]
NAME = "table"
_MOST_CHANNELS = 24


def applies(request: Request) -> bool:
    model, problem = request.model, request.problem
    small = len(model.states) <= 3 and (len(model.inputs) <= 6 or bool(problem.choices))
    if request.method == "simulated" or problem.parameters or not small or not (lifted := dynamics(model).lifted):
        return False
    return len(lifted.channels.outputs) <= _MOST_CHANNELS
