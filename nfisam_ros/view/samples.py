"""Joint samples on a caller's axes."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nfisam_ros.core.geometry import Array
from nfisam_ros.view.picture import POSE_POINTS, Team, draw_map, draw_name, draw_pose_samples
from nfisam_ros.view.style import colours


def draw_samples(
    axes: Axes | None,
    poses: Mapping[str, Array],
    clouds: Mapping[str, Array],
    trajectory: Array,
    team: Team,
) -> Axes:
    """The poses' samples in grey and each beacon's in its colour, seen from above."""
    if axes is None:
        axes = Figure(figsize=(7, 7), dpi=140, constrained_layout=True).add_subplot()
    rows, colour_of = max(1, POSE_POINTS // max(len(poses), 1)), colours(clouds)
    draw_pose_samples(axes, [own[:rows] for own in poses.values()], [0, 1])
    draw_map(axes, trajectory, clouds, {}, colour_of, team)
    for name, cloud in clouds.items():
        near_top = np.argsort(cloud[:, 1])[int(0.98 * len(cloud))]  # Not at a stray sample.
        draw_name(axes, name, cloud[near_top, :2], colour_of[name], 10 if len(clouds) <= 30 else 6)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return axes
