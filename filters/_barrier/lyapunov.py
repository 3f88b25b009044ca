"""A stochastic control Lyapunov function: a goal that yields to safety."""

import dataclasses
import math

from scbf.core._internal import as_text, check, quote
from scbf.core._symbolic import parse
from .._qp.filter import Row
from .chain import Chains


@dataclasses.dataclass(frozen=True)
class Lyapunov:
    """Asks for ``A V + rate V <= slack``, at a cost of ``weight * slack**2`` in the barriers' QP.

    Where the input first shows at order r, the condition is ``(A + rate)**r V <= slack``.

    Args:
        function: ``V``, a formula in the states that is 0 at the goal and positive elsewhere.
        rate: How fast ``V`` should decay, per second.
        weight: The price of slack against that of leaving the proposal, in (input units * s / V's units) squared.

    Example:
        >>> Lyapunov("(v - 22)**2", rate=1.0)
        Lyapunov(function='(v - 22)**2', rate=1.0, weight=1.0)
    """

    function: str
    rate: float = 1.0
    weight: float = 1.0

    def __post_init__(self) -> None:
        as_text(self.function, "The Lyapunov function")
        check.positive(self.rate, "rate")
        check.positive(self.weight, "weight")


def goal_row(goal: Lyapunov, chains: Chains) -> Row:
    """The row over the inputs and a slack that is scaled to cost its square."""
    text = as_text(goal.function, "The Lyapunov function")
    chain = chains.derive(parse(text, chains.model.states), f"The Lyapunov function {quote(text)}")
    return [*(-gain for gain in chain.gains), 1 / math.sqrt(goal.weight), -chain.combine([goal.rate] * chain.degree)]
