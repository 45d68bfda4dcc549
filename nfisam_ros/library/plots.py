"""The public plots. They return Matplotlib's axes, and need no display."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array
from nfisam_ros.core.inspection.clique import CliqueView
from nfisam_ros.core.inspection.values import as_rows
from nfisam_ros.core.variables import Point, Pose, Variable
from nfisam_ros.errors import InputError
from nfisam_ros.io.graphs.robots import team_rows
from nfisam_ros.view.samples import Axes, draw_samples
from nfisam_ros.view.tree import draw_tree


def plot_samples(
    samples: Mapping[Any, Array],
    axes: Axes | None = None,
    *,
    trajectory: Mapping[Any, Array] | None = None,
) -> Axes:
    """Draw what `Solver.sample` returns from above, with a line through a `trajectory`."""
    rows = _checked(samples, "samples", "Solver.sample")
    path = {} if trajectory is None else _checked(trajectory, "trajectory", "Solver.trajectory")
    if wrong := [name for name, own in path.items() if len(own) > 1 or _is_beacon(name, own)]:
        raise InputError(f"{wrong[0]} is not one pose; pass what Solver.trajectory returns")
    clouds = {name: own for name, own in rows.items() if _is_beacon(name, own)}
    poses = {n: own for n, own in rows.items() if n not in clouds and _is_in_plane(n)}
    team = team_rows(path) if all(name[-1:].isdigit() for name in path) else {}
    means = np.array([own[0, :3] for own in path.values()])
    return draw_samples(_checked_axes(axes), poses, clouds, means, team)


def plot_tree(cliques: Sequence[CliqueView], axes: Axes | None = None, *, most: int = 30) -> Axes:
    """Draw what `Solver.tree` returns, down to the `most` cliques that are nearest the root."""
    if not isinstance(cliques, Sequence) or not all(
        isinstance(clique, CliqueView) and (clique.parent is None or clique.parent < i)
        for i, clique in enumerate(cliques)
    ):
        raise InputError("these are not a tree's cliques; pass all that Solver.tree returns")
    if not isinstance(most, Integral) or most < 1:
        raise InputError(f"cannot draw {most} cliques; set `most` to 1 or more")
    return draw_tree(_checked_axes(axes), cliques, most)


def _checked(values: Mapping[Any, Any], what: str, source: str) -> dict[str, Array]:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise InputError(f"`{what}` is no dict by name; pass what {source} returns")
    return {name: as_rows(name, own, _width(name, own)) for name, own in values.items()}


def _width(name: str, rows: Any) -> int:
    """A plain name, as in an .npz file, is a pose's if it has three or four columns."""
    if isinstance(name, Variable):
        return name.dim
    try:
        return int(np.clip(np.shape(rows)[-1], 2, 4))
    except (IndexError, ValueError):
        return 2


def _is_beacon(name: str, rows: Array) -> bool:
    return isinstance(name, Point) if isinstance(name, Variable) else rows.shape[1] == 2


def _is_in_plane(name: str) -> bool:
    return isinstance(name, Pose) or not isinstance(name, Variable)


def _checked_axes(axes: Axes | None) -> Axes | None:
    if axes is not None and not isinstance(axes, Axes):
        raise InputError(
            "`axes` are not Matplotlib's; leave them out, and save `.figure` of the result"
        )
    return axes
