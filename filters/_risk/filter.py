"""The filter that holds the risk that the user asks for."""

import dataclasses
import warnings
from typing import Any

from numpy.typing import ArrayLike

from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.core._internal import Array, check, domain, quote, restore_model, sde, storage, unknown
from .._barrier.chain import InputNeverReaches, reaches
from .._filter import Filter, Status
from .certificate import certify, restore_certificate
from .choice import ENGINES, SIMULATING, choose
from .engine import CRUDE, Request, Rule
from .ideal import flawless, idealise
from .refusal import refusal

_CONFIDENCE = 0.95


class RiskFilter(Filter):
    """Keeps the probability that an episode fails at or below ``risk``, changing actions as little as it can.

    Up to three states it computes the barrier on a grid, and the promise covers every policy. Beyond, it
    calibrates a zeroing barrier or a learned one, whichever interferes less, and the promise covers the policies tried.

    Args:
        model: The dynamics. The uncertainty of a learned model is taken into account.
        problem: The safe set, limits, start, sample time and horizon.
        risk: The probability of failure allowed in one episode, such as 0.01.
        confidence: Of a learned model's credible region, and of a simulated bound.
        method: ``"computed"`` or ``"simulated"``. By default the size of the problem decides, and data too few
            for a computed certificate may earn a simulated one.
        seed: For the simulations that check or calibrate it.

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
        confidence: float = _CONFIDENCE,
        method: str | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(model, problem)
        risk, confidence = check.probability(risk, "risk"), check.probability(confidence, "confidence")
        if method not in (None, "computed", "simulated"):
            raise unknown("method", method, ("computed", "simulated"))
        self._build(Request(model, problem, risk, confidence, method, int(check.generator(seed).integers(2**62))))
        for assumption in self.certificate.assumptions:
            if assumption.startswith(CRUDE):
                warnings.warn(f"The risk is held, but crudely. {assumption}", ScbfWarning, stacklevel=2)
        if concerns := self.certificate.concerns:
            warnings.warn(f"The certificate is weakened by its model. {' '.join(concerns)}", ScbfWarning, stacklevel=2)

    def _build(self, asked: Request) -> None:
        model, problem, risk = asked[:3]
        domain(problem).check_open_edges()
        (ideal, seen, real), self._idealised = idealise(model, problem), True
        request = asked._replace(model=ideal, problem=seen, real=real)
        try:
            if not any(reaches(ideal, h, sde(ideal).f_and_g) for _, h in domain(problem).constraints):
                raise InputNeverReaches(
                    f"The constraint {quote(problem.safe[0])} is reached by no input at any order, so no filter can "
                    "hold it. Check the model's g."
                )
            engine, (self._rule, evidence) = choose(request)
        except InputNeverReaches:
            if sde(model).posterior is None:
                raise
            raise refusal(risk, 1.0, "data", "So far they show no input that reaches the constraints.") from None
        self.certificate = certify(asked, engine, evidence)

    def risk_at(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The least probability of failing in one horizon from states ``x`` (..., n), or after actions ``u`` (..., m).

        Returns shape (...). Only a filter on a grid has this map. The first call computes it.
        """
        if self._idealised and sde(self.model).flaws.any:
            raise ScbfError("A model with delay, sensor noise, heavy tails or pushes has no risk map.")
        points = sde(self.model).join(x, domain(self.problem).input_box[0] if u is None else u)
        flat = check.finite(points, "The state or the action").reshape(-1, self._n + self._m)
        return self._rule.risks(flat[:, : self._n], None if u is None else flat[:, self._n :]).reshape(
            points.shape[:-1]
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the filter, with its model, problem and certificate, as one ``.npz`` file."""
        settings, arrays = self._rule.export()
        content = {
            "model": sde(self.model).to_dict(),
            "problem": dataclasses.asdict(self.problem),
            "certificate": dataclasses.asdict(self.certificate),
            "engine": self.certificate.engine,
            "settings": settings,
            "idealised": self._idealised,
        }
        storage.write_npz(path, "filter", content, arrays)

    @classmethod
    def load(cls, path: storage.PathLike) -> "RiskFilter":
        """Read a filter that :meth:`save` wrote. Nothing is solved or simulated again."""
        with storage.decoding(path, "filter"):
            shield = cls.__new__(cls)
            shield._restore(*storage.read_npz(path, "filter"))  # noqa: SLF001
            return shield

    def _restore(self, content: dict[str, Any], arrays: dict[str, Any]) -> None:
        super().__init__(restore_model(content["model"]), Problem(**content["problem"]))
        engine = ENGINES[content["engine"]]
        self.certificate = restore_certificate(content["certificate"], engine.NAME, self.model, self.problem)
        self._idealised = bool(content.get("idealised"))
        if self._idealised:
            model, problem, _ = idealise(self.model, self.problem)
        else:  # version 1 of the format: it was built for a clean state, and acts on one
            model, problem, self._needs_loop, self._reminds = flawless(self.model), self.problem, False, False
        self._rule = engine.restore(model, problem, content["settings"], arrays)

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        return self._rule.decide(x, u, status)


def successor(
    previous: RiskFilter | None, model: Model, problem: Problem, risk: float, seed: int, thorough: bool
) -> RiskFilter:
    """A filter that starts from the last one, and gives no warning. Unless ``thorough``, a refusal is bare."""
    shield, gridless = RiskFilter.__new__(RiskFilter), previous and ENGINES[previous.certificate.engine] in SIMULATING
    Filter.__init__(shield, model, problem)
    request = Request(model, problem, risk, _CONFIDENCE, "simulated" if gridless else None, seed)
    shield._build(request._replace(previous=rule_of(previous) if previous else None, thorough=thorough))  # noqa: SLF001
    return shield


def rule_of(shield: RiskFilter) -> Rule:
    return shield._rule  # noqa: SLF001
