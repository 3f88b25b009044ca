"""Where compiled kernels are kept between processes.

numba's own cache misses a change to a helper in another file, loads a damaged file unchecked, and numbers its files
through an index that two processes can both write. This one lives in the same folders and has no index: each file is
named by the code and the signature that it was compiled from, is written atomically, and begins with its checksum.
A folder that cannot be written, as in a container image, is still read.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from scbf.core._errors import ScbfWarning
from scbf.core._support.digest import digest

_CHECKSUM_BYTES = 32


class KernelCache(NullCache):  # type: ignore[misc]
    """Takes the place of a dispatcher's cache."""

    def __init__(self, dispatcher: Any) -> None:
        function: Callable[..., Any] = dispatcher.py_func
        self.dispatcher, self.source = dispatcher, Path(function.__code__.co_filename).parent
        module = function.__module__.rpartition(".")[2]
        self.stem = f"{module}.{function.__name__}.{sys.implementation.cache_tag}"

    @property
    def cache_path(self) -> str:
        return str(self._folders()[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or ``None`` to have it compiled."""
        rtsys.initialize(context)  # all that loading needs. numba's whole set-up takes as long as importing it
        name = self._name(signature, context.codegen())
        for folder in self._folders():
            with contextlib.suppress(OSError):
                stored = (folder / name).read_bytes()
                if stored[:_CHECKSUM_BYTES] == _checksum(name, payload := stored[_CHECKSUM_BYTES:]):
                    return CompileResult._rebuild(context, *pickle.loads(payload))  # noqa: SLF001
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """In the folder that the user chose, or else in the first that can be written."""
        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        name, payload = self._name(signature, compiled.codegen), dumps(compiled._reduce())  # noqa: SLF001
        folders = self._folders()[: 1 if numba.config.CACHE_DIR else None]
        if not any(self._write(folder, name, _checksum(name, payload) + payload) for folder in folders):
            warnings.warn(
                "The cache of compiled code cannot be written, so every process will compile it again. "
                "Set NUMBA_CACHE_DIR to a folder that can be.",
                ScbfWarning,
                stacklevel=1,
            )

    def _folders(self) -> list[Path]:
        """The one that the user chose, the one beside the source, and the one in the user's home."""
        own = f"{self.source.name}_{hashlib.sha1(os.fsencode(self.source), usedforsecurity=False).hexdigest()}"
        chosen = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []
        return [*chosen, self.source / "__pycache__", Path(AppDirs("numba", appauthor=False).user_cache_dir, own)]

    def _write(self, folder: Path, name: str, content: bytes) -> bool:
        """Files of other code go. Returns whether it worked."""
        draft, current = folder / f"{uuid.uuid4().hex}.tmp", name.rpartition("-")[0]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content)
            draft.replace(folder / name)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
            return os.path.isfile(folder / name)  # noqa: PTH113 (on Windows, another process may hold its own copy open)
        for other in folder.glob(f"{self.stem}-*.nbc"):
            if not other.name.startswith(current):
                with contextlib.suppress(OSError):
                    other.unlink()
        return True

    def _name(self, signature: Any, codegen: Any) -> str:
        tools = sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK, int(numba.config.OPT)
        variant = digest((tuple(getattr(signature, "args", signature)), codegen.magic_tuple(), tools))
        return f"{self.stem}-{digest(self.dispatcher)}-{variant}.nbc"


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()
