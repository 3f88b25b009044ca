"""One case: a plant, a written or learned model of it, and a risk. Build the filter, attack it, and keep the record."""

import dataclasses
import time
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from scbf.core import Model, RiskUnreachable
from scbf.filters import RiskFilter
from scbf.identification import Transitions, identify
from . import formulas
from .attack import attack
from .draw import draw
from .plant import Plant
from .simulator import transitions

RISKS = (0.05, 0.01, 0.001)
SOURCES = ("written", "learned")
CONFIDENCE = 0.95


class Case(NamedTuple):
    plant: int
    source: str
    risk: float


@dataclasses.dataclass
class Record:
    """What became of a case.

    Attributes:
        flaws: The delay and sensor noise of the plant, in words.
        features: Its choices, curves or parameters, in words.
        kind, engine: Of the certificate, if one was given.
        cause: Of the refusal, if there was one.
        advice: "granted" or "refused", if the least risk of a refusal was asked for.
        error: Any other exception.
        build_seconds, seconds: CPU time up to the certificate or refusal, and in all.
    """

    plant: int
    source: str
    risk: float
    layout: str
    flaws: str = ""
    features: str = ""
    kind: str = ""
    engine: str = ""
    cause: str = ""
    least_risk: float | None = None
    advice: str = ""
    attacker: str = ""
    start: list[float] = dataclasses.field(default_factory=list)
    failures: int = 0
    episodes: int = 0
    exceeded: bool = False
    error: str = ""
    warnings: list[str] = dataclasses.field(default_factory=list)
    build_seconds: float = 0.0
    seconds: float = 0.0

    @property
    def case(self) -> Case:
        return Case(self.plant, self.source, self.risk)

    @property
    def ratio(self) -> float:
        """The rate that was measured, over the risk that was asked for."""
        return self.failures / self.episodes / self.risk


def cases(plants: Iterable[int], all_risks: bool) -> list[Case]:
    """A filter without a grid costs so much that its plant gets one: from each kind of model in turn, at 5% or 1%."""
    found = []
    for number in plants:
        if draw(number).fits_a_grid:
            sources, risks, turn = [*SOURCES], [*RISKS], number
        else:
            sources, risks, turn = [SOURCES[number % 2]], [*RISKS[:2]], number // 2
        risks = risks if all_risks else [risks[turn % len(risks)]]
        found += [Case(number, source, risk) for risk in risks for source in sources]
    return found


def run(case: Case) -> Record:
    plant, began = draw(case.plant), time.process_time()
    record = Record(*case, plant.layout, plant.flaws, plant.features)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            shield = _build(plant, record)
            if shield is not None:
                rng = np.random.default_rng([case.plant, SOURCES.index(case.source), round(1 / case.risk)])
                record.attacker, record.start, verdict = attack(plant, shield, case.risk, rng)
                record.failures, record.episodes, record.exceeded = verdict
        except Exception as error:  # every plant is valid, so this is a finding, and the run goes on
            record.error = f"{type(error).__name__}: {error}"
    record.warnings = sorted({f"{warning.category.__name__}: {warning.message}" for warning in caught})
    record.seconds = round(time.process_time() - began, 2)
    return record


def learned(plant: Plant) -> Model:
    data = Transitions(
        *transitions(plant, np.random.default_rng([plant.number, len(SOURCES)])),
        dt=plant.dt * plant.tick,
        states=formulas.states(plant),
        inputs=formulas.inputs(plant),
        periods=formulas.periods(plant),
    )
    return identify(data, basis=formulas.basis(plant))


def _build(plant: Plant, record: Record) -> RiskFilter | None:
    began = time.process_time()
    model, problem = formulas.written(plant) if record.source == "written" else learned(plant), formulas.problem(plant)
    method = "simulated" if plant.number % 20 == 19 else None

    def ask(risk: float) -> RiskFilter | RiskUnreachable:
        try:
            return RiskFilter(model, problem, risk, confidence=CONFIDENCE, method=method)
        except RiskUnreachable as refusal:
            return refusal

    answer = ask(record.risk)
    record.build_seconds = round(time.process_time() - began, 2)
    if isinstance(answer, RiskFilter):
        record.kind, record.least_risk = answer.certificate.kind, float(answer.certificate.least_risk)
        record.engine = answer.certificate.engine
        return answer
    record.cause, record.least_risk = answer.cause, float(answer.least_risk)
    is_cheap = plant.fits_a_grid and (plant.n == 1 or (plant.n == 2 and plant.number % 2))
    if answer.least_risk < 1 and is_cheap:  # it costs a second build
        record.advice = "granted" if isinstance(ask(answer.least_risk), RiskFilter) else "refused"
    return None
