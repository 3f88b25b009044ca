"""Settings for every test, and the fixtures that many of them share."""

import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", SDL_VIDEODRIVER="dummy")


@pytest.fixture(scope="session", autouse=True)
def small_training_budget():
    """Full-size builds belong to ``make robots`` and ``make networks``."""
    from scbf.filters._risk.backup import job
    from scbf.learning._measured import builder

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "budget_for", lambda model: job.Budget(500, 3, 8000, 1500, 48))
        patch.setattr(builder, "BUDGET", builder.Budget(600, 50, 800, 40))
        yield


@pytest.fixture(scope="session")
def acc_filter():
    import systems

    return systems.risk_filter("ACC", 0.01)


@pytest.fixture
def scbf(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder. Gives its status, standard output and standard error."""
    from scbf.scripts._cli import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return (ended.value.code, *capsys.readouterr())

    def result(*arguments):
        status, output, errors = call(*arguments, "--json")
        assert (status, errors) == (0, "")
        return json.loads(output)

    call.json = result
    return call
