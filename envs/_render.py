"""Draw an episode: the safe set, the system, its path so far, and where the filter stepped in."""

from typing import Any, cast

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from scbf.core import Problem
from scbf.core._internal import FAILED, FILTERED, PATH, Array, own_style, require, survives
from scbf.envs._plant import Plant
from scbf.envs._scene import Scene


def status(problem: Problem, x: Array, layout: Array, step: int, intervened: bool) -> tuple[str, str]:
    """A caption that says the time and who is in control, and the colour that goes with it."""
    if not survives(problem, x[None], layout[None])[0]:
        words, colour = "FAILED", FAILED
    else:
        words, colour = ("filter steps in", FILTERED) if intervened else ("policy in control", PATH)
    return f"t = {step * problem.dt:5.2f} s   {words}", colour


def captioned(frame: NDArray[np.uint8], caption: str, colour: str) -> NDArray[np.uint8]:
    """Someone else's picture, with a band of colour above it."""
    band = Image.new("RGB", (frame.shape[1], 32), colour)
    ImageDraw.Draw(band).text((10, 7), caption, fill="white", font=ImageFont.load_default(15))
    return np.vstack([np.asarray(band), frame[:, :, :3].astype(np.uint8)])


class Renderer:
    """The background is drawn once for each layout, and each frame adds what moves to a copy of it."""

    @own_style()
    def __init__(self, plant: Plant, fps: int) -> None:
        self.problem, self.fps, self.scene = plant.problem, fps, plant.scene or Scene(plant.problem)
        width, height = self.scene.inches
        figure = Figure(figsize=(width, height), dpi=100)
        figure.subplots_adjust(left=0.72 / width, right=0.96, bottom=0.52 / height, top=1 - 0.52 / height)
        self.canvas = cast(Any, FigureCanvasAgg(figure))
        self.axes = figure.add_subplot()
        self.scene.draw(self.axes)
        (self.path,) = self.axes.plot([], [], color=PATH, lw=1, label="path")
        (self.marks,) = self.axes.plot([], [], ".", color=FILTERED, ms=4, label="filter stepped in")
        (self.head,) = self.axes.plot([], [], "o", ms=9, mec="white")
        self.axes.add_collection(body := PolyCollection([], linewidths=0), autolim=False)
        self.body, self.caption = body, self.axes.set_title("", loc="left", fontsize=10)
        figure.legend(loc="upper right", fontsize=8, ncols=3, frameon=False, borderaxespad=0.2)
        self.moving = self.path, self.marks, self.head, self.body, self.caption
        for artist in self.moving:
            artist.set_animated(True)  # which keeps it out of the background
        self.entries: list[Any] = []
        self.drawn: bytes | None = None
        self.states: list[Array] = []
        self.intervened: list[bool] = []
        self.window: Any = None

    def add(self, x: Array, layout: Array, step: int, intervened: bool) -> None:
        """Record the state and the layout after ``step`` steps. Step 0 begins a new episode."""
        self.states[step:], self.intervened[step:] = [x.copy()], [bool(intervened)]
        self.layout = layout

    @own_style()
    def frame(self) -> NDArray[np.uint8]:
        across, up = self.scene.project(np.array(self.states))
        x, marked = self.states[-1], np.array(self.intervened)
        caption, colour = status(self.problem, x, self.layout, len(marked) - 1, marked[-1])
        parts = self.scene.body(x) if np.isfinite(x).all() else []
        self.path.set_data(across, up)
        self.marks.set_data(across[marked], up[marked])
        self.head.set(data=(across[-1:], up[-1:]), color=colour, visible=not parts)
        self.body.set(verts=[part.corners for part in parts], facecolor=[part.colour or colour for part in parts])
        self.caption.set_text(caption)
        if self.layout.tobytes() != self.drawn:
            self._draw_background()
        self.canvas.restore_region(self.background)
        for artist in self.moving:
            self.axes.draw_artist(artist)
        return np.array(self.canvas.buffer_rgba())[:, :, :3].copy()

    def _draw_background(self) -> None:
        for artist in self.entries:
            artist.remove()
        self.entries, self.drawn = self.scene.plane.draw_entries(self.axes, self.layout), self.layout.tobytes()
        self.canvas.draw()
        self.background = self.canvas.copy_from_bbox(self.canvas.figure.bbox)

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
