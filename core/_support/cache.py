"""Where compiled kernels are kept between processes.

numba's own cache misses a change to a helper in another file, loads a damaged file unchecked, and numbers its files
through an index that two processes can both write. This one lives in the same folder and has no index: each file is
named by the code and the signature that it was compiled from, is written atomically, and begins with its checksum.
"""

import contextlib
import hashlib
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps

from scbf.core._errors import ScbfWarning
from scbf.core._support.digest import digest

_CHECKSUM_BYTES = 32


class KernelCache(NullCache):  # type: ignore[misc]
    """Takes the place of a dispatcher's cache. Raises ``RuntimeError`` if numba finds no folder to write in."""

    def __init__(self, dispatcher: Any) -> None:
        function: Callable[..., Any] = dispatcher.py_func
        self.dispatcher, self.numba = dispatcher, CompileResultCacheImpl(function)
        module = function.__module__.rpartition(".")[2]
        self.stem = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"

    @property
    def cache_path(self) -> str:
        return str(self.numba.locator.get_cache_path())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or ``None`` to have it compiled."""
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return self.numba.rebuild(context, pickle.loads(payload)) if checksum == _checksum(path, payload) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self.numba.check_cachable(compiled):
            return
        path, payload = self._path(signature, compiled.codegen), dumps(self.numba.reduce(compiled))
        draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(path, payload) + payload)
            draft.replace(path)
        except OSError as error:
            message = f"The cache of compiled code in {path.parent} cannot be written ({error.strerror})."
            warnings.warn(f"{message} Set NUMBA_CACHE_DIR to another folder.", ScbfWarning, stacklevel=1)
        current = path.name.rpartition("-")[0]
        for leftover in (draft, *path.parent.glob(f"{self.stem}-*.nbc")):
            if not leftover.name.startswith(current):
                with contextlib.suppress(OSError):
                    leftover.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK, int(numba.config.OPT)
        variant = digest((tuple(getattr(signature, "args", signature)), codegen.magic_tuple(), tools))
        return Path(self.cache_path, f"{self.stem}-{digest(self.dispatcher)}-{variant}.nbc")


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()
