"""What a registered system is made of, and how its keywords are read."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from scbf.core import Model, Problem, ScbfError
from scbf.core._internal import check, quote
from scbf.envs._scene import Scene

Values = Mapping[str, Any] | Sequence[Any]


@dataclasses.dataclass(frozen=True)
class Definition:
    """The environment takes the model, problem, reward and scene. The commands also take the rest.

    Attributes:
        basis: The terms to learn it with, where polynomials do not suit it.
        pilot: A formula for each input. It pursues the reward, and minds no edge.
    """

    model: Model
    problem: Problem
    reward: str
    scene: Scene | None = None
    basis: tuple[str, ...] | None = None
    pilot: Mapping[str, str] | None = None


def named(values: Values, names: Sequence[str]) -> Mapping[str, Any]:
    """Values that were given by name or in order."""
    if isinstance(values, Mapping):
        return values
    if len(items := check.listed(values, ", ".join(names))) != len(names):
        raise ScbfError(f"Give one value for each of {', '.join(names)}, got {quote(values)}.")
    return dict(zip(names, items, strict=True))


def point(values: Values, names: Sequence[str], what: str) -> list[float]:
    """One number for each name."""
    given = named(values, names)
    if set(given) != set(names):
        raise ScbfError(f"{what} must give {', '.join(names)}, got {quote(values)}.")
    return [check.number(given[name], what) for name in names]


def clipped(formula: str, limit: float) -> str:
    return f"max(min({formula}, {limit}), {-limit})"
