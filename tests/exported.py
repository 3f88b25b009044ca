"""Run exported C as a firmware engineer would: from its files, with a driver of its own, under the sanitisers."""

import shutil
import subprocess

import numpy as np
import pytest

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Wshadow", "-Wvla", "-Werror"]
INTERVENED, INFEASIBLE, BAD_PROPOSAL, BAD_STATE = 1, 2, 4, 8
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include "shield.h"

/* A call is: whether to reset, the number of entries, the state, the proposal, and the entries. */
int main(void) {
    shield_t filter;
    float call[2 + SHIELD_STATES + SHIELD_INPUTS], answer[SHIELD_INPUTS + 1];
    while (fread(call, sizeof call, 1, stdin)) {
        size_t size = sizeof(float) * SHIELD_PARAMETERS * (size_t)call[1];
        float *entries = size ? malloc(size) : NULL;
        if (size && !fread(entries, size, 1, stdin)) return 2;
        if (call[0] != 0) shield_reset(&filter);
        answer[SHIELD_INPUTS] = shield_step(&filter, call + 2, call + 2 + SHIELD_STATES, entries, call[1], answer);
        fwrite(answer, sizeof answer, 1, stdout);
        free(entries);
    }
    return shield_selftest();
}
"""


def sh(folder, *command, given=None):
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True)
    assert (done.returncode, done.stderr.decode()) == (0, "")
    return done.stdout


def single(values):
    return np.asarray(values, np.float32).astype(float)


class Firmware:
    def __init__(self, shield, folder):
        self.folder, self.report = folder, shield.export(folder, verify=False)
        (folder / "driver.c").write_text(DRIVER)
        checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
        sh(folder, "cc", "-std=c99", *STRICT, *checks, "driver.c", "shield.c", "shield_selftest.c", "-lm")

    def __call__(self, x, u, layouts=None, resets=True):
        """Actions and flags, call after call. The self-test must pass as well."""
        layouts = np.zeros((len(x), 0, 0)) if layouts is None else layouts
        heads = np.column_stack([np.broadcast_to(resets, len(x)), np.full(len(x), layouts.shape[1])])
        calls = np.hstack([heads, x, u, layouts.reshape(len(x), -1)]).astype(np.float32)
        answers = np.frombuffer(sh(self.folder, "./a.out", given=calls.tobytes()), np.float32).reshape(len(x), -1)
        return answers[:, :-1].astype(float), answers[:, -1].astype(int)
