"""Tapes that are written from other tapes."""

import numpy as np

from scbf.core._internal import Writer, compile_tape

POINTS = np.random.default_rng(0).uniform(-2, 2, (50, 3))
INNER = compile_tape(["sin(a)*b + 2", "0", "c**2 - a", "exp(b)"], "abc")


def test_a_tape_inside_another_computes_the_composition_and_drops_what_is_not_used():
    writer, (x, y, z) = Writer(3), POINTS.T
    a, b, c = writer.variables
    first, zero, third, _ = writer.inline(INNER, [a.clip(-1, np.inf), abs(b) / 2, (c - a).clip(-0.5, 0.5)])
    tape = writer.finish([first + zero, third * 3, 7])
    x_in = np.maximum(x, -1)
    assert np.allclose(
        tape(POINTS).T, [np.sin(x_in) * abs(y) / 2 + 2, 3 * ((z - x).clip(-0.5, 0.5) ** 2 - x_in), 7 + 0 * x]
    )
    assert len(writer.finish([writer.inline(INNER, writer.variables)[3]]).steps) == 1


def test_a_tape_knows_what_each_output_reads():
    assert INNER.reads(3).astype(int).tolist() == [[1, 1, 0], [0, 0, 0], [1, 0, 1], [0, 1, 0]]
    assert INNER.zeros(3).tolist() == [False, True, False, False]


def test_after_a_change_to_the_late_variables_only_the_late_steps_need_running():
    (early, late), registers = INNER.split(1, 3), INNER.registers.copy()
    registers[0] = POINTS[0, 0]
    registers = INNER._replace(steps=early, outputs=np.arange(len(registers)))(registers[:3])
    for point in POINTS:
        registers[1:3] = point[1:]
        assert np.allclose(INNER._replace(steps=late, registers=registers)(registers[:3]), INNER(registers[:3]))
