"""Columns of a simulated log, for the tests of the reader."""

import numpy as np
from scipy.signal import lfilter

from scbf.identification import read_log


def lag(rows=2000, *, gain=1.0, decay=1.0, sigma=0.05, hold=5, seed=0):
    """dx = (gain u - decay x) dt + sigma dW, every 0.1 s from x = 0."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, rows), hold)[:rows]
    x = lfilter([0, 1], [1, 0.1 * decay - 1], 0.1 * gain * u + sigma * 0.1**0.5 * rng.standard_normal(rows))
    return {"t": 0.1 * np.arange(rows), "x": x, "u": u}


def read(source, **options):
    clock = {} if "dt" in options else {"time": "t"}
    return read_log(source, **{"states": ["x"], "inputs": ["u"], **clock, **options})


def steps_of(data):
    return set(zip(data.x[:, 0], data.u[:, 0], data.x_next[:, 0], strict=True))


def true_steps(*logs):
    return {step for log in logs for step in zip(log["x"], log["u"], log["x"][1:], strict=False)}
