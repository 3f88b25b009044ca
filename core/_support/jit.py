"""The ways in which numeric code is compiled.

Kernels are generic: a user's equations reach them as data (see ``_tape/``), so each is compiled once per
installation and then loaded from a cache (see ``cache.py``).
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from scbf.core._support.cache import KernelCache

_F = TypeVar("_F", bound=Callable[..., Any])
_INTERNAL = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: _F) -> _F:
    """Compile a function that Python calls. It may allocate, even if a helper is the first to call it."""
    compiled = numba.njit(function, error_model="numpy", nogil=True, _nrt=True)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        compiled._cache = KernelCache(compiled)  # noqa: SLF001
    return cast(_F, compiled)


def helper(function: _F) -> _F:
    """Compile a function into each kernel that calls it. It cannot allocate, and so counts no references."""
    return cast(_F, numba.njit(function, forceinline=True, **_INTERNAL))


def subroutine(function: _F) -> _F:
    """A helper that is compiled once and called, for one too large to copy into every caller."""
    return cast(_F, numba.njit(function, **_INTERNAL))
