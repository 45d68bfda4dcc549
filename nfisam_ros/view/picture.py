"""The posterior as one picture."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from nfisam_ros.core import geometry as se2
from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.view.relative import map_frame
from nfisam_ros.view.style import GRID, INK, MUTED, colours, robot_colours

POSE_POINTS = 20_000  # More only hide each other.
BEACON_POINTS = 2_000  # Enough to close a ring.
NAMED_ROBOTS = 10  # More would share colours, and the legend would crowd out the map.
LABEL_LENGTH = 24  # Characters. A longer name would cover the map.
_TOP, _SIDE = [0, 1], [0, 2]  # The axes of each view.

Team = Mapping[str, list[int]]  # Each robot's rows of a trajectory. It is empty for a lone robot.


class TrueMap(Protocol):
    """Ground truth, already in the map frame."""

    @property
    def paths(self) -> Sequence[Array]: ...

    @property
    def beacons(self) -> Mapping[str, Array]: ...


def draw_posterior(
    path: str | Path,
    trajectory: Array,
    samples: Mapping[str, Array],
    beacons: Mapping[str, Beacon],
    truth: TrueMap | None = None,
    team: Team | None = None,
    *,
    relative: bool = False,
) -> None:
    """Write a PNG of the mean trajectory and the samples. Any of them may be empty.

    `runs.score.truth_in_map` brings a truth into the map frame. With `relative`, the samples are
    drawn without the shift and the turn that all share.
    """
    trajectory, colour_of = np.asarray(trajectory), colours(beacons)
    spatial = trajectory.ndim > 1 and trajectory.shape[1] > 3
    poses, clouds = pose_samples(samples, beacons), beacon_clouds(samples, beacons)
    frame = (
        map_frame(poses, {n: c for n, c in clouds.items() if beacons[n].resolved})
        if relative
        else None
    )
    rows = max(1, POSE_POINTS // max(len(poses), 1))
    places = [se2.position_of(pose[:rows]) for pose in poses]
    if frame:
        places = [frame.places(each) for each in places]
        clouds = {name: frame.places(cloud) for name, cloud in clouds.items()}
    figure = Figure(figsize=(8, 11 if spatial else 8), dpi=140, constrained_layout=True)
    grid = figure.add_gridspec(1 + spatial, 1, height_ratios=[8, 3][: 1 + spatial])
    axes = figure.add_subplot(grid[0])
    draw_pose_samples(axes, places, _TOP)
    if truth is not None:
        _draw_truth(axes, truth, _TOP)
    draw_map(axes, trajectory, clouds, beacons, colour_of, team)
    if spatial:
        side = figure.add_subplot(grid[1], xlabel="x (m)", ylabel="z (m)")
        draw_pose_samples(side, places, _SIDE)
        if truth is not None:
            _draw_truth(side, truth, _SIDE)
        _draw_side(side, trajectory, clouds, beacons, colour_of)
    resolved = sum(beacon.resolved for beacon in beacons.values())
    title = f"Poses: {len(trajectory):,}     Beacons resolved: {resolved} of {len(beacons)}"
    title += "     Samples relative to the map" * bool(frame)
    axes.set_title(title, loc="left", color=INK, fontsize=11)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.07), ncol=5, frameon=False)
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes, which is no cause for alarm.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(path, format="png")


def beacon_clouds(samples: Mapping[str, Array], beacons: Mapping[str, Beacon]) -> dict[str, Array]:
    """Each beacon's samples. A log's go by `L<id>`, and a graph's by the beacon's own name."""
    readings = [
        {name: samples[prefix + name] for name in beacons if prefix + name in samples}
        for prefix in ("L", "")
    ]
    return max(readings, key=len)


def pose_samples(samples: Mapping[str, Array], beacons: Mapping[str, Beacon]) -> list[Array]:
    """Those of the samples that are no beacon's."""
    clouds = set(map(id, beacon_clouds(samples, beacons).values()))
    return [rows for rows in samples.values() if id(rows) not in clouds and rows.shape[1] > 2]


def draw_map(
    axes: Axes,
    trajectory: Array,
    clouds: Mapping[str, Array],
    beacons: Mapping[str, Beacon],
    colour_of: Mapping[str, str],
    team: Team | None = None,
) -> None:
    """Draw the mean trajectory, the clouds of samples, and the beacons' names."""
    _style(axes)
    if team:
        for index, (robot, colour) in enumerate(robot_colours(team).items()):
            label = f"robot {literal(robot)}" if index < NAMED_ROBOTS else None
            _draw_path(axes, trajectory[team[robot]], colour, label)
    elif len(trajectory):
        _draw_path(axes, np.asarray(trajectory), INK, "mean trajectory")
    if len(trajectory):
        axes.plot([], [], "o", color=INK, markerfacecolor="white", label="start")
    _draw_beacons(axes, clouds, beacons, colour_of, _TOP)


def _draw_side(
    axes: Axes,
    trajectory: Array,
    clouds: Mapping[str, Array],
    beacons: Mapping[str, Beacon],
    colour_of: Mapping[str, str],
) -> None:
    _style(axes)
    axes.set_title("From the side", loc="left", color=INK, fontsize=11)
    axes.plot(trajectory[:, 0], trajectory[:, 3], color=INK, linewidth=0.9, zorder=3)
    if all(len(beacon.position) > 2 for beacon in beacons.values()):  # A team's map may be planar.
        _draw_beacons(axes, clouds, beacons, colour_of, _SIDE)
    axes.margins(0.08, 0.2)


def _style(axes: Axes) -> None:
    axes.grid(color=GRID)
    axes.set_axisbelow(True)
    axes.tick_params(colors=MUTED, labelcolor=INK, labelsize=9, length=0)
    for spine in axes.spines.values():
        spine.set_color(GRID)


def _draw_beacons(
    axes: Axes,
    clouds: Mapping[str, Array],
    beacons: Mapping[str, Beacon],
    colour_of: Mapping[str, str],
    view: list[int],
) -> None:
    for name, cloud in clouds.items():
        x, y = cloud[:BEACON_POINTS, view].T
        axes.scatter(x, y, s=6, color=colour_of[name], alpha=0.4, linewidths=0, zorder=2)
    for name, beacon in beacons.items():
        size = 10 if len(beacons) <= 30 else 6
        _mark_beacon(axes, name, beacon.position[view], beacon.resolved, colour_of[name], size)


def _draw_path(axes: Axes, poses: Array, colour: str, label: str | None) -> None:
    x, y, heading, *_ = poses.T
    axes.plot(x, y, color=colour, linewidth=0.9, label=label, zorder=3)
    axes.plot(x[0], y[0], "o", color=colour, markerfacecolor="white", zorder=4)
    tip = np.exp(1j * heading[-1]) * np.array([1, -0.7 + 0.6j, -0.35, -0.7 - 0.6j, 1])
    robot = list(zip(tip.real, tip.imag, strict=True))
    axes.plot(x[-1], y[-1], marker=robot, markersize=13, color=colour, zorder=4)


def _mark_beacon(axes: Axes, name: str, at: Array, resolved: bool, colour: str, size: int) -> None:
    if resolved:
        axes.plot(*at, "D", color=colour, markeredgecolor="white", zorder=5)
    draw_name(axes, name, at, colour, size, "" if resolved else "\nunresolved")


def draw_name(axes: Axes, name: str, at: Array, colour: str, size: int, note: str = "") -> None:
    """Write a beacon's name just above a place."""
    axes.update_datalim([at])
    label = axes.annotate(
        literal(name) + note,
        (at[0], at[1]),
        xytext=(0, 7),
        textcoords="offset points",
        horizontalalignment="center",
        color=colour,
        fontsize=size,
        fontweight="bold",
        path_effects=[withStroke(linewidth=3, foreground="white")],
        usetex=False,
        zorder=6,
    )
    label.set_in_layout(False)


def literal(name: str) -> str:
    """A name as Matplotlib must get it to print it, and not to typeset it as a formula."""
    text = "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in name)
    if len(text) > LABEL_LENGTH:
        text = text[: LABEL_LENGTH // 2] + "\N{HORIZONTAL ELLIPSIS}" + text[-LABEL_LENGTH // 2 :]
    return text.replace("$", r"\$")


def draw_pose_samples(axes: Axes, places: list[Array], view: list[int]) -> None:
    """Draw two of the columns of each pose's samples."""
    if places := [each[:, view] for each in places if each.shape[1] > view[1]]:
        x, y = np.vstack(places).T
        axes.scatter(x, y, s=3, color=MUTED, alpha=0.2, linewidths=0, zorder=1)
        axes.plot([], [], ".", color=MUTED, label="pose samples")


def _draw_truth(axes: Axes, truth: TrueMap, view: list[int]) -> None:
    for index, path in enumerate(path for path in truth.paths if path.shape[1] > view[1]):
        label = None if index else "true path"
        axes.plot(*path[:, view].T, color="#e0a030", linewidth=1.6, label=label, zorder=2.5)
    if places := [place[view] for place in truth.beacons.values() if len(place) > view[1]]:
        x, y = np.array(places).T
        axes.plot(x, y, "+", color=INK, markersize=12, label="true beacons", zorder=5.5)
