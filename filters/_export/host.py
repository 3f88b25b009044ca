"""Compile an exported filter with this machine's compiler, and call it."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from scbf.core._internal import Array
from .source import renamed

_FLAGS = "-std=c99", "-O2", "-fPIC", "-shared"


class NoCompiler(Exception):
    """Its text says why this machine cannot run the C."""


class Library:
    """``files`` are those of a filter called ``name``, by file name."""

    def __init__(self, name: str, files: Mapping[str, str]) -> None:
        self.compiler, batch = _compiler(), resources.files(str(__package__)).joinpath("batch.c").read_text("utf-8")
        files = {**files, "_batch.c": renamed(batch, name)}
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            for file, text in files.items():
                Path(folder, file).write_text(text, "utf-8")
            command = [*self.compiler, *_FLAGS, *(file for file in files if file.endswith(".c")), "-o", "_c.so", "-lm"]
            try:
                done = subprocess.run(
                    command, cwd=folder, capture_output=True, text=True, errors="replace", check=False
                )
                if done.returncode:
                    lines = done.stderr.splitlines() or ["no message"]
                    raise OSError(next((line for line in lines if "error" in line), lines[-1]))
                self.functions = ctypes.CDLL(str(Path(folder, "_c.so")))
            except OSError as error:
                raise NoCompiler(f"{self.compiler[0]} built nothing that runs on this machine ({error})") from error

    def selftest(self) -> int:
        return int(self.functions.batch_verify())


class Batch:
    """So many episodes behind the C, each with a memory of its own."""

    def __init__(self, library: Library, count: int) -> None:
        self.functions, self.count = library.functions, count
        self.memory = np.empty(count * self.functions.batch_memory(), np.uint8)
        self.functions.batch_start(self.memory.ctypes, count)

    def __call__(self, x: Array, u: Array, layouts: Array | None = None) -> tuple[Array, NDArray[np.intc]]:
        """The actions and the flags, for states (count, n), proposals (count, m) and any layouts."""
        layouts = np.empty((self.count, 0, 0)) if layouts is None else layouts
        assert len(x) == len(u) == len(layouts) == self.count
        with np.errstate(over="ignore"):
            given = [np.ascontiguousarray(one, np.float32) for one in (x, u, layouts)]
        actions, flags = np.empty(u.shape, np.float32), np.empty(self.count, np.intc)
        pointers = [one.ctypes for one in given]
        self.functions.batch_decide(
            self.memory.ctypes, self.count, *pointers, layouts.shape[1], actions.ctypes, flags.ctypes
        )
        return actions.astype(np.float64), flags


def _compiler() -> list[str]:
    asked = os.environ.get("CC", "").strip()
    try:
        commands = [shlex.split(asked)] if asked else [["cc"], ["gcc"], ["clang"]]
    except ValueError:
        commands = [[asked]]
    for program, *options in commands:
        if found := shutil.which(program):
            return [str(Path(found).absolute()), *options]
    raise NoCompiler(f"the compiler in CC ({asked}) was not found" if asked else "no C compiler was found")
