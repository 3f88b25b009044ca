"""Run JAX in a process of its own, since it starts threads that would break the user's later forks.

The job and its result travel in files. Anything may print to a new interpreter's output, so that carries only progress.
"""

import importlib
import os
import pickle
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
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
_PROGRESS = re.compile(rb"scbf-progress (\d\.\d+)")


def train_apart(module: str, job: object, title: str) -> Any:
    """The result of ``module.train(job, report)``, which calls ``report`` with the share that is done."""
    with tempfile.TemporaryDirectory(prefix="scbf-", ignore_cleanup_errors=True) as name, progress(title) as report:
        folder = Path(name)
        (folder / "job").write_bytes(pickle.dumps(job))
        status = _run([_interpreter(), "-P", "-c", f"import {__name__} as t; t.serve()", module, name], folder, report)
        if (folder / "result").exists():
            return pickle.loads((folder / "result").read_bytes())
        last = (folder / "errors").read_text(errors="replace").strip().rpartition("\n")[2] if status > 0 else ""
    raise ScbfError(f"Training stopped with status {status}. {last or 'It may have run out of memory.'}")


def serve() -> None:
    """The other process."""
    module, folder = importlib.import_module(sys.argv[1]), Path(sys.argv[2])
    job = pickle.loads((folder / "job").read_bytes())
    result = module.train(job, lambda share: os.write(1, f"\nscbf-progress {share:.3f}\n".encode()))
    (folder / "draft").write_bytes(pickle.dumps(result))
    (folder / "draft").replace(folder / "result")


def _run(command: list[str], folder: Path, report: Callable[[float], None]) -> int:
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    environment |= _SETTINGS | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with (folder / "errors").open("wb") as errors:
        try:
            worker = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors, env=environment
            )
        except OSError as error:
            raise ScbfError(f"Training cannot start the Python interpreter {command[0]}: {error.strerror}.") from error
        with worker:
            try:
                for line in worker.stdout or ():
                    if found := _PROGRESS.search(line):
                        report(float(found[1]))
                return worker.wait()
            finally:
                worker.kill()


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
