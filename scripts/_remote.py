"""What runs on a cluster's worker. It takes a job only if it would give the numbers that the sender would."""

import functools
import hashlib
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from scbf import core, envs, filters, identification, learning


class Work(Protocol):
    """It pickles, and chunk ``i`` gives the same answer wherever and however often it runs. No answer is a ``str``."""

    @property
    def chunks(self) -> int: ...

    def run(self, chunk: int) -> Any: ...


def _source_digest() -> str:
    """A version number would miss an edit, or another commit of one release."""
    found = hashlib.sha256()
    packages = core, envs, filters, identification, learning
    for folder in (*(Path(part.__path__[0]) for part in packages), Path(__file__).parent):
        for inside, folders, names in os.walk(folder):
            folders[:] = sorted(name for name in folders if name.isidentifier() and name != "__pycache__")
            for name in sorted(name for name in names if name.endswith(".py") and name[:-3].isidentifier()):
                found.update(name.encode() + Path(inside, name).read_bytes().replace(b"\r\n", b"\n"))
    return found.hexdigest()[:12]


VERSIONS = {
    "scbf": _source_digest(),
    # Their random streams and their environments may change between minor releases.
    **{library.__name__: ".".join(library.__version__.split(".")[:2]) for library in (np, gym)},
}
"""Taken on import, since a process keeps running the code that it loaded."""


def portable_task() -> Callable[..., Any]:
    """``run`` as a function that pickles by value, so that a scheduler, which unpickles each task, needs no scbf."""

    def task(*arguments: Any) -> Any:
        try:
            from scbf.scripts._remote import run
        except ImportError as error:
            return f"has no scbf, or another version of it ({error})"
        return run(*arguments)

    return task


def run(versions: str, chunk: int | None = None, token: str = "", *pieces: bytes) -> Any:
    """A chunk's answer, or what is wrong with this worker. Without a chunk it only checks."""
    if versions != (own := described()):
        return f"has other versions ({own}) than this process ({versions})"
    return None if chunk is None else _unpacked(token, pieces).run(chunk)


def described() -> str:
    return ", ".join(f"{name} {version}" for name, version in VERSIONS.items())


@functools.lru_cache(maxsize=1)
def _unpacked(token: str, pieces: tuple[bytes, ...]) -> Work:
    job: Work = pickle.loads(b"".join(pieces))
    return job
