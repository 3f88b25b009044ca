import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scbf.core import Model, ScbfError

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def drift(text, x=0.7):
    return Model.from_equations({"x": text}, ["u"]).drift([x], [0.0])[0]


def formulas():
    """Pairs of a formula and its value at x = 0.7, built side by side."""
    leaves = st.just(("x", 0.7)) | st.integers(1, 9).map(lambda k: (f"{k / 4}", k / 4))

    def grow(parts):
        pairs = st.tuples(parts, parts)
        return st.one_of(
            pairs.map(lambda p: (f"({p[0][0]} + {p[1][0]})", p[0][1] + p[1][1])),
            pairs.map(lambda p: (f"({p[0][0]} - {p[1][0]})", p[0][1] - p[1][1])),
            pairs.map(lambda p: (f"({p[0][0]} * {p[1][0]})", p[0][1] * p[1][1])),
            pairs.map(lambda p: (f"({p[0][0]} / (1 + ({p[1][0]})**2))", p[0][1] / (1 + p[1][1] ** 2))),
            pairs.map(lambda p: (f"min({p[0][0]}, {p[1][0]})", min(p[0][1], p[1][1]))),
            parts.map(lambda p: (f"sin({p[0]})", math.sin(p[1]))),
            parts.map(lambda p: (f"tanh(-{p[0]})", math.tanh(-p[1]))),
            parts.map(lambda p: (f"sqrt(1 + abs({p[0]}))", math.sqrt(1 + abs(p[1])))),
        )

    return st.recursive(leaves, grow, max_leaves=6).filter(lambda pair: pair[0].count("(") < 12)


@seeded
@given(formulas())
def test_a_formula_has_the_value_that_arithmetic_gives(pair):
    assert drift(pair[0]) == pytest.approx(pair[1], rel=1e-9, abs=1e-9)


TOKENS = [
    *"xu()+-*/,.<=[]{}'\"\\:@_ \n\0é",
    "**",
    "9",
    "0",
    "1e308",
    "sin",
    "log",
    "max",
    "lambda",
    "if",
    "import",
    "1j",
]


@seeded
@given(st.lists(st.sampled_from(TOKENS), max_size=14).map("".join) | st.text(max_size=20))
def test_any_text_gives_a_number_or_one_line_of_error(text):
    try:
        assert isinstance(drift(text), float)
    except ScbfError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    "template", ["open({!r}, 'w')", "__import__('pathlib').Path({!r}).touch()", "(lambda: open({!r}, 'w'))()"]
)
def test_text_is_never_run(template, tmp_path):
    with pytest.raises(ScbfError):
        drift(template.format(str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9**9**9", "not a finite"),
        ("x**1000", "exponent"),
        ("((x**60)**60)**60", "exponent"),
        ("sin(" * 50 + "x" + ")" * 50, "nests"),
        ("(" * 5000 + "x" + ")" * 5000, "Cannot read|nests"),
        ("x+" * 40_000 + "x", "characters"),
        ("1/0", "not a finite"),
        ("x^2", r"\*\*"),
        ("y", "Unknown name 'y'"),
        ("sine(x)", "Did you mean 'sin'"),
    ],
    ids=lambda value: value[:16],
)
def test_a_bad_formula_is_refused_with_its_cause(text, cause):
    with pytest.raises(ScbfError, match=cause):
        drift(text)


@pytest.mark.parametrize("name", ["E", "I", "S", "N", "gamma", "beta", "pi", "θ"])
def test_a_name_that_sympy_knows_is_only_a_name(name):
    model = Model.from_equations({name: f"2*{name} + u"}, ["u"])
    assert np.allclose(model.drift([3.0], [1.0]), 7)


def test_an_exponential_far_from_the_origin_keeps_its_value():
    assert drift("3*exp(2*(x - 5000))", x=5000.5) == pytest.approx(3 * math.e)
