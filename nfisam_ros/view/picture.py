"""The posterior as one picture."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.results import Beacon
from nfisam_ros.view.style import GRID, INK, MUTED, colours, robot_colours

POSE_POINTS = 20_000  # More only hide each other.
BEACON_POINTS = 2_000
NAMED_ROBOTS = 10  # More would share colours, and the legend would crowd out the map.
LABEL_LENGTH = 24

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
) -> None:
    """Write a PNG of the (n, 3) mean trajectory and the samples. Any of them may be empty.

    `runs.score.truth_in_map` brings a truth into the map frame.
    """
    figure = Figure(figsize=(8, 8), dpi=140, constrained_layout=True)
    axes = figure.add_subplot()
    _draw_pose_samples(axes, [rows for rows in samples.values() if rows.shape[1] == 3])
    if truth is not None:
        _draw_truth(axes, truth)
    draw_map(axes, trajectory, beacon_clouds(samples, beacons), beacons, colours(beacons), team)
    resolved = sum(beacon.resolved for beacon in beacons.values())
    title = f"Poses: {len(trajectory):,}     Beacons resolved: {resolved} of {len(beacons)}"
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


def draw_map(
    axes: Axes,
    trajectory: Array,
    clouds: Mapping[str, Array],
    beacons: Mapping[str, Beacon],
    colour_of: Mapping[str, str],
    team: Team | None = None,
) -> None:
    """Draw the mean trajectory, the clouds of samples, and the beacons' names."""
    axes.grid(color=GRID)
    axes.set_axisbelow(True)
    axes.tick_params(colors=MUTED, labelcolor=INK, labelsize=9, length=0)
    for spine in axes.spines.values():
        spine.set_color(GRID)
    if team:
        for index, (robot, colour) in enumerate(robot_colours(team).items()):
            label = f"robot {_literal(robot)}" if index < NAMED_ROBOTS else None
            _draw_path(axes, trajectory[team[robot]], colour, label)
    elif len(trajectory):
        _draw_path(axes, np.asarray(trajectory), INK, "mean trajectory")
    if len(trajectory):
        axes.plot([], [], "o", color=INK, markerfacecolor="white", label="start")
    for name, cloud in clouds.items():
        x, y = cloud[:BEACON_POINTS].T
        axes.scatter(x, y, s=6, color=colour_of[name], alpha=0.4, linewidths=0, zorder=2)
    for name, beacon in beacons.items():
        _mark_beacon(axes, name, beacon, colour_of[name], 10 if len(beacons) <= 30 else 6)


def _draw_path(axes: Axes, poses: Array, colour: str, label: str | None) -> None:
    x, y, heading = poses.T
    axes.plot(x, y, color=colour, linewidth=0.9, label=label, zorder=3)
    axes.plot(x[0], y[0], "o", color=colour, markerfacecolor="white", zorder=4)
    tip = np.exp(1j * heading[-1]) * np.array([1, -0.7 + 0.6j, -0.35, -0.7 - 0.6j, 1])
    robot = list(zip(tip.real, tip.imag, strict=True))
    axes.plot(x[-1], y[-1], marker=robot, markersize=13, color=colour, zorder=4)


def _mark_beacon(axes: Axes, name: str, beacon: Beacon, colour: str, size: int) -> None:
    if beacon.resolved:
        axes.plot(*beacon.position, "D", color=colour, markeredgecolor="white", zorder=5)
    axes.update_datalim([beacon.position])
    label = axes.annotate(
        _literal(name) + ("" if beacon.resolved else "\nunresolved"),
        (beacon.position[0], beacon.position[1]),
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


def _literal(name: str) -> str:
    """A name as Matplotlib must get it to print it, and not to typeset it as a formula."""
    text = "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in name)
    if len(text) > LABEL_LENGTH:
        text = text[: LABEL_LENGTH // 2] + "\N{HORIZONTAL ELLIPSIS}" + text[-LABEL_LENGTH // 2 :]
    return text.replace("$", r"\$")


def _draw_pose_samples(axes: Axes, poses: list[Array]) -> None:
    if poses:
        rows = max(1, POSE_POINTS // len(poses))
        x, y = np.vstack([pose[:rows, :2] for pose in poses]).T
        axes.scatter(x, y, s=3, color=MUTED, alpha=0.2, linewidths=0, zorder=1)
        axes.plot([], [], ".", color=MUTED, label="pose samples")


def _draw_truth(axes: Axes, truth: TrueMap) -> None:
    for index, path in enumerate(truth.paths):
        label = None if index else "true path"
        axes.plot(*path.T, color="#e0a030", linewidth=1.6, label=label, zorder=2.5)
    if truth.beacons:
        places = np.array(list(truth.beacons.values()))
        axes.plot(*places.T, "+", color=INK, markersize=12, label="true beacons", zorder=5.5)
