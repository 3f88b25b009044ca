"""Write a log like a real rig's: a simulated cart, with a jittering clock, dropped rows and noisy sensors.

python examples/cart_log.py cart.csv
"""

import sys

import numpy as np

rng = np.random.default_rng(0)
time, position, velocity, target, rows = 0.0, 0.0, 0.0, 0.0, []
for _ in range(30_000):
    # An operator steers toward a target that moves now and then, with an unsteady hand.
    target = rng.uniform(-1, 1) if rng.random() < 0.04 else target
    force = np.clip(3 * (target - position) - velocity + rng.uniform(-0.6, 0.6), -1, 1)
    if rng.random() > 0.001:
        rows.append([time, position + 0.001 * rng.normal(), velocity + 0.03 * rng.normal(), force])
    dt = 0.05 * rng.uniform(0.9, 1.1)
    time, position = time + dt, position + velocity * dt
    velocity += (2 * force - 0.5 * velocity) * dt + 0.2 * rng.normal() * dt**0.5
np.savetxt(sys.argv[1], rows, "%.5f", ",", header="Time (s),Position (m),Velocity (m/s),Force", comments="")
