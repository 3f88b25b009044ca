"""From a constraint ``h`` to ``h, A h, ..., A^r h``, with the relative degree ``r`` found on the way."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import Array, Flags, caps, compile_tape, domain, draw_in, points_of, quote
from scbf.core._symbolic import Expr, Generator, constraints, sde, smooth_pieces
from .._filter import InputNeverReaches

_NEGLIGIBLE = 1e-6
"""An input that moves a rate by less than this share of its usual size does not reach it."""
_SIGNIFICANT, _SOMEWHERE = 4.0, 0.1
"""A learned gain counts once it stands this many standard deviations from zero, in this share of the safe set."""
_SAMPLING = 2.5
"""Sampled data show an input one order early, weakened by up to about this many sample times."""


@dataclasses.dataclass(frozen=True)
class Chain:
    """``A^j h = levels[j]`` for ``j < r``, and ``A^r h = levels[r] + gains . u``."""

    label: str
    levels: tuple[Expr, ...]
    gains: tuple[Expr, ...]
    scale: float
    """Root mean square of ``|gains|`` over the safe set."""
    authority: float
    """How far the inputs can typically move ``A^r h`` from its middle."""
    uses: Flags | None = None
    """Which parameters its constraint has, if it has any."""

    @property
    def degree(self) -> int:
        return len(self.levels) - 1

    def combine(self, rates: Sequence[Expr]) -> Expr:
        """``(A + k_j) ... (A + k_1) h`` for the given rates, without the input's part."""
        levels = list(self.levels[: len(rates) + 1])
        for rate in rates:
            levels = [higher + rate * lower for lower, higher in itertools.pairwise(levels)]
        return levels[0]


class Chains:
    """Derives chains on one model, judging each coupling on states spread over the problem's safe set.

    Each of those ``samples`` is followed by a value for each parameter, from anywhere in its range.
    """

    def __init__(self, model: Model, problem: Problem) -> None:
        self.model, self.problem = model, problem
        x = domain(problem).draw_safe(rng := np.random.default_rng(0), 512)
        self.samples = np.hstack([x, draw_in(domain(problem).parameters.box, rng, len(x))])
        self.generator = Generator(sde(model).equations, _significant_gains(model, x))

    def of_problem(self) -> list[Chain]:
        """One for each smooth piece of each constraint, in their order."""
        written, uses = constraints(self.problem), domain(self.problem).parameters.uses
        margins = [
            *zip(written.expressions, itertools.repeat(None)),
            *zip(written.entry_expressions, uses, strict=True),
        ]
        return [
            dataclasses.replace(self.derive(piece, f"The constraint {quote(text)}"), uses=used)
            for (text, h), used in sorted(margins, key=lambda margin: written.texts.index(margin[0][0]))
            for piece in smooth_pieces(h)
        ]

    def derive(self, h: Expr, label: str) -> Chain:
        orders = self._orders(h, label)
        first = next(orders, None)
        if first is None:
            advice = "more data with a wider range of inputs may show it" if sde(self.model).posterior else "check g"
            raise InputNeverReaches(
                f"{label} is reached by no input at any order, so no barrier can hold it. "
                f"Remove it, or change the model: {advice}."
            )
        if sde(self.model).posterior is None:
            return first
        chain = first
        try:
            while chain.degree < len(self.model.states):
                later = next(orders, None)
                if later is None or chain.authority > later.authority * self._early(later.degree - chain.degree):
                    return chain
                chain = later
            # A fast system looks the same at every order. An artefact of sampling stops at the true degree.
            later = None if chain is first else next(orders, None)
        except ScbfError:  # the next order cannot be derived, so this one is all there is
            return chain
        return first if later and chain.authority <= later.authority * self._early(1) else chain

    def values(self, expressions: Sequence[Expr]) -> Array:
        """The expressions at the samples, with 0 where one is undefined."""
        values = compile_tape(expressions, [*self.model.states, *self.problem.parameters])(self.samples)
        return np.where(np.isfinite(values), values, 0.0)

    def _early(self, orders: int) -> float:
        return (_SAMPLING * self.problem.dt) ** orders

    def _orders(self, h: Expr, label: str) -> Iterator[Chain]:
        """A chain for each order at which an input has more than a negligible effect."""
        half_range = np.diff(domain(self.problem).input_box, axis=0)[0] / 2
        levels = [h]
        reached = _reaches(self.model, h, self.generator.f_and_g)
        while reached and len(levels) <= caps.RELATIVE_DEGREE:
            free, gains = self.generator(levels[-1], label)
            values = self.values([levels[-1], free, *gains])
            levels.append(free)
            usual = np.abs(values[:, 1]).mean() + values[:, 0].std() / (self.problem.dt * self.problem.horizon)
            authority = float((np.abs(values[:, 2:]) @ half_range).mean())
            if authority > _NEGLIGIBLE * usual:
                scale = float(np.sqrt((values[:, 2:] ** 2).sum(axis=1).mean()))
                yield Chain(label, tuple(levels), tuple(gains), scale, authority)


def _reaches(model: Model, h: Expr, f_and_g: Sequence[Sequence[Expr]]) -> bool:
    """Whether an input drives any state on which ``h`` or its generators depend."""
    found, queue = set(h.free_symbols), [name for name in h.free_symbols if str(name) in model.states]
    while queue:
        i = model.states.index(str(queue.pop()))
        if any(gain != 0 for gain in f_and_g[i][1:]):
            return True
        queue += (new := sympy.Tuple(f_and_g[i][0], *sde(model).equations.sigma[i]).free_symbols - found)
        found |= new
    return False


def _significant_gains(model: Model, x: Array) -> list[list[Expr]]:
    """``[f, g...]`` for each state, with zero for each learned gain that could be noise."""
    table = [list(row) for row in sde(model).equations.f_and_g]
    at_rest = sde(model).drift_errors(points_of(model, x, np.zeros(len(model.inputs))))
    for j, unit in enumerate(np.eye(len(model.inputs)) if sde(model).posterior else (), start=1):
        for row, errors, before in zip(table, sde(model).drift_errors(points_of(model, x, unit)), at_rest, strict=True):
            if row[j] != 0:
                gain = compile_tape([row[j]], model.states)(x)[:, 0]
                if np.mean(np.abs(gain) > _SIGNIFICANT * np.linalg.norm(errors - before, axis=1)) < _SOMEWHERE:
                    row[j] = sympy.S.Zero
    return table
