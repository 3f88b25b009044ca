"""Progress bars: on standard error, only on a terminal, and not from a worker process."""

import contextlib
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from typing import Any

_displays: list[Any] = []
"""The display that is open, if any. Nested bars share it."""


@contextlib.contextmanager
def progress(description: str, total: float = 1.0) -> Iterator[Callable[[float], None]]:
    """Show a bar while the block runs. Yields a function that takes how much is done."""
    if sys.stderr is None or not sys.stderr.isatty() or multiprocessing.parent_process():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with contextlib.ExitStack() as stack:
        if not _displays:
            display = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            _displays.append(stack.enter_context(display))
            stack.callback(_displays.clear)
        display = _displays[0]
        task = display.add_task(escape(description), total=total)
        stack.callback(display.remove_task, task)
        yield lambda done: display.update(task, completed=done)
