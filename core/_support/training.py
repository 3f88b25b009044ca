"""Run JAX in a process of its own, since it starts threads that would break the user's later forks.

The job and its result travel in files. Anything may print to a new interpreter's output, so that carries only progress.
"""

import contextlib
import importlib
import os
import pickle
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from scbf.core._errors import ScbfError
from scbf.core._support.progress import progress

_SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "CUDA_VISIBLE_DEVICES": "",
    "JAX_ENABLE_X64": "1",
    "JAX_TRACEBACK_FILTERING": "off",
    "OPENBLAS_NUM_THREADS": "1",
}
"""The user's own settings of JAX, and their GPU, take no part. These networks are too small to gain from one."""
_PROGRESS, _DONE = re.compile(rb"scbf-progress (\d\.\d+)"), b"scbf-done"


class Worker:
    """A process that is started by its first job, and stays for more, so that JAX compiles each function once.

    A copy, or the same object in a forked process, starts a process of its own.
    """

    def __init__(self) -> None:
        self._started: _Process | None = None

    def train(self, module: str, job: object, title: str) -> Any:
        """The result of ``module.train(job, report)``, which calls ``report`` with the share that is done."""
        if not (self._started and self._started.owner == os.getpid() and self._started.process.poll() is None):
            self._started = _Process()
        try:
            with progress(title) as report:
                return self._started.run(module, job, report)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._started:
            self._started.stop()
        self._started = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Worker, ()


def train_apart(module: str, job: object, title: str) -> Any:
    """One job, in a process that then ends."""
    with contextlib.closing(Worker()) as worker:
        return worker.train(module, job, title)


def serve() -> None:
    """The other process. Each line that it reads names the module for a job. It ends with its input."""
    folder = Path(sys.argv[1])
    for line in sys.stdin:
        module, job = importlib.import_module(line.strip()), pickle.loads((folder / "job").read_bytes())
        result = module.train(job, lambda share: os.write(1, f"\nscbf-progress {share:.3f}\n".encode()))
        (folder / "result").write_bytes(pickle.dumps(result))
        del job, result
        os.write(1, b"\n" + _DONE + b"\n")


class _Process:
    def __init__(self) -> None:
        command = [_interpreter(), "-P", "-c", f"import {__name__} as t; t.serve()"]
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
        environment |= _SETTINGS | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self.owner, self.folder, pipe = os.getpid(), Path(tempfile.mkdtemp(prefix="scbf-")), subprocess.PIPE
        try:
            with (self.folder / "errors").open("wb") as errors:
                self.process = subprocess.Popen(
                    [*command, str(self.folder)], stdin=pipe, stdout=pipe, stderr=errors, env=environment
                )
        except OSError as error:
            shutil.rmtree(self.folder, ignore_errors=True)
            raise ScbfError(f"Training cannot start the Python interpreter {command[0]}: {error.strerror}.") from error
        self.stop = weakref.finalize(self, _stop, self.process, self.folder, self.owner)

    def run(self, module: str, job: object, report: Callable[[float], None]) -> Any:
        assert self.process.stdin and self.process.stdout
        (self.folder / "job").write_bytes(pickle.dumps(job))
        with contextlib.suppress(OSError):  # it has ended already, and its status will say why
            os.write(self.process.stdin.fileno(), f"{module}\n".encode())
        for line in self.process.stdout:
            if line.strip() == _DONE:
                return pickle.loads((self.folder / "result").read_bytes())
            if found := _PROGRESS.search(line):
                report(float(found[1]))
        status = self.process.wait()
        last = (self.folder / "errors").read_text(errors="replace").strip().rpartition("\n")[2] if status > 0 else ""
        raise ScbfError(f"Training stopped with status {status}. {last or 'It may have run out of memory.'}")


def _stop(process: "subprocess.Popen[bytes]", folder: Path, owner: int) -> None:
    if owner == os.getpid():
        with process:
            process.kill()
        shutil.rmtree(folder, ignore_errors=True)


def _interpreter() -> str:
    """Where Python is embedded or frozen, ``sys.executable`` is empty, or is the application itself."""
    if sys.executable and Path(sys.executable).name.lower().startswith("python") and not hasattr(sys, "frozen"):
        return sys.executable
    beside = os.pathsep.join([sysconfig.get_path("scripts"), sys.exec_prefix])
    if found := shutil.which("python" if os.name == "nt" else f"python{sysconfig.get_python_version()}", path=beside):
        return found
    raise ScbfError(
        f"Training needs a Python interpreter of its own, and sys.executable is {sys.executable!r}. "
        "Set it to one, or build the filter in a plain Python and load it here."
    )
