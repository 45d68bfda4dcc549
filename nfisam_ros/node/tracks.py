"""The inputs and outputs of each robot and tag."""

from threading import Event

from rclpy.node import Node

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.team.roster import MOST_TRACKS, Roster, is_pattern, is_team
from nfisam_ros.io.messages.topics import namespaces
from nfisam_ros.node.inputs.intake import Intake
from nfisam_ros.node.inputs.services import Services
from nfisam_ros.node.inputs.subscriptions import Inputs
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.map import MapOutput
from nfisam_ros.node.outputs.pose import PoseOutput
from nfisam_ros.node.outputs.tag import TagOutput
from nfisam_ros.node.outputs.track_health import TrackHealth
from nfisam_ros.node.outputs.trust import TrustOutput
from nfisam_ros.node.scope import Scope
from nfisam_ros.node.solving.worker import Worker
from nfisam_ros.settings import Settings


class Tracks:
    """It has one with no name, or those of a team as they appear. Timers call its methods."""

    def __init__(
        self,
        node: Node,
        settings: Settings,
        worker: Worker,
        active: Event,
        common: tuple[MapOutput, Services],
        log: Log,
    ) -> None:
        self._node, self._worker, self._active, self._log = node, worker, active, log
        self._intake, (self._map, self._services) = Intake(node), common
        self._roster = Roster(settings) if is_team(settings) else None
        self._has_patterns = any(map(is_pattern, (*settings.robots, *settings.tags)))
        self._seen: set[str] = set()  # The topics that have been looked at.
        self._inputs: dict[str, Inputs] = {}
        self._tags: list[TagOutput] = []
        self._trusts: list[TrustOutput] = []
        self.healths: list[TrackHealth] = []
        self._settings = settings
        for name in self._roster.named if self._roster else [""]:
            self._add(name)

    def discover(self) -> None:
        """Find new tracks and new publishers."""
        if self._roster and self._has_patterns:
            topics = {name for name, _ in self._node.get_topic_names_and_types()}
            new, self._seen = topics - self._seen, topics
            found = namespaces(new, self._roster, self._node.get_namespace()) - self._inputs.keys()
            for name in sorted(found):
                self._add_found(name, "tag" if self._roster.is_tag(name) else "robot")
        for inputs in self._inputs.values():
            inputs.tick()

    def serve_tags(self) -> None:
        """Read the topics that wake no callback, and publish the tags' new poses."""
        if self._roster:
            self._intake.poll()
        for tag in self._tags:
            tag.publish()

    def check_trust(self) -> None:
        for trust in self._trusts:
            trust.tick()

    def _add_found(self, name: str, noun: str) -> None:
        try:
            if len(self._inputs) >= MOST_TRACKS:
                raise InputError(f"there are {MOST_TRACKS} tracks already; narrow robots and tags")
            self._add(name)
            self._log.info(f"found the {noun} {name}")
        except InputError as error:
            self._log.warn(f"the {noun} {name} is left out: {error}")

    def _add(self, name: str) -> None:
        settings = self._roster.settings_of(name) if self._roster else self._settings
        scope, log = Scope(self._node, settings, self._worker, name), self._log.of(name)
        self._intake.resolve(scope.topic("~/pose"))
        poses = PoseOutput(scope, self._active) if settings.use_odometry else None
        self._tags += [] if poses else [TagOutput(scope, self._active)]
        inputs = self._inputs[name] = Inputs(scope, self._intake, poses, log)
        self._trusts.append(trust := TrustOutput(scope, self._active, poses, inputs, log))
        self.healths.append(TrackHealth(scope, inputs, trust.distrust, log))
        self._map.add_path(scope)
        if poses or not name:
            self._services.take_initial_poses(scope)
