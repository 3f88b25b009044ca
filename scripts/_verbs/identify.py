"""``scbf identify``: from logs to a model, with a report on how far to trust it."""

import dataclasses
import math
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from scbf import identification
from scbf.core import Model, ScbfError
from scbf.core._internal import check_pair, quote
from scbf.identification import Transitions
from scbf.identification._transitions import COLUMNS, take
from scbf.scripts import _options as o
from scbf.scripts._output import Output, check_target, model_summary
from scbf.scripts._system import load_system

Names = list[str] | None


def identify(
    logs: Annotated[
        list[Path], Argument(metavar="LOG...", help="Tables, ULogs, ROS bags, Minari folders, HDF5, or saved data.")
    ],
    states: Annotated[Names, Option(help="Columns or signals of the states. v=/odom.x also names one v.")] = None,
    inputs: Annotated[Names, Option(help="Columns or signals of the inputs.")] = None,
    disturbances: Annotated[Names, Option(help="Columns that act on the plant, and that no filter may steer.")] = None,
    unlogged: Annotated[
        Names, Option(help="Disturbances with no column, and the state whose rate each adds to, such as a=lead.")
    ] = None,
    time: Annotated[
        str | None, Option(help="Column of seconds, or of dates and times. ULogs and bags need none.")
    ] = None,
    dt: Annotated[float | None, Option(help="Seconds between rows, if there is no time column.")] = None,
    episode: Annotated[str | None, Option(help="Column that numbers runs, or flags their ends.")] = None,
    angles: Annotated[
        Names, Option(help="States that are angles, with a unit or period if need be: a=deg, b=4096.")
    ] = None,
    basis: Annotated[
        Names, Option(help="Terms, such as '1, v, sign(v)'. By default, polynomials up to degree 3.")
    ] = None,
    known: Annotated[Names, Option(help="Equations that need no learning, such as position=velocity.")] = None,
    sparse: Annotated[bool, Option("--sparse/--dense", help="Keep only the terms that the data demand.")] = True,
    delay: Annotated[int | None, Option(min=0, help="Steps until an input acts. By default it is found.")] = None,
    sensor: Annotated[
        Names, Option(help="Standard deviations of the sensors, such as z=0.5, or none. By default they are found.")
    ] = None,
    tails: Annotated[
        str | None,
        Option(help="Degrees of freedom of the noise, or none if it is Gaussian. By default they are found."),
    ] = None,
    memory: Annotated[
        Names,
        Option(help="Coloured noise, as size:correlation time, such as v=0.6:1, or none. By default it is found."),
    ] = None,
    problem: Annotated[
        str | None, Option(help="A problem file: gives names and a basis, and a domain to cover.")
    ] = None,
    test: Annotated[list[Path] | None, Option(help="A log to check on. By default a fifth is held out.")] = None,
    columns: Annotated[Names, Option(help="Names for a log that has no header.")] = None,
    decimal: Annotated[str | None, Option(help="'.' or ',', where the numbers leave it open.")] = None,
    time_unit: Annotated[str | None, Option(help="s, ms, us, ns, min, h, d, or the seconds a tick.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2024, where the dates leave it open.")
    ] = None,
    sheet: Annotated[str | None, Option(help="A workbook's sheet. By default, the one with the columns.")] = None,
    out: o.File = None,
    seed: Annotated[int, Option(min=0, help="Identification draws nothing at random, so this changes nothing.")] = 0,
    as_json: o.Json = False,
) -> None:
    """Learn a model from logs, and report how far it can be trusted."""
    from scbf.scripts._plots.fit import plot_fit

    output, sources = Output(as_json), [*logs, *(test or ()), *([problem] if problem else ())]
    path = check_target(out or o.RESULTS / logs[0].stem / "model.json", False, *sources)
    figure = check_target(path.with_name(f"{path.stem}-report.png"), False, *sources)
    file = load_system(problem).file if problem else None
    names = (
        o.items(states) or list(file.problem.states if file else ()),
        o.items(inputs) or list(file.problem.inputs if file else ()),
    )
    hidden = {name: state.strip() for name, state in o.formulas(unlogged, "--unlogged").items()}
    others = o.items(disturbances) or [d for d in (file.problem.disturbances if file else ()) if d not in hidden]
    declared: dict[str, Any] = {
        "unlogged": hidden,
        "delay": delay,
        "sensor": _by_state(sensor, "--sensor", "z=0.5"),
        "tails": None
        if tails is None
        else math.inf
        if tails.casefold() == "none"
        else o.numbers([tails], "--tails")[0],
        "memory": _by_state(memory, "--memory", "v=0.6:1"),
    }

    periods: dict[str, Any] = {
        name.strip(): text or None for name, _, text in (a.partition("=") for a in o.items(angles))
    }
    if file is not None:
        periods |= {name: float(np.ptp(file.problem.states[name])) for name in file.problem.periodic}

    def read(paths: Sequence[Path]) -> Transitions:
        if any(map(_is_saved, paths)):
            return _join([Transitions.load(each) for each in paths], *names, others)
        if not all(names):
            raise ScbfError(
                "Name the log's columns with --states and --inputs, or in --problem. 'scbf signals' lists them."
            )
        data = identification.read_log(
            list(paths), states=_named(names[0]), inputs=_named(names[1]), disturbances=_named(others),
            time=time, dt=dt, episode=episode, angles=periods,
            columns=o.items(columns) or None, decimal=decimal, time_unit=time_unit, day_first=day_first, sheet=sheet,
        )  # fmt: skip
        if file is not None:
            still = Model.from_equations(
                dict.fromkeys(data.states, 0), data.inputs, disturbances=[*data.disturbances, *hidden]
            )
            check_pair(still, file.problem)
        return data

    def read_test(paths: Sequence[Path]) -> Transitions:
        """Behind the fitted logs, so that they take those logs' units."""
        if any(map(_is_saved, [*logs, *paths])):
            return read(paths)
        both = read([*logs, *paths])
        return take(both, np.arange(len(both)) >= len(data)) if len(both) > len(data) else read(paths)

    def learn(data: Transitions) -> Model:
        terms = o.items(basis) or (file.basis if file else None)
        return identification.identify(data, basis=terms, known=o.formulas(known, "--known"), sparse=sparse, **declared)

    data = read(logs)
    model = learn(data)
    checked, held, title = (model, read_test(test), "the test logs") if test else _hold_out(model, data, learn)
    report = identification.assess(checked, held, file.problem if file else None)
    output.say(model)
    output.say(f"Checked on {len(held):,} transitions: {title}.", report)
    plot_fit(figure, checked, data, held, report)
    model.save(path)
    output.wrote(path, figure)
    checks = {key: value for key, value in vars(report).items() if key != "residuals"}
    output.finish({"transitions": len(data), "model": model_summary(model), "checked_on": title, "report": checks})


def _named(items: Sequence[str]) -> Sequence[str] | dict[str, str]:
    """``v=/odom.x`` gives a signal its name in formulas."""
    pairs = [re.fullmatch(r"(?:([^\W\d]\w*) *= *(?=[/\w])(?!\d))?(.*)", item, re.DOTALL) for item in items]
    named = {pair[1] or pair[2]: pair[2] for pair in pairs if pair}
    if len(named) < len(items) and any(pair and pair[1] for pair in pairs):
        raise ScbfError(f"A name is used twice in {quote(' '.join(items), 200)}. Give each signal its own.")
    return named if len(named) == len(items) else items


def _by_state(values: Names, option: str, example: str) -> dict[str, Any] | None:
    """``name=number`` or ``name=number:number`` pairs, shaped like the example. ``none`` says that there are none."""
    if not (given := o.items(values)) or [item.casefold() for item in given] == ["none"]:
        return {} if given else None
    found = {}
    for item in given:
        name, sign, text = item.partition("=")
        if not sign or len(parts := o.numbers(text.split(":"), option)) != 1 + example.count(":"):
            raise ScbfError(f"{option} takes none, or entries such as {example}, got {quote(item)}.")
        found[name.strip()] = parts if len(parts) > 1 else parts[0]
    return found


def _hold_out(model: Model, data: Transitions, learn: Callable[[Transitions], Model]) -> tuple[Model, Transitions, str]:
    training, held = data.split()
    try:
        return learn(training), held, "a fifth of the data, held out of a second fit"
    except ScbfError:
        return model, data, "the very data that were fitted, as they are too few to split, so the checks flatter"


def _is_saved(path: Path) -> bool:
    """Whether a file is this library's own, and no log."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile, ValueError, NotImplementedError):
        return False


def _join(
    parts: Sequence[Transitions], states: Sequence[str], inputs: Sequence[str], others: Sequence[str]
) -> Transitions:
    wanted = tuple(states) or parts[0].states, tuple(inputs) or parts[0].inputs, tuple(others) or parts[0].disturbances
    for part in parts:
        if (part.states, part.inputs, part.disturbances) != wanted:
            raise ScbfError(
                f"Saved transitions of ({', '.join(part.states + part.inputs + part.disturbances)}) are not of "
                f"({', '.join(sum(wanted, ()))}). Give files of one system, and leave out --states and --inputs."
            )
    columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in COLUMNS}
    return dataclasses.replace(parts[0], **columns)
