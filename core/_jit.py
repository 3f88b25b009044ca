"""The two ways in which numeric code is compiled.

Kernels are generic: a user's equations reach them as data (see ``_tape``), so each is compiled once per
installation and then loaded from numba's cache.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_F = TypeVar("_F", bound=Callable[..., Any])


def kernel(function: _F) -> _F:
    """Compile a function that Python calls. It may allocate."""
    try:
        return cast(_F, numba.njit(function, cache=True, error_model="numpy", nogil=True))
    except RuntimeError:  # nowhere to write the cache
        return cast(_F, numba.njit(function, error_model="numpy", nogil=True))


def helper(function: _F) -> _F:
    """Compile a function that only kernels call. It cannot allocate, and so pays for no reference counting."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(_F, numba.njit(function, error_model="numpy", **options))
