"""The node: inputs, the worker and outputs, wired together."""

from threading import Event

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from nfisam_ros.node.inputs.services import Services
from nfisam_ros.node.lifecycle import Lifecycle
from nfisam_ros.node.log import Log
from nfisam_ros.node.outputs.health import Health
from nfisam_ros.node.outputs.map import MapOutput
from nfisam_ros.node.parameters import declare_settings
from nfisam_ros.node.solving.map_files import MapFiles
from nfisam_ros.node.solving.worker import ROUND_SECONDS, Worker
from nfisam_ros.node.tracks import Tracks

DISCOVERY_SECONDS = 0.2  # What a new topic sends before it is found is lost.
TRUST_SECONDS = 0.1
STOP_SECONDS = 0.4  # For each of the two threads.


class SlamNode(Node):
    """Spin it with a single-threaded executor, between `start` and `stop`."""

    def __init__(self) -> None:
        super().__init__("nfisam", automatically_declare_parameters_from_overrides=True)
        log = Log(self.get_logger())
        settings = declare_settings(self, log.warn)
        files = MapFiles(
            lambda name: str(self.get_parameter(name).value), self.get_fully_qualified_name(), log
        )
        self._worker = Worker(settings, files, log)
        active = Event()  # Whether the pose, TF and the map are published.
        if settings.managed:
            Lifecycle(self, self._worker, active, log)
        else:
            active.set()
        self._map_output = MapOutput(self, settings, self._worker, active, log)
        common = self._map_output, Services(self, settings, self._worker, log)
        tracks = Tracks(self, settings, self._worker, active, common, log)
        health = Health(self, settings, self._worker, tracks.healths, log)
        # These must tick when simulated time does not.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        self.create_timer(DISCOVERY_SECONDS, tracks.discover, clock=steady)
        self.create_timer(TRUST_SECONDS, tracks.check_trust, clock=steady)
        self.create_timer(1.0, health.publish, clock=steady)
        if settings.tags or not settings.use_odometry:
            self.create_timer(ROUND_SECONDS, tracks.serve_tags, clock=steady)

    def start(self) -> None:
        self._worker.start()
        self._map_output.start()

    def stop(self) -> None:
        self._map_output.stop(STOP_SECONDS)
        self._worker.stop(STOP_SECONDS)
