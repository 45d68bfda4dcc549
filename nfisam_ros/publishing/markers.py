"""RViz markers: each beacon's name, an ellipse for each mode, the latest ranges, a team's paths."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from nfisam_ros.core.geometry import Array, position_of
from nfisam_ros.core.results import Beacon, Mode
from nfisam_ros.frontend.snapshot import Residual, Snapshot
from nfisam_ros.publishing.messages import Messages
from nfisam_ros.view.style import colours, robot_colours

NAMES, MODES, RANGES, TRACKS = "names", "modes", "ranges", "tracks"
SIGMAS_95 = {2: 2.448, 3: 2.795}  # The radius that holds 95% of a Gaussian, by its dimension.
MAX_CORNERS = 10_000  # Of all ellipses together.


def marker_message(
    messages: Messages,
    header: Any,
    beacons: Mapping[str, Beacon],
    residuals: Sequence[Residual],
    tracks: Mapping[str, Snapshot] = {},
) -> Any:
    """It starts by deleting all markers, so that modes that are gone leave nothing behind."""
    kind, to_point, new = messages.types.Marker, messages.point, partial(_marker, messages, header)
    markers = [kind(header=header, action=kind.DELETEALL)]
    size = _text_height(beacons)
    modes = sum(len(b.modes) * (2 * len(b.position) - 3) for b in beacons.values())
    circle = _circle(int(np.clip(MAX_CORNERS / max(modes, 1), 4, 24)))
    latest = {residual.beacon: residual for residual in residuals}
    for number, (name, colour) in enumerate(colours(beacons).items()):
        beacon = beacons[name]
        label = new(NAMES, number, kind.TEXT_VIEW_FACING, colour)
        label.text, label.pose.position, label.scale.z = name, to_point(beacon.position), size
        markers.append(label)
        lines = {MODES: np.concatenate([_ellipse(mode, circle) for mode in beacon.modes])}
        if name in latest:
            lines[RANGES] = _range(latest[name], beacon)
        for namespace, ends in lines.items():
            marker = new(namespace, number, kind.LINE_LIST, colour)
            marker.points, marker.scale.x = [to_point(end) for end in ends.tolist()], size / 20
            markers.append(marker)
    for number, (name, colour) in enumerate(robot_colours(tracks).items()):
        if len(places := position_of(tracks[name].trajectory.poses)):
            label = new(TRACKS, 2 * number, kind.TEXT_VIEW_FACING, colour)
            label.text, label.pose.position, label.scale.z = name, to_point(places[-1]), size
            path = new(TRACKS, 2 * number + 1, kind.LINE_STRIP, colour)
            shown = places[-MAX_CORNERS // 2 // len(tracks) :].tolist()
            path.points, path.scale.x = [to_point(place) for place in shown], size / 20
            markers += [label, path][: len(shown)]  # RViz refuses a line of one point.
    return messages.types.MarkerArray(markers=markers)


def _marker(
    messages: Messages, header: Any, namespace: str, number: int, kind: int, colour: str
) -> Any:
    red, green, blue = (level / 255 for level in bytes.fromhex(colour[1:]))
    opacity = 0.4 if namespace == RANGES else 1.0
    color = messages.types.ColorRGBA(r=red, g=green, b=blue, a=opacity)
    return messages.types.Marker(header=header, ns=namespace, id=number, type=kind, color=color)


def _text_height(beacons: Mapping[str, Beacon]) -> float:
    """In proportion to the beacons' spacing, so that it suits a table top and a field alike."""
    means = np.array([mode.mean for beacon in beacons.values() for mode in beacon.modes])
    spacing = np.ptp(means, axis=0).max() / np.sqrt(len(beacons)) if beacons else 0.0
    return max(float(spacing) / 15, 0.1)


def _circle(corners: int) -> Array:
    """The ends of the segments of a unit circle, in pairs."""
    angles = np.linspace(0, 2 * np.pi, corners + 1).repeat(2)[1:-1]
    return np.stack([np.cos(angles), np.sin(angles)], -1)


def _great_circles(circle: Array, dim: int) -> Array:
    """A circle in the plane, or in each of the three planes of space."""
    return np.vstack([circle @ np.eye(dim)[list(pair)] for pair in combinations(range(dim), 2)])


def _ellipse(mode: Mode, circle: Array) -> Array:
    (variances, axes), dim = np.linalg.eigh(mode.covariance), len(mode.mean)
    unit = SIGMAS_95[dim] * _great_circles(circle, dim)
    return mode.mean + (unit * np.sqrt(variances.clip(0))) @ axes.T


def _range(residual: Residual, beacon: Beacon) -> Array:
    """A line of the measured length towards a resolved beacon, or else circles of that radius."""
    antenna = np.append(residual.antenna, 0.0)[: len(beacon.position)]
    if not beacon.resolved:
        return antenna + residual.metres * _great_circles(_circle(48), len(antenna))
    towards = beacon.position - antenna
    return np.stack([antenna, antenna + residual.metres * towards / (math.hypot(*towards) or 1.0)])
