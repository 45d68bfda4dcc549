"""What the node would have published during a replay, as a bag."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from nfisam_ros.core.results import Update
from nfisam_ros.frontend.live.trust import JUMPED
from nfisam_ros.frontend.mappers import AnyMapper, names_of, own_mapper, pose_of
from nfisam_ros.frontend.readings import OdometryReading, Reading
from nfisam_ros.frontend.snapshot import Residual, Snapshot
from nfisam_ros.io.bags.recorder import Recorder
from nfisam_ros.publishing import diagnostics
from nfisam_ros.publishing.messages import Messages
from nfisam_ros.publishing.poses import RobotPose, tag_pose, tag_twist
from nfisam_ros.publishing.solution import Solution, in_reach
from nfisam_ros.publishing.topics import MAP_TOPICS, NAME, Topic, local_frame, path_topic
from nfisam_ros.settings import Settings

_WARNING_SECONDS = 30.0  # For which the diagnostics show one.
_CALM = 10  # So many times less often come the larger topics, while all is resolved.


class Recording:
    """It is paced by the log's clock, and changes no result.

    TF also has `odom_frame` to `base_frame`, which a robot would send, so that viewers reach it.
    """

    def __init__(self, recorder: Recorder, mapper: AnyMapper) -> None:
        self._recorder, self._mapper, self._settings = recorder, mapper, mapper.settings
        self._messages = Messages(recorder.find)
        self._state, self._now = Solution(), -math.inf
        self._robots: dict[str, RobotPose] = {}
        self._latest: dict[object, Any] = {}  # When each thing was last sent, or what was.
        self._warnings: deque[tuple[float, str]] = deque(maxlen=10)

    def note(
        self, update: Update | None, residuals: list[Residual], warnings: Iterable[str]
    ) -> None:
        """Take what the latest reading has led to."""
        if update:
            heard = in_reach([*self._state.residuals, *residuals])
            self._state = replace(self._state, update=update, residuals=heard)
        self._warnings += ((self._now, text) for text in warnings)

    def publish(self, name: str, reading: Reading) -> None:
        """All that is due after a track's reading."""
        time, own = reading.received or reading.stamp, own_mapper(self._mapper, name)
        if own is None or not math.isfinite(time):
            return
        self._now = time
        if not own.settings.use_odometry:
            self._publish_tag(name, own.settings)
        elif isinstance(reading, OdometryReading):
            self._publish_robot(name, own.settings, reading)
        if self._is_due("map", 1 / self._settings.publish_rate):
            self._publish_map(self._mapper.snapshot())
        if self._is_due("health", 1.0):
            self._publish_health()
        elif (distrust := self._distrust(name)) != self._latest.get(("distrust", name)):
            self._publish_trust(name, distrust)

    def finish(self, final: Snapshot) -> None:
        """Publish the converged map."""
        self._latest.clear()
        self._publish_map(final)
        self._publish_health()

    def _is_due(self, what: object, period: float) -> bool:
        if is_due := not abs(self._now - self._latest.get(what, math.inf)) < period:
            self._latest[what] = self._now
        return is_due

    def _write(self, topic: str, message: Any, *, is_latched: bool = False) -> None:
        if message is not None:
            self._recorder.write(topic, self._now, message, is_latched=is_latched)

    def _publish_robot(self, name: str, settings: Settings, reading: OdometryReading) -> None:
        if name not in self._robots:
            self._robots[name] = RobotPose(self._messages, settings)
        robot, estimate = self._robots[name], pose_of(self._mapper, name)
        if not (robot.follow(reading) and (pose := robot.pose(estimate, reading.time))):
            return
        self._write(f"{_owner(name)}/pose", pose)
        self._write(f"{_owner(name)}/odometry", robot.odometry(pose))
        if settings.publish_tf and self._is_due(("tf", name), 1 / settings.tf_rate):
            own, header = robot.reading, self._messages.header(reading.time, settings.odom_frame)
            base = self._messages.transform(header, settings.base_frame, own.pose(), own[-2:])
            for message in robot.transform(estimate, reading.time), base:
                self._write(_tf(name, settings), message)

    def _publish_tag(self, name: str, settings: Settings) -> None:
        estimate, messages = pose_of(self._mapper, name), self._messages
        if estimate is None or estimate.stamp == self._latest.get(("tag", name)):
            return
        self._latest["tag", name], base = estimate.stamp, settings.base_frame
        self._write(
            f"{_owner(name)}/pose", pose := tag_pose(messages, estimate, settings.map_frame)
        )
        self._write(f"{_owner(name)}/odometry", messages.odometry(pose, base, tag_twist(estimate)))
        if settings.publish_tf:
            self._write(_tf(name, settings), messages.transform(pose.header, base, estimate.pose))

    def _publish_map(self, snapshot: Snapshot) -> None:
        mapper, settings, names = self._mapper, self._settings, names_of(self._mapper)
        poses = {name: pose_of(mapper, name) for name in names}
        is_calm = all(beacon.resolved for beacon in snapshot.beacons.values())
        pace = _CALM if is_calm and all(pose and pose.localized for pose in poses.values()) else 1
        fields: dict[str, Any] = {"snapshot": snapshot}
        if self._is_due("samples", pace / settings.sample_rate):
            fields["sampled"] = mapper.snapshot(settings.samples, settings.cloud_poses, rough=True)
        if self._is_due("saved", _CALM / settings.publish_rate):
            fields["saved"] = mapper.saved_map()
        self._state = replace(self._state, pose=poses.pop("", None), poses=poses, **fields)
        for topic in (topic for topic in MAP_TOPICS if topic.field in fields):
            self._publish_topic("", topic)
        for name in names if self._is_due("paths", pace / settings.publish_rate) else ():
            self._publish_topic(name, path_topic(name, settings.path_poses))

    def _publish_topic(self, name: str, topic: Topic) -> None:
        header = self._messages.header(self._now, self._settings.map_frame)
        message = topic.build(self._messages, header, self._state)
        self._write(f"{_owner(name)}/{topic.name}", message, is_latched=topic.is_latched)
        if topic.field == "sampled":
            self._write(
                "/tf_static", local_frame(self._messages, header, self._state), is_latched=True
            )

    def _distrust(self, name: str) -> str:
        if (estimate := pose_of(self._mapper, name)) is None:
            return "no pose yet"
        robot = self._robots.get(name)
        return JUMPED if robot and robot.follower.has_jumped_since(estimate) else estimate.distrust

    def _publish_trust(self, name: str, distrust: str) -> Any:
        self._latest["distrust", name], state = distrust, Solution(pose=pose_of(self._mapper, name))
        message = diagnostics.trust(state, distrust).message(self._messages, _owner(name))
        self._write(f"{_owner(name)}/trust", message, is_latched=True)
        return message

    def _publish_health(self) -> None:
        state, messages, found = self._state, self._messages, []
        distrusts = {name: self._distrust(name) for name in names_of(self._mapper)}
        for name, distrust in distrusts.items():
            found += [self._publish_trust(name, distrust)] * bool(name)
            if own := state.of(name).snapshot:
                counts = {"odometry": own.odometry, "ranges": own.ranges, **own.sensors}
                parts = [
                    *map(diagnostics.counted, counts, counts.values()),
                    diagnostics.calibration(own),
                ]
                found += [part.message(messages, _owner(name)) for part in parts]
        recent = [text for time, text in self._warnings if self._now - time < _WARNING_SECONDS]
        distrust, header = diagnostics.common_distrust(distrusts), messages.header(self._now, "")
        parts = [diagnostics.solver(state, distrust), diagnostics.warnings(recent)]
        parts += [diagnostics.beacons(state.snapshot)] if state.snapshot else []
        found += [part.message(messages, _owner("")) for part in parts]
        self._write("/diagnostics", messages.types.DiagnosticArray(header=header, status=found))
        self._write(f"/{NAME}/status", diagnostics.status(messages, header, state, distrust))


def _owner(track: str) -> str:
    return f"/{track}" * bool(track) + f"/{NAME}"


def _tf(track: str, settings: Settings) -> str:
    return f"/{track}" * bool(track and settings.track_tf == "own") + "/tf"
