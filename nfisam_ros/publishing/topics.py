"""The topics of the map, and how each is built from a solution."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nfisam_ros.core.geometry import Array, position_of
from nfisam_ros.core.results import Beacon
from nfisam_ros.frontend.ids import in_order
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.io.maps.saved_map import map_bytes
from nfisam_ros.publishing.markers import marker_message
from nfisam_ros.publishing.messages import Messages
from nfisam_ros.publishing.solution import Solution
from nfisam_ros.view.style import MUTED, colours, robot_colours

NAME = "nfisam"  # The node's by default, and in a track's namespace whichever node serves it.
_LARGE, _LOCAL = 1e5, "_local"  # Metres from which clouds get a frame of their own, and its ending.


class Topic(NamedTuple):
    """`build` takes a header too."""

    name: str
    type: str
    build: Callable[[Messages, Any, Solution], Any]
    field: str = "snapshot"  # That of the solution which it shows.
    is_latched: bool = False


def path_topic(track: str, most: int) -> Topic:
    """A track's, with at most so many poses."""
    return Topic("path", "Path", partial(_path, track, most))


def _path(track: str, most: int, messages: Messages, header: Any, state: Solution) -> Any:
    snapshot = state.of(track).snapshot
    return messages.path(header, snapshot.trajectory if snapshot else None, most)


def _beacons(state: Solution) -> dict[str, Beacon]:
    return state.snapshot.beacons if state.snapshot else {}


def _markers(messages: Messages, header: Any, state: Solution) -> Any:
    tracks = state.snapshot.tracks if state.snapshot else {}
    return marker_message(messages, header, _beacons(state), state.residuals, tracks)


def _saved_map(messages: Messages, _: Any, state: Solution) -> Any:
    return messages.types.String(data=map_bytes(state.saved or SavedMap({}, {})).decode())


def _beacon_map(messages: Messages, header: Any, state: Solution) -> Any:
    return messages.beacon_map(header, _beacons(state))


def _spatial_map(messages: Messages, header: Any, state: Solution) -> Any:
    return messages.spatial_map(header, _beacons(state))


def local_origin(place: Array) -> Array:
    """Of the clouds of a map with a beacon there. In 32 bits, UTM's coordinates lose decimetres."""
    origin = np.zeros(len(place))
    origin[:2] = np.round(place[:2], -3) * (np.abs(place[:2]).max() > _LARGE)
    return origin


def _origin(state: Solution) -> Array:
    beacons = state.sampled.beacons if state.sampled else {}
    return local_origin(beacons[in_order(beacons)[0]].position[:2] if beacons else np.zeros(2))


def _cloud(
    messages: Messages, header: Any, state: Solution, groups: list[tuple[Array, str]]
) -> Any:
    if (origin := _origin(state)).any():
        header = messages.types.Header(stamp=header.stamp, frame_id=header.frame_id + _LOCAL)
        groups = [(np.hstack([own[:, :2] - origin, own[:, 2:]]), colour) for own, colour in groups]
    return messages.cloud(header, groups)


def local_frame(messages: Messages, header: Any, state: Solution) -> Any:
    """The static transform to the clouds' frame, if that is not the map's."""
    origin = _origin(state)
    if not (origin.any() and messages.types.TFMessage):
        return None
    return messages.transform(header, header.frame_id + _LOCAL, [*origin, 0.0])


def _beacon_cloud(messages: Messages, header: Any, state: Solution) -> Any:
    samples = state.sampled.samples if state.sampled else {}
    palette = colours(state.sampled.beacons if state.sampled else ())
    groups = [(samples[f"L{id}"], colour) for id, colour in palette.items() if f"L{id}" in samples]
    return _cloud(messages, header, state, groups)


def _pose_cloud(messages: Messages, header: Any, state: Solution) -> Any:
    tracks = (state.sampled.tracks or {"": state.sampled}) if state.sampled else {}
    palette = robot_colours(tracks) | {"": MUTED}
    groups = [
        (position_of(rows), palette[track])
        for track, own in tracks.items()
        for name, rows in own.samples.items()
        if name[0] == "X"
    ]
    return _cloud(messages, header, state, groups)


MAP_TOPICS = (
    Topic("saved_map", "String", _saved_map, "saved", is_latched=True),
    Topic("markers", "MarkerArray", _markers),
    Topic("beacon_cloud", "PointCloud2", _beacon_cloud, "sampled"),
    Topic("pose_cloud", "PointCloud2", _pose_cloud, "sampled"),
    Topic("beacon_map", "BeaconMap", _beacon_map, is_latched=True),
    Topic("spatial_beacon_map", "SpatialBeaconMap", _spatial_map, is_latched=True),
)
