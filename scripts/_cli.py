"""How the ``scbf`` command starts and ends. It imports nothing slow until Ctrl-C is taken care of."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Bad input ends with one line on standard error and status 2. Ctrl-C ends it without a word."""
    pressed = []

    def interrupt(*_: object) -> NoReturn:
        pressed.append(True)
        raise KeyboardInterrupt

    with _on_ctrl_c(signal.SIG_DFL):  # there is nothing to tidy up yet
        from scbf.scripts._app import execute
    try:
        with _on_ctrl_c(interrupt):
            status, message = execute(sys.argv[1:] if arguments is None else arguments)
    except BaseException:
        if not pressed:  # an extension that is interrupted as it loads raises an error of its own
            raise
    if pressed:
        sys.exit(130)
    if message:
        print("Error:", *message.split(), file=sys.stderr)
    sys.exit(status)


@contextlib.contextmanager
def _on_ctrl_c(handler: Any) -> Iterator[None]:
    """Leaves alone a caller who ignores the signal, or has a handler of their own."""
    with contextlib.ExitStack() as stack:
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if usual and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, handler))
        yield
