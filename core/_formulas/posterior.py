"""What is known, and not known, about a learned model."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scbf.core._errors import ScbfError
from scbf.core._formulas.lowering import compile_tape
from scbf.core._formulas.syntax import as_text
from scbf.core._support import checks, limits
from scbf.core._support.checks import Array
from scbf.core._tape.tape import Tape


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A linear combination of terms, with a Gaussian posterior on its coefficients.

    A doubtful term has a value of 0 and a variance above 0. The covariance is kept as ``factor.T @ factor``,
    which stays accurate when terms are nearly collinear.
    """

    terms: tuple[str, ...]
    values: Array
    factor: Array

    @classmethod
    def empty(cls) -> "Fit":
        return cls((), np.zeros(0), np.zeros((0, 0)))

    @property
    def errors(self) -> Array:
        """Posterior standard deviation of each coefficient."""
        errors: Array = np.linalg.norm(self.factor, axis=0)
        return errors

    def chosen(self) -> "Fit":
        """Without the doubtful terms."""
        used = np.flatnonzero(self.values)
        return Fit(tuple(self.terms[i] for i in used), self.values[used], self.factor[:, used])

    def scaled(self, scale: float) -> "Fit":
        return Fit(self.terms, scale * self.values, scale * self.factor)

    def plus(self, other: "Fit") -> "Fit":
        """The sum of two independent fits."""
        size = len(self.terms)
        factor = np.zeros((size + len(other.terms),) * 2)
        factor[:size, :size], factor[size:, size:] = self.factor, other.factor
        return Fit(self.terms + other.terms, np.r_[self.values, other.values], factor)

    def features(self, names: tuple[str, ...]) -> Tape:
        return compile_tape(self.terms, names)

    def formula(self) -> str:
        parts = [f"{float(value)!r}*({term})" for term, value in zip(self.terms, self.values, strict=True) if value]
        return " + ".join(parts) or "0"

    def to_dict(self) -> dict[str, Any]:
        return {"terms": self.terms, "values": self.values.tolist(), "factor": self.factor.tolist()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Fit":
        terms = tuple(as_text(term, "A term") for term in stored["terms"])
        size = checks.count(len(terms), "The number of terms", least=0, most=limits.BASIS_TERMS)
        return cls(terms, _stored(stored["values"], size), _stored(stored["factor"], size, size))


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """One fit of the drift and one of the noise variance (per second) for each state.

    The drift's terms are in the states, inputs and disturbances, and the variance's in the states.
    """

    drift: tuple[Fit, ...]
    variance: tuple[Fit, ...]
    reach: Array
    """Least and greatest value of each state, input and disturbance in the data. Shape (2, n + m + k)."""
    rows: int
    notes: tuple[str, ...] = ()
    concerns: tuple[str, ...] = ()
    """What ``assess`` holds against the model on the data that it was learned from."""
    misfits: tuple[str, ...] = ()
    """Those of the notes that cast doubt on the basis. A certificate repeats them."""
    misspecified: bool = False
    """Whether any state's residuals are misfit and not noise, however slight. More data would not shrink them."""
    curves: tuple[str, ...] = ()
    """A sentence on each curve that an input was found to act through."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "drift": [fit.to_dict() for fit in self.drift],
            "variance": [fit.to_dict() for fit in self.variance],
            "reach": self.reach.tolist(),
            "rows": self.rows,
            "notes": self.notes,
            "concerns": self.concerns,
            "misfits": self.misfits,
            "misspecified": self.misspecified,
            "curves": self.curves,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], states: Sequence[str], inputs: Sequence[str]) -> "Posterior":
        """``inputs`` includes the disturbances."""
        if not len(stored["drift"]) == len(stored["variance"]) == len(states):
            raise ScbfError("Its posterior does not have one fit for each state. Save the model again.")
        stored = _upgraded(stored)
        if not isinstance(stored["misspecified"], bool):
            raise ScbfError("Its posterior's misspecified must be true or false. Save the model again.")
        return cls(
            tuple(Fit.from_dict(fit) for fit in stored["drift"]),
            tuple(Fit.from_dict(fit) for fit in stored["variance"]),
            _stored(stored["reach"], 2, len(states) + len(inputs)),
            checks.count(stored["rows"], "rows"),
            notes=_texts(stored, "notes"),
            concerns=_texts(stored, "concerns"),
            misfits=_texts(stored, "misfits"),
            misspecified=stored["misspecified"],
            curves=_texts(stored, "curves"),
        )


def _upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    """With the keys that older files lack. Those record a misfit only in the fixed wording of their notes."""
    notes = _texts(stored, "notes")
    return {
        "concerns": (),
        "curves": (),
        "misfits": [note for note in notes if "the basis may lack a term" in note],
        "misspecified": any("misfit and not noise" in note for note in notes),
        **stored,
    }


def _texts(stored: Mapping[str, Any], key: str) -> tuple[str, ...]:
    return tuple(map(str, checks.listed(stored[key], key)))


def _stored(values: Any, *shape: int) -> Array:
    return checks.finite(checks.floats(values, "The posterior"), "The posterior").reshape(shape)
