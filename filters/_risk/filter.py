"""The filter that holds the risk that the user asks for."""

import dataclasses
import functools
import warnings

import numpy as np
from numpy.typing import ArrayLike

from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.core._internal import Array, Flags, caps, check, domain, dynamics, points_of, quote, storage, unknown
from .._export.export import Export, Order, export
from .._export.source import Source
from .._filter import Filter, InputNeverReaches
from .._loop.loop import Values
from .._status import Status
from . import stored
from .certificate import certificate_of
from .certification.evidence import Attempt, Cause, Diagnosis
from .choice import ENGINES, SIMULATING, choose
from .export import attack
from .nominal import flawless, nominal
from .refusal import refusal
from .request import ENTRIES, Request
from .rule import Rule
from .table.rule import TableRule
from .table.shrink import shrunk

CONFIDENCE = 0.95


class RiskFilter(Filter):
    """Keeps the probability that an episode fails at or below ``risk``, changing actions as little as it can.

    Up to three states it computes the barrier on a grid, and the promise covers every policy. Beyond, it
    calibrates a zeroing barrier or a learned one, whichever interferes less, and the promise covers the policies tried.

    Args:
        model: The dynamics. The uncertainty of a learned model is taken into account.
        problem: The safe set, limits, start, sample time and horizon.
        risk: The probability of failure allowed in one episode, such as 0.01.
        confidence: That the certificate is true, over a learned model's posterior and every test of the build.
        method: ``"computed"`` or ``"simulated"``. By default the size of the problem decides, and data too few
            for a computed certificate may earn a simulated one.
        seed: For the simulations that check or calibrate it.
        entries: With parameters, the most obstacles at a time for which the certificate should hold. Calls take any.

    Attributes:
        certificate: What it promises and assumes.

    Raises:
        RiskUnreachable: If that risk cannot be certified. It names the least that can, and what limits it.

    Example:
        >>> model = Model.from_equations({"x": "u"}, inputs=["u"], noise={"x": 0.1})
        >>> problem = Problem({"x": (-1, 1)}, {"u": (-1, 1)}, safe=["x <= 0.9"], start={"x": 0}, dt=0.1, horizon=100)
        >>> shield = RiskFilter(model, problem, risk=0.01)
        >>> shield([0.0], [1.0]).intervened, shield([0.8], [1.0]).intervened
        (False, True)
    """

    def __init__(
        self,
        model: Model,
        problem: Problem,
        risk: float = 0.01,
        *,
        confidence: float = CONFIDENCE,
        method: str | None = None,
        seed: int | None = 0,
        entries: int = ENTRIES,
    ) -> None:
        super().__init__(model, problem)
        risk, confidence = check.probability(risk, "risk"), check.probability(confidence, "confidence")
        if method not in (None, "computed", "simulated"):
            raise unknown("method", method, ("computed", "simulated"))
        request = Request(model, problem, risk, confidence, method, int(check.generator(seed).integers(2**62)))
        built = self._build(request._replace(entries=check.count(entries, "entries", most=caps.ENTRIES)))
        if built.caveat and built.caveat.crude:
            warnings.warn(f"The risk is held, but very conservatively. {built.caveat.text}", ScbfWarning, stacklevel=2)
        if concerns := self.certificate.concerns:
            warnings.warn(f"The certificate is weakened by its model. {' '.join(concerns)}", ScbfWarning, stacklevel=2)

    def _build(self, asked: Request) -> Attempt:
        domain(asked.problem).check_open_edges()
        model, problem, flawed = nominal(asked.model, asked.problem)
        try:
            _check_reach(model, problem)
            engine, built = choose(asked._replace(model=model, problem=problem, flawed=flawed))
        except InputNeverReaches:
            if not dynamics(model).provenance:
                raise
            detail = "So far they show no input that reaches the constraints."
            raise refusal(asked.risk, 1.0, Diagnosis(Cause.DATA, detail)) from None
        self.certificate, self._rule, self._knows_flaws = certificate_of(asked, engine, built), built.rule, True
        return built

    def covers(self, x: ArrayLike, parameters: Values = None) -> Flags:
        """Whether the entries leave the room that the certificate asks, if an episode starts at ``x`` or they appear
        there. Shapes are those of a call. It does not compare ``x`` with the problem's start.
        """
        x = check.finite(self._read(x, self._actions.middle, parameters)[0], "The state")
        flat, layouts = x.reshape(-1, self._n), self._parameters.read(parameters, len(x) if x.ndim == 2 else None)
        few = np.count_nonzero(~np.isnan(layouts).all(axis=2), axis=1) <= self.certificate.entries
        roomy = (self._rule.room(flat, layouts) >= 0).all(axis=(1, 2)) if self._parameters else True
        covered: Flags = (few & roomy).reshape(x.shape[:-1])[()]
        return covered

    def risk_at(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The least probability of failing in one horizon from states ``x`` (..., n), or after actions ``u`` (..., m).

        Returns shape (...). Only a filter on a grid has this map. The first call computes it.
        """
        if self._knows_flaws and dynamics(self.model).flaws.any:
            raise ScbfError("A model with delay, sensor noise, heavy tails or coloured noise has no risk map.")
        points = points_of(self.model, x, domain(self.problem).input_box[0] if u is None else u)
        flat = check.finite(points, "The state or the action").reshape(-1, self._n + self._m)
        return self._rule.risks(flat[:, : self._n], None if u is None else flat[:, self._n :]).reshape(
            points.shape[:-1]
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the filter, with its model, problem and certificate, as one ``.npz`` file."""
        stored.write(path, stored.Stored(self.model, self.problem, self.certificate, self._rule, self._knows_flaws))

    @classmethod
    def load(cls, path: storage.PathLike) -> "RiskFilter":
        """Read a filter that :meth:`save` wrote. Nothing is solved or simulated again."""
        with storage.decoding(path, "filter"):
            return assembled(stored.read(path), cls)

    def _restore(self, parts: stored.Stored) -> "RiskFilter":
        super().__init__(parts.model, parts.problem)
        self.certificate, self._rule, self._knows_flaws = parts.certificate, parts.rule, parts.knows_flaws
        self._needs_loop = self._reminds = self._needs_loop and parts.knows_flaws
        self._knows_noise = parts.certificate.kind != "measured"  # nothing rests on that model, so it is not watched
        return self

    def _export(self, order: Order) -> Export:
        risk, confidence, entries = self.certificate.risk, self.certificate.confidence, self.certificate.entries
        method = "computed" if self.certificate.kind == "computed" else None  # a smaller table promises no less
        asked = Request(self.model, self.problem, risk, confidence, method, order.seed, entries=entries)
        model, problem, flawed = nominal(self.model if self._knows_flaws else flawless(self.model), self.problem)
        request, (subject, source) = (
            asked._replace(model=model, problem=problem, flawed=flawed),
            self._as_c(self._to_c()),
        )
        if order.most is None or source.size() <= order.most or not isinstance(self._rule, TableRule):
            attackers = functools.partial(attack, request, self._rule, self.certificate)
            return export(subject, source, order, str(self.certificate), attackers)
        built = shrunk(request, self._rule, order.most, lambda rule: self._as_c(rule.to_c())[1].size())
        certificate = certificate_of(asked, self.certificate.engine, built)
        smaller = assembled(stored.Stored(self.model, self.problem, certificate, built.rule, self._knows_flaws))
        found, path = smaller._export(order), order.fitted  # noqa: SLF001
        smaller.save(path)
        text = f"The table was built again to fit {order.most:,} bytes, with a new certificate.\n{certificate}\n{found}"
        return dataclasses.replace(found, files=(*found.files, path), text=text)

    def _to_c(self) -> Source:
        return self._rule.to_c()

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        return self._rule.decide(x, u, status)

    def _solve_among(self, x: Array, u: Array, layouts: Array, status: Status) -> int:
        return self._rule.decide_among(x, u, layouts, status)

    def _rate_choices(self, x: Array, layouts: Array) -> Array:
        return self._rule.rate_choices(x, layouts)


def successor(
    previous: RiskFilter | None,
    model: Model,
    problem: Problem,
    risk: float,
    seed: int,
    thorough: bool,
    entries: int = ENTRIES,
) -> RiskFilter:
    """A filter that starts from the last one, and gives no warning. Unless ``thorough``, a refusal is bare."""
    shield, gridless = RiskFilter.__new__(RiskFilter), previous and ENGINES[previous.certificate.engine] in SIMULATING
    Filter.__init__(shield, model, problem)
    request = Request(model, problem, risk, CONFIDENCE, "simulated" if gridless else None, seed, entries=entries)
    shield._build(request._replace(previous=rule_of(previous) if previous else None, thorough=thorough))  # noqa: SLF001
    return shield


def assembled(parts: stored.Stored, kind: type[RiskFilter] = RiskFilter) -> RiskFilter:
    """A filter from parts that are already certified."""
    return kind.__new__(kind)._restore(parts)  # noqa: SLF001


def rule_of(shield: RiskFilter) -> Rule:
    return shield._rule  # noqa: SLF001


def _check_reach(model: Model, problem: Problem) -> None:
    """Some input must drive a state on which some constraint depends, however indirectly."""
    n, influences = len(model.states), dynamics(model).influences
    matters = np.any(domain(problem).h.reads(n), axis=0) | domain(problem).parameters.exposed
    for _ in range(n):
        matters = matters | influences[matters, :n].any(axis=0)
    if not influences[matters, n : n + len(model.inputs)].any():
        raise InputNeverReaches(
            f"The constraint {quote(problem.safe[0])} is reached by no input at any order, so no filter can hold it. "
            "Check the model's g."
        )
