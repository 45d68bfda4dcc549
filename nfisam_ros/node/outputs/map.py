"""The map's topics. A thread of their own builds them, so that no callback waits for that."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from threading import Event, Thread
from typing import Any

from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header, String
from visualization_msgs.msg import MarkerArray

from nfisam_ros.core.geometry import position_of
from nfisam_ros.frontend.maps.saved import SavedMap
from nfisam_ros.io.maps.saved_map import map_bytes
from nfisam_ros.node import optional
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs import messages
from nfisam_ros.node.outputs.markers import marker_message
from nfisam_ros.node.scope import Scope
from nfisam_ros.node.solving.solution import Solution
from nfisam_ros.node.solving.worker import Worker
from nfisam_ros.settings import Settings
from nfisam_ros.view.style import MUTED, colours, robot_colours

POLL_SECONDS = 0.05  # The period of the highest `publish_rate`.
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


@dataclass
class Outlet:
    """A publisher, and what it last sent to how many."""

    publisher: Any
    build: Callable[[Header, Solution], Any]
    field: str = "snapshot"  # That of the solution which it shows.
    latched: bool = False
    source: object = None
    listeners: int = 0


class MapOutput:
    """Publishes a topic when its snapshot is new or a subscriber is, and never to nobody.

    A failure empties every topic once, so that no display goes on showing the old map.
    """

    def __init__(
        self, node: Node, settings: Settings, worker: Worker, active: Event, log: Log
    ) -> None:
        self._active = active
        self._node, self._settings, self._worker, self._log = node, settings, worker, log
        publisher = node.create_publisher
        self._topics = [
            Outlet(publisher(String, "~/saved_map", LATCHED), _saved_map, "saved"),
            Outlet(publisher(MarkerArray, "~/markers", 1), _markers),
            Outlet(publisher(PointCloud2, "~/beacon_cloud", 1), _beacon_cloud, "sampled"),
            Outlet(publisher(PointCloud2, "~/pose_cloud", 1), _pose_cloud, "sampled"),
        ]
        if optional.BeaconMap:
            beacon_map = publisher(optional.BeaconMap, "~/beacon_map", LATCHED)
            self._topics.append(Outlet(beacon_map, _beacon_map, latched=True))
            spatial_map = publisher(optional.SpatialBeaconMap, "~/spatial_beacon_map", LATCHED)
            self._topics.append(Outlet(spatial_map, _spatial_map, latched=True))
        self._stop = Event()
        self._thread = Thread(target=self._run, name="map output", daemon=True)

    def add_path(self, scope: Scope) -> None:
        """Publish a track's too."""
        publisher = self._node.create_publisher(Path, scope.topic("~/path"), 1)
        self._topics = [*self._topics, Outlet(publisher, partial(self._path, scope.track))]

    def start(self) -> None:
        self._thread.start()

    def stop(self, timeout: float) -> None:
        self._stop.set()
        self._thread.join(timeout)

    def _run(self) -> None:
        while not self._stop.wait(POLL_SECONDS):
            state = self._worker.state
            for topic in self._topics:
                try:
                    self._serve(topic, state)
                except Exception as error:
                    name = topic.publisher.topic_name
                    self._log.warn(f"could not publish {name}: {error!r}", subject=name)
            self._worker.samples_wanted = any(
                t.field == "sampled" and t.listeners for t in self._topics
            )

    def _serve(self, topic: Outlet, state: Solution) -> None:
        source = state if state.error else getattr(state, topic.field)
        listeners = 1 if topic.latched else topic.publisher.get_subscription_count()
        listeners *= self._active.is_set()  # So each one is new on activation.
        is_news = source is not topic.source or listeners > topic.listeners
        topic.source, topic.listeners = source, listeners
        if is_news and listeners and source is not None:
            now = self._node.get_clock().now().to_msg()
            header = Header(stamp=now, frame_id=self._settings.map_frame)
            message = topic.build(header, state)
            if self._active.is_set():  # A long path takes a while to build.
                topic.publisher.publish(message)

    def _path(self, track: str, header: Header, state: Solution) -> Path:
        state = state.of(track)
        trajectory = state.snapshot.trajectory if state.snapshot else None
        return messages.path_message(header, trajectory, self._settings.path_poses)


def _markers(header: Header, state: Solution) -> MarkerArray:
    beacons, tracks = (
        (state.snapshot.beacons, state.snapshot.tracks) if state.snapshot else ({}, {})
    )
    return marker_message(header, beacons, state.residuals, tracks)


def _saved_map(_: Header, state: Solution) -> String:
    return String(data=map_bytes(state.saved or SavedMap({}, {})).decode())


def _beacon_map(header: Header, state: Solution) -> Any:
    return messages.beacon_map_message(header, state.snapshot.beacons if state.snapshot else {})


def _spatial_map(header: Header, state: Solution) -> Any:
    return messages.spatial_map_message(header, state.snapshot.beacons if state.snapshot else {})


def _beacon_cloud(header: Header, state: Solution) -> PointCloud2:
    samples = state.sampled.samples if state.sampled else {}
    palette = colours(state.sampled.beacons if state.sampled else ())
    groups = [(samples[f"L{id}"], colour) for id, colour in palette.items() if f"L{id}" in samples]
    return messages.cloud_message(header, groups)


def _pose_cloud(header: Header, state: Solution) -> PointCloud2:
    tracks = (state.sampled.tracks or {"": state.sampled}) if state.sampled else {}
    palette = robot_colours(tracks) | {"": MUTED}
    groups = [
        (position_of(rows), palette[track])
        for track, own in tracks.items()
        for name, rows in own.samples.items()
        if name[0] == "X"
    ]
    return messages.cloud_message(header, groups)
