"""What export writes, checks and refuses."""

import dataclasses
import functools
import re
import shutil
import tomllib

import numpy as np
import pytest
from conftest import ROOT

import systems
from exported import STRICT, needs_compiler, sh
from scbf.core import Model, Problem, ScbfError, ScbfWarning
from scbf.core._internal import Writer, opcodes
from scbf.filters import Filter, RiskFilter, RiskUnreachable, ZeroingFilter
from scbf.filters._export import source
from scbf.filters._export.derivatives import jacobian
from scbf.filters._export.text import comment
from scbf.filters._risk.table.rule import TableRule

pytestmark = needs_compiler
FILES = ["shield.c", "shield.h", "shield_selftest.c"]


@functools.cache
def scalar():
    return RiskFilter(*systems.scalar(), risk=0.05)


@functools.cache
def zeroing():
    return ZeroingFilter(*systems.cart())


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_the_command_checks_the_c_and_the_header_describes_the_filter(scbf, tmp_path):
    scalar().save("filter.npz")
    found = scbf.json("export", "filter.npz", "--to", "firmware", "--name", "Brake")
    assert names(tmp_path / "firmware") == ["Brake.c", "Brake.h", "Brake_selftest.c"]
    assert found["checked"] and found["agreement"] > 0.999 and found["decisions"] > 10_000
    assert len(found["trials"]) == 3 and found["certificate"]["risk"] == 0.05
    header = (tmp_path / "firmware" / "Brake.h").read_text()
    wanted = (
        "state[0]  x  -1.5 to 1.5",
        "action[0]  u  -1 to 1",
        "#define BRAKE_DT 0.1f",
        "int Brake_step(Brake_t *self",
    )
    for text in (*wanted, *str(scalar().certificate).splitlines(), "Against the Python", "Under adversarial policies"):
        assert text in header
    code = (tmp_path / "firmware" / "Brake.c").read_text()
    assert re.findall(r"#include (.*)", code) == ['"Brake.h"', "<math.h>", "<stdint.h>", "<string.h>"]


def test_two_filters_link_into_one_cpp_program(tmp_path):
    if not shutil.which("c++"):
        pytest.skip("no C++ compiler")
    scalar().export(tmp_path, "a", verify=False)
    zeroing().export(tmp_path, "mean", verify=False)
    program = (
        '#include "a.h"\n#include "mean.h"\nint main() { return a_selftest() + mean_selftest() + MEAN_STATES - 2; }'
    )
    (tmp_path / "main.cpp").write_text(program + "\n")
    sh(tmp_path, "cc", "-std=c99", *STRICT, "-c", *tmp_path.glob("*.c"))
    sh(tmp_path, "c++", *STRICT, "main.cpp", *tmp_path.glob("*.o"))
    sh(tmp_path, "./a.out")


def test_the_selftest_notices_a_filter_that_decides_otherwise(tmp_path):
    zeroing().export(tmp_path / "one", verify=False)
    ZeroingFilter(*systems.cart(), gains=1.05).export(tmp_path / "other", verify=False)
    build = "cc", "-DSHIELD_SELFTEST_MAIN", "one/shield_selftest.c"
    sh(tmp_path, *build, "one/shield.c", "-lm", "-o", "same")
    sh(tmp_path, *build, "other/shield.c", "-lm", "-o", "differs")
    sh(tmp_path, "sh", "-c", "./same && ! ./differs")


def test_c_that_breaks_the_certificate_is_refused_and_not_written(tmp_path, monkeypatch):
    written = TableRule._to_c
    monkeypatch.setattr(TableRule, "_to_c", lambda rule: written(rule.with_allowance(0.5)))
    with pytest.warns(ScbfWarning, match="differs from the Python"), pytest.raises(ScbfError, match="does not hold"):
        scalar().export(tmp_path)
    assert names(tmp_path) == []


def test_a_state_that_single_precision_cannot_resolve_gets_a_warning(tmp_path):
    model = Model.from_equations({"x": "u"}, ["u"])
    problem = Problem({"x": (1e6, 1e6 + 1)}, {"u": (-1, 1)}, ["x**2 <= 1000000.8**2"], {"x": 1e6 + 0.5}, 0.1, 10)
    with pytest.warns(ScbfWarning, match="seven digits"):
        assert ZeroingFilter(model, problem).export(tmp_path).agreement < 0.99


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "'"])
def test_without_a_compiler_it_writes_the_files_and_says_that_it_checked_nothing(compiler, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    with pytest.warns(ScbfWarning, match="not checked"):
        found = scalar().export(tmp_path)
    assert (found.checked, found.agreement, found.trials, names(tmp_path)) == (False, None, {}, FILES)
    assert "not checked" in str(found) and "not checked" in (tmp_path / "shield.h").read_text()


def test_a_users_text_stays_in_its_comment(tmp_path):
    attack = '*/ #error "code" /* ??/\n*\\\n/ #error \u202e\x00 \r#error **// \\'
    model = Model.from_equations({"θ": "int"}, ["int"], 0.1)
    problem = Problem({"θ": (-1, 1)}, {"int": (-1, 1)}, ["θ <= 0.9"], {"θ": 0}, 0.1, 10)
    shield = RiskFilter(model, problem, 0.1)
    shield.certificate = dataclasses.replace(shield.certificate, text=attack)
    shield.export(tmp_path, verify=False)
    sh(tmp_path, "cc", "-std=c99", *STRICT, "-fsyntax-only", "shield.c")
    assert "state[0]  θ" in (tmp_path / "shield.h").read_text("utf-8")
    rng = np.random.default_rng(0)
    texts = ("".join(rng.choice(list("*/?\\\n\r a"), rng.integers(300))) for _ in range(300))
    (tmp_path / "comments.c").write_text("\n".join(map(comment, texts)) + "\n")
    assert sh(tmp_path, "cc", "-std=c99", "-Wall", "-E", "-P", "-nostdinc", "comments.c").strip() == b""


@pytest.mark.parametrize("name", ["", "2x", "a b", "../a", "a;", "é", "_a", "a\n", "a" * 41, "math", "uint8", None])
def test_a_name_that_c_cannot_take_is_refused(name, tmp_path):
    with pytest.raises(ScbfError, match="name"):
        zeroing().export(tmp_path, name)
    assert names(tmp_path) == []


def test_no_name_in_a_template_can_clash_with_a_filters_own():
    text = " ".join(re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.S) for path in ROOT.glob("filters/**/*.[ch]"))
    endings = "step|reset|selftest|t|H|DT|STATES|INPUTS|PARAMETERS|INTERVENED|INFEASIBLE|BAD_STATE|BAD_PROPOSAL"
    prefixes = set(re.findall(rf"\b(\w+?)_(?:{endings}|MAX_ENTRIES)\b", text))
    assert prefixes <= {"shield", "SHIELD", "uint8", "int32", "uint32", "uint64"}


def test_it_replaces_only_what_it_wrote(tmp_path):
    zeroing().export(tmp_path, verify=False)
    scalar().export(tmp_path, verify=False)
    assert "Promise" in (tmp_path / "shield.h").read_text()
    (tmp_path / "main.c").write_text("mine")
    with pytest.raises(ScbfError, match="scbf did not write it"):
        zeroing().export(tmp_path, "main")
    with pytest.raises(ScbfError, match="is a file"):
        zeroing().export(tmp_path / "main.c" / "c")
    assert names(tmp_path) == ["main.c", *FILES] and (tmp_path / "main.c").read_text() == "mine"


def test_a_filter_of_the_users_own_is_refused(tmp_path):
    class Idle(Filter):
        def _solve(self, x, u, status):
            return 0

    with pytest.raises(ScbfError, match="Idle cannot be written as C"):
        Idle(*systems.cart()).export(tmp_path)


def test_a_table_that_is_fitted_to_a_size_is_certified_anew_and_holds(acc_filter, tmp_path):
    found = acc_filter.export(tmp_path, max_bytes=30_000, verify=False)
    fitted = RiskFilter.load(tmp_path / "shield_fitted.npz")
    assert 25_000 < found.flash <= 30_000 and str(fitted.certificate) in str(found)
    assert (fitted.certificate.kind, fitted.certificate.risk) == ("computed", 0.01)
    grid = f"A grid of {' x '.join(map(str, fitted._rule.barrier[0].shape))} nodes"
    assert grid in (tmp_path / "shield.h").read_text() and grid not in str(acc_filter.certificate)
    systems.assert_holds(systems.built_in("ACC"), fitted, ["push"])


def test_a_size_that_cannot_hold_the_risk_is_refused(tmp_path):
    model, problem = systems.cart()
    shield = RiskFilter(model, dataclasses.replace(problem, start={"p": 0.95, "v": 0}, horizon=50), 0.01)
    with pytest.raises(RiskUnreachable, match="the code alone") as refused:
        shield.export(tmp_path, max_bytes=1000)
    code = int(re.search(r"takes ([\d,]+)", str(refused.value))[1].replace(",", ""))
    with pytest.raises(RiskUnreachable, match=r"a grid of \d+ x \d+ nodes (would hold|holds none)") as refused:
        shield.export(tmp_path, max_bytes=code + 2000)
    assert refused.value.cause == "grid" and refused.value.least_risk > 0.01
    with pytest.raises(ScbfError, match="Only a table"):
        zeroing().export(tmp_path, max_bytes=1000)
    assert names(tmp_path) == []


def every_operation():
    writer = Writer(2)
    a, b = writer.variables
    operands = (a, b), (b * -1, a - b), (a * b + 0.3, b / (a * -3 - 1))
    return writer.finish(
        writer.apply(opcode, left, right if opcode in opcodes._BINARY else None) * -1 - a
        for opcode in range(opcodes.MAX + 1)
        for left, right in operands
    )


@pytest.mark.parametrize("longest", [10**6, 0], ids=["written out", "interpreted"])
def test_a_tape_computes_the_same_in_c(longest, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_LONG_TAPE", longest)
    tape, written = every_operation(), source.Source()
    written.template("scbf.filters._export", "arithmetic.c")
    written.function("f", tape, "", x=2)
    main = f"int main(void) {{ float x[] = {{0.7f, 0.4f}}, y[{len(tape.outputs)}];"
    main += "f(x, y); fwrite(y, sizeof y, 1, stdout); }"
    written._blocks.append(source._Block(source._CODE, "", main))
    includes = "".join(f"#include <{name}.h>\n" for name in ("math", "stdint", "stdio"))
    (tmp_path / "f.c").write_text(includes + written.text("shield"))
    sh(tmp_path, "cc", "-std=c99", *STRICT, "f.c", "-lm")
    np.testing.assert_allclose(
        np.frombuffer(sh(tmp_path, "./a.out"), np.float32), tape(np.array([0.7, 0.4])), 1e-5, 1e-6
    )


def test_a_tapes_derivatives_are_its_differences():
    tape, writer, point = every_operation(), Writer(2), np.array([0.7, 0.4])
    slopes = writer.finish(jacobian(writer, tape, 2, 2))
    differences = (tape(point + 1e-6 * np.eye(2)) - tape(point - 1e-6 * np.eye(2))).T.ravel() / 2e-6
    defined = np.isfinite(differences)
    np.testing.assert_allclose(slopes(point)[defined], differences[defined], atol=1e-7)


def test_every_template_is_package_data():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    for path in ROOT.glob("filters/**/*.[ch]"):
        assert ".".join(["scbf", *path.parent.relative_to(ROOT).parts]) in settings["packages"]
        assert f"*{path.suffix}" in settings["package-data"]["*"]
