"""Draw an episode: the safe set, the path so far, and where the filter stepped in."""

from typing import Any, cast

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from scbf.core import Problem
from scbf.core._internal import FILTERED, PATH, Array, Plane, require


class Renderer:
    """The background is drawn once, and each frame adds the path to a copy of it."""

    def __init__(self, problem: Problem, fps: int) -> None:
        self.problem, self.fps, self.plane = problem, fps, Plane(problem)
        figure = Figure(figsize=(4.8, 4.0), dpi=100)
        figure.subplots_adjust(left=0.15, right=0.96, bottom=0.13, top=0.9)
        self.canvas = cast(Any, FigureCanvasAgg(figure))
        self.axes = figure.add_subplot()
        self.plane.draw(self.axes)
        (self.path,) = self.axes.plot([], [], color=PATH, lw=1, label="path")
        (self.marks,) = self.axes.plot([], [], ".", color=FILTERED, ms=4, label="filter stepped in")
        (self.head,) = self.axes.plot([], [], "o", ms=9, mec="white")
        self.caption = self.axes.set_title("", loc="left", fontsize=10)
        self.axes.legend(loc="upper right", fontsize=8)
        self.canvas.draw()
        self.background = self.canvas.copy_from_bbox(figure.bbox)
        self.states: list[Array] = []
        self.intervened: list[bool] = []
        self.window: Any = None

    def add(self, x: Array, step: int, intervened: bool) -> None:
        """Record the state after ``step`` steps. Step 0 begins a new episode."""
        self.states[step:], self.intervened[step:] = [x.copy()], [bool(intervened)]

    def frame(self) -> NDArray[np.uint8]:
        across, up = self.plane.project(np.array(self.states))
        marked, safe = np.array(self.intervened), self.problem.is_safe(self.states[-1])
        self.path.set_data(across, up)
        self.marks.set_data(across[marked], up[marked])
        self.head.set_data(across[-1:], up[-1:])
        self.head.set_color("black" if not safe else FILTERED if marked[-1] else PATH)
        status = "FAILED" if not safe else "filter steps in" if marked[-1] else "policy in control"
        self.caption.set_text(f"t = {(len(self.states) - 1) * self.problem.dt:5.2f} s   {status}")
        self.canvas.restore_region(self.background)
        for artist in (self.path, self.marks, self.head, self.caption):
            self.axes.draw_artist(artist)
        return np.array(self.canvas.buffer_rgba())[:, :, :3].copy()

    def show(self) -> None:
        pygame = require("pygame", "render", "Rendering in a window")
        picture = self.frame().swapaxes(0, 1)
        if self.window is None:
            pygame.display.init()
            self.window, self.clock = pygame.display.set_mode(picture.shape[:2]), pygame.time.Clock()
        pygame.event.pump()
        self.window.blit(pygame.surfarray.make_surface(picture), (0, 0))
        pygame.display.flip()
        self.clock.tick(self.fps)

    def close(self) -> None:
        if self.window is not None:
            require("pygame", "render", "Rendering in a window").display.quit()
            self.window = None
