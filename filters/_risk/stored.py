"""A risk filter's file. From version 3 on it holds every tape, so that loading it reads no formula."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from scbf.core import Model, Problem
from scbf.core._internal import check, check_pair, domain, dynamics, restore_model, restore_problem, storage
from . import action_value
from .certificate import Certificate, concerns, starts
from .choice import ENGINES
from .nominal import centred, flawless, nominal
from .rule import Rule


class Stored(NamedTuple):
    model: Model
    problem: Problem
    certificate: Certificate
    rule: Rule
    knows_flaws: bool = True
    """Not so a filter of version 1. It was built for a clean state, and acts on one."""


def write(path: storage.PathLike, parts: Stored) -> None:
    settings, arrays = parts.rule.to_stored()
    content = {
        "model": dynamics(parts.model).to_dict(),
        "problem": dataclasses.asdict(parts.problem),
        "certificate": dataclasses.asdict(parts.certificate),
        "engine": parts.certificate.engine,
        "settings": settings,
        "idealised": parts.knows_flaws,
    }
    arrays |= dynamics(parts.model).to_arrays() | domain(parts.problem).safe_set.to_arrays()
    storage.write_npz(path, "filter", content, arrays)


def read(path: storage.PathLike) -> Stored:
    """Call under ``storage.decoding``."""
    content, arrays = storage.read_npz(path, "filter")
    tapes, knows_flaws = arrays if "safe_steps" in arrays else None, bool(content.get("idealised"))
    model, problem = restore_model(content["model"], tapes), restore_problem(content["problem"], tapes)
    check_pair(model, problem)
    seen, where = model, problem
    if content["engine"] == action_value.NAME:  # it was learned on the plant itself, and not on a nominal one
        learned = action_value.restore(model, problem, content["settings"], arrays)
        return Stored(model, problem, _certificate(content["certificate"], action_value.NAME, model, problem), learned)
    if knows_flaws:  # only a rule that must be derived again needs the nominal noise
        seen, where = centred(model, problem) if tapes else nominal(model, problem)[:2]
    engine = ENGINES[content["engine"]]
    rule = engine.restore(flawless(seen), where, content["settings"], arrays)
    return Stored(model, problem, _certificate(content["certificate"], engine.NAME, model, problem), rule, knows_flaws)


def _certificate(stored: Mapping[str, Any], engine: str, model: Model, problem: Problem) -> Certificate:
    """Version 1 of the format has the evidence only as text."""
    found = Certificate(**stored)
    if (found.kind, found.risk) != ("measured", 1):  # before any episode, nothing is shown
        check.probability(found.risk, "Its risk")
    if "assumptions" not in stored:
        listed = tuple(" ".join(item.split()) for item in found.text.split("\n- ")[1:])
        found = dataclasses.replace(found, assumptions=listed, concerns=concerns(model, problem))
    return dataclasses.replace(
        found,
        engine=engine,
        starts=starts(problem),
        assumptions=tuple(found.assumptions),
        concerns=tuple(found.concerns),
    )
