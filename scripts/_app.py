"""The ``scbf`` command: its verbs, and what becomes of their errors and warnings."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from scbf.core import ScbfError, ScbfWarning
from scbf.scripts._bench.command import bench
from scbf.scripts._options import repeat_lists
from scbf.scripts._paper.command import paper
from scbf.scripts._verbs.animate import animate
from scbf.scripts._verbs.build import build
from scbf.scripts._verbs.collect import collect
from scbf.scripts._verbs.evaluate import evaluate
from scbf.scripts._verbs.export import export
from scbf.scripts._verbs.identify import identify
from scbf.scripts._verbs.run import run
from scbf.scripts._verbs.signals import signals
from scbf.scripts._verbs.sweep import sweep
from scbf.scripts._verbs.train import train

app = typer.Typer(
    help="Learn a stochastic system from data, then keep any policy safe on it. Start with: scbf run acc",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _verb in (run, collect, signals, identify, build, export, evaluate, train, sweep, animate, paper, bench):
    app.command()(_verb)


def execute(arguments: Sequence[str]) -> tuple[int, str]:
    """The status, and what was wrong with the input, if anything."""
    arguments = repeat_lists(arguments) or ["--help"]
    os.environ.pop("MPLBACKEND", None)  # no figure opens a window, and matplotlib fails on a back end that it lacks
    if hasattr(sys.stdout, "reconfigure"):  # a name that the console cannot show must not cost the result
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", ScbfWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries, and nothing that a user can act on
        warnings.showwarning = _show_warning
        try:
            return app(arguments, prog_name="scbf", standalone_mode=False) or 0, ""
        except ScbfError as error:
            return 2, str(error)
        except (typer.Abort, KeyboardInterrupt):
            return 130, ""
        except Exception as error:
            # The class of a usage error is click's or typer's own copy, by version.
            if not hasattr(error, "format_message"):
                raise
            return 2, f"{error.format_message().rstrip('.')}. See --help."


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print("Warning:", *str(message).split(), file=sys.stderr)
