"""The paper's three barrier conditions."""

import abc
import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import check, check_pair, domain, quote
from scbf.core._symbolic import Abs, Expr, Max, Sign
from .._qp.closed_form import solve_simple
from .._qp.filter import QPFilter, compile_rows
from .bounds import Bound, worst_case_bound
from .chain import Chain, Chains
from .lyapunov import Lyapunov, goal_row


class BarrierFilter(QPFilter):
    """One row for each constraint, or for each of its entries, from a chain of its generators."""

    def __init__(self, model: Model, problem: Problem, goal: Lyapunov | None, solver: str | None) -> None:
        check_pair(model, problem)
        if not isinstance(goal, Lyapunov | None):
            raise ScbfError(f"goal must be a Lyapunov, such as Lyapunov('(v - 22)**2'), got {quote(goal)}.")
        if goal and problem.choices:
            raise ScbfError("A goal needs inputs that vary freely, and the problem has choices. Leave out goal.")
        chains = Chains(model, problem)
        self._chains = chains.of_problem()
        # Rows are scaled so that, when they conflict, the units of a constraint do not decide which one yields.
        rows = [
            [entry / chain.scale for entry in (*chain.gains, *([0] if goal else []), self._offset(chain, chains))]
            for chain in sorted(self._chains, key=lambda chain: chain.uses is None)
        ]
        tape = compile_rows(model, [*rows, goal_row(goal, chains)] if goal else rows, list(problem.parameters))
        uses = [chain.uses for chain in self._chains if chain.uses is not None]
        super().__init__(model, problem, tape, slack=goal is not None, solver=solver, uses=uses)
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._is_plain and not self.problem.periodic:
            self._shortcut = functools.partial(solve_simple, *self._rows, self._limits, self._n)

    @property
    def relative_degrees(self) -> tuple[int, ...]:
        """For each constraint, the first order of the generator that an input reaches."""
        return tuple(chain.degree for chain in self._chains)

    @abc.abstractmethod
    def _offset(self, chain: Chain, chains: Chains) -> Expr:
        """``b`` in the condition ``chain.gains . u + b >= 0``."""

    def _rates(self, gains: float | Sequence[float], chain: Chain, fewer: int = 0) -> list[float]:
        """One gain for each of a chain's orders. A shorter chain takes the first ones."""
        if isinstance(gains, numbers.Real):
            return [check.positive(gains, "gains")] * (chain.degree - fewer)
        rates = [check.positive(gain, "Each gain") for gain in check.listed(gains, "gains")]
        if len(rates) != (needed := max(self.relative_degrees) - fewer):
            raise ScbfError(
                f"The relative degree is {needed + fewer}, so gains must be one number or {needed}, got {len(rates)}."
            )
        return rates[: chain.degree - fewer]


class SCBFFilter(BarrierFilter):
    """The paper's filter: the action nearest the proposal with ``A^r h >= 0`` for each constraint.

    It has no setting for the risk and promises none. For that, use :class:`RiskFilter`.

    Args:
        model: The dynamics.
        problem: The constraints and the input limits.
        goal: A control Lyapunov function to pursue, with slack, in the same QP.
        solver: An installed qpsolvers back end for the cases without a closed form. The default is built in.

    Example:
        >>> model = Model.from_equations({"x": "1 + 2*u"}, inputs=["u"], noise={"x": 0.1})
        >>> problem = Problem({"x": (0, 2)}, {"u": (-1, 1)}, safe=["x <= 1"], start={"x": 0}, dt=0.1, horizon=50)
        >>> SCBFFilter(model, problem)([0.5], [1.0])
        Decision(action=array([-0.5]), intervened=True, feasible=True)
    """

    def __init__(
        self, model: Model, problem: Problem, *, goal: Lyapunov | None = None, solver: str | None = None
    ) -> None:
        super().__init__(model, problem, goal, solver)

    def bound(self) -> Bound:
        """The paper's lower bound on staying safe for ever: the product of ``b_j(start) / sup b_j`` over j < r."""
        return worst_case_bound(self, self._rows_at, self._chains, rate=0.0)

    def _offset(self, chain: Chain, chains: Chains) -> Expr:
        return chain.levels[-1]


class ZeroingFilter(BarrierFilter):
    """The action nearest the proposal with ``(A + k_r) ... (A + k_1) h >= 0`` for each constraint.

    Args:
        model, problem, goal, solver: As for :class:`SCBFFilter`.
        gains: The ``k``, per second: one number, or one for each order. Smaller ones keep farther from the edge.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        gains: float | Sequence[float] = 1.0,
        *,
        goal: Lyapunov | None = None,
        solver: str | None = None,
    ) -> None:
        self._gains = gains
        super().__init__(model, problem, goal, solver)

    def bound(self) -> Bound:
        """The lower bound on staying safe up to the horizon ``T``: ``h(start) / sup h * exp(-k T)``."""
        return worst_case_bound(self, self._rows_at, self._chains, rate=self._rates(self._gains, self._chains[0])[0])

    def _offset(self, chain: Chain, chains: Chains) -> Expr:
        return chain.combine(self._rates(self._gains, chain))


class ReciprocalFilter(BarrierFilter):
    """The action nearest the proposal with ``A (1/p) <= rate * p``, where ``p = (A + k_(r-1)) ... (A + k_1) h``.

    At relative degree 1, ``p`` is ``h``. Where ``p <= 0`` the barrier is undefined: the filter raises ``p`` as fast
    as it can and reports ``feasible = False``. With input limits and a sample time it guarantees no probability.

    Args:
        model, problem, goal, solver: As for :class:`SCBFFilter`.
        gains: The ``k``, per second: one number, or one for each order but the last.
        rate: The slope of the class-K function, per second and per squared unit of ``p``.
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        gains: float | Sequence[float] = 1.0,
        *,
        rate: float = 1.0,
        goal: Lyapunov | None = None,
        solver: str | None = None,
    ) -> None:
        self._gains, self._slope = gains, check.positive(rate, "rate")
        super().__init__(model, problem, goal, solver)

    def _offset(self, chain: Chain, chains: Chains) -> Expr:
        # A(1/p) = -Ap/p**2 + |sigma' grad p|**2/p**3, so for p > 0: Ap - |sigma' grad p|**2/p + rate p**3 >= 0.
        rates = self._rates(self._gains, chain, fewer=1)
        p, positive = chain.combine(rates), Max(Sign(chain.combine(rates)), 0)
        floored = Max(p, 1e-12 * float(np.abs(chains.values([p])).mean()))
        inside = chain.combine([*rates, 0]) - chains.generator.variance(p, chain.label) / floored + self._slope * p**3
        largest = np.abs(domain(chains.problem).input_box).max(axis=0)
        beyond_reach = (
            -sum(Abs(gain) * float(u) for gain, u in zip(chain.gains, largest, strict=True)) - chain.authority
        )
        return positive * inside + (1 - positive) * beyond_reach
