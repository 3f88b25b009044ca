"""A risk filter's file. From version 3 on it holds every tape, so that loading it reads no formula.

A tape ``t`` is the arrays ``t_steps``, with rows of (operation, left, right, result), ``t_registers`` and
``t_outputs``. Every filter has its safe set as the tape ``safe``, and a model of formulas as tapes named ``model_*``. A
network's layers have the shape (inputs + 1, outputs), with the bias last. By engine, the settings and the arrays are:

table
    ``radius`` of the credible band, and ``allowance`` of risk a step. ``barrier``, the blurred risk on the grid;
    ``recovery``, the cost of steering back; ``barrier_axes`` and ``recovery_axes``, rows of first nodes and spacings;
    the lattice of ``actions``; the inputs' ``units``; the tape ``step`` and ``step_factor``, of the mean step and band.
margin
    The array ``settings``, with a row of ``[margin, k_1, ..., k_r]`` for each constraint and then each closed edge; the
    tapes ``rows``, of the QP, and ``clearance``; ``units``; each constraint's ``degrees``, ``spans`` and ``paces``.
backup
    ``keep``, the share of a value's surplus that a step must leave. ``policy_0``, ... and ``value_0``, ...; the tapes
    ``sense``, of their features and the clearances, and ``step``; ``thresholds``.
action value
    ``steps`` that the value looks ahead. The same networks; each boundary's ``caps``, and the ``scales`` of its
    exposure; ``trusted``, the trust region.

Versions 1 and 2 hold no tape but ``sense``. There a margin's settings are ``guard``, the ellipsoid that is held in
place of the constraints, and ``as_written``, whether those keep their spelling and the inputs their units. Version 1
has no ``idealised``, ``units`` or ``as_written``, and acts on an exact state, in the user's units.
"""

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
