"""Name a kernel by everything that numba would compile into it.

That is its bytecode, its helpers' wherever they are defined, and the constants that any of them read. All of it is
taken from memory, so a file that changes while a process runs cannot be mistaken for the code that runs.
"""

import hashlib
import types
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.types import BaseTuple

_first: dict[types.FunctionType, str] = {}
"""The digest that each function had when it was first met."""


def digest(value: object) -> str:
    """Of a function, or of plain values and numba's types. It is the same in every process."""
    return _hashed(_Walk().describe(value, ()))


class _Walk:
    def __init__(self) -> None:
        self.met: dict[types.FunctionType, str] = {}

    def describe(self, value: Any, names: tuple[str, ...]) -> object:
        """A value whose ``repr`` tells it from any other. ``names`` are the attributes that may be read from it."""
        if isinstance(value, Dispatcher):
            return self.describe(value.py_func, ()), sorted(value.targetoptions.items()), repr(value.locals)
        if isinstance(value, types.FunctionType) and _is_ours(value.__module__):
            return self.function(value)
        if isinstance(value, types.CodeType):
            shape = value.co_argcount, value.co_kwonlyargcount, value.co_varnames, value.co_exceptiontable
            return value.co_code, value.co_names, shape, self.describe(value.co_consts, ())
        if isinstance(value, types.ModuleType):
            return value.__name__, self.read(vars(value), names) if _is_ours(value.__name__) else None
        if isinstance(value, BaseTuple):
            return self.describe((getattr(value, "instance_class", None), *value.types), ())
        if isinstance(value, np.ndarray):
            return value.dtype.descr, value.shape, value.tobytes()
        if isinstance(value, tuple):
            return getattr(value, "_fields", None), [self.describe(item, names) for item in value]
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        if isinstance(value, type | types.FunctionType):
            fields = getattr(value, "_fields", None), getattr(value, "_field_defaults", None)
            return value.__module__, value.__qualname__, fields, getattr(value, "__members__", None)
        return type(value).__name__, repr(value)

    def read(self, namespace: dict[str, Any], names: tuple[str, ...]) -> object:
        # A module is not asked for its own name again, which ends any circle of imports.
        return [
            (name, self.describe(namespace[name], tuple(other for other in names if other != name)))
            for name in names
            if name in namespace
        ]

    def function(self, function: types.FunctionType) -> str:
        if function not in self.met:
            self.met[function] = function.__qualname__  # for one that calls itself
            cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
            names = tuple(dict.fromkeys(_names(function.__code__)))
            own = self.describe((function.__code__, function.__defaults__, cells), names)
            found = _hashed((function.__module__, function.__qualname__, own, self.read(function.__globals__, names)))
            if _first.setdefault(function, found) != found:
                # numba may hold it compiled with the constants that it had before, so nothing can stand for it.
                found = _first[function] = uuid.uuid4().hex
            self.met[function] = found
        return self.met[function]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "scbf"


def _hashed(description: object) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:20]
