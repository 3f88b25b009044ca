"""The same problems in cbfpy, at its best correct setting. Run as a file, it imports nothing of scbf."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

SETTINGS = {
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "OPENBLAS_NUM_THREADS": "1",
}


def make_filter(obstacles: list[list[float]]) -> tuple[Callable[[Any, Any], Any], Callable[[Any, Any], Any]]:
    """The call for one state and the call for a batch, both NumPy in and NumPy out."""
    os.environ.update(SETTINGS)
    import jax
    import numpy as np

    single = _safety_filter(_discs(np.array(obstacles)), 2) if obstacles else _safety_filter(_cruise(), 1)
    batched = jax.jit(jax.vmap(single))
    return lambda x, u: np.asarray(single(x, u)), lambda x, u: np.asarray(batched(x, u))


def make_filter_among(count: int, radius: float) -> Callable[[Any, Any, Any], Any]:
    """Its calls also take the centres of ``count`` discs, as one array."""
    os.environ.update(SETTINGS)
    import numpy as np

    single = _safety_filter(_discs(np.full((count, 3), radius)), 2, np.zeros((count, 2)))
    return lambda x, u, centres: np.asarray(single(x, u, centres))


def _cruise() -> Any:
    import jax.numpy as jnp
    from cbfpy import CBFConfig

    class Cruise(CBFConfig):  # type: ignore[misc]
        def f(self, z: Any) -> Any:
            return jnp.array([-(0.1 + 5 * z[0] + 0.25 * z[0] ** 2) / 1650, 13.89 - z[0]])

        def g(self, z: Any) -> Any:
            return jnp.array([[4856 / 1650], [0.0]])

        def h_2(self, z: Any) -> Any:
            return jnp.array([z[1] - 10])

    return Cruise


def _discs(circles: Any) -> Any:
    """Rows of (x, y, radius). A call may give other centres."""
    import jax.numpy as jnp
    from cbfpy import CBFConfig

    class Discs(CBFConfig):  # type: ignore[misc]
        def f(self, z: Any, *_: Any) -> Any:
            return jnp.array([z[2], z[3], 0.0, 0.0])

        def g(self, z: Any, *_: Any) -> Any:
            return jnp.eye(4, 2, -2)

        def h_2(self, z: Any, centres: Any = circles[:, :2]) -> Any:
            return ((z[:2] - centres) ** 2).sum(axis=1) - circles[:, 2] ** 2

    return Discs


def _safety_filter(kind: Any, inputs: int, *arguments: Any) -> Any:
    import numpy as np
    from cbfpy import CBF

    config = kind(
        n=2 * inputs, m=inputs, u_min=-np.ones(inputs), u_max=np.ones(inputs), relax_qp=True, backend="elastiqp",
        cbf_relaxation_penalty=1e8, control_relaxation_penalty=1e10, solver_tol=1e-6, init_args=arguments,
    )  # fmt: skip
    return CBF.from_config(config).safety_filter


if __name__ == "__main__":
    import numpy

    _obstacles, _x, _u = json.loads(sys.argv[1])
    print(make_filter(_obstacles)[0](numpy.array(_x), numpy.array(_u)))
