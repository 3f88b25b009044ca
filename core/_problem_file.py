"""The TOML file that holds a problem and, optionally, a model to go with it."""

import tomllib
from typing import Any

from scbf.core import _checks, _limits, _storage
from scbf.core._errors import ScbfError, quote, unknown
from scbf.core._expressions import as_text, parse
from scbf.core._model import Model

_REQUIRED = ("states", "inputs", "safe", "start", "dt", "horizon")
_OPTIONAL = ("open_edges", "periodic")
_EXTRAS = ("version", "drift", "noise", "reward", "basis", "policy")


def read_document(path: _storage.PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of the problem, and the rest."""
    try:
        document = tomllib.loads(_storage.read_text(path, _limits.PROBLEM_FILE_BYTES).rstrip("\x1a\0"))
    except tomllib.TOMLDecodeError as error:
        raise ScbfError(f"It is not valid TOML: {error}. Correct that line.") from error
    _storage.check_version(document.get("version", 1))
    for key in document:
        if key not in _REQUIRED + _OPTIONAL + _EXTRAS:
            raise unknown("key", key, _REQUIRED + _OPTIONAL + _EXTRAS)
    for table, entries in document.items():
        for key in {"reward", "basis", "periodic"} & set(entries if isinstance(entries, dict) else ()):
            if not any(isinstance(names := document.get(kind), dict) and key in names for kind in ("states", "inputs")):
                raise ScbfError(f"{key} stands under [{table}]. Move it above the first table.")
    if missing := [key for key in _REQUIRED if key not in document]:
        raise ScbfError(f"It lacks {', '.join(missing)}. Add each, with plain keys above the first [table].")
    return {key: document.pop(key) for key in _REQUIRED + _OPTIONAL if key in document}, document


def read_extras(document: dict[str, Any], states: tuple[str, ...], inputs: tuple[str, ...]) -> dict[str, Any]:
    model = reward = basis = policy = None
    if "drift" in document:
        model = Model.from_equations(_table(document, "drift", "state", states), inputs, document.get("noise"))
    elif "noise" in document:
        raise ScbfError("It has [noise] but no [drift]. Add the equations, or remove the noise.")
    if "reward" in document:
        parse(reward := as_text(document["reward"], "reward"), states + inputs)
    if "basis" in document:
        basis = tuple(as_text(term, "A term of the basis") for term in _checks.listed(document["basis"], "basis"))
    if "policy" in document:
        policy = _table(document, "policy", "input", inputs)
        for text in policy.values():
            parse(text, states)
    return {"model": model, "reward": reward, "basis": basis, "policy": policy}


def _table(document: dict[str, Any], key: str, kind: str, names: tuple[str, ...]) -> dict[str, str]:
    """One formula for each name, in the order of the names."""
    if not isinstance(table := document[key], dict):
        raise ScbfError(f"[{key}] must be a table with one formula for each {kind}, got {quote(table)}.")
    for name in table:
        if name not in names:
            raise unknown(kind, name, names, f" in [{key}]")
    if missing := [name for name in names if name not in table]:
        raise ScbfError(f"[{key}] has no formula for {', '.join(missing)}. Give one for each {kind}.")
    return {name: as_text(table[name], f"{key}.{name}") for name in names}
