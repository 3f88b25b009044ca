"""The filter that holds the risk that the user asks for."""

import dataclasses
import functools
import warnings
from typing import Any

from numpy.typing import ArrayLike

from scbf.core import Model, Problem, ScbfError, ScbfWarning, _checks, _storage
from scbf.core._checks import Array
from scbf.core._errors import quote, unknown
from scbf.filters._calibrate import calibrate
from scbf.filters._calibrated import MarginFilter
from scbf.filters._certificate import Certificate, misfits, refusal, unvisited
from scbf.filters._chain import InputNeverReaches, reaches
from scbf.filters._compute import compute
from scbf.filters._computed import TableFilter
from scbf.filters._filter import Filter, Status

_GRID_STATES, _GRID_INPUTS = 3, 6


class RiskFilter(Filter):
    """Keeps the probability that an episode fails at or below ``risk``, changing actions as little as it can.

    Up to three states it computes the barrier on a grid, and the promise covers every policy. Beyond, it
    calibrates a zeroing barrier by simulation, and the promise covers the policies tried.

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

    _engine: TableFilter | MarginFilter

    def __init__(
        self,
        model: Model,
        problem: Problem,
        risk: float = 0.01,
        *,
        confidence: float = 0.95,
        method: str | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(model, problem)
        risk, confidence = _checks.probability(risk, "risk"), _checks.probability(confidence, "confidence")
        fits_grid = self._n <= _GRID_STATES and self._m <= _GRID_INPUTS
        if method not in (None, "computed", "simulated"):
            raise unknown("method", method, ("computed", "simulated"))
        if method == "computed" and not fits_grid:
            raise ScbfError(
                f"A grid holds at most {_GRID_STATES} states and {_GRID_INPUTS} inputs. Use method='simulated'."
            )
        on_grid = fits_grid and method != "simulated"
        build = functools.partial(compute, strict=method == "computed") if on_grid else calibrate
        try:
            if not any(reaches(model._f_and_g, model._sigma, model.states, h) for _, h in problem._constraints):
                raise InputNeverReaches(
                    f"The constraint {quote(problem.safe[0])} is reached by no input at any order, so no filter can "
                    "hold it. Check the model's g."
                )
            self._engine, self.certificate = build(model, problem, risk, confidence, _checks.generator(seed))
        except InputNeverReaches:
            if model._posterior is None:
                raise
            raise refusal(risk, 1.0, "data", "So far they show no input that reaches the constraints.") from None
        if gaps := unvisited(model, problem):
            message = f"The data cover only part of {' and '.join(gaps)}. The certificate trusts the model beyond them."
            warnings.warn(message, ScbfWarning, stacklevel=2)
        if notes := misfits(model):
            message = f"The model fits its data poorly, which weakens the certificate. {notes[0]}"
            warnings.warn(message, ScbfWarning, stacklevel=2)

    def risk_at(self, x: ArrayLike, u: ArrayLike | None = None) -> Array:
        """The risk map: the least probability of failing from states ``x`` (..., n), or after actions ``u`` (..., m).

        Returns shape (...). Only a filter on a grid has a map.
        """
        if not isinstance(self._engine, TableFilter):
            raise ScbfError("This filter has no risk map. Only one computed on a grid, up to three states, does.")
        points = self.model._join(x, self.problem._input_box[0] if u is None else u)
        flat = _checks.finite(points, "The state or the action").reshape(-1, self._n + self._m)
        actions = self._engine.actions[None] if u is None else flat[:, None, self._n :]
        risks: Array = self._engine.risks(flat[:, : self._n], actions).min(axis=1)
        return risks.reshape(points.shape[:-1])

    def save(self, path: _storage.PathLike) -> None:
        """Write the filter, with its model, problem and certificate, as one ``.npz`` file."""
        settings, arrays = self._engine.export()
        content = {
            "model": self.model._to_dict(),
            "problem": self.problem._to_dict(),
            "certificate": dataclasses.asdict(self.certificate),
            "engine": "table" if isinstance(self._engine, TableFilter) else "margin",
            "settings": settings,
        }
        _storage.write_npz(path, "filter", content, arrays)

    @classmethod
    def load(cls, path: _storage.PathLike) -> "RiskFilter":
        """Read a filter that :meth:`save` wrote. Nothing is solved or simulated again."""
        with _storage.decoding(path, "filter"):
            content, arrays = _storage.read_npz(path, "filter")
            shield = cls.__new__(cls)
            Filter.__init__(shield, Model._from_dict(content["model"]), Problem(**content["problem"]))
            shield.certificate = Certificate(**content["certificate"])
            _checks.probability(shield.certificate.risk, "Its risk")
            engines: dict[str, Any] = {"table": TableFilter, "margin": MarginFilter}
            shield._engine = engines[content["engine"]].restore(
                shield.model, shield.problem, content["settings"], arrays
            )
            return shield

    def _solve(self, x: Array, u: Array, status: Status) -> int:
        return self._engine._solve(x, u, status)
