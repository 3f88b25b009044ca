"""The ``scbf`` command: its verbs, and how it ends."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import typer

from scbf.core import ScbfError, ScbfWarning
from scbf.scripts._bench.command import bench
from scbf.scripts._options import repeat_lists
from scbf.scripts._paper.command import paper
from scbf.scripts._verbs.animate import animate
from scbf.scripts._verbs.build import build
from scbf.scripts._verbs.collect import collect
from scbf.scripts._verbs.evaluate import evaluate
from scbf.scripts._verbs.identify import identify
from scbf.scripts._verbs.run import run
from scbf.scripts._verbs.sweep import sweep
from scbf.scripts._verbs.train import train

app = typer.Typer(
    help="Learn a stochastic system from data, then keep any policy safe on it. Start with: scbf run acc",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _verb in (run, collect, identify, build, evaluate, train, sweep, animate, paper, bench):
    app.command()(_verb)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Bad input ends with one line on standard error and status 2."""
    arguments = repeat_lists(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if hasattr(sys.stdout, "reconfigure"):  # a name that the console cannot show must not cost the result
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", ScbfWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries, and nothing that a user can act on
        warnings.showwarning = _show_warning
        try:
            status = app(arguments, prog_name="scbf", standalone_mode=False)
        except ScbfError as error:
            _fail(str(error))
        except (typer.Abort, KeyboardInterrupt):
            status = 130
        except Exception as error:
            # The class of a usage error is click's or typer's own copy, by version.
            if not hasattr(error, "format_message"):
                raise
            _fail(f"{error.format_message().rstrip('.')}. See --help.")
    sys.exit(status or 0)


def _fail(message: str) -> NoReturn:
    print("Error:", *message.split(), file=sys.stderr)
    sys.exit(2)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print("Warning:", *str(message).split(), file=sys.stderr)
