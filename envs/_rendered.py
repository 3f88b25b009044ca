"""The part of an environment that draws its plant."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from scbf.core._internal import Array
from scbf.envs._plant import Plant

if TYPE_CHECKING:
    from scbf.envs._render import Renderer


class RenderedEnv(gym.Env[Array, Any]):
    _plant: Plant
    _renderer: "Renderer | None" = None
    _intervened = False  # a safety wrapper sets it before each step, for the picture

    def render(self) -> Any:
        """An RGB picture, shape (height, width, 3), in ``"rgb_array"`` mode."""
        if self._renderer is None:
            return None
        return self._renderer.show() if self.render_mode == "human" else self._renderer.frame()

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()

    def _draw(self, x: Array, layout: Array, step: int) -> None:
        if self.render_mode is None:
            return
        from scbf.envs._render import Renderer

        self._renderer = self._renderer or Renderer(self._plant, self.metadata["render_fps"])
        self._renderer.add(x, layout, step, self._intervened)
        if self.render_mode == "human":
            self._renderer.show()
