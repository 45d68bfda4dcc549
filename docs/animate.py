"""Make the README's animation from a replay of raw Plaza1: `python docs/animate.py`."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.frontend.robot.mapper import Mapper
from nfisam_ros.io.logs.opening import open_log
from nfisam_ros.runs.console import Console
from nfisam_ros.runs.replay import WINDOW, replay
from nfisam_ros.settings import Settings
from nfisam_ros.view.history import Frame
from nfisam_ros.view.picture import draw_map
from nfisam_ros.view.style import INK, colours

TARGET = Path(__file__).parent / "images" / "plaza1.gif"
FIRST_MS, SLOW_MS, FAST_MS, LAST_MS = 900, 330, 80, 2500


def write_animation(frames: list[Frame], start: float, path: Path) -> None:
    """A GIF that lingers until the first beacon is resolved."""
    colour_of = colours({name for frame in frames for name in frame.beacons})
    boxes = [_box(frame) for frame in frames]
    # The view holds all later frames too, so it only ever zooms in.
    pictures = [
        _picture(frame, start, np.vstack(boxes[index:]), colour_of)
        for index, frame in enumerate(frames)
    ]
    # With one palette and no dithering, a frame stores only what has changed.
    mosaic = np.vstack([*pictures[:: max(1, len(pictures) // 8)], pictures[-1]])
    palette = Image.fromarray(mosaic).quantize(32, Image.Quantize.FASTOCTREE)
    first, *rest = (
        Image.fromarray(picture).quantize(palette=palette, dither=Image.Dither.NONE)
        for picture in pictures
    )
    durations = [FAST_MS if _resolved(frame) else SLOW_MS for frame in frames]
    durations[0], durations[-1] = FIRST_MS, LAST_MS
    first.save(path, save_all=True, append_images=rest, duration=durations, loop=0)


def _resolved(frame: Frame) -> dict[str, Beacon]:
    return {name: beacon for name, beacon in frame.beacons.items() if beacon.resolved}


def _box(frame: Frame) -> Array:
    bulk = [np.quantile(cloud, [0.02, 0.98], axis=0) for cloud in frame.clouds.values()]
    points = np.vstack([frame.paths[""][:, :2], *bulk])
    return np.array([points.min(0), points.max(0)])


def _picture(frame: Frame, start: float, view: Array, colour_of: dict[str, str]) -> Array:
    figure = Figure(figsize=(5, 5), dpi=96)
    canvas = FigureCanvasAgg(figure)
    axes = figure.add_axes((0.08, 0.05, 0.89, 0.89))
    draw_map(axes, frame.paths[""], frame.clouds, _resolved(frame), colour_of)
    (x, y), half = (view.min(0) + view.max(0)) / 2, 0.58 * np.ptp(view, axis=0).max()
    axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half))
    axes.set_title(f"Plaza1 in metres, {frame.stamp - start:.0f} s", loc="left", color=INK, size=10)
    state = f"{len(_resolved(frame))} of {len(frame.beacons)} beacons resolved"
    axes.set_title(state, loc="right", color=INK, size=10)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def main() -> None:
    """Replay the log with default settings, and write the animation."""
    settings, console = Settings(window=WINDOW), Console()
    readings = open_log("plaza1", settings, console.warn)
    outcome = replay(readings, Mapper(settings), settings.samples, console, history=True)
    if outcome.history is None or not outcome.history.frames:
        sys.exit("the replay made no keyframe")
    write_animation(outcome.history.frames, outcome.final.trajectory.stamps[0], TARGET)
    console.say(f"wrote {TARGET}, {TARGET.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
