"""The TOML file that holds a problem and, optionally, a model or an environment to go with it."""

import dataclasses
import tomllib
from collections.abc import Mapping
from typing import Any

from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._formulas.lowering import compile_tape
from scbf.core._formulas.syntax import as_text, entries
from scbf.core._layouts import check_layout
from scbf.core._model import Model
from scbf.core._plant.parameters import Parameters
from scbf.core._support import checks, limits, storage

_REQUIRED = ("states", "inputs", "safe", "start", "dt", "horizon")
_OPTIONAL = ("open_edges", "periodic", "disturbances", "choices", "parameters")
_FLAWS = ("delay", "sensor", "tails", "memory")
_EXTRAS = ("version", "drift", "noise", *_FLAWS, "reward", "basis", "policy", "environment", "layout", "entries")
_PLAIN = ("reward", "basis", "periodic", "delay", "tails", "choices", "layout", "entries")
"""Keys that belong above the first table, and that are easily written below one."""
_SHORT = ("version", "environment", "safe", "horizon", "basis")
_SET_FOR_YOU = {
    "max_episode_steps": "horizon sets it",
    "render_mode": "`scbf animate` sets it",
    "disable_env_checker": "the checker is never used",
}


@dataclasses.dataclass(frozen=True)
class Environment:
    """A Gymnasium environment by name. ``states`` are formulas of its observation, which without them is the state."""

    id: str
    keywords: Mapping[str, Any]
    states: Mapping[str, str] | None


@dataclasses.dataclass(frozen=True)
class ShortProblem:
    """An environment and its constraints, from which a learning wrapper infers the rest."""

    environment: Environment
    safe: tuple[str, ...]
    horizon: int | None = None
    basis: tuple[str, ...] | None = None


def read_short_problem(path: storage.PathLike) -> ShortProblem | None:
    """``None`` if the file is to give a whole problem."""
    with storage.decoding(path, "problem"):
        if not _is_short(document := _load(path)):
            return None
        if others := [key for key in document if key not in _SHORT]:
            raise ScbfError(
                f"It has {', '.join(others)} but no [states], so its problem is inferred from the environment. "
                "Remove that, or write the whole problem."
            )
        if "safe" not in document:
            raise ScbfError('It lacks safe. Add it above the first [table], as in safe = ["obs[0] <= 1"].')
        safe = tuple(as_text(text, "A constraint") for text in checks.listed(document["safe"], "safe"))
        horizon = checks.count(document["horizon"], "horizon", most=limits.HORIZON) if "horizon" in document else None
        return ShortProblem(_environment(document["environment"], ()), safe, horizon, _basis(document))


def read_document(path: storage.PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of the problem, and the rest."""
    document = _load(path)
    if missing := [key for key in _REQUIRED if key not in document]:
        inferred = " Only `scbf train --online` infers them from the environment." if _is_short(document) else ""
        raise ScbfError(f"It lacks {', '.join(missing)}. Add each, with plain keys above the first [table].{inferred}")
    return {key: document.pop(key) for key in _REQUIRED + _OPTIONAL if key in document}, document


def _is_short(document: dict[str, Any]) -> bool:
    return "environment" in document and "states" not in document


def _basis(document: dict[str, Any]) -> tuple[str, ...] | None:
    if "basis" not in document:
        return None
    return tuple(as_text(term, "A term of the basis") for term in checks.listed(document["basis"], "basis"))


def _load(path: storage.PathLike) -> dict[str, Any]:
    text = storage.read_text(path, limits.PROBLEM_FILE_BYTES).rstrip("\x1a\0")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        unseen = " The file holds no-break spaces, which TOML does not take for spaces." if "\xa0" in text else ""
        raise ScbfError(f"It is not valid TOML: {error}. Correct that line.{unseen}") from error
    storage.check_version(document.get("version", 1))
    for key in document:
        if key not in _REQUIRED + _OPTIONAL + _EXTRAS:
            raise unknown("key", key, _REQUIRED + _OPTIONAL + _EXTRAS)
    for table, content in document.items():
        for key in _PLAIN:
            if isinstance(content, dict) and key in content and not _is_variable(key, document):
                raise ScbfError(f"{key} stands under [{table}]. Move it above the first table.")
    return document


def _is_variable(name: str, document: dict[str, Any]) -> bool:
    """Whether it has a range. Two choices look like one, so that name must also stand in any equations."""
    tables = (document.get(kind) for kind in ("states", "inputs", "disturbances", "parameters"))
    pair = next((table[name] for table in tables if isinstance(table, dict) and name in table), None)
    if not isinstance(pair, list) or len(pair) != 2 or isinstance(pair[0], list):
        return False
    return name != "choices" or name in str(document.get("drift", name))


def read_layout(document: dict[str, Any], parameters: Parameters) -> dict[str, Any]:
    """``layout``, and the ``entries`` that a certificate is to cover if the file says."""
    if "layout" in document and "environment" in document:
        raise ScbfError("It has a layout, but an [environment] gives its own, in info. Remove the layout.")
    layout, entries = check_layout(document.get("layout"), parameters), document.get("entries")
    if entries is not None and not parameters:
        raise ScbfError("It has entries, but no [parameters]. Declare them, or remove entries.")
    return {
        "layout": layout,
        "entries": None if entries is None else checks.count(entries, "entries", most=limits.ENTRIES),
    }


def read_extras(
    document: dict[str, Any], states: tuple[str, ...], inputs: tuple[str, ...], disturbances: tuple[str, ...]
) -> dict[str, Any]:
    model = reward = policy = environment = None
    if "environment" in document:
        if "drift" in document or "noise" in document:
            raise ScbfError("It gives the true system twice, as equations and as [environment]. Remove one of them.")
        environment = _environment(document["environment"], states)
    flaws = {key: document[key] for key in _FLAWS if key in document}
    if "drift" in document:
        drift = _table(document["drift"], "drift", "state", states)
        model = Model.from_equations(drift, inputs, document.get("noise"), disturbances=disturbances, **flaws)
    elif flaws:
        raise ScbfError(
            f"It has {' and '.join(flaws)} but no [drift], and these describe the system that is simulated. "
            "Add the equations, or declare them to `scbf identify` by its options."
        )
    elif "noise" in document:
        raise ScbfError("It has [noise] but no [drift]. Add the equations, or remove the noise.")
    if "reward" in document:
        compile_tape([reward := as_text(document["reward"], "reward")], states + inputs)
    if "policy" in document:
        policy = _table(document["policy"], "policy", "input", inputs)
        compile_tape(policy.values(), states)
    return {"model": model, "reward": reward, "basis": _basis(document), "policy": policy, "environment": environment}


def _environment(table: object, states: tuple[str, ...]) -> Environment:
    if not isinstance(table, dict) or not isinstance(table.get("id"), str):
        raise ScbfError('[environment] must be a table with a Gymnasium id, such as id = "Pendulum-v1".')
    for key in table:
        if key not in ("id", "keywords", "states"):
            raise unknown("key", key, ("id", "keywords", "states"), " in [environment]")
    if not isinstance(keywords := table.get("keywords", {}), dict):
        raise ScbfError(f"keywords must be a table, such as keywords = {{ g = 9.8 }}, got {quote(keywords)}.")
    for key, why in _SET_FOR_YOU.items():
        if key in keywords:
            raise ScbfError(f"{key} cannot be among the keywords, since {why}. Remove it.")
    formulas = _table(table["states"], "environment.states", "state", states) if "states" in table else None
    for name, text in (formulas or {}).items():
        if not (read := entries(text)):
            raise ScbfError(f'The formula of {name} does not read the observation. Write it as in {name} = "obs[0]".')
        compile_tape([text], read)
    return Environment(table["id"].strip(), keywords, formulas)


def _table(table: object, key: str, kind: str, names: tuple[str, ...]) -> dict[str, str]:
    """One formula for each name, in the order of the names."""
    if not isinstance(table, dict):
        raise ScbfError(f"[{key}] must be a table with one formula for each {kind}, got {quote(table)}.")
    for name in table:
        if name not in names:
            raise unknown(kind, name, names, f" in [{key}]")
    if missing := [name for name in names if name not in table]:
        raise ScbfError(f"[{key}] has no formula for {', '.join(missing)}. Give one for each {kind}.")
    return {name: as_text(table[name], f"{key}.{name}") for name in names}
